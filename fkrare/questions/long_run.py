"""How often, and how long until: two questions that are answered cycle by cycle."""

import functools
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from fkrare.contracts.question import Question
from fkrare.errors import OptionError, ProblemError, SimulationError
from fkrare.functions.descriptions import format_state
from fkrare.kernels.pilot import Pilot
from fkrare.problems.claims import Claim, claim_of
from fkrare.problems.derived import derived
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Process
from fkrare.problems.regions import Region
from fkrare.problems.subsolutions import Subsolution
from fkrare.questions import renewal
from fkrare.questions.cycle_parts import Arrivals, Escapes, Lengths, Visits, arrivals
from fkrare.questions.landscape import Landscape
from fkrare.questions.modes import as_numbers, from_numbers
from fkrare.questions.parts import Part
from fkrare.questions.survey import Survey
from fkrare.typing import Floats, Function, State

Found = Mapping[str, Floats]
_Route = tuple[int | None, int | None]
"""The modes that paths go from and to. None is the start or the target."""
_MOST_COORDINATES = 5000
_START, _TARGET = -1, -1
"""In a route, in place of the number of the mode that it is from or to."""
_TRIED_ARRIVALS, _COMMON_ARRIVAL = 200, 0.05
"""The plain paths that are tried from the start. A mode that fewer than that share of them get to
has its chance estimated by the algorithm."""
_MEMORYLESS = 0.03
"""How far, on average, the mean time that is left may be from the whole for an exponential law."""


@attrs.frozen(eq=False)
class _LongRun(Question):
    """Its survey finds the modes, and the `routes` that get an algorithm's run each."""

    process: Process
    start: State = attrs.field(kw_only=True)
    importance: Function | Subsolution | None = attrs.field(default=None, kw_only=True)
    parameters: Mapping[str, Any] | None = attrs.field(default=None, kw_only=True)
    claim: Claim | None = attrs.field(default=None, kw_only=True, converter=claim_of)
    _absorbing: ClassVar[bool]

    @property
    @abstractmethod
    def _target(self) -> Region | Function: ...

    def __attrs_post_init__(self) -> None:
        problem = self.problem
        name = type(self).__name__
        timed = *self.process.functions().values(), self._target, *problem.importance_parts()[0]
        if any(map(problem.depends_on_time, timed)):
            raise ProblemError(
                f"No function of a {name} may take `t`, as its law must not change with time. "
                "Keep the phase of a periodic model in its state, or use fk.Problem."
            )
        if any(each.at is not None for each in problem.dynamics.resets):
            raise ProblemError(
                f"A {name} cannot have resets at given times, as its law must not change with "
                "time. Leave them out, or use fk.Problem."
            )
        if problem.state_size > _MOST_COORDINATES:
            raise ProblemError(f"The state of a {name} may have {_MOST_COORDINATES:,} coordinates.")
        if not problem.has_numeric_state and Landscape(problem, False, False).height is None:
            raise ProblemError(
                "The state is an object, so cycles can be told only by a number. Make the target a "
                "region such as fk.Above, or give an `importance`."
            )

    @functools.cached_property
    def problem(self) -> Problem:
        """Paths from the start, which end in the target. Its backend must allow excursions."""
        given: dict[str, Any] = {"importance": self.importance, "parameters": self.parameters}
        asked = Problem(
            self.process, start=self.start, reach=self._target, horizon=math.inf, **given
        )
        unreset = (self._target,) * self._absorbing if asked.dynamics.resets else None
        return derived(asked, excursion=True, unreset=unreset)

    def survey(self, kernel: Pilot, rng: np.random.Generator) -> Found:
        continuous = kernel.backend.discretised
        if not (continuous or self.process.piecewise_constant):
            raise OptionError(
                f"A {type(self).__name__} needs a chain, a jump process or a discretised backend, "
                "as it takes each state to hold until the next step. If your own process does "
                "that, declare it `piecewise_constant`."
            )
        # A sum that BLAS splits among threads rounds by their number.
        with threadpool_limits(1, "blas"):
            survey = Survey(Landscape(self.problem, self._absorbing, continuous), kernel, rng)
        scape = survey.walker.landscape
        modes = range(len(scape.modes))
        sources = self._sources(survey)
        pairs: list[_Route] = [(k, None) for k in modes if not scape.modes[k].common]
        pairs += [(k, j) for k in modes for j in modes if k != j] + sources
        routes = [[-1 if x is None else x for x in p] for p in pairs if not scape.is_blocked(*p)]
        if not routes:
            kernel.report("The event is not rare, so plain paths were enough.", lasting=True)
        if len(modes) > 1:
            size = self.problem.state_size
            names = self.problem.dynamics.names
            places = ", ".join(
                format_state(np.squeeze(x.centre[:size]), names) for x in scape.modes
            )
            kernel.report(f"The answer weighs {len(modes)} modes, near {places}.", lasting=True)
        numeric = survey.lost is not None and self.problem.has_numeric_state
        return as_numbers(scape.modes) | {
            "routes": np.array(routes, dtype=float).ravel(),
            "flags": np.array([continuous, survey.lost is not None], dtype=float),
            "lost": np.asarray(survey.lost if numeric else [])[: self.problem.state_size],
        }

    def _sources(self, survey: Survey) -> list[_Route]:
        """The routes from the start."""
        return []

    def doubts(self, found: Found) -> tuple[str, ...]:
        if not found["flags"][1]:
            return ()
        place = f", such as {format_state(np.squeeze(found['lost']))}," * bool(found["lost"].size)
        risk = "the mean time may be infinite" if self._absorbing else "it may have no steady state"
        return (
            f"The process can get to states{place} from which paths were not seen to come back or "
            f"to mix, so {risk}. The answer is for paths that keep away from them.",
        )

    def _landscape(self, found: Found) -> Landscape:
        modes = from_numbers(found)
        return Landscape(self.problem, self._absorbing, bool(found["flags"][0]), modes)

    def _cycle_parts(self, scape: Landscape, found: Found, to_target: type[Escapes]) -> list[Part]:
        """One for each route, and then the lengths of each mode's cycles."""
        parts: list[Part] = []
        for source, goal in _routes(found):
            problem = scape.toward(*(None if x < 0 else x for x in (source, goal)))
            optional = len(scape.modes) > 1
            kind = to_target if goal == _TARGET else Escapes
            from_start = source == _START
            parts.append(
                Part(problem, optional=True)
                if from_start
                else kind(problem, scape, source, optional=optional)
            )
        return parts + [Lengths(scape.outer, scape, k) for k in range(len(scape.modes))]


