"""States as text for messages, and as plain data for files."""

import collections
import math
import re
import reprlib
from collections.abc import Sequence

import numpy as np

from fkrare.functions.numbers import numeric
from fkrare.typing import State

_MOST_SHOWN = 12
_SEQUENCES = list, tuple, collections.deque
_LARGEST_PART = 500
"""Characters of data for an object within another. A simulator's parts can hold its whole history,
and a thousand hits would then fill tens of megabytes."""
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def format_state(state: State, names: Sequence[str] | None = None) -> str:
    """With the `names` of its coordinates, those that are not 0 come first."""
    if names is not None and np.size(state) == len(names):
        pairs = sorted(zip(names, np.ravel(state), strict=True), key=lambda pair: pair[1] == 0)
        shown = [f"{name}={value:.6g}" for name, value in pairs[:_MOST_SHOWN]]
        return f"({', '.join(shown + ['...'] * (len(pairs) > _MOST_SHOWN))})"
    if numeric(state) is None:
        return reprlib.repr(state)
    return np.array2string(np.asarray(state), separator=", ", threshold=_MOST_SHOWN, precision=6)


def without_addresses(text: str) -> str:
    """An object's address differs from run to run, and would make equal results unequal."""
    return _ADDRESS.sub("", text)


def plain(state: State, _within: tuple[State, ...] = ()) -> State:
    """A state that is not made of numbers, as JSON can hold it: as data, or else as its text."""
    if isinstance(state, np.ndarray | np.generic):
        state = state.tolist()
    if isinstance(state, str | int | None) or (isinstance(state, float) and math.isfinite(state)):
        return state
    if any(state is each for each in _within):  # it holds itself
        return "..."
    within = (*_within, state)
    if isinstance(state, dict):
        return {str(key): plain(value, within) for key, value in state.items()}
    if isinstance(state, _SEQUENCES):
        return [plain(item, within) for item in state]
    fields = getattr(state, "__dict__", {}).items()
    simple = {name: v for name, v in fields if isinstance(v, str | int | float | list | np.ndarray)}
    data = plain(simple, within)
    is_part = not all(isinstance(each, (dict, *_SEQUENCES)) for each in _within)
    if not data or (is_part and len(repr(data)) > _LARGEST_PART):
        return without_addresses(repr(state))
    return data
