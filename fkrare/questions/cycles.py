"""Plain paths, cut into cycles from a core back to a core.

The origins of successive cycles are a Markov chain, as in recurrent multilevel splitting (Bisewski,
Crommelin and Rosendahl 2019). Each replicate has chains of its own, so replicates are independent
however much the cycles of one chain depend on each other.
"""

import math

import attrs
import numpy as np

from fkrare.errors import SimulationError
from fkrare.feynman_kac.particles import Particles, coordinates_of
from fkrare.functions.descriptions import format_state
from fkrare.kernels.engine import EndlessPath
from fkrare.kernels.forks import for_problem, start_at
from fkrare.kernels.kernel import Kernel
from fkrare.problems.problem import Problem
from fkrare.questions.landscape import Landscape
from fkrare.questions.occupying import ENTRIES, STAY, Occupying
from fkrare.typing import Flags, Floats, Numeric, State

TIME, OCCUPIED, ENTERED = range(3)
"""The columns of what is measured on a cycle."""
_WORTH_A_BURN_IN = 3
"""A chain is kept for at most so many times the cycles that it took to get going."""


@attrs.frozen(eq=False)
class Walker:
    """Runs the legs of a landscape. States are rows of coordinates."""

    landscape: Landscape
    kernel: Kernel
    rng: np.random.Generator

    def launched(self, problem: Problem, states: Floats) -> tuple[Kernel, Particles]:
        kernel = for_problem(self.kernel, problem)
        return kernel, start_at(kernel, states, self.rng)

    def stepped(self, problem: Problem, states: Floats, steps: int) -> Particles:
        kernel, particles = self.launched(problem, states)
        return self.checked(kernel.step(particles, steps, self.rng))

    def starts(self, count: int) -> Floats:
        """Draw so many of the question's own starting states."""
        kernel = for_problem(self.kernel, self.landscape.problem)
        return coordinates_of(kernel.start(count, self.rng))

    def leg(self, problem: Problem, states: Floats, *, counting: bool = False) -> Particles:
        """Run paths from these states until they end.

        If `counting`, each one's memory then holds its time in the target and its entries.
        """
        backend = self.kernel.backend
        if counting:
            backend = Occupying(backend, self.landscape.in_target, max_steps=backend.max_steps)
        kernel = for_problem(self.kernel, problem, backend)
        try:
            return self.checked(
                kernel.advance(start_at(kernel, states, self.rng), math.inf, self.rng)
            )
        except EndlessPath as endless:
            if problem in self.landscape.inner:
                raise stuck(self.landscape, endless.state, f"for {endless.steps:,} steps") from None
            raise unmixed(
                self.landscape,
                f"after {endless.steps:,} steps a path was at {format_state(endless.state)}, "
                "and had not come back",
            ) from None

    def checked(self, particles: Particles) -> Particles:
        if (still := particles.times == math.inf).any():
            raise stuck(self.landscape, particles.states[still][0], "for ever")
        return particles

    def is_home(self, mode: int, states: Floats) -> Flags:
        """Of states at which a leg ended in some core, whether it was this one."""
        return self.launched(self.landscape.inner[mode], states)[1].running

    def entered(self, mode: int, states: Floats) -> tuple[Floats, Floats]:
        """From states in a core, the origins of the next cycles, and the time until them."""
        if not self.landscape.continuous:
            return states, np.zeros(len(states))
        left = self.leg(self.landscape.inner[mode], states)
        return coordinates_of(left), left.times

    def cycle(self, mode: int, origins: Floats, seeds: Floats) -> tuple[Floats, Floats]:
        """The next origins, and the measures of one cycle. One that ends elsewhere gets a seed.

        Unless the mode is common, the measures stop at the target. What follows is rare, and is
        measured on the algorithm's hits.
        """
        scape = self.landscape
        common = self.landscape.modes[mode].common
        measures = np.zeros((len(origins), 3))

        def measured(
            problem: Problem, states: Floats, which: slice | Flags = slice(None)
        ) -> Particles:
            ends = self.leg(problem, states, counting=common)
            measures[which, TIME] += ends.times
            if common:
                measures[which, OCCUPIED] += ends.memory[:, STAY]
                measures[which, ENTERED] += self._entries(states, ends)
            return ends

        states = (
            origins if scape.continuous else coordinates_of(measured(scape.inner[mode], origins))
        )
        ends = measured(scape.homeward if common else scape.outer, states)
        states = coordinates_of(ends).copy()
        home = np.ones(len(origins), bool)
        if not common and scape.absorbing:
            home = ends.failed
        elif not common and ends.reached.any():
            states[ends.reached] = coordinates_of(self.leg(scape.homeward, states[ends.reached]))
        if len(scape.modes) > 1:
            home &= self.is_home(mode, states)
        if scape.continuous:
            states[home] = coordinates_of(measured(scape.inner[mode], states[home], home))
        states[~home] = seeds[self.rng.integers(len(seeds), size=np.count_nonzero(~home))]
        return states, measures

    def _entries(self, states: Floats, ends: Particles) -> Numeric:
        """The entries to the target on each leg, with one at its last step. A diffusion has 0."""
        if self.landscape.continuous:
            return 0.0
        inside = self.launched(self.landscape.outer, coordinates_of(ends))[1].reached
        return ends.memory[:, ENTRIES] + ends.memory[:, -1] * inside

    def sojourns(self, hits: Floats) -> Floats:
        """The measures of the way back from each state at which the target was entered."""
        ends = self.leg(self.landscape.homeward, hits, counting=True)
        again = self._entries(hits, ends) + np.zeros(len(hits))
        return np.column_stack([ends.times, ends.memory[:, STAY], 1 + again])

    def seeds(self, mode: int, count: int) -> Floats:
        """States to begin chains of cycles from.

        A checkpoint cannot keep objects, so states that are objects come from the start each time.
        """
        known = self.landscape.modes[mode]
        scape = self.landscape
        if known.seeds.size:
            return known.seeds[self.rng.integers(len(known.seeds), size=count)]
        found = np.zeros((0, 1))
        while len(found) < count:
            states = coordinates_of(self.stepped(scape.free, self.starts(count), known.steps))
            ends = self.leg(scape.outer if scape.absorbing else scape.homeward, states)
            arrived = ends.failed if scape.absorbing else ends.reached
            found = np.vstack([found, coordinates_of(ends)[arrived]])
        return found[:count]

    def chains(self, mode: int, replicates: int, cycles: float) -> tuple[Floats, Floats]:
        """The origins and the measures of at least so many cycles for each replicate.

        Both have the shape (replicates, cycles, ...).
        """
        known = self.landscape.modes[mode]
        length = max(known.burn_in, math.ceil(cycles))
        if known.seeds.size:  # short chains fill the lanes, but each must pay for its burn-in
            length = min(length, _WORTH_A_BURN_IN * known.burn_in) or 1
        count = replicates * math.ceil(cycles / length)
        seeds = states = self.seeds(mode, count)
        kept = []
        for number in range(known.burn_in + length):
            origins = states
            states, measures = self.cycle(mode, states, seeds)
            if number >= known.burn_in:
                kept.append(np.hstack([origins, measures]))
        table = np.stack(kept, axis=1).reshape(replicates, -1, kept[0].shape[1])
        return table[..., :-3], table[..., -3:]


def stuck(landscape: Landscape, state: State, how_long: str) -> SimulationError:
    place = format_state(state, landscape.problem.dynamics.names)
    fact = f"The process can get stuck: a path stayed at or near {place} {how_long}"
    if landscape.absorbing:
        return SimulationError(
            f"{fact}, so the mean time to `reach` is infinite. Ask for the probability of ever "
            "getting there, with fk.Problem and horizon=math.inf."
        )
    return SimulationError(
        f"{fact}, so it has no steady state but to be stuck. Give it a way out of that state, or "
        "ask fk.FirstPassage how long it takes to get there."
    )


def unmixed(landscape: Landscape, evidence: str) -> SimulationError:
    if landscape.absorbing:
        return SimulationError(
            f"The mean time to `reach` may be infinite, as paths neither got there nor were seen "
            f"to mix: {evidence}. Ask for the probability of getting there, with fk.Problem."
        )
    return SimulationError(
        f"The process may have no steady state, as it was not seen to mix: {evidence}. Check that "
        "it is stable, and that its state holds no clock or running total."
    )
