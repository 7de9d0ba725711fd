"""Writing a file so that nothing is lost: not its old contents on a failure, nor its mode."""

import contextlib
import os
import re
import secrets
import stat
import sys
from pathlib import Path

from fkrare.errors import StorageError
from fkrare.typing import FilePath

_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")


def is_stream(path: FilePath) -> bool:
    """Whether it is a pipe, a device or one of our own outputs, which cannot be replaced."""
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)) or _descriptor(path) is not None


def check_writable(path: FilePath) -> None:
    """Find out before the work that its result could not be written."""
    target = Path(os.path.realpath(path))
    if is_stream(path):
        fine = _descriptor(path) is not None or os.access(path, os.W_OK)
    else:
        fine = os.access(target.parent, os.W_OK) and target.parent.is_dir() and not target.is_dir()
        fine = fine and (not target.exists() or os.access(target, os.W_OK))
    if not fine:
        raise StorageError(
            f"Cannot write {path}: it is a folder or is read-only, or its own folder is missing or "
            "read-only."
        )


def write(path: FilePath, contents: str | bytes) -> None:
    data = contents.encode() if isinstance(contents, str) else contents
    try:
        if is_stream(path):
            _append(path, data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from error


def _descriptor(path: FilePath) -> int | None:
    """Of ours, if the path leads to it, as /dev/stdout does even when that is sent to a file."""
    named = _DESCRIPTOR.fullmatch(os.path.abspath(path))
    for descriptor in [int(named[1])] if named else (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def _append(path: FilePath, data: bytes) -> None:
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):  # what was printed comes first
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    descriptor = _descriptor(path)
    with open(path, "ab") if descriptor is None else open(os.dup(descriptor), "wb") as file:
        file.write(data)


def _replace(target: Path, data: bytes) -> None:
    """In one move, so that a failure leaves the old file whole."""
    old = target.stat() if target.exists() else None
    if old and not os.access(target, os.W_OK):
        raise PermissionError(0, "it is read-only")
    draft = target.parent / f".fkrare-{secrets.token_hex(8)}"
    mode = stat.S_IMODE(old.st_mode) if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old:
            with contextlib.suppress(OSError, AttributeError):  # only root can give a file away
                os.chown(draft, -1, old.st_gid)
                os.chown(draft, old.st_uid, -1)
            draft.chmod(mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
