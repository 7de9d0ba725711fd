"""One run at a time on a checkpoint."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from fkrare.errors import FkrareWarning, StorageError


@contextlib.contextmanager
def locked(checkpoint: str | os.PathLike[str]) -> Iterator[None]:
    """The lock is on a file beside it, as the checkpoint itself is replaced at every save.

    The system lifts it when its process ends, so a file that a kill leaves behind does no harm.
    """
    path = Path(f"{os.path.realpath(checkpoint)}.lock")
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise StorageError(f"Cannot write {checkpoint}: {error.strerror}.") from error
        try:
            _lock(descriptor, checkpoint)
            # Its last holder may have removed the file between our opening and our locking it.
            if path.exists() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                try:
                    yield
                    return
                finally:
                    with contextlib.suppress(OSError):  # Windows removes no file that is open
                        path.unlink()
        finally:
            os.close(descriptor)


def _lock(descriptor: int, checkpoint: str | os.PathLike[str]) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise StorageError(
            f"The checkpoint {checkpoint} is in use by another run. Wait for that to end, or give "
            "this run another file. `fkrare show` can read it meanwhile."
        ) from None
    except OSError as error:
        warnings.warn(
            f"The checkpoint {checkpoint} cannot be locked on this file system ({error.strerror}). "
            "See that no other run uses it at the same time.",
            FkrareWarning,
            stacklevel=2,
        )
