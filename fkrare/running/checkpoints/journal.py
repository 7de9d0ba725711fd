"""The segments of a pilot or a batch that is under way, kept on disk as they finish.

A run that resumes makes the same calls to its kernel as before, with the same seeds. It finds their
segments here, and so gets back to where it was without taking a step. The journal is a folder
beside the checkpoint. Each pilot and batch has a *page* in it, until the checkpoint covers that.

A compiled model has no segments. Its pilot's page holds the states of `Pilot.iterate` instead.

Entries are pickles, which can run code as they are loaded. So each is signed with a key that only
this user can read, and no other is ever loaded.
"""

import contextlib
import functools
import hashlib
import hmac
import os
import pickle
import secrets
import struct
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import platformdirs

from fkrare.running.pickling import transit
from fkrare.running.pickling.shipping import Codec
from fkrare.segments.dispatch import Work
from fkrare.segments.simulator import Simulator
from fkrare.segments.snapshots import Snapshot
from fkrare.segments.stepper import Segment
from fkrare.segments.store import release
from fkrare.typing import FilePath
from fkrare.version import __version__

_HEADER = struct.Struct("<Q32s")
"""Of an entry: its length, and its signature. A kill may leave the last entry cut short."""
_KEY_BYTES = 32
_SUFFIX = ".page"


def folder_of(checkpoint: FilePath) -> Path:
    return Path(f"{os.path.realpath(checkpoint)}.journal")


@functools.cache
def _key() -> bytes:
    """The user's own key. If none can be kept, this process has one that no other will know."""
    path = platformdirs.user_state_path("fkrare") / "journal.key"
    new = secrets.token_bytes(_KEY_BYTES)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(new)
    with contextlib.suppress(OSError), path.open("rb") as file:
        about = os.fstat(file.fileno())
        key = file.read()
        private = os.name == "nt" or (about.st_uid == os.getuid() and not about.st_mode & 0o077)
        if private and len(key) == _KEY_BYTES:
            return key
    return new


def _signature(data: bytes) -> bytes:
    return hmac.digest(_key(), data, "sha256")


def _signed(contents: object) -> bytes:
    data = pickle.dumps(contents)
    return _HEADER.pack(len(data), _signature(data)) + data


def _entries(path: Path) -> Iterator[Any]:
    """Those that are sound. Whatever follows them is removed, and will be simulated again."""
    with contextlib.suppress(OSError):
        with path.open("rb") as file:
            end = 0
            size = os.fstat(file.fileno()).st_size
            while end + _HEADER.size <= size:
                length, signature = _HEADER.unpack(file.read(_HEADER.size))
                data = file.read(min(length, size))
                if not hmac.compare_digest(_signature(data), signature):
                    break
                end = file.tell()
                yield pickle.loads(data)
        if end:
            os.truncate(path, end)
        else:  # it may be a link to a file that is not ours
            path.unlink()


