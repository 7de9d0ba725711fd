"""A run kept on disk as it goes, and everything that can be read back."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self, TypeVar, cast

import attrs

from fkrare.compiler.witness import Mismatch
from fkrare.errors import FkrareWarning, OptionError, StorageError
from fkrare.problems.problem import Problem
from fkrare.results import files, storage
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.results.files import FilePath
from fkrare.running import upgrades
from fkrare.running.journal import Journal, folder_of
from fkrare.running.locking import locked
from fkrare.running.question_run import QuestionRun
from fkrare.running.run import Run

_WRITE_SPACING = 20
"""A write waits for this many times the length of the last, so that writing costs little."""
State = TypeVar("State", Run, QuestionRun)
_KINDS = {"checkpoint": Run, "question checkpoint": QuestionRun}


class Checkpoint:
    """A run's file, which is locked inside a `with` block. With no path, nothing is written.

    Attributes
    ----------
    saved : Run, QuestionRun or None
        What the file held.
    latest : Run, QuestionRun or None
        What it was last given.
    """

    def __init__(self, path: FilePath | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise OptionError(f"checkpoint must be the path of a file, not {path!r}.")
        if path is not None and (files.is_stream(path) or os.path.isdir(path)):
            raise StorageError(f"The checkpoint {path} must be an ordinary file.")
        self._path, self._due, self._lock = path, 0.0, contextlib.ExitStack()
        self.journal = None if path is None else Journal(folder_of(path))
        self.saved: Run | QuestionRun | None = None
        self.latest: Run | QuestionRun | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as lock:
            if self._path is not None:
                lock.enter_context(locked(self._path))
                if os.path.lexists(self._path):
                    self.saved = storage.read(self._path, _KINDS)
            self._lock = lock.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            if self.journal and self.latest:
                # A run that was cut short will be resumed, and may then want any of the pages.
                if self.latest.stopped_by in ("interrupt", "max_time") or exception[0]:
                    self.journal.tidy()
                else:
                    self.journal.clear()

    @contextlib.contextmanager
    def saving(self, fresh: Run | QuestionRun) -> Iterator[None]:
        """However the block ends, the file then has the latest that can be trusted."""
        try:
            yield
        except Mismatch:
            self.latest = fresh
            raise
        finally:
            self.save(self.latest or fresh)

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
            "identity": "another problem, or the same one before an edit or on another Python",
            "backend": f"the backend {opening.backend}",
            "settings": f"other options{became}",
            "seed": f"the seed {opening.seed}",
        }
        for name, difference in differences.items():
            old, new = getattr(opening, name), getattr(opening_of(fresh), name)
            if not (old.matches(new) if name == "identity" else old == new):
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
        if isinstance(saved, Run):
            saved = upgrades.with_matrices(saved, problem).resumed_as(opening_of(fresh))
        else:
            saved = attrs.evolve(saved, opening=opening.resumed_as(opening_of(fresh)))
        if self.journal and not self.saved:
            self.journal.clear()  # it is left from a checkpoint that has been removed
        self.save(saved)  # a path that cannot be written fails before the work
        return cast(State, saved)

    def save(self, state: Run | QuestionRun, *, if_due: bool = False) -> None:
        self.latest, began = state, time.monotonic()
        if self._path is not None and self.journal and not (if_due and began < self._due):
            kind = next(name for name, record in _KINDS.items() if isinstance(state, record))
            files.write(self._path, storage.dumps(kind, state, seal=True))
            self.journal.prune()
            self._due = began + _WRITE_SPACING * (time.monotonic() - began)


def opening_of(state: Run | QuestionRun) -> Run:
    """The `Run` that describes a state as a whole: its problem, seed and options."""
    return state.opening if isinstance(state, QuestionRun) else state


def estimate_so_far(state: Run | QuestionRun | None, *warned: str) -> Estimate | None:
    if state is None:
        return None
    known = state.reading if isinstance(state, QuestionRun) else state.tally.replicates
    return state.estimate(*warned) if known else None


def load(path: FilePath) -> Any:
    """Read a saved result, comparison or checkpoint.

    Parameters
    ----------
    path : path
        A file that was written by `save`, or as the `checkpoint` of a run.

    Returns
    -------
    Estimate, Answer or Comparison
        What was saved. For a checkpoint it is the estimate so far.

    Raises
    ------
    StorageError
        If the file cannot be read, is damaged, or is a checkpoint with no estimate yet.

    Examples
    --------
    >>> import fkrare as fk
    >>> result = fk.estimate(fk.model("tandem-queue", n=10), rng=1)
    >>> result.save("queue.json")
    >>> fk.load("queue.json") == result
    True
    """
    results = {"estimate": Estimate, "answer": Answer, "comparison": Comparison}
    found = storage.read(path, results | _KINDS)
    if isinstance(found, Run | QuestionRun):
        unfinished = ["This is a checkpoint of a run that has not finished."]
        missing = "finished batch" if isinstance(found, Run) else "answer"
        found = estimate_so_far(found, *unfinished * (found.stopped_by == "interrupt"))
        if found is None:
            raise StorageError(f"The checkpoint {path} holds no {missing} yet.")
    estimates = found.estimates if isinstance(found, Comparison) else [found]
    if any(map(upgrades.may_be_miscompiled, estimates)):
        warnings.warn(upgrades.MISCOMPILED, FkrareWarning, stacklevel=2)
    return upgrades.with_warnings(found)
