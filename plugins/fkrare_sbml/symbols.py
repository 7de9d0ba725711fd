"""What each name in a model stands for, at the start and along a path."""

from __future__ import annotations

import collections
import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

import fkrare as fk
from fkrare_expressions.expressions import Expression, Pool
from fkrare_sbml.documents import Document
from fkrare_sbml.mathml import Translator

if TYPE_CHECKING:
    from libsbml import ASTNode, Model, Reaction, Rule, SBase, SpeciesReference

ROUND_OFF = 1e-9
"""A concentration times a volume may miss a whole number by this part of it."""
_LARGEST_COUNT = 2.0**53
"""Above this, floats cannot hold every whole number."""


def unknown(name: str, choices: Iterable[str]) -> fk.OptionError:
    """The error for a misspelt name, with the nearest ones."""
    known = {each.casefold(): each for each in choices}
    local = [each for each in known if each.endswith(f".{name.casefold()}")]
    near = local or difflib.get_close_matches(name.casefold(), known, n=3, cutoff=0.5)
    listed = ", ".join(known[each] for each in (near or list(known))[:8])
    advice = (
        f"Did you mean {listed}?" if near else f"It has {listed}{' and more' * (len(known) > 8)}."
    )
    return fk.OptionError(f"The model has nothing named {name[:60]!r}. {advice}")


def whole(value: float) -> float | None:
    """The whole number that it is but for round-off, if there is one."""
    if not abs(value) < _LARGEST_COUNT:
        return None
    return float(round(value)) if math.isclose(value, round(value), rel_tol=ROUND_OFF) else None


