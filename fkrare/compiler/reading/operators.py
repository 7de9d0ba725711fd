"""Python's operators and NumPy's ufuncs on numbers that are not yet known."""

import enum
import math
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph import array_functions
from fkrare.compiler.graph.nodes import Node, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import (
    INTEGERS,
    Maybe,
    Mixed,
    Opaque,
    Value,
    describe,
    is_array,
    is_known,
    is_number,
    known,
    leaves,
    may_be_integer,
    on_examples,
    raw,
    types_of,
)
from fkrare.compiler.references import in_library
from fkrare.functions.forms import TRUTH_VALUES
from fkrare.functions.integers import EXACT_INTEGERS
from fkrare.typing import Array

UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "invert": np.invert,
    "lshift": np.left_shift,
    "rshift": np.right_shift,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
"""The ufunc for each operator, by the name of its special method."""
_ON_BITS = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert", "left_shift", "right_shift")
_DIVISIONS = ("divide", "floor_divide", "remainder", "fmod")
# Beyond 2**53 a double loses the last digits of an integer. These results depend on those digits.
_NEEDING_ALL_DIGITS = (*_ON_BITS, "floor_divide", "remainder", "fmod")
# So do these, if two huge operands are nearly equal.
_MAY_CANCEL = (
    "add",
    "subtract",
    "equal",
    "not_equal",
    "less",
    "less_equal",
    "greater",
    "greater_equal",
)
_CANCELLED = 1e-3
"""They count as nearly equal if less than this share of one is left. Otherwise a double is right to
within round-off, as it is for the Hill function `1 / (1 + x**10)` of a count."""
_KEEPING_SIZE = "add", "subtract", "negative", "absolute"
_SMALL_FACTOR = 1024
"""A product with a constant up to this is assumed to stay below 2**53, which saves a check."""


def special_method(value: object, name: str) -> types.FunctionType | None:
    """The method of that name, if a user wrote it in Python."""
    method = getattr(type(value), name, None)
    own = isinstance(value, Value | Opaque | Maybe | enum.Enum)
    return (
        method
        if isinstance(method, types.FunctionType) and not (own or in_library(method))
        else None
    )


def call_known(
    reading: Reading, function: Callable[..., object], /, *args: object, **kwargs: object
) -> object:
    """Call the real function now, on constant arguments, none of which it can change."""
    given = known([args, kwargs])
    result = function(*given[0], **given[1])
    pairs = zip(leaves([args, kwargs]), leaves(given), strict=True)
    copies = [copy for item, copy in pairs if isinstance(item, Value)]
    arrays = [item for item in leaves(result) if isinstance(item, np.ndarray)]
    # The function saw a copy of each `Value`, so a view would miss later writes to the original.
    if any(np.may_share_memory(array, copy) for array in arrays for copy in copies):
        raise Untraceable(f"it takes a view of an array with {function.__name__}", "Copy it first.")
    reading.cost += 2000  # Rough nanoseconds for a call to NumPy.
    return reading.adopt(result)


def operate(reading: Reading, name: str, *operands: object) -> object:
    """Apply an operator. `name` is that of its special method, such as "add" or "iadd"."""
    if name not in UFUNCS:
        return _in_place(reading, name[1:], *operands)
    function = getattr(operator, f"__{name}__")
    # A user's class comes first: the left operand's method, and then the right's reflected one.
    for prefix, order in (("", operands), ("r", operands[::-1])):
        method = special_method(order[0], f"__{prefix}{name}__")
        if method and (result := reading.call(method, *order)) is not NotImplemented:
            return result
    sequences = [isinstance(each, list | tuple) for each in operands]
    if any(sequences) and not any(map(is_array, operands)):
        return _on_sequences(reading, name, *operands)
    if is_known(operands):
        if all(map(is_number, operands)):
            return function(*known(operands))
        inert = (in_library(type(x)) or isinstance(x, Value | enum.Enum) for x in operands)
        if name in ("eq", "ne") or all(inert):
            return call_known(reading, function, *operands)
    # No number equals None or a string, whatever its value.
    no_number = any(each is None or isinstance(each, str) for each in operands)
    if name in ("eq", "ne") and no_number and not any(map(is_array, operands)):
        return name == "ne"
    return elementwise(reading, function, UFUNCS[name], operands)


