"""What each of Python's instructions does to a path, from Python 3.11 to 3.15.

The documentation of the module `dis` says what each takes from the stack, and what the bits of its
argument mean. In every handler, `op` is the instruction.
"""

import builtins
import dis
import sys
import types
from collections.abc import Callable, Iterable

import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.attributes import get_attribute, set_attribute
from fkrare.compiler.reading.bytecode import Instruction
from fkrare.compiler.reading.frames import HANDLERS, CallFrame, Handler
from fkrare.compiler.reading.indexing import get_item, set_item
from fkrare.compiler.reading.iteration import VaryingRange, all_items, iterator
from fkrare.compiler.reading.operators import identical, operate, truth
from fkrare.compiler.reading.paths import Path, Raised
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import UNBOUND, Maybe, Opaque, is_known, known

_NULL = object()
"""What Python keeps on the stack in place of a `self` that a call does not have."""
_KEYWORDS = "keywords of the next call"
"""The variable that carries the names from KW_NAMES to CALL. No real one can have this name."""
_OPERATORS = {
    "+": "add",
    "-": "sub",
    "*": "mul",
    "/": "truediv",
    "//": "floordiv",
    "%": "mod",
    "**": "pow",
    "@": "matmul",
    "&": "and",
    "|": "or",
    "^": "xor",
    "<<": "lshift",
    ">>": "rshift",
    "<": "lt",
    "<=": "le",
    ">": "gt",
    ">=": "ge",
    "==": "eq",
    "!=": "ne",
}
_FUNCTION_PARTS = {1: "__defaults__", 2: "__kwdefaults__", 8: "__closure__"}
"""What each bit of MAKE_FUNCTION's argument says is on the stack."""
Paths = list[Path]


def _handles(*names: str) -> Callable[[Handler], Handler]:
    """Register the decorated function as the handler of these instructions."""

    def register(handler: Handler) -> Handler:
        HANDLERS.update(dict.fromkeys(names, handler))
        return handler

    return register


def _pushes(name: str, count: int | None, result: Callable[..., object]) -> None:
    """An instruction that replaces `count` items, or as many as its argument says, by one."""

    def handler(frame: CallFrame, path: Path, op: Instruction) -> None:
        path.stack.append(result(frame.reading, op, *path.pop(op.arg if count is None else count)))

    HANDLERS[name] = handler


def _binary(reading: Reading, op: Instruction, left: object, right: object) -> object:
    # From 3.14 on, indexing is a binary operator.
    if op.text == "[]":
        return get_item(reading, left, right)
    name = _OPERATORS.get(op.text) or "i" + _OPERATORS[op.text[:-1]]
    # This formats a string, whose text is never needed.
    if name == "mod" and isinstance(left, str):
        return Opaque()
    return operate(reading, name, left, right)


def _negated(reading: Reading, value: object) -> object:
    return reading.value(np.logical_not(truth(reading, value)), (bool,))


def _unless(negate: int, reading: Reading, value: object) -> object:
    return _negated(reading, value) if negate else value


def _intrinsic(reading: Reading, op: Instruction, value: object) -> object:
    if op.text == "INTRINSIC_LIST_TO_TUPLE":
        return reading.call(tuple, value)
    if op.text != "INTRINSIC_UNARY_POSITIVE":
        raise Untraceable(f"it uses {op.text}")
    return operate(reading, "pos", value)


def _dictionary(reading: Reading, keys: Iterable[object], values: Iterable[object]) -> object:
    return reading.heap.own(dict(zip(known(list(keys)), values, strict=True)))


def _common_constant(reading: Reading, op: Instruction) -> object:
    return dis._common_constants[op.arg]  # type: ignore[attr-defined]


