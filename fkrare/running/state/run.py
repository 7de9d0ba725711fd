"""A run so far: all that its result, or its resumption, is made from."""

import functools
import platform
from collections.abc import Mapping
from importlib import metadata

import attrs

from fkrare.identity.probes import Probes
from fkrare.results.estimate import Estimate
from fkrare.results.learned import StoredImportance
from fkrare.running.state.diagnostics import Doubt, tally_warnings, warning_fields
from fkrare.running.state.schedule import Schedule
from fkrare.running.state.tally import Tally
from fkrare.stepping.backend import Discretisation
from fkrare.storage.records import stored_as
from fkrare.version import __version__


@attrs.frozen(kw_only=True)
class Run:
    """Most fields are the `Estimate`'s of the same name."""

    problem: str | None
    fingerprint: str
    digest: str | None = None
    """Only a file of release 0.2.0 has one."""
    probes: Probes | None = None
    settings: str
    """A digest of the algorithm and the other arguments as they were given."""
    seed: int
    backend: str
    discretised: bool
    discretisation: Discretisation | None
    execution: str
    releases: tuple[str, ...] | None = None
    """Those of fkrare that have worked on it since the one in `versions`."""
    rarity: float | None
    versions: Mapping[str, str]
    notes: tuple[str, ...]
    prior_warnings: tuple[str, ...] = attrs.field(metadata=stored_as("cautions"))
    """The warnings that do not depend on the replicates."""
    why_no_hits: str | None
    mismatches: Mapping[str, str] | None = None
    """By role, the functions that the guard has left to Python, and why."""
    names: tuple[str, ...] | None = None
    algorithm: str | None = None
    """None until the pilot is done."""
    picked: bool | None = None
    """Whether another algorithm chose that one. A file of release 0.2.0 does not say."""
    repeatable: bool = False
    """Whether that text makes the algorithm again."""
    learned: StoredImportance | None = None
    weighted: bool = False
    certain: bool = attrs.field(default=False, metadata=stored_as("settled"))
    """Whether every path ends at its start, so that nothing is random."""
    trial: tuple[float, ...] | None = None
    """For a part of a question, what a trial of the algorithm showed."""
    pilot_error: float | None = None
    """What the pilot aimed at, in case it must be run again. It is None for the default."""
    pilot_work: int = 0
    seconds: float = 0.0
    stopped_by: str = "interrupt"
    schedule: Schedule = attrs.Factory(Schedule)
    tally: Tally = attrs.Factory(Tally)
    solution: Estimate | None = None
    """The result, if the problem was solved. It stands unless there are replicates."""

    @property
    def all_notes(self) -> tuple[str, ...]:
        if not self.releases:
            return self.notes
        later = " and then ".join(self.releases)
        return (
            *self.notes,
            f"It was begun by fkrare {self.versions['fkrare']}, and resumed by {later}.",
        )

    def resumed_as(self, fresh: "Run") -> "Run":
        """With this release, and with its digests."""
        releases = self.releases or ()
        if __version__ != (self.versions.get("fkrare"), *releases)[-1]:
            releases = (*releases, __version__)
        known = attrs.evolve(self, fingerprint=fresh.fingerprint, settings=fresh.settings)
        return attrs.evolve(known, releases=releases or None, digest=None)

    def having_asked(self, asked: str, algorithm: str) -> "Run":
        """With the algorithm that the one which was asked for has become. Both have options."""
        wanted, name = (spec.partition(":")[0] for spec in (asked, algorithm))
        notes = (*self.notes, *[f"The algorithm {wanted} picked {name}."] * (wanted != name))
        return attrs.evolve(self, algorithm=algorithm, picked=wanted != name, notes=notes)

    def doubts(self) -> list[Doubt]:
        found = tally_warnings(self.tally, certain=self.certain, weighted=self.weighted)
        return [*map(Doubt, self.prior_warnings), *found]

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

    def estimate(self, *more: Doubt) -> Estimate:
        shared = attrs.fields_dict(Estimate).keys() & attrs.fields_dict(Run).keys()
        no_hits = None if self.tally.hits else "none were found or kept"
        return Estimate(
            **{name: getattr(self, name) for name in shared - {"why_no_hits", "notes"}},
            **self.tally.summary(certain=self.certain),
            **warning_fields([*self.doubts(), *more]),
            picked=self.picked,
            notes=self.all_notes,
            digest=self.digest,
            probes=self.probes and self.probes.without_paths(),
            learned=self.learned,
            why_no_hits=self.why_no_hits or no_hits,
        )


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "numba", "llvmlite")}
    return {"fkrare": __version__} | packages | {"python": platform.python_version()}