def _on_sequences(reading: Reading, name: str, first: object, second: object) -> object:
    """A binary operator with a list or a tuple on at least one side."""
    if any(
        isinstance(item, Maybe | Mixed)
        for each in (first, second)
        for item in (each, *leaves(each))
    ):
        raise Untraceable("it uses a sequence whose type or length varies", "Make it an array.")
    if name in ("eq", "ne"):
        comparable = any(isinstance(first, k) and isinstance(second, k) for k in (list, tuple))
        if not comparable and not any(isinstance(x, Value | np.generic) for x in (first, second)):
            return name == "ne"
        if comparable:
            return reading.call(plain.equal if name == "eq" else plain.unequal, first, second)
    elif name in ("add", "mul") and not any(isinstance(x, Value) for x in (first, second)):
        return reading.heap.own(getattr(operator, name)(first, second))
    if is_known((first, second)):
        return call_known(reading, getattr(operator, f"__{name}__"), first, second)
    raise Untraceable("it does arithmetic on a list or a tuple", "Make it an array first.")


def _in_place(reading: Reading, name: str, target: object, other: object) -> object:
    """An augmented assignment, which changes an array or a list, and replaces anything else."""
    if method := special_method(target, f"__i{name}__"):
        return reading.call(method, target, other)
    if isinstance(target, list) and name == "add":
        reading.call(plain.extend, target, other)
        return target
    if not (is_array(target) or is_number(target) or type(target) in (tuple, str)):
        raise Untraceable(f"it changes {describe(target)} in place")
    result = operate(reading, name, target, other)
    return store_result(reading, target, result) if is_array(target) else result


def store_result(reading: Reading, target: Any, result: Any) -> object:
    """Write into an array as a ufunc's `out` does, which will not put floats into integers."""
    if not any(np.can_cast(a, b, "same_kind") for a in types_of(result) for b in types_of(target)):
        raise Untraceable("it stores floats in an array of integers")
    numbers = result.traced if isinstance(result, Value) else result
    reading.require_range(numbers, types_of(target))
    reading.heap.write_array(target, ..., numbers)
    return target


def elementwise(
    reading: Reading, function: Callable[..., object], ufunc: np.ufunc, operands: Sequence[object]
) -> object:
    """Record a ufunc, with its checks.

    `function` is what the user called, either an operator or the ufunc itself. It gives the types.
    """
    name = ufunc.__name__
    mask = _common_mask(operands)
    operands = [attrs.evolve(x, mask=None) if isinstance(x, Value) else x for x in operands]
    numbers = [Traced.of(reading.graph, each) for each in raw(operands)]
    # An integer state is held as floats, which NumPy would refuse in an operation on bits.
    as_integers: dict[type, type] = (
        {np.float64: np.int64} if reading.whole_floats and name in _ON_BITS else {}
    )
    examples = on_examples(function, operands, swap=as_integers)
    kinds = types_of(*examples)
    if np.bool_ in kinds and name == "add":
        raise Untraceable(
            "it adds NumPy's truth values, for which True + True is True, and not 2",
            "To count them write int(a) + b, and for `or` write a | b.",
        )
    integer = any(kind not in (bool, np.bool_) and issubclass(kind, INTEGERS) for kind in kinds)
    if name == "invert" and integer and np.bool_ in kinds:
        raise Untraceable("it takes ~ of Python's truth values and of NumPy's", "Use `not`.")
    if name in _ON_BITS and integer:
        numbers = [Traced.of(reading.graph, real(each)) for each in numbers]
    elif name in _ON_BITS:
        numbers = [
            each if each.is_flag else Traced.of(reading.graph, each != 0) for each in numbers
        ]
    elif name in ("arctan2", "copysign"):  # An integer has no -0.0, and adding 0.0 removes it.
        numbers = [
            Traced.of(reading.graph, n + 0.0) if may_be_integer(x) else n
            for n, x in zip(numbers, operands, strict=True)
        ]
    if integer and name == "reciprocal":
        raise Untraceable("it takes np.reciprocal of an integer")
    # `**` on two numbers calls the C library, whose last bit may differ from that of NumPy's ufunc.
    if name == "power" and function is not ufunc and not any(map(is_array, operands)):
        result = array_functions.power(numbers[0], numbers[1], library="c")
    else:
        result = ufunc(*numbers)
    for condition in _checks_for(reading, name, operands, numbers, result, kinds):
        reading.require(condition if mask is None else where(mask, condition, True))
    if name == "power" and int in kinds and not is_known(operands[1]):
        examples.append(1.0)  # An int to a negative power is a float.
    # These are rough nanoseconds for Python's operation on arrays, and on numbers.
    reading.cost += 1000 if any(map(is_array, operands)) else 100
    return reading.typed(result, examples, mask)


