"""A run's file: whether it is of this run, and writing it as the run goes."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Self, TypeVar, cast

import attrs

from fkrare.compiler.witness import Mismatch
from fkrare.errors import OptionError, StorageError
from fkrare.functions import data_files
from fkrare.identity.fingerprints import is_bundled
from fkrare.identity.probes import digests_of
from fkrare.results.estimate import Estimate
from fkrare.running.checkpoints import upgrades
from fkrare.running.checkpoints.journal import Journal, folder_of
from fkrare.running.checkpoints.locking import locked
from fkrare.running.state.diagnostics import Doubt
from fkrare.running.state.question_run import QuestionRun
from fkrare.running.state.request import Request
from fkrare.running.state.run import Run
from fkrare.storage import files, records
from fkrare.typing import FilePath

_WRITE_SPACING = 20
"""A write waits for this many times the length of the last, so that writing costs little."""
_RETRY_SECONDS = 0.2
State = TypeVar("State", bound=Run | QuestionRun)
KINDS = {"checkpoint": Run, "question checkpoint": QuestionRun}
_UNKNOWN = "could not be shown to be of this run"
_OUTDATED = "holds a learned function that this release cannot run on"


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
        self._path = path
        self._due = 0.0
        self._lock = contextlib.ExitStack()
        self.journal = None if path is None else Journal(folder_of(path))
        self.saved: Run | QuestionRun | None = None
        self.latest: Run | QuestionRun | None = None
        self._notes: tuple[str, ...] = ()
        self._failure: StorageError | None = None
        self._began = time.time()
        self._opened = set[str]()
        self._seen = set[str]()
        self._files: dict[str, str] = {}
        """By path, the digests of the files that the model has read."""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as lock:
            self._opened = lock.enter_context(data_files.recording())
            if self._path is not None:
                lock.enter_context(locked(self._path))
                if os.path.lexists(self._path):
                    self.saved = records.read(self._path, KINDS)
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
            if self._failure:  # as when a virus scanner has the file open for a moment
                time.sleep(_RETRY_SECONDS)
                self.save(self.latest or fresh)

    @property
    def header(self) -> Run | None:
        """The description of what was saved."""
        return header_of(self.saved) if self.saved else None

    def resumed(self, fresh: State, request: Request) -> State:
        """The saved run if it is the same as this one, or else a refusal that leaves it untouched.

        If other software saved it, a difference may be no fault of the user's. It is then kept
        under another name, and the run is the fresh one. So is one whose learning is out of date.
        """
        state: State = fresh
        new = header_of(fresh)
        if self.saved and self._path is not None:
            old = header_of(self.saved)
            difference = _difference(self.saved, new, request)
            if not difference and all(upgrades.can_resume(x, request) for x in _runs(self.saved)):
                self._check_size(self.saved, request.rule.replicates)
                state = cast(State, with_header(self.saved, old.resumed_as(new)))
            elif not difference or (upgrades.is_foreign(old) and not _are_other_models(old, new)):
                reason = _UNKNOWN if difference else _OUTDATED
                self._notes = (upgrades.set_aside(self._path, old, reason),)
                self.saved = None
            else:
                raise StorageError(
                    f"The checkpoint {self._path} is of {difference}. Run as it was run, or give "
                    "another file."
                )
        if not self.saved:
            state = with_header(fresh, attrs.evolve(new, notes=(*new.notes, *self._notes)))
            if self.journal:
                self.journal.clear()  # it is left from a checkpoint that has been removed
        probes = header_of(state).probes
        self._files = dict(probes.files) if probes else {}
        return self.save(state)

    def _check_size(self, saved: Run | QuestionRun, replicates: int | None) -> None:
        most = max((each.tally.replicates for each in _runs(saved)), default=0)
        if replicates is not None and most > replicates:
            raise StorageError(
                f"The checkpoint {self._path} already has {most:,} replicates. Ask for at least "
                "as many, or read it with `fkrare show`."
            )

    def save(self, state: State, *, if_due: bool = False) -> State:
        """Keep a state, and return it with the digests of the files that the model has read."""
        header = header_of(state)
        began = time.monotonic()
        if header.probes:
            new = self._opened.copy() - self._seen
            self._seen |= new
            self._files = digests_of(sorted(new), older_than=self._began) | self._files
            probes = attrs.evolve(header.probes, files=self._files)
            state = with_header(state, attrs.evolve(header, probes=probes))
        self.latest = state
        if self._path is not None and self.journal and not (if_due and began < self._due):
            kind = next(name for name, record in KINDS.items() if isinstance(state, record))
            try:
                files.write(self._path, records.dumps(kind, state, seal=True))
            except StorageError as error:  # the run goes on, and the next write may succeed
                self._failure = error
            else:
                self._failure = None
                self.journal.prune()
            self._due = began + _WRITE_SPACING * (time.monotonic() - began)
        return state

    @property
    def warning(self) -> str | None:
        """A sentence, if the file lacks some of the work as it could not be written."""
        return f"{self._failure} The checkpoint lacks the latest work." if self._failure else None


class InnerCheckpoint(Checkpoint):
    """That of an inner question. The outer one's file holds its state, and has vouched for it."""

    def __init__(
        self,
        outer: Checkpoint,
        saved: Run | QuestionRun | None,
        keep: Callable[[Run | QuestionRun], object],
    ) -> None:
        super().__init__(None)
        self.journal = outer.journal
        self.saved = saved
        self._keep = keep

    def resumed(self, fresh: State, request: Request) -> State:
        return self.save(cast(State, self.saved or fresh))

    def save(self, state: State, *, if_due: bool = False) -> State:
        self.latest = state
        self._keep(state)
        return state


