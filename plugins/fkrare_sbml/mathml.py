"""From libSBML's trees of MathML to expressions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import fkrare as fk
from fkrare_expressions.expressions import (
    DEEPEST,
    MOST_OPERATIONS,
    Expression,
    Pool,
    too_deep,
    too_many_operations,
)
from fkrare_sbml.documents import required

if TYPE_CHECKING:
    from libsbml import ASTNode, FunctionDefinition

Lookup = Callable[[str], Expression]
"""What a name stands for. The empty name is the time."""

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1,
    "CONSTANT_FALSE": 0,
    "NAME_AVOGADRO": 6.02214179e23,  # as SBML Level 3 defines it
}
_JOINED = {
    "PLUS": ("add", 0),
    "TIMES": ("multiply", 1),
    "AND": ("logical_and", 1),
    "OR": ("logical_or", 0),
    "XOR": ("logical_xor", 0),
    "MAX": ("maximum", math.nan),
    "MIN": ("minimum", math.nan),
}
"""Operations on any number of operands, and their values for none."""
_RELATIONS = {
    "EQ": "equal",
    "NEQ": "not_equal",
    "GEQ": "greater_equal",
    "GT": "greater",
    "LEQ": "less_equal",
    "LT": "less",
}
_CIRCULAR = ("SIN", "COS", "TAN", "SINH", "COSH", "TANH")
_UNARY = {
    "ABS": "absolute",
    "CEILING": "ceil",
    "FLOOR": "floor",
    "EXP": "exp",
    "LN": "log",
    "MINUS": "negative",
    "NOT": "logical_not",
    **{name: name.lower() for each in _CIRCULAR for name in (each, f"ARC{each}")},
}
_BINARY = {"MINUS": "subtract", "DIVIDE": "divide", "POWER": "power", "REM": "fmod"}
_RECIPROCALS = dict(zip(("CSC", "SEC", "COT", "CSCH", "SECH", "COTH"), _CIRCULAR, strict=True))
_REFUSED = {
    "DELAY": "uses delay(), which makes the process depend on its past. Model the delay as a chain "
    "of reactions.",
    "RATE_OF": "uses rateOf(), which a count that jumps does not have.",
}


@functools.cache
def _kinds() -> dict[int, str]:
    """LibSBML's numbers for the kinds of node, and their names."""
    named = vars(required("libsbml", "python-libsbml")).items()
    prefixes = "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_"
    return {
        number: functools.reduce(str.removeprefix, prefixes, name)
        for name, number in named
        if name.startswith("AST_") and isinstance(number, int) and "TYPECODE" not in name
    }


class Translator:
    """`functions` are the model's definitions by name. Each is written out where it is used."""

    def __init__(self, pool: Pool, functions: Mapping[str, FunctionDefinition]) -> None:
        self._pool = pool
        self._functions = functions
        self._depth = 0
        self._visits = 0
        self._calls: dict[tuple[object, ...], Expression] = {}

    def __call__(self, node: ASTNode | None, lookup: Lookup, owner: str) -> Expression:
        """`owner` begins a sentence about the formula, as in "The rule for X"."""
        if node is None:
            raise fk.ProblemError(f"{owner} has no formula.")
        self._depth, self._visits = self._depth + 1, self._visits + 1
        try:
            if self._depth > DEEPEST:
                raise too_deep()
            if self._visits > 10 * MOST_OPERATIONS:
                raise too_many_operations()
            return self._translated(node, _kinds().get(node.getType(), ""), lookup, owner)
        finally:
            self._depth -= 1

    def _translated(self, node: ASTNode, kind: str, lookup: Lookup, owner: str) -> Expression:
        if node.isNumber() or kind in _CONSTANTS:
            return self._pool.constant(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            try:
                return lookup(node.getName() if kind == "NAME" else "")
            except KeyError:
                raise fk.ProblemError(
                    f"{owner} uses {node.getName()!r}, which the model does not define."
                ) from None
        if kind in _REFUSED:
            raise fk.ProblemError(f"{owner} {_REFUSED[kind]}")
        operands = [self(each, lookup, owner) for each in _operands(node, flat=kind in _JOINED)]
        if kind == "FUNCTION":
            return self._called(node.getName(), operands, lookup(""), owner)
        if (found := _applied(self._pool, kind, operands)) is None:
            raise fk.ProblemError(
                f"{owner} uses {node.getName() or kind.lower()!r} with {len(operands)} "
                "argument(s), which is not supported."
            )
        return found

    def _called(
        self, name: str, operands: Sequence[Expression], time: Expression, owner: str
    ) -> Expression:
        definition = self._functions.get(name)
        key = (name, time, *operands)
        if definition is None or definition.getNumArguments() != len(operands):
            raise fk.ProblemError(
                f"{owner} calls {name!r} with {len(operands)} argument(s), but the model defines "
                "no such function."
            )
        if key not in self._calls:
            names = {definition.getArgument(k).getName(): x for k, x in enumerate(operands)}
            lookup = (names | {"": time}).__getitem__
            self._calls[key] = self(definition.getBody(), lookup, f"The function {name}")
        return self._calls[key]


def _operands(node: ASTNode, *, flat: bool) -> list[ASTNode]:
    """A node's children. If `flat`, a long sum or the like, which libSBML nests, is flattened."""
    found = []
    waiting = [node]
    while waiting:
        each = waiting.pop()
        if each is node or (flat and each.getType() == node.getType()):
            waiting += [each.getChild(k) for k in reversed(range(each.getNumChildren()))]
        else:
            found.append(each)
    return found


def _applied(pool: Pool, kind: str, operands: list[Expression]) -> Expression | None:
    """The expression for one of MathML's operators, or None if it is not supported."""
    if kind in _JOINED:
        return pool.joined(_JOINED[kind][0], operands, _JOINED[kind][1])
    if kind in _RELATIONS:
        pairs = [pool(_RELATIONS[kind], *pair) for pair in itertools.pairwise(operands)]
        return pool.joined("logical_and", pairs, 1)
    if kind == "PIECEWISE":
        # The operands are pairs of a value and its condition, and then perhaps a default.
        found = operands.pop() if len(operands) % 2 else pool.constant(math.nan)
        while operands:
            found = pool("where", operands.pop(), operands.pop(), found)
        return found
    match kind, operands:
        case _, [x] if kind in _UNARY:
            return pool(_UNARY[kind], x)
        case _, [x, y] if kind in _BINARY:
            return pool(_BINARY[kind], x, y)
        case _, [x] if kind in _RECIPROCALS:
            return pool("divide", 1, pool(_RECIPROCALS[kind].lower(), x))
        case _, [x] if kind.removeprefix("ARC") in _RECIPROCALS:
            return pool(
                f"arc{_RECIPROCALS[kind.removeprefix('ARC')].lower()}", pool("divide", 1, x)
            )
        case "FACTORIAL", [x]:
            return pool("rint", pool("gamma", pool("add", x, 1)))
        case "ROOT", [*degree, x] if len(degree) < 2:
            square = not degree or degree[0].value == 2
            return pool("sqrt", x) if square else pool("power", x, pool("divide", 1, degree[0]))
        case "LOG", [*base, x] if len(base) < 2:
            common = not base or base[0].value == 10
            return (
                pool("log10", x) if common else pool("divide", pool("log", x), pool("log", *base))
            )
        case "QUOTIENT", [x, y]:
            return pool("trunc", pool("divide", x, y))
        case "IMPLIES", [x, y]:
            return pool("logical_or", pool("logical_not", x), y)
    return None
