"""Built-in functions written out in plain Python, so that they are read as a user's function is.

`each(items, visit)` calls `visit` on every item until it gives True. Unlike a `for` loop, it can
follow a generator whose number of items varies.

The annotations say `float` for anything that has the arithmetic of a number, arrays included.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")
_NOTHING: Any = object()
"""The default of an argument for which None is a possible value."""


def each(items: Iterable[Item], visit: Callable[[Item], object]) -> None:
    for item in items:
        if visit(item):
            break


def fold(
    function: Callable[[Item, Item], Item], items: Iterable[Item], initial: Item = _NOTHING
) -> Item:
    """`functools.reduce`."""
    total: Item
    started = initial is not _NOTHING
    if started:
        total = initial

    def visit(item: Item) -> None:
        nonlocal total, started
        total = function(total, item) if started else item
        started = True

    each(items, visit)
    return total


def add_up(items: Iterable[float], /, start: float = 0) -> float:
    """`sum`."""
    return fold(lambda total, item: total + item, items, start)


def multiply_out(items: Iterable[float], /, *, start: float = 1) -> float:
    """`math.prod`."""
    return fold(lambda total, item: total * item, items, start)


def count(items: Iterable[Any]) -> int:
    """`len`, for a list in which some items exist only on some branches."""
    return fold(lambda total, item: total + 1, items, 0)


def some(items: Iterable[object]) -> bool:
    """`any`."""
    found = False

    def visit(item: object) -> bool:
        nonlocal found
        found = bool(item)
        return found

    each(items, visit)
    return found


def every(items: Iterable[object]) -> bool:
    """`all`."""
    found = True

    def visit(item: object) -> bool:
        nonlocal found
        found = bool(item)
        return not found

    each(items, visit)
    return found


def _best(
    beats: Callable[[float, float], bool],
    args: Sequence[Any],
    key: Callable[[object], float] | None,
) -> object:
    """`max` or `min`. As in Python, the first of several equal items wins."""
    items = args[0] if len(args) == 1 else args
    if key is None:
        return fold(lambda best, item: item if beats(item, best) else best, items)
    pairs = [(key(item), item) for item in items]
    return fold(lambda best, pair: pair if beats(pair[0], best[0]) else best, pairs)[1]


def greatest(*args: object, key: Callable[[object], float] | None = None) -> object:
    """`max`."""
    return _best(lambda a, b: a > b, args, key)


def least(*args: object, key: Callable[[object], float] | None = None) -> object:
    """`min`."""
    return _best(lambda a, b: a < b, args, key)


def extend(items: list[Item], more: Iterable[Item]) -> None:
    """`list.extend`. A list is copied first, since it may be the one that grows."""
    each(list(more) if isinstance(more, list) else more, items.append)


def listed(items: Iterable[Item] = ()) -> list[Item]:
    """`list`."""
    found: list[Item] = []
    each(items, found.append)
    return found


def in_order(items: Iterable[float], /, *, reverse: bool = False) -> list[float]:
    """`sorted`, by an insertion sort that never stops early, so its loops do not vary."""
    found = list(items)
    for item in found:
        if item != item:  # Where a NaN ends up depends on the algorithm, so Python must do it.
            raise ValueError
    for last in range(1, len(found)):
        for k in range(last, 0, -1):
            if found[k] > found[k - 1] if reverse else found[k] < found[k - 1]:
                found[k - 1], found[k] = found[k], found[k - 1]
    return found


def contains(items: Iterable[object], wanted: object) -> bool:
    """``wanted in items``."""
    return some(item == wanted for item in items)


def count_equal(items: Iterable[object], wanted: object) -> int:
    """`list.count`."""
    return count(item for item in items if item == wanted)


def place_of(items: Iterable[object], wanted: object) -> int:
    """`list.index`."""
    for place, item in enumerate(items):
        if item == wanted:
            return place
    raise ValueError


def look_up(table: dict[object, object], wanted: object, default: object = None) -> object:
    """`dict.get`, as a linear search, since a key that varies cannot be hashed."""
    for key, value in table.items():
        if key == wanted:
            return value
    if default is _NOTHING:
        raise KeyError
    return default


def entry(table: dict[object, object], wanted: object) -> object:
    """``table[wanted]``."""
    return look_up(table, wanted, _NOTHING)


def equal(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and every(a == b for a, b in zip(first, second, strict=True))


def unequal(first: Sequence[object], second: Sequence[object]) -> bool:
    return not equal(first, second)


def divide(a: float, b: float) -> tuple[float, float]:
    """`divmod`."""
    return a // b, a % b


def choose(n: int, k: int) -> int:
    """`math.comb`. Each partial result is a binomial coefficient, so every division is exact."""
    assert n >= 0
    assert k >= 0
    ways = 1
    for taken in range(k):
        ways = ways * (n - taken) // (taken + 1)
    return ways


def distance(first: Iterable[float], second: Iterable[float]) -> float:
    """`math.dist`."""
    return math.hypot(*[a - b for a, b in zip(first, second, strict=True)])


def mapping(function: Callable[..., Item], *sequences: Iterable[object]) -> Iterator[Item]:
    """`map`."""
    return (function(*items) for items in zip(*sequences, strict=False))


def sum_of_draws(number: int, draw: Callable[[], float], zero: float) -> float:
    assert number >= 0
    return add_up((draw() for _ in range(number)), zero)
