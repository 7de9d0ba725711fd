"""Files that another release saved: their warnings, and whether a run can go on from them."""

import itertools
import os
from pathlib import Path
from typing import TypeVar

import attrs

from fkrare.errors import StorageError
from fkrare.identity.fingerprints import is_bundled
from fkrare.registry import lookup
from fkrare.registry.specs import parse_spec
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run, versions
from fkrare.storage.records import fields_of
from fkrare.typing import FilePath
from fkrare.version import __version__

MISCOMPILED = (
    "This result is from fkrare 0.1.0, which could change the meaning of the functions that it "
    "compiled with numba, as it did here. It may be wrong, whatever its error. Run it again."
)
_OF_SAMPLE = "Only ", "One replicate", "The ancestry", "All particles", "The probability is too"
_STOPPED, _PICKED = "The run stopped", " picked "
"""The words by which releases up to 0.2.0 marked what results now have fields for."""
Record = TypeVar("Record", Estimate, Comparison)


def may_be_miscompiled(saved: Estimate | Run) -> bool:
    return saved.versions.get("fkrare") == "0.1.0" and saved.execution == "compiled"


def with_warnings(saved: Record) -> Record:
    if not isinstance(saved, Estimate):
        return attrs.evolve(saved, estimates=tuple(map(with_warnings, saved.estimates)))
    if may_be_miscompiled(saved) and MISCOMPILED not in saved.warnings:
        return attrs.evolve(saved, warnings=(*saved.warnings, MISCOMPILED))
    return saved


def lasting_warnings(result: Estimate) -> list[str]:
    """Its warnings, less those about the size of its sample, which merging changes."""
    passing = fields_of(result)["sample_warnings"]
    if passing is None:
        beginnings = _STOPPED if isinstance(result, Answer) else (_STOPPED, *_OF_SAMPLE)
        passing = [each for each in result.warnings if each.startswith(beginnings)]
    return [each for each in result.warnings if each not in passing]


def was_picked(result: Estimate) -> bool:
    """Whether another algorithm chose its own."""
    picked = fields_of(result)["picked"]
    return any(_PICKED in note for note in result.notes) if picked is None else bool(picked)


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
    old = Path(os.path.realpath(path))
    release = str(saved.versions.get("fkrare"))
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
