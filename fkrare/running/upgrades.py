"""What has been corrected since release 0.1.0, as it bears on the files that it saved."""

from typing import TypeVar

import attrs
import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.errors import FkrareError
from fkrare.feynman_kac.backend import PathBackend
from fkrare.problems.problem import Problem
from fkrare.problems.processes import JumpProcess
from fkrare.problems.regions import Region
from fkrare.registry import lookup
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.results.hits import Hits
from fkrare.running.run import Run

MISCOMPILED = (
    "This result is from fkrare 0.1.0, which could change the meaning of the functions that it "
    "compiled with numba, as it did here. It may be wrong, whatever its error. Run it again."
)
Record = TypeVar("Record", Estimate, Comparison)


def _is_first_release(saved: Estimate | Run) -> bool:
    return saved.versions.get("fkrare") == "0.1.0"


def may_be_miscompiled(saved: Estimate | Run) -> bool:
    return _is_first_release(saved) and saved.execution == "compiled"


def with_warnings(saved: Record) -> Record:
    if not isinstance(saved, Estimate):
        return attrs.evolve(saved, estimates=tuple(map(with_warnings, saved.estimates)))
    if may_be_miscompiled(saved) and MISCOMPILED not in saved.warnings:
        return attrs.evolve(saved, warnings=(*saved.warnings, MISCOMPILED))
    return saved


def why_not_resumed(saved: Run, problem: Problem) -> str | None:
    """A clause, if its batches may follow another law than new ones would."""
    if may_be_miscompiled(saved):
        return "fkrare 0.1.0 compiled its functions with numba, which could change their meaning"
    process = problem.process
    if (
        _is_first_release(saved)
        and isinstance(process, JumpProcess)
        and (process.jumps % 2.0**-20).any()
    ):
        return "fkrare 0.1.0 let the round-off of fractional jumps add up, which could move a level"
    watches = saved.backend.partition(":")[0] in ("exact", "euler-bridge")
    regions = problem.before, None if problem.at_horizon else problem.reach
    if _is_first_release(saved) and watches and any(_was_missed(problem, x) for x in regions):
        return "fkrare 0.1.0 missed crossings of a set that is the zero of a fold or of a power"
    return None


def _was_missed(problem: Problem, region: object) -> bool:
    """Whether it is the zero of `abs(x[0] - x[1])`, or of `max(x, 0) ** (1 / 3)`, or the like."""
    if not (isinstance(region, Region) and region.score and region.gap[0] == 0):
        return False
    try:
        name = Formula.of(problem.bound(region.score), problem.state_shape).operation[0]
    except (FkrareError, ValueError):
        return False
    return name == "power" or (name in ("absolute", "square") and problem.state_size > 1)


def backend_to_resume(
    saved: Run | None, problem: Problem, asked: str | PathBackend
) -> str | PathBackend:
    """The backend that the first release chose, where the choice was left to it."""
    if (
        saved
        and _is_first_release(saved)
        and saved.discretised
        and asked in ("auto", saved.backend.partition(":")[0])
    ):
        try:
            return lookup.resolve_backend(problem, saved.backend)
        except FkrareError:  # it is of another problem, as the fingerprint will show
            pass
    return asked


def with_matrices(saved: Run, problem: Problem) -> Run:
    """The first release kept a matrix as an object, which it saved as lists."""
    hits = saved.tally.hits
    if not (isinstance(hits, Hits) and hits.states.dtype == object and problem.has_numeric_state):
        return saved
    hits = attrs.evolve(hits, states=np.array(hits.states.tolist(), dtype=float))
    return attrs.evolve(saved, tally=attrs.evolve(saved.tally, hits=hits))
