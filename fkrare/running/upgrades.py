"""Files that another release saved: their warnings, and whether a run can go on from them."""

import itertools
import os
from pathlib import Path
from typing import TypeVar

import attrs

from fkrare import __version__
from fkrare.errors import StorageError
from fkrare.registry import lookup
from fkrare.registry.specs import parse_spec
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.results.files import FilePath
from fkrare.running.identity import is_bundled
from fkrare.running.request import Request
from fkrare.running.run import Run, versions

MISCOMPILED = (
    "This result is from fkrare 0.1.0, which could change the meaning of the functions that it "
    "compiled with numba, as it did here. It may be wrong, whatever its error. Run it again."
)
Record = TypeVar("Record", Estimate, Comparison)


def may_be_miscompiled(saved: Estimate | Run) -> bool:
    return saved.versions.get("fkrare") == "0.1.0" and saved.execution == "compiled"


def with_warnings(saved: Record) -> Record:
    if not isinstance(saved, Estimate):
        return attrs.evolve(saved, estimates=tuple(map(with_warnings, saved.estimates)))
    if may_be_miscompiled(saved) and MISCOMPILED not in saved.warnings:
        return attrs.evolve(saved, warnings=(*saved.warnings, MISCOMPILED))
    return saved


def is_foreign(saved: Run) -> bool:
    """Whether other software wrote it last, whose digests need not be those of this one."""
    last = {**saved.versions, "fkrare": (saved.versions.get("fkrare"), *(saved.releases or ()))[-1]}
    return last != versions() | {"fkrare": __version__}


def are_one_model(first: Estimate | Run, second: Estimate | Run) -> bool:
    """Whether both are of one bundled model, which needs no digest to be sure of."""
    sound = not any(map(may_be_miscompiled, (first, second)))
    return sound and first.problem == second.problem and is_bundled(first.problem)


def is_as_asked(saved: Run, request: Request) -> bool:
    """Whether its algorithm and its hits are what was asked for, judged without their digest."""
    asked = lookup.spec_of(lookup.algorithm(request.algorithm))
    (name, options), (own_name, own) = parse_spec(saved.algorithm or ""), parse_spec(asked)
    same = name == own_name and all(options.get(key) == value for key, value in own.items())
    hits = saved.tally.hits
    return (same or asked == "auto") and (not hits or request.hits in (None, hits.limit))


def can_resume(saved: Run, request: Request) -> bool:
    """Whether its algorithm can still run on what it learned."""
    spec = saved.algorithm if saved.algorithm and saved.repeatable else request.algorithm
    return not saved.learned or lookup.algorithm(spec).can_resume(saved.learned.numbers)


def set_aside(path: FilePath, saved: Run, reason: str) -> str:
    """Give a checkpoint a new name beside its old one, and return a note that says why."""
    old, release = Path(os.path.realpath(path)), str(saved.versions.get("fkrare"))
    names = (f"{old.stem}.earlier{f'-{k}' * (k > 1)}{old.suffix}" for k in itertools.count(1))
    new = next(each for each in map(old.with_name, names) if not os.path.lexists(each))
    try:
        old.rename(new)
    except OSError as error:
        raise StorageError(f"Cannot rename {path}: {error.strerror}. Give another file.") from error
    return (
        f"The checkpoint was from fkrare {release} on Python {saved.versions.get('python')}, and "
        f"{reason}. It is kept unchanged as {new.name}, and the run began afresh."
    )
