"""A run kept on disk as it goes, and everything that can be read back."""

import os
import time
import warnings
from typing import Any, TypeVar, cast

from fkrare.errors import FkrareWarning, OptionError, StorageError
from fkrare.problems.problem import Problem
from fkrare.results import storage
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.running import upgrades
from fkrare.running.inquiry import Inquiry
from fkrare.running.run import Run

_PATIENCE = 20
"""A write waits for this many times the length of the last, so that writing costs little."""
State = TypeVar("State", Run, Inquiry)
_KINDS = {"checkpoint": Run, "question checkpoint": Inquiry}


class Checkpoint:
    """With no path, it keeps nothing on disk. `latest` is what it was last given."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise OptionError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path, self._due, self.keeps = path, 0.0, path is not None
        self.saved: Any = None
        self.latest: Run | Inquiry
        if path is not None and os.path.lexists(path):
            self.saved = storage.read(path, _KINDS)

    @property
    def opening(self) -> Run | None:
        """The description of what was saved."""
        return opening_of(self.saved) if self.saved else None

    def resumed(self, fresh: State, problem: Problem, replicates: int | None) -> State:
        """The saved run, if it is the same as this one. Otherwise the file is left untouched."""
        saved = self.saved or fresh
        opening = opening_of(saved)
        if self.saved and (reason := upgrades.why_not_resumed(opening, problem)):
            raise StorageError(
                f"The checkpoint {self._path} is not resumed, as its batches may be wrong: "
                f"{reason}. Run again with another file; `fkrare show` still reads this one."
            )
        became = f" (its algorithm became {opening.algorithm})" * bool(opening.algorithm)
        differences = {
            "fingerprint": "another problem, or the same one before an edit or on another Python",
            "backend": f"the backend {opening.backend}",
            "settings": f"other options{became}",
            "seed": f"the seed {opening.seed}",
        }
        for name, difference in differences.items():
            if getattr(opening, name) != getattr(opening_of(fresh), name):
                raise StorageError(
                    f"The checkpoint {self._path} is of {difference}. Run as it was run, or give "
                    "another file."
                )
        runs = [saved] if isinstance(saved, Run) else [each.run for each in saved.parts]
        most = max((each.tally.replicates for each in runs), default=0)
        if replicates is not None and most > replicates:
            raise StorageError(
                f"The checkpoint {self._path} already has {most:,} replicates. Ask for at least "
                "as many, or read it with `fkrare show`."
            )
        saved = upgrades.with_matrices(saved, problem) if isinstance(saved, Run) else saved
        self.save(saved)  # a path that cannot be written fails before the work
        return cast(State, saved)

    def save(self, state: Run | Inquiry, *, if_due: bool = False) -> None:
        self.latest, began = state, time.monotonic()
        if self._path is not None and not (if_due and began < self._due):
            kind = next(name for name, record in _KINDS.items() if isinstance(state, record))
            storage.write(self._path, storage.dumps(kind, storage.fields_of(state), seal=True))
            self._due = began + _PATIENCE * (time.monotonic() - began)


def opening_of(state: Run | Inquiry) -> Run:
    return state.opening if isinstance(state, Inquiry) else state


def estimate_so_far(state: Run | Inquiry, *doubts: str) -> Estimate | None:
    known = state.reading if isinstance(state, Inquiry) else state.tally.replicates
    return state.estimate(*doubts) if known else None


def load(path: str | os.PathLike[str]) -> Any:
    """The `Estimate` or `Comparison` in a saved file. Of a checkpoint, the estimate so far."""
    results = {"estimate": Estimate, "answer": Answer, "comparison": Comparison}
    found = storage.read(path, results | _KINDS)
    if isinstance(found, Run | Inquiry):
        unfinished = ["This is a checkpoint of a run that has not finished."]
        missing = "finished batch" if isinstance(found, Run) else "answer"
        found = estimate_so_far(found, *unfinished * (found.stopped_by == "interrupt"))
        if found is None:
            raise StorageError(f"The checkpoint {path} holds no {missing} yet.")
    estimates = found.estimates if isinstance(found, Comparison) else [found]
    if any(map(upgrades.may_be_miscompiled, estimates)):
        warnings.warn(upgrades.MISCOMPILED, FkrareWarning, stacklevel=2)
    return upgrades.with_warnings(found)
