"""A job as bytes, and its batches on a worker in another process."""

import contextlib
import functools
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from typing import Any, cast

import attrs
import cloudpickle

from fkrare.errors import OptionError
from fkrare.feynman_kac.kernel import compile_for_run
from fkrare.running.job import Job, Task

_unpacking = threading.Lock()


def pack(job: Job) -> bytes:
    """With lambdas, and with the code of any module that a worker may not have."""
    nothing: Any = None
    contents = job.kernel.problem, job.kernel.backend, attrs.evolve(job, kernel=nothing)
    try:
        with _local_modules_by_value():
            return bytes(cloudpickle.dumps(contents))
    except Exception as error:
        raise OptionError(
            f"The problem cannot be sent to other processes ({type(error).__name__}: {error}). "
            "Keep open files, locks and the like out of reach of its functions."
        ) from error


def run_packed(packed: bytes, task: Task) -> bytes:
    with _unpacking:
        job = _unpacked(packed)
    return bytes(cloudpickle.dumps(job.tally(task)))


def unpack_result(packed: bytes) -> Any:
    return cloudpickle.loads(packed)


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Job:
    """Kept, so that a worker compiles once for all its batches."""
    problem, backend, job = cloudpickle.loads(packed)
    return attrs.evolve(cast(Job, job), kernel=compile_for_run(problem, backend))


@contextlib.contextmanager
def _local_modules_by_value() -> Iterator[None]:
    installed = (
        *sysconfig.get_paths().values(),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
    installed = tuple(path for path in installed if path != sys.prefix)
    registered = cloudpickle.list_registry_pickle_by_value()
    local = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType)
        and vars(module).get("__name__") == name
        and str(file := vars(module).get("__file__")).endswith(".py")
        and not (str(file).startswith(installed) or name.startswith("fkrare") or name in registered)
    ]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)
