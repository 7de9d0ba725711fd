"""A run kept on disk as it goes, and everything that can be read back."""

import os
import time
import warnings
from typing import Any

from fkrare.errors import FkrareWarning, OptionError, StorageError
from fkrare.problems.problem import Problem
from fkrare.results import storage
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.running import upgrades
from fkrare.running.run import Run

_PATIENCE = 20
"""A write waits for this many times the length of the last, so that writing costs little."""


class Checkpoint:
    """With no path, it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise OptionError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path, self._due = path, 0.0
        self.saved: Run | None = None
        if path is not None and os.path.lexists(path):
            self.saved = storage.read(path, {"checkpoint": Run})

    def resumed(self, fresh: Run, problem: Problem, replicates: int | None) -> Run:
        """The saved run, if it is the same as this one. Otherwise the file is left untouched."""
        saved = self.saved or fresh
        if self.saved and (reason := upgrades.why_not_resumed(saved, problem)):
            raise StorageError(
                f"The checkpoint {self._path} is not resumed, as its batches may be wrong: "
                f"{reason}. Run again with another file; `fkrare show` still reads this one."
            )
        differences = {
            "fingerprint": "another problem, or the same one before an edit or on another Python",
            "backend": f"the backend {saved.backend}",
            "settings": f"other options (its algorithm became {saved.algorithm})",
            "seed": f"the seed {saved.seed}",
        }
        for name, difference in differences.items():
            if getattr(saved, name) != getattr(fresh, name):
                raise StorageError(
                    f"The checkpoint {self._path} is of {difference}. Run as it was run, or give "
                    "another file."
                )
        if replicates is not None and saved.tally.replicates > replicates:
            raise StorageError(
                f"The checkpoint {self._path} already has {saved.tally.replicates:,} replicates. "
                "Ask for at least as many, or read it with `fkrare show`."
            )
        saved = upgrades.with_matrices(saved, problem)
        self.save(saved)  # a path that cannot be written fails before the work
        return saved

    def save(self, run: Run, *, if_due: bool = False) -> None:
        began = time.monotonic()
        if self._path is not None and not (if_due and began < self._due):
            storage.write(
                self._path, storage.dumps("checkpoint", storage.fields_of(run), seal=True)
            )
            self._due = began + _PATIENCE * (time.monotonic() - began)


def load(path: str | os.PathLike[str]) -> Any:
    """The `Estimate` or `Comparison` in a saved file. Of a checkpoint, the estimate so far."""
    found = storage.read(path, {"estimate": Estimate, "comparison": Comparison, "checkpoint": Run})
    if isinstance(found, Run):
        if not found.tally.replicates:
            raise StorageError(f"The checkpoint {path} holds no finished batch yet.")
        unfinished = ["This is a checkpoint of a run that has not finished."]
        found = found.estimate(*unfinished * (found.stopped_by == "interrupt"))
    estimates = found.estimates if isinstance(found, Comparison) else [found]
    if any(map(upgrades.may_be_miscompiled, estimates)):
        warnings.warn(upgrades.MISCOMPILED, FkrareWarning, stacklevel=2)
    return upgrades.with_warnings(found)