def _routes(found: Found) -> list[list[int]]:
    return found["routes"].reshape(-1, 2).astype(int).tolist()  # type: ignore[no-any-return]


def _chances(found: Found, log_means: Floats) -> tuple[Floats, Floats, Floats]:
    """Sort the logs of the parts' means into three arrays.

    The first is a table of the routes, of shape (modes + 1, modes + 1), whose last row is the start
    and whose last column is the target. The second has the mean length of each mode's cycles. The
    third has all the parts' other numbers.
    """
    routes = _routes(found)
    count = sum(name.startswith("centre ") for name in found)
    table = np.full((count + 1, count + 1), -math.inf)
    for route, log in zip(routes, log_means, strict=False):
        table[tuple(route)] = log
    rest = log_means[len(routes) :]
    return table, rest[:count], rest[count:]


@attrs.frozen(eq=False)
class SteadyState(_LongRun):
    """The long-run fraction of the time that a process spends `inside` a region.

    Pass it to `fk.estimate`. The run is cut into cycles that return to the usual states, and the
    fraction is a cycle's mean time in the region over its mean length. No function may take `t`.

    The answer also has the `quantities` "entry_rate", which is how often the region is entered, and
    "mean_stay". A diffusion crosses an edge many times at once, so its entries count once for each
    time that it has come from its usual states.

    Parameters
    ----------
    process : Chain, JumpProcess, Diffusion or ReflectedBrownianMotion
        The dynamics, which must have a steady state.
    start : number, vector, matrix, object, or function of `rng`
        Any state of the process. The answer does not depend on it.
    importance : function or Subsolution, optional
        A function that grows toward the region. It has the default of a `Problem` whose `reach` is
        that region.
    parameters : dict, optional
        Values that the functions take by name.
    claim : pair, optional
        A comparison and a bound, such as `("<", 1e-9)`. The result's `verdict` says if it holds.
    inside : Region or predicate
        The set whose share of the time is wanted.

    Examples
    --------
    An M/M/1 queue at half load has 15 customers or more for the fraction `2**-15` of the time.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> question = fk.SteadyState(queue, start=0, inside=fk.Above(15))
    >>> print(f"{fk.estimate(question, rel_error=0.03, rng=1).value:.0e}")
    3e-05
    """

    inside: Region | Function = attrs.field(kw_only=True)
    is_probability: ClassVar[bool] = True
    _absorbing: ClassVar[bool] = False

    @property
    def _target(self) -> Region | Function:
        if not (isinstance(self.inside, Region) or callable(self.inside)):
            raise ProblemError(
                f"`inside` must be a region, such as fk.Above(1), or a predicate: {self.inside!r}."
            )
        return self.inside

    def parts(self, found: Found) -> list[Part]:
        return self._cycle_parts(self._landscape(found), found, Visits)

    def log_values(self, found: Found, log_means: Floats) -> dict[str, float]:
        table, lengths, others = _chances(found, log_means)
        visited = [source for source, goal in _routes(found) if goal == _TARGET]
        rare, plain = np.split(others.reshape(-1, 2), [len(visited)])
        # This is the renewal-reward theorem. The columns are a cycle's time, its time inside and
        # its entries. What follows a rare entry is added from the algorithm's run.
        rewards = np.column_stack([lengths, plain])
        visits = np.column_stack([rare[:, 0], table[visited, _TARGET], rare[:, 1]])
        rewards[visited] = np.logaddexp(rewards[visited], visits)
        if (rates := renewal.log_rates(table[:-1, :-1], rewards)) is None:
            raise SimulationError(
                "The process may have more than one steady state: it has modes between which no "
                "path was found. Start it in one of them, or ask fk.Problem which it ends up in."
            )
        _, fraction, entries = rates.tolist()
        return {
            "fraction_of_time": fraction,
            "entry_rate": entries,
            "mean_stay": fraction - entries,
        }


