"""One run at a time on a checkpoint."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from fkrare.errors import StorageError
from fkrare.typing import FilePath


@contextlib.contextmanager
def locked(checkpoint: FilePath) -> Iterator[None]:
    """The lock is on a file beside it, as the checkpoint itself is replaced at every save."""
    import filelock  # slow to import

    path = Path(f"{os.path.realpath(checkpoint)}.lock")
    if not path.parent.is_dir():  # filelock would make it
        raise StorageError(f"Cannot write {checkpoint}: its folder does not exist.")
    try:
        held = filelock.FileLock(path, thread_local=False).acquire(blocking=False)
    except filelock.Timeout:
        raise StorageError(
            f"The checkpoint {checkpoint} is in use by another run. Wait for that to end, or give "
            "this run another file. `fkrare show` can read it meanwhile."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot write {checkpoint}: {error.strerror}.") from error
    with held:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows removes no file that is open
                path.unlink()
