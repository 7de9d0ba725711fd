"""The mean of a payoff on a rare event.

A payoff that grows fast has most of its mean on hits that are rare even among the hits. So the hits
are cut into *strata* by the payoff's size, and each is the target of a run of its own. Strata are
added until the top one has no heavy tail that matters, and no leap beyond what its hits show.
"""

import contextlib
import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import OptionError, ProblemError, SimulationError
from fkrare.feynman_kac.batch import Batch
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.population import Population
from fkrare.functions.user_function import require_function
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import Pilot
from fkrare.problems.derived import Derived, derived
from fkrare.problems.problem import Problem
from fkrare.questions.hot_payoffs import hot_sizes
from fkrare.questions.parts import (
    Measured,
    Part,
    Plan,
    Planned,
    Progress,
    Quota,
    Trial,
    freedom_of,
    more,
    neediest,
    trial_batches,
)
from fkrare.results.readout import Readout
from fkrare.results.uncertainty import Measurement, exponential
from fkrare.typing import Floats, Function

_TOP = 0.03
"""The share of a stratum's hits that are left to the next one."""
_HEAVY = 0.2
"""If those carry more than this of its mean, its tail is heavy. An exponential one's carry 0.14,
and a Pareto law's of infinite variance 0.17 or more."""
_SEEN = 500
"""Replicates with hits from which that share is found."""
_DEEPEST = 16
"""If so many strata, or some 55 nats, all have a heavy top, the mean is taken to be infinite."""
_CANCELLED = 0.1
"""If gains and losses cancel to less than this of the mean size, the error is relative to that."""
_NOT_APART = (
    "The largest payoffs could not be run apart, so the mean may be further from 0 than its error "
    "allows. Cap the payoff, or ask for the probability that it is large."
)
_SIGNS = np.array([0.0, 1.0, -1.0, 1.0, -1.0])
"""Of a stratum's numbers: its probability, its gains and losses, and those of its top."""


@attrs.frozen(eq=False)
class Expectation(Planned):
    """The mean of a payoff where the target is entered, and of 0 on the paths that miss it.

    Pass it to `fk.estimate`. The answer's quantity "probability" is that of the event.

    Parameters
    ----------
    problem : Problem
        The event.
    payoff : function
        It takes the state at the hit, and by name `t` and any of the problem's `parameters`. It
        gives one finite number, of either sign.

    Examples
    --------
    A call on a normal price, struck three deviations out:

    >>> import fkrare as fk
    >>> pays = fk.Problem.static(lambda rng: rng.normal(), reach=fk.Above(3))
    >>> call = fk.estimate(fk.Expectation(pays, lambda x: x - 3), rel_error=0.02, rng=1)
    >>> print(f"{call.value:.0e}")
    4e-04
    """

    _event: Problem = attrs.field(alias="problem")
    payoff: Function

    def __attrs_post_init__(self) -> None:
        if not isinstance(self._event, Problem):
            raise ProblemError(f"An Expectation is on an fk.Problem, not on {self._event!r}.")
        if self._event.bound(require_function(self.payoff, "The payoff")).takes_rng:
            raise ProblemError("A payoff must not take `rng`. Draw what it needs in the process.")

    @functools.cached_property
    def problem(self) -> Problem:
        """The event, as a problem whose hits are read."""
        return derived(self._event, payoff=self.payoff, horizon=self._event.horizon)

    def survey(self, kernel: Pilot, rng: np.random.Generator) -> Mapping[str, Floats]:
        if reason := kernel.backend.why_hits_are_blurred():
            raise OptionError(f"A payoff needs the hitting states and times: {reason}.")
        return {}

    def plan(self, found: Mapping[str, Floats]) -> Plan:
        return _Strata(self.problem)


