"""A run so far: all that its result, or its resumption, is made from."""

import functools
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import attrs

from fkrare import __version__
from fkrare.compiler.digests import digest
from fkrare.feynman_kac.backend import Discretisation
from fkrare.problems.problem import Problem
from fkrare.results.estimate import Estimate
from fkrare.results.learned import Learned
from fkrare.running.doubts import doubts
from fkrare.running.schedule import Schedule
from fkrare.running.tally import Tally


@attrs.frozen(kw_only=True)
class Run:
    """Most fields are the `Estimate`'s of the same name."""

    problem: str | None
    fingerprint: str
    settings: str
    """A digest of the algorithm and the other arguments as they were given."""
    seed: int
    backend: str
    discretised: bool
    discretisation: Discretisation | None
    execution: str
    rarity: float | None
    versions: Mapping[str, str]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    """The warnings that do not depend on the replicates."""
    why_no_hits: str | None
    mismatches: Mapping[str, str] | None = None
    """By role, the functions that the guard has left to Python, and why."""
    names: tuple[str, ...] | None = None
    algorithm: str | None = None
    """None until the pilot is done."""
    repeatable: bool = False
    """Whether that text makes the algorithm again."""
    learned: Learned | None = None
    weighted: bool = False
    settled: bool = False
    trial: tuple[float, ...] | None = None
    """For a part of a question, what a trial of the algorithm showed."""
    pilot_work: int = 0
    seconds: float = 0.0
    stopped_by: str = "interrupt"
    schedule: Schedule = attrs.Factory(Schedule)
    tally: Tally = attrs.Factory(Tally)

    def warnings(self) -> tuple[str, ...]:
        return *self.cautions, *doubts(self.tally, settled=self.settled, weighted=self.weighted)

    def refined(self, backend: str, discretisation: Discretisation | None) -> "Run":
        """A fresh run on a finer backend, which keeps what this one's pilot found."""
        return attrs.evolve(
            self,
            backend=backend,
            discretisation=discretisation,
            pilot_work=self.pilot_work + self.tally.work,
            stopped_by="interrupt",
            schedule=Schedule(),
            tally=Tally(),
        )

    def estimate(self, *more_doubts: str) -> Estimate:
        shared = attrs.fields_dict(Estimate).keys() & attrs.fields_dict(Run).keys()
        no_hits = None if self.tally.hits else "none were found or kept"
        return Estimate(
            **{name: getattr(self, name) for name in shared - {"why_no_hits"}},
            **self.tally.summary(settled=self.settled),
            warnings=(*self.warnings(), *more_doubts),
            learned=self.learned,
            why_no_hits=self.why_no_hits or no_hits,
        )


def fingerprint(problem: Problem) -> str:
    """It changes with the problem's code, and with any value that the code refers to."""
    given = (field.name for field in attrs.fields(Problem) if field.init)
    parts = {name: getattr(problem, name) for name in given}
    parts["excursion"] = problem.excursion or None  # as in files from before there was one
    return digest_of({name: part for name, part in parts.items() if part is not None})


def digest_of(value: Any) -> str:
    # fkrare's own code goes by name, so that a later release can resume this one's checkpoints.
    return digest(value, by_name=_own_packages())[:24]


@functools.cache
def _own_packages() -> set[str]:
    return {
        point.module.partition(".")[0] for point in metadata.distribution("fkrare").entry_points
    }


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "numba", "llvmlite")}
    return {"fkrare": __version__} | packages | {"python": platform.python_version()}