class Journal:
    """The folder of pages. `codec` pickles states, and `simulator` releases those left over."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._covered = list[Path]()
        self.codec = Codec()
        self.simulator: Simulator | None = None

    @property
    def has_pages(self) -> bool:
        return any(self._folder.glob(f"*{_SUFFIX}"))

    def page(self, name: str) -> "Page":
        return Page(self._path(name), self.codec)

    def read(self, name: str) -> dict[str, bytes]:
        """What `write` last put on a page. If the model once ran uncompiled, it has segments."""
        return {key: data for key, data in _entries(self._path(name)) if isinstance(key, str)}

    def write(self, name: str, entries: Mapping[str, bytes]) -> None:
        """Replace a page. After a kill or on a full disk, it is left as it was."""
        path = self._path(name)
        draft = path.with_suffix(f".draft{_SUFFIX}")  # so that `clear` removes what a kill leaves
        with contextlib.suppress(OSError):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            draft.unlink(missing_ok=True)
            try:
                with draft.open("xb") as file:
                    file.writelines(map(_signed, entries.items()))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        # Another release may make other calls, or give a seed other draws.
        digest = hashlib.sha256(f"{__version__} {name}".encode()).hexdigest()[:24]
        return self._folder / f"{digest}{_SUFFIX}"

    def cover(self, name: str) -> None:
        """Mark a page for deletion, since the next checkpoint will hold its outcome."""
        self._covered.append(self._path(name))

    def prune(self) -> None:
        """Delete the marked pages. Call it after a checkpoint has been written."""
        while self._covered:
            with contextlib.suppress(OSError):  # it may never have been written
                self._covered.pop().unlink()

    def clear(self) -> None:
        """Remove it, and release the states that only it knew of."""
        for path in self._folder.glob(f"*{_SUFFIX}"):
            if self.simulator is not None:
                Page(path, self.codec).release_unclaimed(self.simulator)
            path.unlink(missing_ok=True)
        self.tidy()

    def tidy(self) -> None:
        with contextlib.suppress(OSError):  # unless it is empty
            self._folder.rmdir()


class Page:
    """A file that only grows. An entry has one quantum's outcomes, or names a released state."""

    def __init__(self, path: Path, codec: Codec) -> None:
        self._path = path
        self._codec = codec
        self._writing = threading.Lock()
        self._outcomes: dict[bytes, Segment] = {}
        self._released: set[tuple[bytes, int]] = set()
        self._is_full = False
        for keys, contents in _entries(path):
            if keys is None:
                self._released.add(contents)
                continue
            with contextlib.suppress(Exception):  # what cannot be read is simulated again
                self._outcomes.update(zip(keys, transit.decode(contents, codec), strict=True))

    def restore(self, work: Work) -> list[bytes]:
        """Fill in the segments that this page has, and return every segment's key for `write`."""
        stepper = work.stepper
        settings = (each.tobytes() for each in work.quantum.settings)
        kind = f"{stepper.rule} {type(stepper.backend).__name__}".encode()
        common = hashlib.blake2b(b"".join([kind, *settings]), digest_size=16)
        keys = []
        found = {}
        for place, segment in enumerate(work.segments):
            key = common.copy()
            key.update(segment.seed + segment.row.tobytes())
            key.update(segment.past.seed if segment.past else b"")
            keys.append(key.digest())
            known = self._outcomes.get(keys[-1])
            if known is not None and known.handle == segment.handle:
                found[place] = transit.rejoined(self._claimed(keys[-1]), segment, stepper)
        work.recall(found)
        return keys

    def write(self, keys: Sequence[bytes], moved: Sequence[Segment], work: Work) -> None:
        self._append(
            keys[: len(moved)], transit.encode(moved, work.stepper, self._codec, outward=False)
        )

    def note_release(self, snapshot: Snapshot) -> None:
        if snapshot.history is not None:
            # A start has no steps of its own, and its segment counts one.
            self._append(None, (snapshot.history.seed, snapshot.history.steps or 1))

    def release_unclaimed(self, simulator: Simulator) -> None:
        for key in list(self._outcomes) if simulator.releases else ():
            segment = self._claimed(key)
            if segment.snapshot and segment.snapshot.body:
                self._append(None, (segment.seed, segment.steps))
                release(simulator, segment.snapshot)

    def _claimed(self, key: bytes) -> Segment:
        segment = self._outcomes.pop(key)
        if segment.snapshot is not None:
            segment.snapshot.restored = True
            if (segment.seed, segment.steps) in self._released:
                segment.snapshot.body = None
        return segment

    def _append(self, keys: Sequence[bytes] | None, contents: object) -> None:
        """If the disk is full the page ends there, and the checkpoint's own write will say so."""
        entry = _signed((keys, contents))
        with self._writing:
            if self._is_full:
                return
            try:
                self._path.parent.mkdir(mode=0o700, exist_ok=True)
                with self._path.open("ab") as file:
                    file.write(entry)
            except OSError:
                self._is_full = True