@attrs.frozen(eq=False)
class _Stratum(Part):
    """Its trial is the size of payoff from which a hit is in its top. It may be infinite.

    A second number says that the top must be run apart, whatever this stratum's run sees of it.
    `log_scale` is the log of the size of the answer so far.
    """

    log_scale: float = -math.inf

    @property
    def others(self) -> int:
        return len(_SIGNS) - 1

    def try_out(self, algorithm: Algorithm, kernel: Pilot, rng: np.random.Generator) -> Trial:
        batches = list(trial_batches(algorithm, kernel, _SEEN, rng, first=16))
        hits = Population.concatenate([_hits_of(each) for each in batches])
        if not len(hits):
            return (math.inf,)
        sizes = abs(self._payoffs(hits.particles))
        order = np.argsort(sizes)
        sizes = sizes[order]
        log_total = np.logaddexp.reduce(hits.log_weights)
        shares = np.exp(hits.log_weights[order] - log_total)
        last = sizes[np.searchsorted(shares.cumsum(), 1 - _TOP)]
        top = _just_above(last)
        if not last:
            return (top,)
        mean = shares @ sizes
        log_chance = log_total - math.log(sum(len(each.log_estimates) for each in batches))
        # The error that is asked for, in the units of a mean over these hits.
        error = kernel.rel_error * max(mean, exponential(self.log_scale - log_chance))
        edge = self._edge_of_a_leap(sizes[-1], error / 2, log_chance, shares @ shares, kernel, rng)
        if edge is None:
            return (top if sizes[-1] >= top else math.inf,)
        is_heavy = (shares * sizes)[sizes >= top].sum() > max(_HEAVY * mean, error / 10)
        return top if is_heavy else _just_above(edge), 1.0

    def _edge_of_a_leap(
        self,
        largest: float,
        allowed: float,
        log_chance: float,
        unseen: float,
        kernel: Pilot,
        rng: np.random.Generator,
    ) -> float | None:
        """A size beyond which payoffs may matter, though the hits are too few to have any.

        The share `unseen` of the hits may be unlike the trial's, and may add what is `allowed`.
        """
        sizes, log_chances = hot_sizes(self._payoffs, log_chance, kernel, rng)
        shares = np.exp(np.minimum(log_chances - log_chance, math.log(unseen)))
        (matter,) = np.nonzero((sizes >= _just_above(largest)) & (sizes * shares > allowed))
        if not len(matter):
            return None
        lesser = sizes[sizes * (1 + 2e-9) < sizes[matter[0]]]
        return float(max(largest, 0.999 * allowed / unseen, *lesser[-1:]))

    def run(
        self,
        algorithm: Algorithm,
        trial: Trial,
        kernel: Kernel,
        count: int,
        rng: np.random.Generator,
    ) -> Batch:
        batch = algorithm.run(kernel, count, rng)
        hits = _hits_of(batch)
        payoffs = self._payoffs(hits.particles)
        is_top = abs(payoffs) >= trial[0]
        columns = [batch.log_estimates]
        for among in (~is_top, is_top):
            for sign in (1, -1):
                with np.errstate(divide="ignore"):
                    logs = hits.log_weights + np.log(np.maximum(sign * payoffs, 0) * among)
                columns.append(attrs.evolve(hits, log_weights=logs).log_totals(count))
        return Measured(*attrs.astuple(batch, recurse=False), log_numbers=np.transpose(columns))

    @functools.cached_property
    def _formula(self) -> Formula | None:
        problem = self.problem
        assert isinstance(problem, Derived)
        assert problem.payoff is not None
        with contextlib.suppress(ProblemError):
            if problem.has_numeric_state:
                return Formula.of(problem.bound(problem.payoff), problem.state_shape)
        return None

    def _payoffs(self, hits: Particles) -> Floats:
        """By the payoff's formula, unless that is at fault. Python then says how."""
        problem = self.problem
        assert isinstance(problem, Derived)
        states, times = hits.states, hits.times
        if not len(hits):
            return np.zeros(0)
        if (formula := self._formula) and not formula.shape:
            with np.errstate(all="ignore"):
                values = formula.evaluate(states.reshape(len(hits), -1).T, times)
            if np.isfinite(values).all():
                return np.array(np.broadcast_to(values, len(hits)), float)
        found = [problem.evaluate(problem.payoff, *x) for x in zip(states, times, strict=True)]
        for state, value in zip(states, found, strict=True):
            if value.size != 1 or not np.isfinite(value).all():
                raise ProblemError(
                    f"The payoff must give one finite number, but gave {value} at {state}."
                )
        return np.array([each.item() for each in found])


