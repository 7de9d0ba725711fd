"""The hooks that a plugin module may implement. Each calls ``register(name, factory)``."""

from collections.abc import Callable
from typing import Any

import pluggy

PROJECT = "fkrare"
"""The name of the pluggy project, and of the entry-point group."""

hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)

Register = Callable[[str, Callable[..., Any]], None]


@_hookspec
def register_models(register: Register) -> None:
    """Register functions that take options by name and return a `Problem`."""


@_hookspec
def register_algorithms(register: Register) -> None:
    """Register subclasses of `Algorithm`."""


@_hookspec
def register_backends(register: Register) -> None:
    """Register subclasses of `PathBackend`."""


@_hookspec
def register_resamplers(register: Register) -> None:
    """Register subclasses of `Resampler`."""


@_hookspec
def register_readers(register: Register) -> None:
    """Register, under the ending of a file's name such as ".xml", a function that reads it.

    It is given the file's `Path`, and by name those of the command's flags that ask a question.
    It returns a `Problem` or a `Question`.
    """
