"""What each name in a model stands for."""

import difflib
import math
import numbers
from collections.abc import Callable, Mapping

import attrs

import fkrare as fk
from fkrare_expressions.expressions import Expression, Pool
from fkrare_jani import terms
from fkrare_jani.source import Automaton, Declared, Source, Term, about, declare, refusal
from fkrare_jani.terms import Typed

_MOST_CALLS = 200_000
"""Of functions with different arguments. Those on constants make no operations to count."""


def nearest(name: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(name, choices, 1)
    return f" Did you mean {close[0]}?" if close else ""


def checked_values(source: Source, values: Mapping[str, float]) -> dict[str, float]:
    for name, value in values.items():
        if name not in source.constants:
            advice = nearest(str(name), list(source.constants))
            raise fk.OptionError(f"The model has no constant {name}.{advice}")
        kind = source.constants[name].kind
        if not (isinstance(value, numbers.Real) and _fits(float(value), kind)):
            wanted = {"bool": "true or false", "int": "a whole number", "real": "a finite number"}
            raise fk.OptionError(f"The constant {name} must be {wanted[kind]}, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def _fits(value: float, kind: str) -> bool:
    return (
        value in (0, 1)
        if kind == "bool"
        else math.isfinite(value) and (kind == "real" or not value % 1)
    )


class Symbols:
    """The names of the whole model. A constant is worked out only if something needs it.

    Attributes
    ----------
    variables : dict
        Each with its declaration, and the automaton that made that.
    places : dict
        The coordinate of each variable that is not transient.
    """

    def __init__(self, source: Source, values: Mapping[str, float]) -> None:
        self.source = source
        self.values = values
        self.pool = Pool()
        self.calls = 0
        self.built_in: dict[str, Callable[[], Expression]] = {}
        self.variables: dict[str, tuple[Declared, Automaton]] = {}
        for automaton in (source.main, *source.automata):
            for own, each in automaton.variables.items():
                name = automaton.aliases.get(own, own)
                declare(self.variables, name, (each, automaton), each.place)
        every = dict[str, object](self.variables)
        for others in (source.constants, source.formulas):
            for name, other in others.items():
                declare(every, name, other, other.place)
        kept = (name for name, (each, _) in self.variables.items() if not each.is_transient)
        self.places = {name: k for k, name in enumerate(kept)}
        self.scopes = {each: Scope(self, each) for each in (source.main, *source.automata)}
        self.main = self.scopes[source.main]


@attrs.frozen(eq=False)
class Scope:
    """The names as one automaton sees them.

    Attributes
    ----------
    written : mapping
        By their names in the whole model, what earlier assignments of this move gave to variables.
    arguments : mapping
        Those of the function that is being read.
    """

    symbols: Symbols
    automaton: Automaton
    written: Mapping[str, Typed] = attrs.Factory(dict)
    arguments: Mapping[str, Typed] = attrs.Factory(dict)
    _known: dict[object, Typed | None] = attrs.Factory(dict)

    @property
    def pool(self) -> Pool:
        return self.symbols.pool

    def after(self, written: Mapping[str, Typed]) -> "Scope":
        return Scope(self.symbols, self.automaton, written) if written else self

    def meaning(self, name: str) -> Typed:
        return self.arguments.get(name) or self._once(name, name, lambda: self._found(name))

    def called(self, name: str, arguments: tuple[Typed, ...]) -> Typed:
        owner = self.automaton if name in self.automaton.functions else self.symbols.source.main
        if (function := owner.functions.get(name)) is None:
            raise fk.ProblemError(f"There is no function {name[:40]}.")
        if len(arguments) != len(function.parameters):
            raise fk.ProblemError(f"{name} takes {len(function.parameters)} arguments.")

        def read() -> Typed:
            self.symbols.calls += 1
            if self.symbols.calls > _MOST_CALLS:
                raise fk.ProblemError(f"Its functions make over {_MOST_CALLS:,} calls.")
            base = self if owner is self.automaton else self.symbols.main.after(self.written)
            given = dict(zip(function.parameters, arguments, strict=True))
            with about(function.body.place):
                return terms.translated(function.body.term, attrs.evolve(base, arguments=given))

        return self._once((name, arguments), name, read)

    def fixed(self, term: Term, kind: str, what: str) -> float:
        """The value of a term that must be constant."""
        found = terms.expected(terms.translated(term, self), is_truth=kind == "bool").value
        if found is None or not _fits(found, kind):
            needed = "a whole number" if kind == "int" else "finite"
            raise fk.ProblemError(f"{what} must be constant, and {needed}.")
        return found

    def _once(self, key: object, name: str, read: Callable[[], Typed]) -> Typed:
        """None marks one that is being read, which shows up a cycle."""
        if key not in self._known:
            self._known[key] = None
            try:
                self._known[key] = read()
            finally:
                if self._known[key] is None:
                    del self._known[key]
        if (found := self._known[key]) is None:
            raise fk.ProblemError(f"{name} is defined in terms of itself.")
        return found

    def _found(self, own: str) -> Typed:
        symbols, source = self.symbols, self.symbols.source
        # A formula is written out before its module is copied, so its names are renamed too.
        if formula := source.formulas.get(own):
            with about(formula.place):
                return terms.translated(formula.term, self)
        name = self.automaton.aliases.get(own, own)
        if name in self.written:
            return self.written[name]
        if name in symbols.places:
            value = self.pool.state(symbols.places[name])
            is_truth = symbols.variables[name][0].kind == "bool"
            return Typed(self.pool("greater", value, 0.5) if is_truth else value, is_truth)
        if self.automaton is not source.main or self.written:
            return symbols.main.meaning(name)
        if name in symbols.variables:
            return self._transient(name)
        if name in source.constants:
            return self._constant(name, source.constants[name])
        if name in symbols.built_in:
            return Typed(symbols.built_in[name](), True)
        known = [*symbols.variables, *source.constants, *source.formulas]
        raise fk.ProblemError(f"The name {name[:40]} is unknown.{nearest(name[:40], known)}")

    def _constant(self, name: str, declared: Declared) -> Typed:
        if (value := self.symbols.values.get(name)) is None and declared.value is None:
            example = "true" if declared.kind == "bool" else "1"
            raise refusal(
                declared.place,
                f"The constant {name} has no value. Give it one, as with --set {name}={example}, "
                "or in `values`.",
            )
        with about(declared.place):
            value = self.fixed(declared.value, declared.kind, name) if value is None else value
            low, high = self.range_of(declared)
            if not low <= value <= high:
                raise fk.ProblemError(
                    f"The constant {name} is {value:g}, which is out of its range."
                )
        return Typed(self.pool.constant(value), declared.kind == "bool")

    def range_of(self, declared: Declared) -> tuple[float, float]:
        if declared.kind == "bool":
            return 0.0, 1.0
        low, high = (
            far if term is None else self.fixed(term, declared.kind, "The end of a range")
            for term, far in ((declared.low, -math.inf), (declared.high, math.inf))
        )
        return low, high

    def _transient(self, name: str) -> Typed:
        """Its value at the present locations, or else its initial one."""
        declared, owner = self.symbols.variables[name]
        is_truth = declared.kind == "bool"
        cases = []
        for automaton, scope in self.symbols.scopes.items():
            for own, is_there, value in automaton.transients:
                if automaton.aliases.get(own, own) == name:
                    with about(value.place):
                        found = terms.expected(
                            terms.translated(value.term, scope), is_truth=is_truth
                        )
                    cases.append((terms.truth(is_there, scope), found))
        with about(declared.place):
            usual = self.symbols.scopes[owner].fixed(declared.value, declared.kind, name)
        return Typed(terms.first_that_holds(self.pool, cases, self.pool.constant(usual)), is_truth)
