"""The types in which functions are handed a state that is stored as floats."""

import enum
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.typing import Array, State

TRUTH_VALUES = (bool, np.bool_)
WHEN_WHOLE: dict[type, type] = {int: float, np.int64: np.float64}
"""An item of one of these types has it while it is a whole number, and else the second."""


@attrs.frozen
class Form:
    """The types of a state that is not simply a number or an array of floats.

    Attributes
    ----------
    container : type or None
        `np.ndarray`, `list`, `tuple` or a named tuple. None is for a single item.
    kinds : tuple of type
        The type of each item. An array has one for them all.
    """

    container: type | None
    kinds: tuple[type, ...]

    @classmethod
    def of(cls, state: State) -> "Form | None":
        """The form of a state, or None if it is not a flat sequence of numbers or one number."""
        if isinstance(state, np.ndarray):
            return cls(np.ndarray if state.ndim else None, (state.dtype.type,))
        container = type(state) if isinstance(state, list | tuple) else None
        kinds = tuple(map(_kind_of, state if container else [state]))
        return None if object in kinds else cls(container, kinds)

    @property
    def is_named(self) -> bool:
        return hasattr(self.container, "_fields")

    @property
    def is_symbolic(self) -> bool:
        """Whether it has names, truth values or members of an enum, which floats do not have."""
        return self.is_named or any(issubclass(x, (*TRUTH_VALUES, enum.Enum)) for x in self.kinds)

    @property
    def wraps(self) -> bool:
        """Whether it is an array of integers whose arithmetic wraps round at everyday sizes."""
        dtype = np.dtype(self.kinds[0] if self.container is np.ndarray else float)
        return dtype.kind == "u" or (dtype.kind == "i" and dtype.itemsize < 4)

    def state(self, coordinates: State) -> State:
        """The state in this form. It raises if the form cannot hold it."""
        numbers = np.asarray(coordinates, dtype=float)
        if self.container is not np.ndarray:
            return self.holding(list(map(_item, self.kinds, numbers.ravel().tolist())))
        array: Array = numbers.astype(self.kinds[0])
        if (array != numbers).any():
            raise _unfit(self.kinds[0], numbers[array != numbers][0])
        return array

    def holding(self, items: Sequence[object]) -> State:
        """The container with these items, for a form that is not an array."""
        kind: Any = self.container
        if kind is None:
            return items[0]
        # A named tuple is made without running its own constructor.
        return tuple.__new__(kind, items) if self.is_named else kind(items)


def is_known_type(state: State) -> bool:
    """Whether it is no subclass of a number, a list or an array, with a behaviour of its own."""
    if isinstance(state, list | tuple):
        known = type(state) in (list, tuple) or hasattr(state, "_fields")
        return known and all(map(is_known_type, state))
    return type(state) is np.ndarray or _kind_of(state) is not object


def _kind_of(item: object) -> type:
    """The type in which an item is handed over, or `object` if it is not a number."""
    kind = type(item)
    if kind in (*TRUTH_VALUES, int, float) or (
        isinstance(item, enum.Enum) and isinstance(item, int | float)
    ):
        return kind
    if isinstance(item, np.integer | np.floating):
        return np.int64 if isinstance(item, np.integer) else np.float64
    return object


def _item(kind: type, number: float) -> object:
    is_whole = number.is_integer() and abs(number) <= EXACT_INTEGERS
    if kind in WHEN_WHOLE and not is_whole:
        return WHEN_WHOLE[kind](number)
    try:
        item = kind(int(number) if is_whole and issubclass(kind, int) else number)
    except ValueError:
        raise _unfit(kind, number) from None
    if kind in TRUTH_VALUES and item != number:
        raise _unfit(kind, number)
    return item


def _unfit(kind: type, number: float) -> ProblemError:
    return ProblemError(
        f"The state has come to hold {number:g} where `start` has the type {kind.__name__}, which "
        "cannot hold that. Keep to that type's values, or give `start` as plain numbers."
    )