class Symbols:
    """A *quantity* is what is stored: a species' molecules, and the value of anything else.

    Attributes
    ----------
    elements : dict
        LibSBML's, by id. A local parameter has the id ``reaction.parameter``.
    labels : dict
        What results call each of them. A species goes by its name, if that is its alone.
    places : dict
        The coordinate in the state of each that reactions or events change.
    counted, counts : set
        The species that reactions change, whose amounts must be whole, and their places.
    molecules : float
        The molecules in the file's unit of amount. Formulas see amounts in that unit.
    """

    def __init__(
        self, document: Document, values: Mapping[str, float], molecules_per_unit: float | None
    ) -> None:
        self.document, model = document, document.sbml.getModel()  # it owns the elements' memory
        self.molecules = molecules_per_unit or 1.0
        self.pool = Pool()
        self.elements: dict[str, SBase] = {}
        for name, element in _elements(model):
            if self.elements.setdefault(name, element) is not element:
                raise fk.ProblemError(f"Two things have the id {name!r}.")
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.translate = Translator(
            self.pool, {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        )
        self._rules = _by_target((_target_of(x), x) for x in model.getListOfRules())
        self._initial = _by_target((x.getSymbol(), x) for x in model.getListOfInitialAssignments())
        counts = collections.Counter(each.getName() for each in self.species.values())
        own = {x.getName(): key for key, x in self.species.items() if counts[x.getName()] == 1}
        self._ids = {name: key for name, key in own.items() if name and name not in self.elements}
        self.labels = {x: x for x in self.elements} | {v: k for k, v in self._ids.items()}
        self.counted = {
            key for each in model.getListOfReactions() for key in self._changed_by(each)
        }
        converted = molecules_per_unit is not None
        document.units.check(self.counted, model.getLevel(), converted=converted)
        assigned = (y for x in model.getListOfEvents() for y in x.getListOfEventAssignments())
        varying = self.counted | {each.getVariable() for each in assigned}
        for name in (*varying, *self._rules, *self._initial):
            if name not in self.elements or _is(self.elements[name], "reaction"):
                raise fk.ProblemError(f"It sets {name!r}, which is no species or parameter.")
        if both := varying & set(self._rules):
            raise fk.ProblemError(f"{min(both)} is set by a rule, and by a reaction or an event.")
        self.places = {key: k for k, key in enumerate(x for x in self.elements if x in varying)}
        self.counts = {self.places[key] for key in self.counted}
        self._given = {self._settable(name, value): float(value) for name, value in values.items()}
        self._known: dict[tuple[str, bool], Expression | None] = {}

    def find(self, name: str) -> str:
        """The id of the thing that a user calls by this name."""
        if name in self._ids or name in self.elements:
            return str(self._ids.get(name, name))
        raise unknown(name, [*self.labels.values(), *self._ids.values()])

    def formula(
        self, node: ASTNode | None, owner: str, *, start: bool = False, scope: str = ""
    ) -> Expression:
        """Translate MathML. Within the `scope` of a reaction, its local parameters come first."""

        def lookup(name: str) -> Expression:
            if not name:
                return self.pool.constant(0) if start else self.pool.time
            return self.value(
                f"{scope}.{name}" if f"{scope}.{name}" in self.elements else name, start
            )

        return self.translate(node, lookup, owner)

    def value(self, key: str, start: bool = False) -> Expression:
        """What an id means in a formula, which for most species is a concentration."""
        if key in self._rules:
            return self._ruled(key, start)
        return self.pool("divide", self.quantity(key, start), self.volume(key, start))

    def volume(self, key: str, start: bool = False) -> Expression:
        """What a quantity is divided by to give its `value`. It is 1 except for a species."""
        species = self.species.get(key)
        if species is None:
            return self.pool.constant(1)
        if species.getHasOnlySubstanceUnits():
            return self.pool.constant(self.molecules)
        size = self.size_around(key, start)
        if size.value != 1 and (key, "hasOnlySubstanceUnits") in self.document.omitted:
            raise fk.ProblemError(
                f"The species {key} lacks hasOnlySubstanceUnits, so a formula could mean its "
                'amount or its concentration. Set that to "true" for the first, or to "false".'
            )
        return self.pool("multiply", size, self.molecules)

    def size_around(self, species: str, start: bool = False) -> Expression:
        """The size of a species' compartment, or 1 if that has no dimensions."""
        name = self.species[species].getCompartment()
        if (species, "compartment") in self.document.omitted:
            raise fk.ProblemError(f"The species {species} needs a compartment, for its volume.")
        if name not in self.elements or not _is(self.elements[name], "compartment"):
            raise fk.ProblemError(f"{species} is in {name!r}, which is no compartment.")
        point = self.elements[name].getSpatialDimensionsAsDouble() == 0
        return self.pool.constant(1) if point else self.value(name, start)

    def quantity(self, key: str, start: bool = False) -> Expression:
        """A species' amount or another thing's value, along a path or else at the `start`."""
        element = self.elements[key]
        if key in self._rules:
            return self.pool("multiply", self._ruled(key, start), self.volume(key, start))
        if key in self.places and not start:
            return self.pool.state(self.places[key])
        if _is(element, "reaction"):
            return self._once(key, start, lambda: self.law(element, start))
        return self._once(key, True, lambda: self._at_start(key))

    def law(self, reaction: Reaction, start: bool = False) -> Expression:
        law = reaction.getKineticLaw()
        name = reaction.getId()
        owner = f"The kinetic law of the reaction {name}"
        return self.formula(law and law.getMath(), owner, start=start, scope=name)

    def _ruled(self, key: str, start: bool) -> Expression:
        node = self._rules[key].getMath()
        owner = f"The rule for {key}"
        return self._once(key, start, lambda: self.formula(node, owner, start=start))

    def _once(self, key: str, start: bool, make: Callable[[], Expression]) -> Expression:
        """Cache what `make` gives. None marks one that is being made, which shows up a cycle."""
        if (key, start) not in self._known:
            self._known[key, start] = None
            try:
                self._known[key, start] = make()
            finally:
                if self._known[key, start] is None:
                    del self._known[key, start]
        if (found := self._known[key, start]) is None:
            raise fk.ProblemError(f"{key} is defined in terms of itself.")
        return found

    def _at_start(self, key: str) -> Expression:
        value = self._start_of(key, self.elements[key])
        label = self.labels[key]
        if math.isnan(value):
            raise fk.ProblemError(f"{label} has no value. Give it one, as with --set {key}=1.")
        if key not in self.counted:
            return self.pool.constant(value)
        # An amount in another unit is seldom a whole number of molecules.
        if self.molecules != 1 and key not in self._given:
            value = float(np.rint(value))
        if (count := whole(value)) is None or count < 0:
            raise fk.ProblemError(
                f"{label} starts with the amount {value:g}, but reactions count its molecules, so "
                "it must be a whole number from 0 up, and below 9e15. If it is in another unit, "
                "say how many molecules that is with molecules_per_unit."
            )
        return self.pool.constant(count)

    def _start_of(self, key: str, element: SBase) -> float:
        """The quantity at time 0, or NaN. The user's value comes first, then an assignment."""
        if key in self._given:
            return self._given[key]
        if key in self._initial:
            node = self._initial[key].getMath()
            owner = f"The initial assignment to {key}"
            return self.formula(node, owner, start=True).detail * self.volume(key, True).detail
        if key in self.species and element.isSetInitialConcentration():
            concentration = float(element.getInitialConcentration()) * self.molecules
            return concentration and concentration * self.size_around(key, True).detail
        if _is(element, "speciesReference"):
            return stoichiometry_given(element)
        part = "Size" if _is(element, "compartment") else "Value"
        unit = 1.0
        if key in self.species:
            part = "InitialAmount"
            unit = self.molecules
        is_set = getattr(element, f"isSet{part}")()
        return unit * float(getattr(element, f"get{part}")()) if is_set else math.nan

    def _changed_by(self, reaction: Reaction) -> Iterator[str]:
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            key = reference.getSpecies()
            name = reaction.getId()
            if key not in self.species:
                raise fk.ProblemError(f"The reaction {name} has {key!r}, which is no species.")
            if not (self.species[key].getBoundaryCondition() or self.species[key].getConstant()):
                yield key

    def _settable(self, name: str, value: object) -> str:
        key = self.find(str(name))
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise fk.OptionError(f"{name} must be set to a finite number, not {value!r}.")
        if key in self._rules or _is(self.elements[key], "reaction"):
            raise fk.OptionError(f"{name} follows a formula. Set what that formula uses.")
        return key


def stoichiometry_given(reference: SpeciesReference) -> float:
    value = float(reference.getStoichiometry())
    return 1.0 if math.isnan(value) else value


def _is(element: SBase, kind: str) -> bool:
    return bool(element.getElementName() == kind)


def _elements(model: Model) -> Iterator[tuple[str, SBase]]:
    lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
    yield from ((each.getId(), each) for group in lists for each in group)
    for reaction in model.getListOfReactions():
        yield reaction.getId(), reaction
        references = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        yield from ((each.getId(), each) for each in references if each.isSetId())
        if law := reaction.getKineticLaw():
            own = (
                law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
            )
            yield from ((f"{reaction.getId()}.{each.getId()}", each) for each in own)


def _target_of(rule: Rule) -> str:
    if rule.isAlgebraic():
        raise fk.ProblemError(
            "It has an algebraic rule, which is not solved. Write it as an assignment rule."
        )
    if rule.isRate():
        raise fk.ProblemError(
            f"It has a rate rule for {rule.getVariable()}, which would change between reactions. "
            "Write it as reactions, or as an assignment rule in the time."
        )
    return str(rule.getVariable())


def _by_target(pairs: Iterable[tuple[str, SBase]]) -> dict[str, SBase]:
    found: dict[str, SBase] = {}
    for key, element in pairs:
        if found.setdefault(key, element) is not element:
            raise fk.ProblemError(f"{key} has two rules, or two initial assignments.")
    return found