_pushes("LOAD_CONST", 0, lambda reading, op: op.value)
_pushes("LOAD_COMMON_CONSTANT", 0, _common_constant)
_pushes("LOAD_ASSERTION_ERROR", 0, lambda reading, op: AssertionError)
_pushes("PUSH_NULL", 0, lambda reading, op: _NULL)
_pushes("RETURN_GENERATOR", 0, lambda reading, op: None)
_pushes("UNARY_NEGATIVE", 1, lambda reading, op, x: operate(reading, "neg", x))
_pushes("UNARY_POSITIVE", 1, lambda reading, op, x: operate(reading, "pos", x))
_pushes("UNARY_INVERT", 1, lambda reading, op, x: operate(reading, "invert", x))
_pushes("UNARY_NOT", 1, lambda reading, op, x: _negated(reading, x))
_pushes("TO_BOOL", 1, lambda reading, op, x: reading.call(bool, x))
_pushes("BINARY_OP", 2, _binary)
_pushes("COMPARE_OP", 2, lambda reading, op, a, b: operate(reading, _OPERATORS[op.value], a, b))
_pushes("IS_OP", 2, lambda reading, op, a, b: _unless(op.arg, reading, identical(reading, a, b)))
_pushes("BINARY_SUBSCR", 2, lambda reading, op, a, b: get_item(reading, a, b))
_pushes("BINARY_SLICE", 3, lambda reading, op, a, *ends: get_item(reading, a, slice(*ends)))
_pushes("BUILD_SLICE", None, lambda reading, op, *parts: slice(*parts))
_pushes("BUILD_TUPLE", None, lambda reading, op, *items: items)
_pushes("BUILD_LIST", None, lambda reading, op, *items: reading.heap.own(list(items)))
_pushes("BUILD_SET", None, lambda reading, op, *items: frozenset(known(items)))
_pushes("BUILD_STRING", None, lambda reading, op, *parts: Opaque())
_pushes("LIST_TO_TUPLE", 1, lambda reading, op, items: reading.call(tuple, items))
_pushes("CALL_INTRINSIC_1", 1, _intrinsic)


