"""Built-in functions written out in plain Python, so that they are read as a user's function is.

`each(items, visit)` calls `visit` on every item until it gives True. Unlike a `for` loop, it can
follow a generator whose number of items varies.
"""

import math
from collections.abc import Callable
from typing import Any

_NOTHING: Any = object()


def each(items: Any, visit: Callable[[Any], Any]) -> None:
    for item in items:
        if visit(item):
            break


def fold(function: Callable[[Any, Any], Any], items: Any, initial: Any = _NOTHING) -> Any:
    total: Any
    started = initial is not _NOTHING
    if started:
        total = initial

    def visit(item: Any) -> None:
        nonlocal total, started
        total, started = function(total, item) if started else item, True

    each(items, visit)
    return total


def add_up(items: Any, /, start: Any = 0) -> Any:
    return fold(lambda total, item: total + item, items, start)


def multiply_out(items: Any, /, *, start: Any = 1) -> Any:
    return fold(lambda total, item: total * item, items, start)


def count(items: Any) -> Any:
    return fold(lambda total, item: total + 1, items, 0)


def some(items: Any) -> bool:
    found = False

    def visit(item: Any) -> bool:
        nonlocal found
        found = bool(item)
        return found

    each(items, visit)
    return found


def every(items: Any) -> bool:
    found = True

    def visit(item: Any) -> bool:
        nonlocal found
        found = bool(item)
        return not found

    each(items, visit)
    return found


def _best(beats: Callable[[Any, Any], Any], args: Any, key: Any) -> Any:
    items = args[0] if len(args) == 1 else args
    if key is None:
        return fold(lambda best, item: item if beats(item, best) else best, items)
    pairs = [(key(item), item) for item in items]
    return fold(lambda best, pair: pair if beats(pair[0], best[0]) else best, pairs)[1]


def greatest(*args: Any, key: Any = None) -> Any:
    return _best(lambda a, b: a > b, args, key)


def least(*args: Any, key: Any = None) -> Any:
    return _best(lambda a, b: a < b, args, key)


def extend(items: list[Any], more: Any) -> None:
    each(list(more) if isinstance(more, list) else more, items.append)


def listed(items: Any = ()) -> list[Any]:
    found: list[Any] = []
    each(items, found.append)
    return found


def in_order(items: Any, /, *, reverse: bool = False) -> list[Any]:
    """Insertion sort, with every comparison made."""
    found = list(items)
    for item in found:
        if item != item:  # where a NaN ends up depends on the algorithm, so Python must do it
            raise ValueError
    for last in range(1, len(found)):
        for k in range(last, 0, -1):
            if found[k] > found[k - 1] if reverse else found[k] < found[k - 1]:
                found[k - 1], found[k] = found[k], found[k - 1]
    return found


def contains(items: Any, wanted: Any) -> bool:
    return some(item == wanted for item in items)


def count_equal(items: Any, wanted: Any) -> Any:
    return count(item for item in items if item == wanted)


def place_of(items: Any, wanted: Any) -> int:
    for place, item in enumerate(items):
        if item == wanted:
            return place
    raise ValueError


def look_up(table: dict[Any, Any], wanted: Any, default: Any = None) -> Any:
    for key, value in table.items():
        if key == wanted:
            return value
    if default is _NOTHING:
        raise KeyError
    return default


def entry(table: dict[Any, Any], wanted: Any) -> Any:
    return look_up(table, wanted, _NOTHING)


def equal(first: Any, second: Any) -> bool:
    return len(first) == len(second) and every(a == b for a, b in zip(first, second, strict=True))


def unequal(first: Any, second: Any) -> bool:
    return not equal(first, second)


def divide(a: Any, b: Any) -> tuple[Any, Any]:
    return a // b, a % b


def choose(n: Any, k: Any) -> Any:
    assert n >= 0
    assert k >= 0
    ways = 1
    for taken in range(k):
        ways = ways * (n - taken) // (taken + 1)
    return ways


def distance(first: Any, second: Any) -> float:
    return math.hypot(*[a - b for a, b in zip(first, second, strict=True)])


def mapping(function: Callable[..., Any], *sequences: Any) -> Any:
    return (function(*items) for items in zip(*sequences, strict=False))


def sum_of_draws(number: Any, draw: Callable[[], Any], zero: Any) -> Any:
    assert number >= 0
    return add_up((draw() for _ in range(number)), zero)
