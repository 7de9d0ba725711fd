"""The pilot of a long-run question: it finds the modes, and how cycles go in each."""

import contextlib
import math

import attrs
import numpy as np

from fkrare.errors import ProblemError, SimulationError
from fkrare.feynman_kac.particles import Particles, coordinates_of
from fkrare.functions.descriptions import format_state
from fkrare.kernels.pilot import Pilot
from fkrare.questions.cycles import Walker, unmixed
from fkrare.questions.exploring import beginnings, frontier
from fkrare.questions.landscape import Landscape
from fkrare.questions.mixing import Mixing, ranks, run_until_mixed
from fkrare.questions.modes import FEW_FEATURES, Mode, atom_among, ball_among
from fkrare.stepping.timers.copies import slots
from fkrare.typing import Floats

_PATHS, _UNCOMPILED_PATHS = 128, 32
_BUDGET, _UNCOMPILED_BUDGET = 2e9, 2e10
"""Nominal nanoseconds in which paths from the start must mix."""
_STRAY_SHARE = 0.1
"""The part of that budget for paths from a state that was found by exploring."""
_MOST_MODES, _MOST_STRAYS = 6, 12
"""The most modes, as each pair needs a run, and the most stray states that are followed up."""
_RETURN_WINDOWS, _RETURN_SLACK = 2, 20
"""A path is waited for that many windows of mixing, and that many times its steps outward."""
_SELDOM = 0.05
"""A mode counts as inside the target if it spends less than this share of its steps outside."""
_OLD_SHARE = 0.2
"""At most this share of the visits to a core are left out of it for their timers' ages."""
_SAMPLED = 600
"""States that are tested against the target in Python."""
_CORRELATED, _LONGEST_LAG, _LAGS = 0.3, 256, 4
"""A burn-in is that many times the lag over which no feature's correlation is more than that."""


