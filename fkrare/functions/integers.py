"""The state as a function is given it, when the problem starts on integers.

States are stored as doubles. A vector stays an array of floats, so that half a unit can be added
to it in place, but its whole numbers also work as integers: they index, and their sums and
products are exact.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fkrare.typing import Array
from fkrare.typing import State as UserState

EXACT_INTEGERS = 2.0**53
"""Beyond this, doubles skip some whole numbers."""
_LARGEST_EXPONENT = 1024
"""Higher powers are left to floats, as any base from 2 up then overflows a double anyway."""


def _exact(name: str, *, reflected: bool = False) -> Callable[..., object]:
    """An operator of `Whole`, which uses integer arithmetic if all its operands are whole."""
    on_integers = getattr(operator, f"__{name}__")
    on_floats = getattr(np.float64, f"__{'r' * reflected}{name}__")

    def method(self: "Whole", *others: Any) -> object:
        if all(isinstance(each, int | Whole | np.integer | np.bool_) for each in others):
            numbers = [int(self), *map(int, others)][:: -1 if reflected else 1]
            undefined = name in ("floordiv", "mod") and not numbers[1]
            if not (undefined or (name == "pow" and not 0 <= numbers[1] <= _LARGEST_EXPONENT)):
                result = on_integers(*numbers)
                return Whole(result) if abs(result) <= EXACT_INTEGERS else result
        return on_floats(self, *others)

    return method


class Whole(np.float64):
    """A float that is a whole number. A result too large to be one exactly is an `int`."""

    def __index__(self) -> int:
        return int(self)


for _name in (
    "add",
    "sub",
    "mul",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
):
    setattr(Whole, f"__{_name}__", _exact(_name))
    setattr(Whole, f"__r{_name}__", _exact(_name, reflected=True))
for _name in ("neg", "pos", "abs", "invert"):
    setattr(Whole, f"__{_name}__", _exact(_name))


def _item(value: Any) -> object:
    whole = type(value) is np.float64 and value.is_integer() and abs(value) <= EXACT_INTEGERS
    return Whole(value) if whole else value


class State(np.ndarray[Any, Any]):
    """An array whose whole items are `Whole`. One of integers refuses to drop a fraction."""

    def __getitem__(self, key: Any) -> Any:
        return _item(super().__getitem__(key))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.dtype.kind == "i" and np.any(np.trunc(np.asarray(value, float)) != value):
            raise TypeError("the state is used as an array of integers, and cannot hold a fraction")
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Array, *_: object) -> Any:
        return array.view(State) if array.ndim else _item(np.asarray(array)[()])


def forms_of(state: UserState) -> Iterator[UserState]:
    """The forms in which to pass a state, in order. Each is tried if the last was rejected."""
    if isinstance(state, np.ndarray) and state.ndim:
        yield state.astype(float).view(State)
        yield state.astype(float)
        if np.all((state % 1 == 0) & (abs(state) <= EXACT_INTEGERS)):
            yield state.astype(np.int64).view(State)
    elif isinstance(state, float) and state.is_integer() and abs(state) <= EXACT_INTEGERS:
        yield int(state)
    else:
        yield state


def has_integers(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_integers, value))
    return (
        isinstance(value, int | np.generic | np.ndarray) and np.asarray(value).dtype.kind in "biu"
    )
