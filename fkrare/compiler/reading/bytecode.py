"""A function's instructions, with its loops and the variables that each instruction still needs."""

import collections
import dis
import functools
import inspect
import sys
import types
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

_NEWEST_PYTHON = 3, 15
"""The last version whose instructions are all known."""
# These do nothing that the reading needs.
_SKIPPED = ("RESUME", "NOP", "NOT_TAKEN", "PRECALL", "EXTENDED_ARG", "COPY_FREE_VARS")
_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
# From 3.13 on, Python fuses some pairs of instructions. They are taken apart again.
_PAIRS = {
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}
_SAME_AS = {
    **dict.fromkeys(("LOAD_FAST_CHECK", "LOAD_FAST_BORROW", "LOAD_CLOSURE"), "LOAD_FAST"),
    **dict.fromkeys(("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"), "JUMP"),
    **dict.fromkeys(("FORMAT_SIMPLE", "FORMAT_WITH_SPEC", "CONVERT_VALUE"), "FORMAT_VALUE"),
    "LOAD_SMALL_INT": "LOAD_CONST",
    "POP_ITER": "POP_TOP",
    "DICT_MERGE": "DICT_UPDATE",
}
"""Instructions that differ only in speed, or in their names from one Python to the next."""
_READS = ("LOAD_FAST", "LOAD_FAST_AND_CLEAR", "LOAD_DEREF", "STORE_DEREF", "MAKE_CELL")


@attrs.frozen
class Instruction:
    """An instruction, in a form that is the same for every version of Python.

    `arg`, `value` and `text` are what `dis` calls `arg`, `argval` and `argrepr`. `target` is the
    number of the instruction that it may jump to.
    """

    name: str
    arg: int
    value: Any
    text: str
    line: int
    target: int | None
    stack_effect: int


@attrs.frozen(eq=False)
class Bytecode:
    instructions: list[Instruction]
    loop_ends: dict[int, int]
    """From the first instruction of each loop to its last."""
    joins: set[int]
    """The instructions at which branches may meet."""
    live: list[frozenset[str]]
    """Before each instruction, the variables that may yet be read."""
    signature: inspect.Signature


def unknown_python() -> str | None:
    """A sentence that says so, if this Python is newer than the reader."""
    if sys.version_info[:2] <= _NEWEST_PYTHON:
        return None
    own, newest = (".".join(map(str, each[:2])) for each in (sys.version_info, _NEWEST_PYTHON))
    return (
        f"This release of fkrare knows Python up to {newest}, so on {own} some functions may run "
        "uncompiled, which is slow but as accurate. Upgrade fkrare, or use an earlier Python."
    )


@functools.lru_cache(maxsize=4096)
def bytecode_of(code: types.CodeType) -> Bytecode:
    instructions = _instructions(code)
    # A jump backwards marks the end of a loop.
    ends = {
        i.target: k for k, i in enumerate(instructions) if i.target is not None and i.target <= k
    }
    # `continue` may jump to a test just above the loop proper. It then counts as an outer loop.
    for first in sorted(ends, reverse=True):
        ends[first] = max(last for other, last in ends.items() if first <= other <= ends[first])
    following = (k + 1 for k, each in enumerate(instructions) if each.name not in (*_ENDS, "JUMP"))
    ways_in = collections.Counter([0, *following, *(each.target for each in instructions)])
    joins = {k for k, count in ways_in.items() if count > 1 and k is not None}
    # A function made from the code alone has the true signature, whatever a decorator claims.
    bare = types.FunctionType(code, {}, closure=tuple(types.CellType() for _ in code.co_freevars))
    return Bytecode(instructions, ends, joins, _live(instructions), inspect.signature(bare))


def _instructions(code: types.CodeType) -> list[Instruction]:
    found = list[Instruction]()
    numbers = {}
    line = code.co_firstlineno
    for each in dis.get_instructions(code):
        numbers[each.offset] = len(found)
        line = (each.positions and each.positions.lineno) or line
        name = each.opname.replace("_FORWARD_IF", "_IF").replace("_BACKWARD_IF", "_IF")
        value = code.co_consts[each.arg or 0] if name == "KW_NAMES" else each.argval
        target = each.argval if each.opcode in dis.hasjrel else None
        parts = (
            zip(_PAIRS[name], value, strict=True)
            if name in _PAIRS
            else [(_SAME_AS.get(name, name), value)]
        )
        effect = dis.stack_effect(each.opcode, each.arg)
        if name not in _SKIPPED:
            found += [
                Instruction(n, each.arg or 0, v, each.argrepr, line, target, effect)
                for n, v in parts
            ]
    return [i if i.target is None else attrs.evolve(i, target=numbers[i.target]) for i in found]


def _live(instructions: list[Instruction]) -> list[frozenset[str]]:
    """The live variables before each instruction, by backward data flow to a fixed point."""
    live = [frozenset[str]()] * (len(instructions) + 1)
    changed = True
    while changed:
        changed = False
        for k, each in reversed(list(enumerate(instructions))):
            names = frozenset[str]() if each.name in (*_ENDS, "JUMP") else live[k + 1]
            if each.target is not None:
                names |= live[each.target]
            if each.name == "STORE_FAST":
                names -= {each.value}
            elif each.name in _READS:
                names |= {each.value}
            changed = changed or names != live[k]
            live[k] = names
    return live


def arguments(
    function: types.FunctionType, args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, object]:
    """The variables with which a call begins."""
    code = function.__code__
    signature = bytecode_of(code).signature
    given = signature.bind_partial(*args, **kwargs).arguments
    positional = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
    defaults |= function.__kwdefaults__ or {}
    variables: dict[str, object] = dict(
        zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    for name, parameter in signature.parameters.items():
        empty: dict[object, object] = {parameter.VAR_POSITIONAL: (), parameter.VAR_KEYWORD: {}}
        if name not in given and name not in defaults and parameter.kind not in empty:
            raise TypeError(f"{function.__name__}() lacks its argument {name}")
        # `inspect` renames the one argument of a comprehension.
        own_name = name if name in code.co_varnames else ".0"
        variables[own_name] = given.get(name, defaults.get(name, empty.get(parameter.kind)))
    return variables
