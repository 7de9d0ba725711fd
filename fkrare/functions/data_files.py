"""The files that models read. No output replaces one, and a checkpoint knows what they held."""

import contextlib
import functools
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from fkrare.typing import FilePath

Function = TypeVar("Function", bound=Callable[..., Any])
_model_code: set[types.CodeType] = set()
_read: set[str] = set()
_records: list[set[str]] = []


def runs_model(function: Function) -> Function:
    """Mark a function of ours, under which any file that is opened is one that a model reads."""
    _model_code.add(function.__code__)
    return function


@contextlib.contextmanager
def recording() -> Iterator[set[str]]:
    """A set that gets the paths which models open inside the block, as they spell them."""
    _install_hook()
    paths: set[str] = set()
    _records.append(paths)
    try:
        yield paths
    finally:
        _records[:] = [each for each in _records if each is not paths]


def note(paths: Iterable[str]) -> None:
    """Record that a model read these, here or on a worker."""
    for path in paths:
        _read.add(os.path.abspath(path))
        for each in _records:
            each.add(path)


def was_read(path: FilePath) -> bool:
    """Whether a model has read this file, under any of its names."""
    return any(is_same_file(path, each) for each in list(_read))


def is_same_file(path: FilePath, other: str) -> bool:
    with contextlib.suppress(OSError):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


@functools.cache
def _install_hook() -> None:
    """Python cannot remove an audit hook, so there is one for good."""
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _PATHS_OF or not _records:
        return
    frame: types.FrameType | None = sys._getframe(1)
    if frame and frame.f_code.co_filename.startswith("<frozen importlib"):
        return
    while frame and frame.f_code not in _model_code:
        frame = frame.f_back
    if frame:
        # An error here would be raised in the user's own call, which will judge its arguments.
        with contextlib.suppress(TypeError, ValueError):
            note(list(filter(os.path.isfile, _PATHS_OF[event](*arguments))))


def _opened(path: Any, mode: object, flags: int) -> list[str]:
    return [] if flags & (os.O_WRONLY | os.O_RDWR) else [os.fsdecode(path)]


def _given_to_program(program: Any, words: Any, folder: Any, environment: object) -> list[str]:
    """The files that a command names. A shell's command is one word with spaces."""
    words = [os.fsdecode(each) for each in ([words] if isinstance(words, str) else words)]
    parts = {*words, *(part for each in words for part in each.replace("=", " ").split())}
    return [os.path.join(os.fsdecode(folder or ""), each) for each in parts]


_PATHS_OF: dict[str, Callable[..., list[str]]] = {
    "open": _opened,
    "sqlite3.connect": lambda path: [os.fsdecode(path)],
    "subprocess.Popen": _given_to_program,
    "os.system": lambda command: _given_to_program(None, [command], None, None),
}
"""By audit event, the paths that its arguments say may be read."""