@_handles("GET_ITER")
def _iterate(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack += [iterator(frame.reading, path.stack.pop()), *[_NULL] * op.stack_effect]


@_handles("CONTAINS_OP")
def _contains(frame: CallFrame, path: Path, op: Instruction) -> None:
    item, items = path.pop(2)
    constant = is_known(item) and (type(items) in (dict, str, set, frozenset) or is_known(items))
    found = (
        known(item) in known(items) if constant else frame.reading.call(plain.contains, items, item)
    )
    path.stack.append(_unless(op.arg, frame.reading, found))


@_handles("FORMAT_VALUE")
def _format(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.pop(1 - op.stack_effect)
    path.stack.append(Opaque())


@_handles("BUILD_MAP")
def _build_map(frame: CallFrame, path: Path, op: Instruction) -> None:
    items = path.pop(2 * op.arg)
    path.stack.append(_dictionary(frame.reading, items[::2], items[1::2]))


@_handles("BUILD_CONST_KEY_MAP")
def _build_keyed_map(frame: CallFrame, path: Path, op: Instruction) -> None:
    keys = path.stack.pop()
    path.stack.append(_dictionary(frame.reading, keys, path.pop(op.arg)))


# The stack


@_handles("POP_TOP", "END_FOR")
def _pop(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.pop(-op.stack_effect)


@_handles("COPY")
def _copy(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack.append(path.stack[-op.arg])


@_handles("SWAP")
def _swap(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack[-1], path.stack[-op.arg] = path.stack[-op.arg], path.stack[-1]


@_handles("UNPACK_SEQUENCE", "UNPACK_EX")
def _unpack(frame: CallFrame, path: Path, op: Instruction) -> None:
    items = list(all_items(frame.reading, path.stack.pop()))
    if op.name == "UNPACK_EX":
        # The low byte counts the names before the starred one, and the high byte those after it.
        middle = slice(op.arg & 0xFF, max(len(items) - (op.arg >> 8), 0))
        items[middle] = [frame.reading.heap.own(items[middle])]
    if len(items) != 1 + op.stack_effect:
        raise ValueError("the number of values does not fit the names that they are given")
    path.stack += reversed(items)


# Variables


def _bound(frame: CallFrame, value: object) -> object:
    """A variable's value, with a check that it has been assigned."""
    if value is UNBOUND:
        raise Raised
    if isinstance(value, Maybe):
        heap = frame.reading.heap
        frame.reading.require(
            heap.conditions.flag(heap.conditions.given(value.condition, heap.active))
        )
        return value.value
    return value


@_handles("LOAD_FAST")
def _load(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack.append(_bound(frame, path.variables.get(op.value, UNBOUND)))


@_handles("LOAD_FAST_AND_CLEAR")
def _set_aside(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack.append(path.variables.pop(op.value, UNBOUND))


@_handles("STORE_FAST", "DELETE_FAST")
def _store(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.variables[op.value] = path.stack.pop() if op.name == "STORE_FAST" else UNBOUND


@_handles("MAKE_CELL")
def _make_cell(frame: CallFrame, path: Path, op: Instruction) -> None:
    cell = types.CellType(path.variables.get(op.value, UNBOUND))
    path.variables[op.value] = frame.reading.heap.own(cell)


@_handles("LOAD_DEREF")
def _load_cell(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack.append(_bound(frame, frame.reading.heap.read(path.variables[op.value], None)))


@_handles("STORE_DEREF")
def _store_cell(frame: CallFrame, path: Path, op: Instruction) -> None:
    frame.reading.heap.write(path.variables[op.value], None, path.stack.pop())


@_handles("LOAD_GLOBAL")
def _load_global(frame: CallFrame, path: Path, op: Instruction) -> None:
    for scope in (frame.function.__globals__, vars(builtins)):
        if op.value in scope:
            path.stack += [_NULL] * (op.arg & 1) + [scope[op.value]]
            return
    raise Raised


@_handles("STORE_GLOBAL")
def _store_global(frame: CallFrame, path: Path, op: Instruction) -> None:
    # This always raises, since the globals outlive the call.
    frame.reading.heap.require_own(frame.function.__globals__)


@_handles("IMPORT_NAME")
def _import(frame: CallFrame, path: Path, op: Instruction) -> None:
    level, names = path.pop(2)
    path.stack.append(__import__(op.value, frame.function.__globals__, None, names, level))


@_handles("IMPORT_FROM")
def _import_from(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.stack.append(getattr(path.stack[-1], op.value))


# Attributes and items


@_handles("LOAD_ATTR", "LOAD_METHOD")
def _load_attribute(frame: CallFrame, path: Path, op: Instruction) -> None:
    value = get_attribute(frame.reading, path.stack.pop(), op.value)
    path.stack += [_NULL] * op.stack_effect + [value]


@_handles("LOAD_SUPER_ATTR")
def _load_inherited(frame: CallFrame, path: Path, op: Instruction) -> None:
    _, owner, instance = path.pop(3)
    value = get_attribute(frame.reading, super(owner, instance), op.value)
    path.stack += [_NULL] * (op.arg & 1) + [value]


@_handles("STORE_ATTR")
def _store_attribute(frame: CallFrame, path: Path, op: Instruction) -> None:
    value, holder = path.pop(2)
    set_attribute(frame.reading, holder, op.value, value)


@_handles("STORE_SUBSCR", "STORE_SLICE")
def _store_item(frame: CallFrame, path: Path, op: Instruction) -> None:
    value, holder, *key = path.pop(-op.stack_effect)
    set_item(frame.reading, holder, slice(*key) if key[1:] else key[0], value)


@_handles("LIST_APPEND", "LIST_EXTEND", "DICT_UPDATE")
def _add_to_display(frame: CallFrame, path: Path, op: Instruction) -> None:
    value = path.stack.pop()
    method = op.name.partition("_")[2].lower()
    frame.reading.call(getattr(path.stack[-op.arg], method), value)


@_handles("MAP_ADD")
def _add_to_map(frame: CallFrame, path: Path, op: Instruction) -> None:
    key, value = path.pop(2)
    set_item(frame.reading, path.stack[-op.arg], key, value)


# Calls


@_handles("KW_NAMES")
def _name_keywords(frame: CallFrame, path: Path, op: Instruction) -> None:
    path.variables[_KEYWORDS] = op.value


@_handles("CALL", "CALL_KW")
def _call(frame: CallFrame, path: Path, op: Instruction) -> None:
    names = path.stack.pop() if op.name == "CALL_KW" else path.variables.pop(_KEYWORDS, ())
    function, *args = (each for each in path.pop(op.arg + 2) if each is not _NULL)
    # Python finds the arguments of a bare `super()` in the calling frame.
    if function is super and not args:
        code = frame.function.__code__
        args = [
            frame.function.__closure__[code.co_freevars.index("__class__")].cell_contents,
            frame.first,
        ]
    first_named = len(args) - len(names)
    keywords = dict(zip(names, args[first_named:], strict=True))
    path.stack.append(frame.reading.call(function, *args[:first_named], **keywords))


@_handles("CALL_FUNCTION_EX")
def _call_with_stars(frame: CallFrame, path: Path, op: Instruction) -> None:
    function, args, *keywords = (x for x in path.pop(1 - op.stack_effect) if x is not _NULL)
    args = all_items(frame.reading, args)
    path.stack.append(frame.reading.call(function, *args, **dict(*keywords)))


@_handles("MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE")
def _make_function(frame: CallFrame, path: Path, op: Instruction) -> None:
    made = path.stack.pop()
    parts = {name: getattr(made, name, None) for name in _FUNCTION_PARTS.values()}
    for bit in (16, 8, 4, 2, 1):  # Bits 16 and 4 are annotations, which are dropped.
        if op.arg & bit:
            parts[_FUNCTION_PARTS.get(bit, "")] = path.stack.pop()
    code = getattr(made, "__code__", made)
    cells = parts["__closure__"] or tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(
        code, frame.function.__globals__, None, parts["__defaults__"], cells
    )
    function.__kwdefaults__ = parts["__kwdefaults__"]
    path.stack.append(frame.reading.heap.own(function))


# Jumps


def _to(paths: Paths, op: Instruction) -> Paths:
    """Send the paths to the instruction's target."""
    assert op.target is not None
    for path in paths:
        path.at = op.target
    return paths


@_handles("JUMP")
def _jump(frame: CallFrame, path: Path, op: Instruction) -> Paths:
    return _to([path], op)


@_handles(*(f"POP_JUMP_IF_{case}" for case in ("TRUE", "FALSE", "NONE", "NOT_NONE")))
@_handles("JUMP_IF_TRUE_OR_POP", "JUMP_IF_FALSE_OR_POP")
def _jump_if(frame: CallFrame, path: Path, op: Instruction) -> Paths:
    value = path.stack.pop()
    yes, no = frame.branch(
        path, value is None if "NONE" in op.name else truth(frame.reading, value)
    )
    jumping, staying = (no, yes) if "FALSE" in op.name or "NOT" in op.name else (yes, no)
    for each in jumping:
        each.stack += [value] * op.name.endswith("OR_POP")
    return _to(jumping, op) + staying


@_handles("FOR_ITER")
def _next_item(frame: CallFrame, path: Path, op: Instruction) -> Paths:
    reading = frame.reading
    items = path.iterator
    skipping: Paths = []
    if isinstance(items, VaryingRange):
        assert items.position is not None  # `iterator` has given it one.
        item = reading.heap.read(items.position, None)
        more = operate(reading, "lt" if items.step > 0 else "gt", item, items.stop)
        going, done = frame.branch(path, truth(reading, more))
        reading.heap.write(items.position, None, operate(reading, "add", item, items.step))
    else:
        item = next(items.claim((frame, path.at, reading.graph.scope)), UNBOUND)
        going, done = ([], [path]) if item is UNBOUND else ([path], [])
    # Lanes in which the item does not exist go back to this instruction for the next one.
    if isinstance(item, Maybe):
        going, skipping = frame.branch(path, item.condition)
        item = item.value
    for each in going:
        each.stack.append(item)
    for each in skipping:
        each.at -= 1
    # From 3.12 on, the instructions after the loop drop the iterator and one more item.
    for each in done:
        if sys.version_info >= (3, 12):
            each.stack.append(None)
        else:
            each.stack.pop()
    return going + skipping + _to(done, op)


@_handles("YIELD_VALUE")
def _yield(frame: CallFrame, path: Path, op: Instruction) -> Paths:
    """Pass the item to the generator's consumer, which gives True if it wants no more."""
    enough = frame.reading.call(frame.visit, path.stack.pop())
    path.stack.append(None)
    stopping, going = frame.branch(path, truth(frame.reading, enough))
    return going + [frame.returned(each, None) for each in stopping]


@_handles("RETURN_VALUE", "RETURN_CONST")
def _return(frame: CallFrame, path: Path, op: Instruction) -> Paths:
    return [frame.returned(path, path.stack.pop() if op.name == "RETURN_VALUE" else op.value)]


@_handles("RAISE_VARARGS")
def _raise(frame: CallFrame, path: Path, op: Instruction) -> None:
    raise Raised