@attrs.frozen(eq=False)
class FirstPassage(_LongRun):
    """The mean time that a process takes from `start` to `reach`.

    Pass it to `fk.estimate`. The time may be far longer than any path that could be simulated, as
    it is put together from short cycles. No function may take `t`. If the time is close to
    exponential the answer says so, and has the quantity "rate".

    Parameters
    ----------
    process : Chain, JumpProcess, Diffusion or ReflectedBrownianMotion
        The dynamics. A chain's time is counted in steps.
    start : number, vector, matrix, object, or function of `rng`
        The state at time 0, or a function that draws it. It must be outside `reach`.
    importance : function or Subsolution, optional
        A function that grows toward the target. It has the same default as in a `Problem`.
    parameters : dict, optional
        Values that the functions take by name.
    claim : pair, optional
        A comparison and a bound, such as `("<", 1e-9)`. The result's `verdict` says if it holds.
    reach : Region or predicate
        The target.

    Examples
    --------
    An empty M/M/1 queue with the rates 1 and 2 first holds 10 customers after a mean time of 2036.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> question = fk.FirstPassage(queue, start=0, reach=fk.Above(10))
    >>> round(fk.estimate(question, rel_error=0.03, rng=1).value, -3)
    2000.0
    """

    reach: Region | Function = attrs.field(kw_only=True)
    _absorbing: ClassVar[bool] = True

    @property
    def _target(self) -> Region | Function:
        return self.reach

    def _sources(self, survey: Survey) -> list[_Route]:
        """A mode that plain paths seldom get to may still hold most of the mean."""
        if not survey.walker.landscape.modes:
            return []
        shares = arrivals(survey.walker, _TRIED_ARRIVALS, 1)[:, 1:].mean(axis=0)
        return [(None, int(k)) for k in np.flatnonzero(shares < _COMMON_ARRIVAL)]

    def parts(self, found: Found) -> list[Part]:
        scape = self._landscape(found)
        alone = len(scape.modes) == 1 and len(_routes(found)) == 1 and scape.modes[0].burn_in
        steps = math.ceil(scape.modes[0].steps / 4) if alone else 1
        return [*self._cycle_parts(scape, found, Escapes), Arrivals(scape.outer, scape, steps)]

    def log_values(self, found: Found, log_means: Floats) -> dict[str, float]:
        mean, memoryless = self._solved(found, log_means)
        return {"mean_time": mean} | ({"rate": -mean} if memoryless else {})

    def notes(self, found: Found, log_means: Floats) -> tuple[str, ...]:
        if self._solved(found, log_means)[1]:
            return ("The time is close to exponential, so the inverse of its mean is a rate.",)
        return ("The time was not found to be exponential, so its inverse is not given as a rate.",)

    def _solved(self, found: Found, log_means: Floats) -> tuple[float, bool]:
        """The log of the mean, and whether as much is left at any time, as for an exponential."""
        table, lengths, (early, *others) = _chances(found, log_means)
        count = len(lengths)
        moves, exits = table[:-1, :-1], table[:-1, _TARGET]
        first = np.array(others[2 * count :])
        rare = [goal for source, goal in _routes(found) if source == _START]
        first[rare] = table[_START, rare]
        # A column for the time in each mode.
        stays = renewal.log_totals(moves, exits, np.where(np.eye(count), lengths, -math.inf))
        spent = renewal.log_mean(first, stays)
        mean = float(np.logaddexp.reduce([early, *spent]))
        if mean == math.inf:
            raise SimulationError(
                "The mean time may be infinite: no path to `reach` was found from a mode that the "
                "process gets to. Check that it can be entered, or use the algorithm learned."
            )
        # An exponential time has the same mean left from every mode, and cycles and an opening that
        # are short beside it.
        left = np.logaddexp.reduce(stays, axis=1, initial=-math.inf)
        offsets = abs(np.expm1(np.minimum(left - mean, 5))) + np.exp(np.minimum(lengths - mean, 0))
        return mean, math.exp(early - mean) + np.exp(spent - mean) @ offsets < _MEMORYLESS