def _difference(saved: Run | QuestionRun, new: Run, request: Request) -> str | None:
    """What the saved run is of, if it is not this one."""
    # A model's name does not say what other question was asked of it.
    old = header_of(saved)
    plain = isinstance(saved, Run) and request.question is None
    by_name = plain and upgrades.is_foreign(old) and upgrades.are_one_model(old, new)
    read = old.probes.files if old.probes else {}
    if changed := [path for path, now in digests_of(read).items() if now != read[path]]:
        return f"this problem before an edit to {changed[0]}"
    differs = old.probes and new.probes and old.probes.contradict(new.probes)
    if differs or not (by_name or old.fingerprint == new.fingerprint):
        return "another problem, or the same one before an edit"
    if old.backend != new.backend:
        return f"the backend {old.backend}"
    if old.settings != new.settings and not (by_name and upgrades.is_as_asked(old, request)):
        return "other options" + f" (its algorithm became {old.algorithm})" * bool(old.algorithm)
    return None if old.seed == new.seed else f"the seed {old.seed}"


def _runs(state: Run | QuestionRun) -> list[Run]:
    if isinstance(state, Run):
        return [state]
    inner = filter(None, (each.run or each.question_run for each in state.inner))
    return [*(each.run for each in state.parts), *(run for each in inner for run in _runs(each))]


def _are_other_models(old: Run, new: Run) -> bool:
    return old.problem != new.problem and is_bundled(old.problem) and is_bundled(new.problem)


def header_of(state: Run | QuestionRun) -> Run:
    """The `Run` that describes a state as a whole: its problem, seed and options."""
    return state.header if isinstance(state, QuestionRun) else state


def with_header(state: State, header: Run) -> State:
    changed = attrs.evolve(state, header=header) if isinstance(state, QuestionRun) else header
    return cast(State, changed)


def has_simulated(state: Run | QuestionRun) -> bool:
    """Whether it holds the work of a pilot, or any replicates."""
    return bool(state.algorithm) if isinstance(state, Run) else state.found is not None


def estimate_so_far(state: Run | QuestionRun | None, *warned: str) -> Estimate | None:
    if state is None:
        return None
    known = state.reading if isinstance(state, QuestionRun) else state.tally.replicates
    return state.estimate(*map(Doubt, warned)) if known else state.solution
