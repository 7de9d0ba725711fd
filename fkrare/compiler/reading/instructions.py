"""What each of Python's instructions does to a path, from Python 3.11 to 3.14."""

import builtins
import dis
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.attributes import get_attribute, set_attribute
from fkrare.compiler.reading.bytecode import Instruction
from fkrare.compiler.reading.frames import HANDLERS, Frame
from fkrare.compiler.reading.indexing import get_item, set_item
from fkrare.compiler.reading.iteration import Span, all_items, iterator
from fkrare.compiler.reading.operators import identical, operate, truth
from fkrare.compiler.reading.paths import Path, Raised
from fkrare.compiler.reading.values import UNBOUND, Maybe, Opaque, is_known, known

_NULL: Any = object()
"""What Python keeps on the stack in place of a `self` that a call does not have."""
_KEYWORDS = "keywords of the next call"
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
Paths = list[Path]


def _handles(*names: str) -> Callable[[Any], Any]:
    def register(handler: Any) -> Any:
        HANDLERS.update(dict.fromkeys(names, handler))
        return handler

    return register


def _pushes(name: str, count: int | None, result: Callable[..., Any]) -> None:
    """An instruction that replaces `count` items, or as many as its argument says, by one."""

    def handler(frame: Frame, path: Path, it: Instruction) -> None:
        path.stack.append(result(frame.reading, it, *path.pop(it.arg if count is None else count)))

    HANDLERS[name] = handler


def _binary(reading: Any, it: Instruction, left: Any, right: Any) -> Any:
    if it.text == "[]":
        return get_item(reading, left, right)
    name = _OPERATORS.get(it.text) or "i" + _OPERATORS[it.text[:-1]]
    if name == "mod" and isinstance(left, str):
        return Opaque()
    return operate(reading, name, left, right)


def _negated(reading: Any, value: Any) -> Any:
    return reading.value(np.logical_not(truth(reading, value)), (bool,))


def _unless(negate: int, reading: Any, value: Any) -> Any:
    return _negated(reading, value) if negate else value


def _intrinsic(reading: Any, it: Instruction, value: Any) -> Any:
    if it.text == "INTRINSIC_LIST_TO_TUPLE":
        return reading.call(tuple, value)
    if it.text != "INTRINSIC_UNARY_POSITIVE":
        raise Untraceable(f"it uses {it.text}")
    return operate(reading, "pos", value)


def _dictionary(reading: Any, keys: Any, values: Any) -> Any:
    return reading.heap.own(dict(zip(known(list(keys)), values, strict=True)))


def _common_constant(reading: Any, it: Instruction) -> Any:
    return dis._common_constants[it.arg]  # type: ignore[attr-defined]


_pushes("LOAD_CONST", 0, lambda reading, it: it.value)
_pushes("LOAD_COMMON_CONSTANT", 0, _common_constant)
_pushes("LOAD_ASSERTION_ERROR", 0, lambda reading, it: AssertionError)
_pushes("PUSH_NULL", 0, lambda reading, it: _NULL)
_pushes("RETURN_GENERATOR", 0, lambda reading, it: None)
_pushes("UNARY_NEGATIVE", 1, lambda reading, it, x: operate(reading, "neg", x))
_pushes("UNARY_POSITIVE", 1, lambda reading, it, x: operate(reading, "pos", x))
_pushes("UNARY_INVERT", 1, lambda reading, it, x: operate(reading, "invert", x))
_pushes("UNARY_NOT", 1, lambda reading, it, x: _negated(reading, x))
_pushes("TO_BOOL", 1, lambda reading, it, x: reading.call(bool, x))
_pushes("BINARY_OP", 2, _binary)
_pushes("COMPARE_OP", 2, lambda reading, it, a, b: operate(reading, _OPERATORS[it.value], a, b))
_pushes("IS_OP", 2, lambda reading, it, a, b: _unless(it.arg, reading, identical(reading, a, b)))
_pushes("BINARY_SUBSCR", 2, lambda reading, it, a, b: get_item(reading, a, b))
_pushes("BINARY_SLICE", 3, lambda reading, it, a, *ends: get_item(reading, a, slice(*ends)))
_pushes("BUILD_SLICE", None, lambda reading, it, *parts: slice(*parts))
_pushes("BUILD_TUPLE", None, lambda reading, it, *items: items)
_pushes("BUILD_LIST", None, lambda reading, it, *items: reading.heap.own(list(items)))
_pushes("BUILD_SET", None, lambda reading, it, *items: frozenset(known(items)))
_pushes("BUILD_STRING", None, lambda reading, it, *parts: Opaque())
_pushes("LIST_TO_TUPLE", 1, lambda reading, it, items: reading.call(tuple, items))
_pushes("CALL_INTRINSIC_1", 1, _intrinsic)
_pushes("GET_ITER", 1, lambda reading, it, items: iterator(reading, items))