def _checks_for(
    reading: Reading,
    name: str,
    operands: Sequence[object],
    numbers: Sequence[Traced],
    result: Array,
    kinds: tuple[type, ...],
) -> list[Array]:
    """The conditions under which an operation on doubles gives what Python does.

    Python's own numbers raise errors where doubles give NaN or infinity, and its integers are exact
    beyond 2**53. NumPy's integers wrap round on overflow.
    """
    found = []
    wraps = any(issubclass(kind, np.integer) for kind in kinds)
    may_raise = int in kinds or float in kinds
    if (name == "power" and may_raise) or (
        name in _DIVISIONS and (may_raise or wraps) and isinstance(numbers[1].plain(), Traced)
    ):
        found.append(np.isfinite(result))
    elif name in _DIVISIONS and wraps:
        found.append(numbers[1] != 0)
    if wraps and name in ("multiply", "power", "square", "left_shift", "matmul"):
        found.append(abs(result) < EXACT_INTEGERS)
    if name in ("left_shift", "right_shift") or (name == "power" and wraps):
        found.append(numbers[1] >= 0)
    whole = [
        may_be_integer(each) or (reading.whole_floats and np.float64 in types_of(each))
        for each in operands
    ]
    if all(whole) and not all(each.is_flag for each in numbers):
        if name in _NEEDING_ALL_DIGITS:
            found += [abs(each) < EXACT_INTEGERS for each in numbers]
        elif name in _MAY_CANCEL and (huge := list(filter(_may_be_huge, numbers))):
            first, second = map(real, numbers)
            left = abs(first + second if name == "add" else first - second)
            found += [(abs(x) < EXACT_INTEGERS) | (left > _CANCELLED * abs(x)) for x in huge]
    if name in _ON_BITS:
        found += [np.trunc(each) == each for each in numbers if not each.is_flag]
    return found


def _may_be_huge(number: Traced) -> bool:
    """Whether one of its terms is a product, but not by a small constant, or a huge constant."""

    def terms(node: Node) -> Sequence[Node]:
        return node.operands if node.operation in _KEEPING_SIZE else ()

    return not number.ndim and any(map(_is_huge_term, needed_for([number.node], terms)))


def _is_huge_term(node: Node) -> bool:
    if node.is_constant:
        return node.size is None and bool(EXACT_INTEGERS <= abs(node.detail) < math.inf)
    if node.operation != "multiply":
        return node.operation == "power"
    return not any(each.is_constant and abs(each.detail) <= _SMALL_FACTOR for each in node.operands)


def _common_mask(operands: Sequence[object]) -> Traced | None:
    """The mask of the operands. If one has a mask, all that are arrays must have the same."""
    masks = [each.mask for each in operands if isinstance(each, Value) and each.mask is not None]
    if masks and not all(
        is_number(each) or (isinstance(each, Value) and same_mask(each.mask, masks[0]))
        for each in operands
    ):
        raise Untraceable(
            "it combines arrays whose lengths vary", "Use np.where in place of a mask."
        )
    return masks[0] if masks else None


def same_mask(first: Traced | None, second: Traced) -> bool:
    return first is not None and np.array_equal(first.slots, second.slots)


def truth(reading: Reading, value: object) -> Array | bool:
    """``bool(value)``, as a flag."""
    if isinstance(value, Value):
        if raw(value).size != 1:
            raise Untraceable("it asks for the truth of a whole array", "Use np.any or np.all.")
        only: Array = np.ravel(value.traced)[0]
        return only
    if method := special_method(value, "__bool__") or special_method(value, "__len__"):
        return truth(reading, reading.call(method, value))
    if (isinstance(value, Opaque) and type(value) is Opaque) or isinstance(value, Mixed):
        raise Untraceable(f"it asks for the truth of {describe(value)}")
    if isinstance(value, list) and any(isinstance(item, Maybe) for item in value):
        return truth(reading, reading.call(len, value))
    return bool(value)


def identical(reading: Reading, first: object, second: object) -> object:
    """``first is second``."""
    value, other = (first, second) if isinstance(first, Value) else (second, first)
    if isinstance(value, Value) and is_number(other):
        own, others = set(value.types), set(types_of(other))
        if own.isdisjoint(others):
            return False
        # Equal truth values, or members of one enum, are the same object.
        if len(own | others) == 1 and issubclass(own.pop(), (*TRUTH_VALUES, enum.Enum)):
            return reading.call(bool, operate(reading, "eq", value, other))
        raise Untraceable("it compares values with `is`", "Use ==.")
    # Whether two equal numbers or merged arrays are one object is not tracked.
    singleton = any(x is None or isinstance(x, type | enum.Enum) for x in (first, second))
    if not singleton and any(
        isinstance(x, Value | np.ndarray | list | tuple) for x in (first, second)
    ):
        raise Untraceable("it compares values with `is`", "Use ==.")
    return first is second
