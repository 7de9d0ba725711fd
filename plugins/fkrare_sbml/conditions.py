"""A user's condition, such as ``S5 <= 25 and [P] > 0.1``. It is parsed, and never run as Python."""

import re

import fkrare as fk
from fkrare_expressions.expressions import DEEPEST, Expression, too_deep
from fkrare_sbml.symbols import Symbols

_LONGEST = 10_000
"""The most characters in a condition, which bounds the work of parsing it."""
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.\w+)?|"[^"]*"|'[^']*')
    |(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^<>=!&|(),\[\]≤≥])|(?P<other>\S))""",
    re.VERBOSE,
)
_SPELLINGS = {
    "&&": "and",
    "&": "and",
    "||": "or",
    "|": "or",
    "!": "not",
    "**": "^",
    "=": "==",
    "≤": "<=",
    "≥": ">=",
}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
"""The precedences, from the loosest to the tightest."""
_OPERATORS = {
    "or": (_OR, "logical_or"),
    "and": (_AND, "logical_and"),
    "<": (_COMPARISON, "less"),
    "<=": (_COMPARISON, "less_equal"),
    ">": (_COMPARISON, "greater"),
    ">=": (_COMPARISON, "greater_equal"),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "^": (_POWER, "power"),
}
_MIRRORED = {"less": "greater", "greater": "less"}
_OF_ONE = {"abs": "absolute"} | {x: x for x in ("sqrt", "exp", "log", "floor", "sin", "cos")}
_OF_MANY = {"min": "minimum", "max": "maximum"}


def parse(text: str, symbols: Symbols) -> Expression:
    """Parse by precedence climbing. A species means its amount, and ``[X]`` its concentration."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise fk.OptionError(
            f'A condition must be text such as "X >= 40", of at most {_LONGEST:,} characters.'
        )
    parser = _Parser(text, symbols)
    found, is_condition = parser.expression(_OR, 0)
    parser.expect("")
    if not is_condition:
        raise fk.OptionError(f"{text!r} is a number. Compare it with something, as with >=.")
    if found.value is not None:
        raise fk.OptionError(f"{text!r} is {bool(found.value)} whatever the network does.")
    return found


class _Parser:
    """Each part is returned with whether it is a condition, since a folded constant hides that."""

    def __init__(self, text: str, symbols: Symbols) -> None:
        self._text = text
        self._symbols = symbols
        self._pool = symbols.pool
        self._tokens = list(_TOKEN.finditer(text))[::-1]

    @property
    def _next(self) -> str:
        word = self._tokens[-1][0].strip() if self._tokens else ""
        return _SPELLINGS.get(word, word)

    def _takes(self, word: str) -> bool:
        if found := self._next == word:
            del self._tokens[-1:]
        return found

    def expect(self, word: str) -> None:
        if not self._takes(word):
            raise self._stuck(repr(word) if word else "an operator or the end")

    def _stuck(self, wanted: str) -> fk.OptionError:
        found = repr(self._tokens[-1][0].strip()) if self._tokens else "its end"
        return fk.OptionError(f"The condition {self._text!r} has {found} in place of {wanted}.")

    def _part(self, least: int, depth: int, *, condition: bool) -> Expression:
        return self._as(self.expression(least, depth + 1), condition=condition)

    def _as(self, part: tuple[Expression, bool], *, condition: bool) -> Expression:
        if part[1] != condition:
            raise fk.OptionError(
                f"The condition {self._text!r} mixes numbers and comparisons. Join whole "
                'comparisons, as in "A > 1 and B > 1".'
            )
        return part[0]

    def expression(self, least: int, depth: int) -> tuple[Expression, bool]:
        """Parse on while the operators have at least the precedence `least`."""
        if depth > DEEPEST:
            raise too_deep()
        left = self._operand(depth)
        pool = self._pool
        while (operator := _OPERATORS.get(self._next)) and operator[0] >= least:
            binding, operation = operator
            logical = binding < _NOT
            parts = [self._as(left, condition=logical)]
            if binding == _COMPARISON:
                left = self._comparisons(parts[0], depth), True
                continue
            # A long sum, or a long list of alternatives, is joined by halves.
            many = operation in ("add", "logical_and", "logical_or")
            while _OPERATORS.get(self._next) == operator and (many or len(parts) < 2):
                self._tokens.pop()
                parts.append(self._part(min(binding + 1, _SIGN), depth, condition=logical))
            left = pool.joined(operation, parts, 0), logical
        return left

    def _comparisons(self, left: Expression, depth: int) -> Expression:
        """A chain such as 1 < X <= 5. Each gets a constant on its right, to make a threshold."""
        found = []
        pool = self._pool
        while (operator := _OPERATORS.get(self._next)) and operator[0] == _COMPARISON:
            self._tokens.pop()
            operation = operator[1]
            right = self._part(_SUM, depth, condition=False)
            if right.value is not None:
                found.append(pool(operation, left, right))
            elif left.value is not None:
                side, *rest = operation.partition("_")
                found.append(pool("".join([_MIRRORED.get(side, side), *rest]), right, left))
            else:
                found.append(pool(operation, pool("subtract", left, right), 0))
            left = right
        return pool.joined("logical_and", found, 1)

    def _operand(self, depth: int) -> tuple[Expression, bool]:
        if self._takes("not"):
            return self._pool("logical_not", self._part(_NOT, depth, condition=True)), True
        if self._takes("-"):
            return self._pool("negative", self._part(_SIGN, depth, condition=False)), False
        if self._takes("("):
            inner = self.expression(_OR, depth + 1)
            self.expect(")")
            return inner
        if self._tokens and self._tokens[-1]["number"]:
            return self._pool.constant(float(self._tokens.pop()[0])), False
        if self._takes("["):
            return self._concentration(), False
        name = self._name()
        if self._takes("("):
            return self._called(name, depth), False
        if name in ("t", "time") and name not in self._symbols.labels.values():
            return self._pool.time, False
        return self._symbols.quantity(self._symbols.find(name)), False

    def _name(self) -> str:
        if not (self._tokens and self._tokens[-1]["name"]):
            raise self._stuck("a name or a number")
        word = self._tokens.pop()["name"]
        return word[1:-1] if word[0] in "'\"" else word

    def _concentration(self) -> Expression:
        symbols = self._symbols
        key = self._symbols.find(self._name())
        self.expect("]")
        if key not in symbols.species:
            raise fk.OptionError(f"{key} is no species, so it has no concentration.")
        volume = self._pool("multiply", symbols.size_around(key), symbols.molecules)
        return self._pool("divide", symbols.quantity(key), volume)

    def _called(self, name: str, depth: int) -> Expression:
        if name not in _OF_ONE | _OF_MANY:
            known = ", ".join(_OF_ONE | _OF_MANY)
            raise fk.OptionError(f"A condition has no function {name[:60]!r}. It has {known}.")
        operands = [self._part(_OR, depth, condition=False)]
        while name in _OF_MANY and self._takes(","):
            operands.append(self._part(_OR, depth, condition=False))
        self.expect(")")
        if name in _OF_MANY:
            return self._pool.joined(_OF_MANY[name], operands, 0)
        return self._pool(_OF_ONE[name], *operands)
