"""Importance sampling: the Feynman-Kac model whose potential is the likelihood ratio."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_tilting.averages import Event, average_of, pieces_of
from fkrare_tilting.changes import Weighing
from fkrare_tilting.measures import Measure, Parts, SubsolutionMeasure, Tilt, TiltPerPiece
from fkrare_tilting.verdicts import Verdict, judge

Named = Literal["mixture", "single", "transposed", "subsolution"]


@attrs.frozen(eq=False)
class _Weighted(fk.FeynmanKac[fk.Kernel]):
    """For the paths of one part of a mixture, whose weights become those of the whole mixture."""

    log_chances: Floats = attrs.field(kw_only=True)
    drawn: int = attrs.field(kw_only=True)

    def log_factors(self, stage: int, particles: fk.Particles) -> Floats | float:
        # This is the balance heuristic: dP/dQ of the part that was drawn, over the sum for all
        # parts of their chance times their density relative to that one's.
        ratios = particles.memory[:, particles.memory.shape[1] + 1 - len(self.log_chances) :]
        others = ratios + np.delete(self.log_chances, self.drawn)
        total: Floats = functools.reduce(np.logaddexp, others.T, self.log_chances[self.drawn])
        return -total


@attrs.frozen
class ImportanceSampling(fk.Algorithm):
    """Paths from a measure under which the event is common, weighted by their likelihood ratios.

    A good change of measure beats any splitting, but a bad one gives a wrong answer with a small
    error bar. For an average, `fk.check` says which it is.

    Parameters
    ----------
    measure : str, Tilt, Terms, Drift, Proposal or Mixture, optional
        The change of measure. `"mixture"` has a tilt for each piece of the event, `"single"` has
        one tilt, `"transposed"` tilts a chain row by row, and `"subsolution"` follows the problem's
        subsolution. The default is `"single"` if `tilt` is given, `"mixture"` for an average, and
        otherwise `"subsolution"`.
    tilt : float, optional
        The tilt, for `"single"` or `"transposed"`. By default it is solved from the event.
    untilted : int, default 0
        How many of the last terms of a sample mean to leave as they are.
    """

    measure: Named | Measure | None = attrs.field(
        default=None,
        metadata={"help": "mixture (a tilt per piece), single, transposed or subsolution"},
    )
    tilt: float | None = attrs.field(
        default=None, metadata={"help": "a single tilt; by default solved from the event"}
    )
    untilted: int = attrs.field(
        default=0, metadata={"help": "how many of the last terms of a sample mean to leave alone"}
    )
    _parts: Parts | None = attrs.field(default=None, init=False, eq=False, repr=False)
    weighted: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        own = self.measure == "subsolution" or isinstance(self.measure, Measure)
        if (own and self.untilted) or (
            self.tilt is not None and (own or self.measure == "mixture")
        ):
            raise ValueError(
                "`tilt` needs measure=single or transposed, and `untilted` needs a tilt"
            )

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        try:
            self._measure(problem).parts(problem)
        except fk.OptionError as reason:
            return str(reason)[0].lower() + str(reason)[1:].rstrip(".")
        if backend.steerable:
            return None
        return (
            "it needs the likelihood ratio of each step, as with the backend euler or euler-bridge"
        )

    def prepare(self, kernel: fk.Kernel) -> None:
        self.resolve(fk.Pilot.of(kernel), np.random.default_rng(0))

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> "ImportanceSampling":
        resolved = attrs.evolve(self, measure=self._name(kernel.problem))
        object.__setattr__(resolved, "_parts", self._measure(kernel.problem).parts(kernel.problem))
        resolved._models(kernel)
        return resolved

    def analysis(self, problem: fk.Problem) -> Verdict | None:
        average = average_of(problem)
        parts = self._parts or self._measure(problem).parts(problem)
        if average is None or any(change.joint_cumulant(0, 0) is None for change, _ in parts):
            return None
        assert isinstance(problem.reach, fk.Region)
        cumulants: list[Any] = [change.joint_cumulant for change, _ in parts]
        return judge(cumulants, pieces_of(problem.reach), average.n, average.unit)

    def doubts(self, kernel: fk.Pilot, rng: np.random.Generator) -> tuple[str, ...]:
        problem = kernel.problem
        verdict = self.analysis(kernel.problem)
        if verdict is not None:
            return () if verdict.passed else (f"{verdict.summary} See fk.check.",)
        if self.measure != "subsolution":
            return ()
        timeless = not any(map(problem.depends_on_time, problem.importance_parts()[0]))
        if problem.before is None and not problem.at_horizon and timeless:
            return (
                "Paths may linger near the start until the horizon, and then carry weights too "
                "large and too rare to be seen, so the estimate can be far too low. Use restart.",
            )
        if _has_walls(problem):
            return (
                "The change of measure takes no account of empty queues, along which weights can "
                "grow without bound, so the estimate can be too low. Confirm it with restart.",
            )
        return ()

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        models = self._models(kernel)
        drawn = rng.choice(len(models), replicates, p=np.exp(models[0].log_chances))
        estimates = np.empty(replicates)
        hits = []
        for number, model in enumerate(models):
            if len(own := np.flatnonzero(drawn == number)):
                # A replicate is one path, so there is nothing to resample.
                batch = model.run(
                    lambda _, kept, rng: kept, particles=1, replicates=len(own), rng=rng
                )
                assert batch.hits is not None
                estimates[own] = batch.log_estimates
                hits.append(attrs.evolve(batch.hits, replicate=own[batch.hits.replicate]))
        return fk.Batch(estimates, hits=fk.Population.concatenate(hits))

    def _models(self, kernel: fk.Kernel) -> list[_Weighted]:
        assert self._parts is not None
        changes, chances = zip(*self._parts, strict=True)
        limit = kernel.backend.max_steps
        backends = (
            Weighing(kernel.backend, changes, k, max_steps=limit) for k in range(len(changes))
        )
        logs = np.log(chances)
        return [
            _Weighted(kernel.using(each), log_chances=logs, drawn=each.drawn) for each in backends
        ]

    def _name(self, problem: fk.Problem) -> Named | Measure:
        if self.measure is not None:
            return self.measure
        if self.tilt is not None:
            return "single"
        return "mixture" if self.untilted or average_of(problem) else "subsolution"

    def _measure(self, problem: fk.Problem) -> Measure:
        name = self._name(problem)
        if isinstance(name, Measure):
            return name
        tilt = Tilt(self.tilt, untilted=self.untilted, transposed=name == "transposed")
        if name == "subsolution":
            return SubsolutionMeasure()
        return tilt if name == "single" or self.tilt is not None else TiltPerPiece(tilt)


def _has_walls(problem: fk.Problem) -> bool:
    """Whether the process is reflected, or has a jump that is blocked at the start."""
    if term := problem.dynamics.jumps:
        return not problem.evaluate(term.rates, problem.example_state()).all()
    motion = problem.dynamics.diffusion
    return motion is not None and motion.reflection is not None


def analyse(
    joint_cumulant: Callable[[float, float], float], reach: Event, *, n: float = 1.0
) -> Verdict:
    """Judge whether a change of measure Q of one's own is asymptotically efficient.

    The analysis is that of Guyader and Touchette, for a mean M and the action `W = log(dQ/dP) / n`.
    For the changes that fkrare runs, `fk.check` gives the verdict.

    Parameters
    ----------
    joint_cumulant : function
        `joint_cumulant(k, g)` is the limit of `log E_Q exp(n (k M + g W)) / n`. It must be infinite
        outside its domain.
    reach : Region or list of Region
        The event, as a region of the mean itself, such as `fk.Above(1)`, or a list of them for
        their union.
    n : float, default 1
        The length of the average. It is used only to say what an inefficient Q costs.

    Returns
    -------
    Verdict
        Whether Q is efficient, and the rates that decide it.

    Examples
    --------
    Standard normal terms are drawn with mean 1 instead, so that `W = M - 1/2`. That is efficient
    for a mean above 1, but not if a mean below -1 counts too.

    >>> import fkrare as fk
    >>> from fkrare_tilting import analyse
    >>> def joint_cumulant(k, g):
    ...     return (k + g) + (k + g) ** 2 / 2 - g / 2
    >>> verdict = analyse(joint_cumulant, fk.Above(1))
    >>> verdict.passed, round(verdict.probability_rate, 2)
    (True, 0.5)
    >>> analyse(joint_cumulant, [fk.Above(1), fk.Below(-1)]).passed
    False
    """
    return judge([joint_cumulant], pieces_of(reach), n)