class Survey:
    """`lost` is a state from which paths neither came back nor mixed, if one was found."""

    def __init__(self, landscape: Landscape, kernel: Pilot, rng: np.random.Generator) -> None:
        slow = kernel.execution == "uncompiled"
        self._paths = _UNCOMPILED_PATHS if slow else _PATHS
        self._budget = _UNCOMPILED_BUDGET if slow else _BUDGET
        self.walker = Walker(landscape, kernel, rng)
        self._samples = list[Particles]()
        self.lost: Floats | None = None
        kernel.report("survey: waiting for plain paths to mix")
        self._find_modes()
        kernel.report("survey: running cycles")
        self._with([self._burned_in(k) for k in range(len(self._samples))])

    @property
    def _scape(self) -> Landscape:
        return self.walker.landscape

    def _with(self, modes: list[Mode]) -> None:
        # The legs do not depend on what cycles have shown, so their compiled code still serves.
        same_cores = len(modes) == len(self._scape.modes)
        scape = attrs.evolve(self._scape, modes=tuple(modes))
        kept = ("in_target", "height", "free", *("outer", "homeward", "inner") * same_cores)
        vars(scape).update({k: v for k, v in vars(self._scape).items() if k in kept})
        self.walker = attrs.evolve(self.walker, landscape=scape)

    def _find_modes(self) -> None:
        """Find the start's mode, and then any other that a stray path does not come back from."""
        starts = self.walker.starts(self._paths)
        going = self.walker.launched(self._scape.free, starts)[1]
        if not going.running.any():
            raise ProblemError("The start is inside `reach`, so the time is 0. Start outside it.")
        first = run_until_mixed(self.walker, starts[going.running][0], self._paths, self._budget)
        if first.unmixed_feature is not None:
            raise unmixed(self._scape, self._evidence(first))
        outward, steps = self._explored(first) if first.samples else (starts[:0], 0)
        early, taken = beginnings(self.walker, going[going.running], first.samples, first.steps)
        strays = np.vstack([first.strays, starts, early, outward])
        wait = _RETURN_WINDOWS * first.steps + _RETURN_SLACK * max(steps, taken)
        for _ in range(_MOST_STRAYS):
            if not len(strays := self._not_back(strays, wait)):
                return
            with contextlib.suppress(ProblemError):
                other = run_until_mixed(
                    self.walker, strays[0], self._paths, _STRAY_SHARE * self._budget
                )
                if other.unmixed_feature is not None:
                    self.lost = other.strays[0]
                    return
                # A mode that is left often can be done without, at the price of long cycles.
                if other.samples and (self._has_room or other.lifetime == math.inf):
                    outward, steps = self._explored(other)
                    strays = np.vstack([strays, other.strays, outward])
                    wait = max(wait, _RETURN_WINDOWS * other.steps + _RETURN_SLACK * steps)
                else:  # they do end in their own time, and so may others that are further out
                    own = math.ceil(other.lifetime) if other.samples else other.steps
                    wait = max(2 * wait, own)
            strays = strays[1:]
        self.lost = strays[0] if len(strays) else None

    def _evidence(self, found: Mixing) -> str:
        problem = self._scape.problem
        numeric = problem.has_numeric_state and (found.unmixed_feature or 0) < problem.state_size
        what = "the score" if not numeric else "the state"
        what = f"coordinate {found.unmixed_feature}" if numeric and problem.state_size > 1 else what
        if names := problem.dynamics.names:
            what = names[found.unmixed_feature or 0] if numeric else what
        if problem.dynamics.timers and not numeric:
            what = "the age of a timer"
        state = self.walker.launched(self._scape.free, found.strays[:1])[1].states[0]
        return (
            f"over {found.steps:,} steps {what} still drifted or spread, and a path was at "
            f"{format_state(state, names)}"
        )

    def _not_back(self, states: Floats, steps: int) -> Floats:
        """Where those paths are that, so many steps on, have neither ended nor been in a core."""
        scape = self._scape
        leg = scape.outer if scape.absorbing else scape.homeward
        try:
            moved = self.walker.stepped(leg, states, steps)
        except ProblemError:  # as a scheme may blow up far out; the nearer states come first
            return self._not_back(states[: len(states) * 3 // 4], steps) if len(states) else states
        return coordinates_of(moved)[moved.running]

    @property
    def _has_room(self) -> bool:
        return len(self._scape.modes) < (
            _MOST_MODES if self._scape.problem.has_numeric_state else 1
        )

    def _explored(self, found: Mixing) -> tuple[Floats, int]:
        """Add the mode, and push paths out from it."""
        assert found.samples is not None
        modes = self._scape.modes
        if not self._has_room:
            raise SimulationError(
                f"The process has more than {len(modes)} mode{'s' * (len(modes) > 1)}, between "
                f"which it seldom moves; one is near {format_state(found.samples.states[0])}. A "
                f"long-run question can have {_MOST_MODES}, or one if the state is an object. Ask "
                "fk.Problem about the moves between them."
            )
        self._samples.append(found.samples)
        self._with([*modes, self._mode(found.samples, found.steps)])
        Pilot.of(self.walker.kernel).report("survey: looking for other modes")
        return frontier(self.walker, found.samples, found.steps)

    def _mode(self, samples: Particles, steps: int) -> Mode:
        scape = self._scape
        rng = self.walker.rng
        features = scape.features(samples)
        tested = rng.permutation(len(samples))[:_SAMPLED]
        outside = np.zeros(len(samples), bool)
        outside[tested] = [
            not scape.problem.evaluate(scape.in_target, x) for x in samples[tested].states
        ]
        if common := outside[tested].mean() < _SELDOM:
            outside[tested] = True
        mode = None if scape.continuous else atom_among(features[tested], outside[tested])
        if mode is None:
            later = self._later(samples, steps) if features.shape[1] > FEW_FEATURES else []
            mode = ball_among(features, outside, later, shelled=scape.continuous)
        inside = samples[mode.distance()(features) <= mode.radius]
        return attrs.evolve(mode, common=common, steps=steps, oldest=self._oldest(inside))

    def _oldest(self, samples: Particles) -> Floats:
        """For each timer, an age that few of them pass, and beyond which a copy lingers."""
        if not samples.ages.size:
            return np.zeros(0)
        places = list(slots(self._scape.problem))
        share = 1 - _OLD_SHARE / len(places)
        return np.array(
            [
                max(timer.after.lingering, np.quantile(samples.ages[:, place.start], share))
                for timer, place in places
            ]
        )

    def _later(self, samples: Particles, steps: int) -> list[Floats]:
        """Their features after ever more steps, up to about a relaxation time."""
        kernel, moved = self.walker.launched(self._scape.free, coordinates_of(samples))
        found = []
        for gap in np.diff(np.unique(np.ceil(steps * np.geomspace(1 / 400, 1 / 10, 8))), prepend=0):
            moved = kernel.step(moved, int(gap), self.walker.rng)
            found.append(self._scape.features(moved))
        return found

    def _burned_in(self, number: int) -> Mode:
        """The mode, with its cycles' origins, burn-in and cost.

        The lag is doubled until origins that many cycles apart are nearly uncorrelated. Cycles from
        an atom regenerate, and need no burn-in, unless timers keep their ages through it.
        """
        walker = self.walker
        scape = self._scape
        mode = self._scape.modes[number]
        numeric = scape.problem.has_numeric_state
        samples = self._samples[number]
        states = coordinates_of(samples)[walker.is_home(number, coordinates_of(samples))]
        states = states[walker.rng.integers(len(states), size=2 * self._paths)]
        seeds = states = walker.entered(number, states)[0]
        began = walker.kernel.effort
        cycles = 0
        lag = 1

        def after(count: int, states: Floats) -> Floats:
            nonlocal cycles
            for _ in range(count):
                states, cycles = walker.cycle(number, states, seeds)[0], cycles + len(states)
            return states

        seeds = states = after(1, states)
        if mode.is_atom and numeric and not samples.ages.size:
            lag = 0
            states = states[:1]
        while 0 < lag < _LONGEST_LAG:
            earlier = states
            states = after(lag, states)
            if self._correlation(earlier, states) < _CORRELATED + 1 / len(states) ** 0.5:
                break
            seeds = states
            lag = 2 * lag
        for _ in range(2 * _LAGS * (numeric and lag > 0)):
            seeds = states = after(lag, states)
        return attrs.evolve(
            mode,
            seeds=states if numeric else np.zeros((0, 0)),
            burn_in=_LAGS * lag,
            cycle_effort=(walker.kernel.effort - began) / cycles,
        )

    def _correlation(self, *pair: Floats) -> float:
        """The largest of any feature's, between two origins of the same chains."""
        particles = (self.walker.launched(self._scape.free, each)[1] for each in pair)
        earlier, later = (ranks(self._scape.memories(each)) for each in particles)
        largest: float = abs((earlier * later).mean(axis=0)).max()
        return largest