@_handles("CONTAINS_OP")
def _contains(frame: Frame, path: Path, it: Instruction) -> None:
    item, items = path.pop(2)
    settled = is_known(item) and (type(items) in (dict, str, set, frozenset) or is_known(items))
    found = (
        known(item) in known(items) if settled else frame.reading.call(plain.contains, items, item)
    )
    path.stack.append(_unless(it.arg, frame.reading, found))


@_handles("FORMAT_VALUE")
def _format(frame: Frame, path: Path, it: Instruction) -> None:
    path.pop(1 - it.stack_effect)
    path.stack.append(Opaque())


@_handles("BUILD_MAP")
def _build_map(frame: Frame, path: Path, it: Instruction) -> None:
    items = path.pop(2 * it.arg)
    path.stack.append(_dictionary(frame.reading, items[::2], items[1::2]))


@_handles("BUILD_CONST_KEY_MAP")
def _build_keyed_map(frame: Frame, path: Path, it: Instruction) -> None:
    keys = path.stack.pop()
    path.stack.append(_dictionary(frame.reading, keys, path.pop(it.arg)))


# The stack


@_handles("POP_TOP", "END_FOR")
def _pop(frame: Frame, path: Path, it: Instruction) -> None:
    path.pop(-it.stack_effect)


@_handles("COPY")
def _copy(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack.append(path.stack[-it.arg])


@_handles("SWAP")
def _swap(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack[-1], path.stack[-it.arg] = path.stack[-it.arg], path.stack[-1]


@_handles("UNPACK_SEQUENCE", "UNPACK_EX")
def _unpack(frame: Frame, path: Path, it: Instruction) -> None:
    items = list(all_items(frame.reading, path.stack.pop()))
    if it.name == "UNPACK_EX":
        middle = slice(it.arg & 0xFF, max(len(items) - (it.arg >> 8), 0))
        items[middle] = [frame.reading.heap.own(items[middle])]
    if len(items) != 1 + it.stack_effect:
        raise ValueError("the number of values does not fit the names that they are given")
    path.stack += reversed(items)


# Variables


def _bound(frame: Frame, value: Any) -> Any:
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
def _load(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack.append(_bound(frame, path.variables.get(it.value, UNBOUND)))


@_handles("LOAD_FAST_AND_CLEAR")
def _set_aside(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack.append(path.variables.pop(it.value, UNBOUND))


@_handles("STORE_FAST", "DELETE_FAST")
def _store(frame: Frame, path: Path, it: Instruction) -> None:
    path.variables[it.value] = path.stack.pop() if it.name == "STORE_FAST" else UNBOUND


@_handles("MAKE_CELL")
def _make_cell(frame: Frame, path: Path, it: Instruction) -> None:
    cell = types.CellType(path.variables.get(it.value, UNBOUND))
    path.variables[it.value] = frame.reading.heap.own(cell)


@_handles("LOAD_DEREF")
def _load_cell(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack.append(_bound(frame, frame.reading.heap.read(path.variables[it.value], None)))


@_handles("STORE_DEREF")
def _store_cell(frame: Frame, path: Path, it: Instruction) -> None:
    frame.reading.heap.write(path.variables[it.value], None, path.stack.pop())


@_handles("LOAD_GLOBAL")
def _load_global(frame: Frame, path: Path, it: Instruction) -> None:
    for scope in (frame.function.__globals__, vars(builtins)):
        if it.value in scope:
            path.stack += [_NULL] * (it.arg & 1) + [scope[it.value]]
            return
    raise Raised


@_handles("STORE_GLOBAL")
def _store_global(frame: Frame, path: Path, it: Instruction) -> None:
    frame.reading.heap.require_own(frame.function.__globals__)


@_handles("IMPORT_NAME")
def _import(frame: Frame, path: Path, it: Instruction) -> None:
    level, names = path.pop(2)
    path.stack.append(__import__(it.value, frame.function.__globals__, None, names, level))


@_handles("IMPORT_FROM")
def _import_from(frame: Frame, path: Path, it: Instruction) -> None:
    path.stack.append(getattr(path.stack[-1], it.value))


# Attributes and items


@_handles("LOAD_ATTR", "LOAD_METHOD")
def _load_attribute(frame: Frame, path: Path, it: Instruction) -> None:
    value = get_attribute(frame.reading, path.stack.pop(), it.value)
    path.stack += [_NULL] * it.stack_effect + [value]


@_handles("LOAD_SUPER_ATTR")
def _load_inherited(frame: Frame, path: Path, it: Instruction) -> None:
    _, owner, instance = path.pop(3)
    value = get_attribute(frame.reading, super(owner, instance), it.value)
    path.stack += [_NULL] * (it.arg & 1) + [value]


@_handles("STORE_ATTR")
def _store_attribute(frame: Frame, path: Path, it: Instruction) -> None:
    value, holder = path.pop(2)
    set_attribute(frame.reading, holder, it.value, value)


@_handles("STORE_SUBSCR", "STORE_SLICE")
def _store_item(frame: Frame, path: Path, it: Instruction) -> None:
    value, holder, *key = path.pop(-it.stack_effect)
    set_item(frame.reading, holder, slice(*key) if key[1:] else key[0], value)


@_handles("LIST_APPEND", "LIST_EXTEND", "DICT_UPDATE")
def _add_to_display(frame: Frame, path: Path, it: Instruction) -> None:
    value, method = path.stack.pop(), it.name.partition("_")[2].lower()
    frame.reading.call(getattr(path.stack[-it.arg], method), value)


@_handles("MAP_ADD")
def _add_to_map(frame: Frame, path: Path, it: Instruction) -> None:
    key, value = path.pop(2)
    set_item(frame.reading, path.stack[-it.arg], key, value)


# Calls


@_handles("KW_NAMES")
def _name_keywords(frame: Frame, path: Path, it: Instruction) -> None:
    path.variables[_KEYWORDS] = it.value


@_handles("CALL", "CALL_KW")
def _call(frame: Frame, path: Path, it: Instruction) -> None:
    names = path.stack.pop() if it.name == "CALL_KW" else path.variables.pop(_KEYWORDS, ())
    function, *args = (each for each in path.pop(it.arg + 2) if each is not _NULL)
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
def _call_with_stars(frame: Frame, path: Path, it: Instruction) -> None:
    function, args, *keywords = (x for x in path.pop(1 - it.stack_effect) if x is not _NULL)
    args = all_items(frame.reading, args)
    path.stack.append(frame.reading.call(function, *args, **dict(*keywords)))


@_handles("MAKE_FUNCTION", "SET_FUNCTION_ATTRIBUTE")
def _make_function(frame: Frame, path: Path, it: Instruction) -> None:
    made = path.stack.pop()
    parts = {name: getattr(made, name, None) for name in _FUNCTION_PARTS.values()}
    for bit in (16, 8, 4, 2, 1):  # the two others are annotations
        if it.arg & bit:
            parts[_FUNCTION_PARTS.get(bit, "")] = path.stack.pop()
    code = getattr(made, "__code__", made)
    cells = parts["__closure__"] or tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(
        code, frame.function.__globals__, None, parts["__defaults__"], cells
    )
    function.__kwdefaults__ = parts["__kwdefaults__"]
    path.stack.append(frame.reading.heap.own(function))


# Jumps


def _to(paths: Paths, it: Instruction) -> Paths:
    assert it.target is not None
    for path in paths:
        path.at = it.target
    return paths


@_handles("JUMP")
def _jump(frame: Frame, path: Path, it: Instruction) -> Paths:
    return _to([path], it)


@_handles(*(f"POP_JUMP_IF_{case}" for case in ("TRUE", "FALSE", "NONE", "NOT_NONE")))
@_handles("JUMP_IF_TRUE_OR_POP", "JUMP_IF_FALSE_OR_POP")
def _jump_if(frame: Frame, path: Path, it: Instruction) -> Paths:
    value = path.stack.pop()
    yes, no = frame.branch(
        path, value is None if "NONE" in it.name else truth(frame.reading, value)
    )
    jumping, staying = (no, yes) if "FALSE" in it.name or "NOT" in it.name else (yes, no)
    for each in jumping:
        each.stack += [value] * it.name.endswith("OR_POP")
    return _to(jumping, it) + staying


@_handles("FOR_ITER")
def _next_item(frame: Frame, path: Path, it: Instruction) -> Paths:
    reading, items = frame.reading, path.stack[-1]
    skipping: Paths = []
    if isinstance(items, Span):
        item = reading.heap.read(items.position, None)
        more = operate(reading, "lt" if items.step > 0 else "gt", item, items.stop)
        going, done = frame.branch(path, truth(reading, more))
        reading.heap.write(items.position, None, operate(reading, "add", item, items.step))
    else:
        item = next(items.claim((frame, path.at, reading.graph.scope)), UNBOUND)
        going, done = ([], [path]) if item is UNBOUND else ([path], [])
    if isinstance(item, Maybe):
        (going, skipping), item = frame.branch(path, item.condition), item.value
    for each in going:
        each.stack.append(item)
    for each in skipping:
        each.at -= 1
    for (
        each
    ) in done:  # from 3.12 on, the instructions after the loop drop the iterator, and one more
        each.stack[-1:] = [items, None] if sys.version_info >= (3, 12) else []
    return going + skipping + _to(done, it)


@_handles("YIELD_VALUE")
def _yield(frame: Frame, path: Path, it: Instruction) -> Paths:
    enough = frame.reading.call(frame.visit, path.stack.pop())
    path.stack.append(None)
    stopping, going = frame.branch(path, truth(frame.reading, enough))
    return going + [frame.returned(each, None) for each in stopping]


@_handles("RETURN_VALUE", "RETURN_CONST")
def _return(frame: Frame, path: Path, it: Instruction) -> Paths:
    return [frame.returned(path, path.stack.pop() if it.name == "RETURN_VALUE" else it.value)]


@_handles("RAISE_VARARGS")
def _raise(frame: Frame, path: Path, it: Instruction) -> None:
    raise Raised
