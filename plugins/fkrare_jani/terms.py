"""From a term to an expression, with a check that truth values and numbers are not mixed."""

import math
import reprlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import fkrare as fk
from fkrare_expressions.expressions import Expression, Pool
from fkrare_jani.source import Term

_LOGIC = {"∧": "logical_and", "\N{LOGICAL OR}": "logical_or"}
_CHAINS = {**_LOGIC, "+": "add", "*": "multiply", "min": "minimum", "max": "maximum"}
_ORDERS = {"<": "less", "≤": "less_equal", ">": "greater", "≥": "greater_equal"}
_EQUALITIES = {"=": "equal", "≠": "not_equal", "⇔": "equal"}
_OF_TWO = {"/": "divide", "%": "remainder", "pow": "power"}
_OF_ONE = {"abs": "absolute", "sgn": "sign", "trc": "trunc"}
_OF_ONE |= {name: name for name in ("floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
_OF_ONE |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_CONSTANTS = {"e": math.e, "π": math.pi}
_NESTED = "Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax", "filter", "U", "F", "G", "W", "∀", "∃"
_SHORT = 8
"""A longer chain of operations is regrouped by halves, so that it is not deep."""


class Typed(NamedTuple):
    expression: Expression
    is_truth: bool


class Names(Protocol):
    """What the names in a term mean."""

    @property
    def pool(self) -> Pool: ...
    def meaning(self, name: str) -> Typed: ...
    def called(self, name: str, arguments: tuple[Typed, ...]) -> Typed: ...


def truth(term: Term, names: Names) -> Expression:
    return expected(translated(term, names), is_truth=True)


def number(term: Term, names: Names) -> Expression:
    return expected(translated(term, names), is_truth=False)


def expected(found: Typed, *, is_truth: bool) -> Expression:
    if found.is_truth != is_truth:
        kinds = ["A number", "A truth value"]
        raise fk.ProblemError(
            f"{kinds[found.is_truth]} stands where {kinds[is_truth].lower()} must."
        )
    return found.expression


def translated(term: Term, names: Names) -> Typed:
    pool = names.pool
    if isinstance(term, str):
        return names.meaning(str(term))
    if isinstance(term, int | float) and abs(term) < 1e308:
        return Typed(pool.constant(term), isinstance(term, bool))
    if isinstance(term, dict) and str(term.get("constant")) in _CONSTANTS:
        return Typed(pool.constant(_CONSTANTS[term["constant"]]), False)
    if not (isinstance(term, dict) and isinstance(operator := term.get("op"), str)):
        raise fk.ProblemError(f"{reprlib.repr(term)} is not an expression that is supported.")
    if operator in _CHAINS or operator == "-":
        return _chain(term, operator, names)
    if operator == "ite":
        return _choices(term, names)
    if operator == "call" and isinstance(term.get("args"), list):
        arguments = tuple(translated(each, names) for each in term["args"])
        return names.called(str(term.get("function")), arguments)
    if operator in ("initial", "deadlock"):
        return names.meaning('"init"' if operator == "initial" else '"deadlock"')
    if operator == "¬":
        return Typed(pool("logical_not", truth(term.get("exp"), names)), True)
    if operator in _OF_ONE:
        return Typed(pool(_OF_ONE[operator], number(term.get("exp"), names)), False)
    if operator in _NESTED:
        raise fk.ProblemError("It has nested properties, which fkrare does not answer.")
    if operator not in (*_ORDERS, *_EQUALITIES, *_OF_TWO, "⇒", "log"):
        raise fk.ProblemError(f"The operator {operator[:40]} is not supported.")
    left, right = (translated(term.get(side), names) for side in ("left", "right"))
    return _of_two(operator, left, right, pool)


def _of_two(operator: str, first: Typed, second: Typed, pool: Pool) -> Typed:
    is_truth = operator in ("⇒", "⇔") or (operator in _EQUALITIES and first.is_truth)
    left, right = (expected(each, is_truth=is_truth) for each in (first, second))
    if operator == "⇒":
        return Typed(pool("logical_or", pool("logical_not", left), right), True)
    if operator == "log":
        return Typed(pool("divide", pool("log", left), pool("log", right)), False)
    if operator in _OF_TWO:
        return Typed(pool(_OF_TWO[operator], left, right), False)
    if is_truth and right.value is not None:  # as in `flag = false`
        is_same = bool(right.value) == (operator != "≠")
        return Typed(left if is_same else pool("logical_not", left), True)
    return Typed(pool((_ORDERS | _EQUALITIES)[operator], left, right), True)


def _chain(term: Term, operator: str, names: Names) -> Typed:
    """Of one operation, which a file may repeat thousands of times, so it is walked in a loop."""
    pool = names.pool
    is_truth = operator in _LOGIC
    alike = ("+", "-") if operator in "+-" else (operator,)
    parts = []
    waiting = [(term, "+")]
    while waiting:
        each, sign = waiting.pop()
        # Arithmetic keeps the brackets on its right, which decide how it rounds.
        is_open = isinstance(each, dict) and each.get("op") in alike and (is_truth or not sign)
        if is_open or each is term:
            waiting += [(each.get("right"), each["op"]), (each.get("left"), "")]
        else:
            parts.append((expected(translated(each, names), is_truth=is_truth), sign))
    name = _CHAINS[alike[0]]
    if len(parts) > _SHORT:
        signed = [pool("negative", each) if sign == "-" else each for each, sign in parts]
        return Typed(pool.joined(name, signed, 0), is_truth)
    found = parts[0][0]
    for each, sign in parts[1:]:
        found = pool("subtract" if sign == "-" else name, found, each)
    return Typed(found, is_truth)


def _choices(term: Term, names: Names) -> Typed:
    """A chain of `if` and `else`, which may be as long."""
    cases = []
    while isinstance(term, dict) and term.get("op") == "ite":
        cases.append((truth(term.get("if"), names), translated(term.get("then"), names)))
        term = term.get("else")
    last = translated(term, names)
    values = [(condition, expected(each, is_truth=last.is_truth)) for condition, each in cases]
    return Typed(first_that_holds(names.pool, values, last.expression), last.is_truth)


def first_that_holds(
    pool: Pool, cases: Sequence[tuple[Expression, Expression]], otherwise: Expression
) -> Expression:
    """The value of the first case whose condition holds. It is found by halves."""
    if len(cases) < 2:
        return pool("where", *cases[0], otherwise) if cases else otherwise
    early, late = cases[: len(cases) // 2], cases[len(cases) // 2 :]
    return pool(
        "where",
        pool.joined("logical_or", [condition for condition, _ in early], 0),
        first_that_holds(pool, early[:-1], early[-1][1]),
        first_that_holds(pool, late, otherwise),
    )