def _just_above(size: float) -> float:
    """The margin keeps compiled code and Python from rounding one atom to different strata."""
    return max(float(size) * (1 + 1e-9), np.finfo(float).tiny.item())


def _hits_of(batch: Batch) -> Population:
    if batch.hits is None:
        raise OptionError("This algorithm does not report its hits, so it finds no payoff.")
    return batch.hits


class _Strata(Plan):
    """A stratum's key is the least size of its payoffs."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def part(self, key: float, known: Mapping[float, Progress]) -> Part:
        problem = derived(self._problem, least_payoff=key, horizon=self._problem.horizon)
        sums = _Sums.of(known) if key else None
        log_scale = sums.log_unit + math.log(sums.scale) if sums and sums.scale else -math.inf
        return _Stratum(problem, log_scale, optional=key > 0)

    def next_quota(self, known: Mapping[float, Progress], aim: float) -> Quota | None:
        if not known:
            return Quota(0.0, _SEEN)
        sums = _Sums.of(known)
        top = sums.parts[-1]
        if sums.needs_another(aim) and top.trial[0] not in known:
            if len(known) == _DEEPEST:
                raise SimulationError(
                    f"The mean seems infinite: payoffs over {top.trial[0]:.3g} are still a large "
                    "part of it. Cap the payoff, or ask for a probability."
                )
            return Quota(top.trial[0], _SEEN)
        if (needed := neediest(sums.variances, sums.parts, aim * sums.scale)) is None:
            return None
        return more(sums.keys[needed[0]], sums.parts[needed[0]], needed[1])

    def reading(self, known: Mapping[float, Progress]) -> Readout | None:
        if not known:
            return None
        sums = _Sums.of(known)
        spread = math.sqrt(sums.variances.sum())
        chance = exponential(known[0.0].log_means[0])
        # A stratum with no path is no fault, unless the one before has met such payoffs.
        is_short = len(sums.keys) < len(known) and sums.terms[-1, 3:].any()
        return Readout(
            name="expectation",
            centre=float(sums.terms.sum()),
            spread=spread,
            freedom=freedom_of(sums.variances, [each.freedom for each in sums.parts]),
            rel_error=spread / sums.scale if spread else 0.0,
            log_probability=None,
            main=sums.keys[int(np.argmax(abs(sums.terms).sum(axis=1)))],
            quantities={
                "probability": Measurement(chance, chance * math.sqrt(known[0.0].covariance[0, 0]))
            },
            unused=tuple(key for key in known if key not in sums.keys),
            warnings=(_NOT_APART,) * bool(is_short),
            log_unit=sums.log_unit,
        )


@attrs.frozen
class _Sums:
    """`terms` has each stratum's numbers with their signs, in units of `exp(log_unit)`."""

    keys: list[float]
    parts: list[Progress]
    terms: Floats
    log_unit: float

    @classmethod
    def of(cls, known: Mapping[float, Progress]) -> "_Sums":
        keys = [key for key in sorted(known) if not key or known[key].log_means[0] > -math.inf]
        logs = np.array([known[key].log_means for key in keys])
        logs[:, 0] = -math.inf
        logs[:-1, 3:] = -math.inf  # the next stratum has those
        unit = float(logs.max()) if logs.max() > -math.inf else 0.0
        return cls(keys, [known[key] for key in keys], _SIGNS * np.exp(logs - unit), unit)

    @property
    def scale(self) -> float:
        return float(max(abs(self.terms.sum()), _CANCELLED * abs(self.terms).sum()))

    @property
    def variances(self) -> Floats:
        pairs = zip(self.terms, self.parts, strict=True)
        return np.array([max(row @ part.covariance @ row, 0.0) for row, part in pairs])

    def needs_another(self, aim: float) -> bool:
        """Whether the last stratum's top is heavy and matters, or has yet to be seen in full."""
        sizes = abs(self.terms[-1])
        trial = self.parts[-1].trial
        if len(trial) > 1 or not (top := sizes[3:].sum()):
            return trial[0] < math.inf
        return bool(top > _HEAVY * sizes.sum() and top > max(aim, 1e-3) * self.scale / 10)
