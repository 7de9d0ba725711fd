"""A model's reactions as jumps and rates, and the checks that go with the rates."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import attrs

import fkrare as fk
from fkrare_expressions.expressions import Expression, below
from fkrare_expressions.vectorised import Assertion
from fkrare_sbml import directions
from fkrare_sbml.documents import required
from fkrare_sbml.symbols import Symbols, stoichiometry_given, whole

if TYPE_CHECKING:
    from libsbml import ListOfSpeciesReferences, Model

_MOST_TRIED = 8
"""A rate is shown to be 0 for too few molecules by trying each such count, up to this many. A
reaction that takes more is checked as it runs."""


@attrs.frozen(eq=False)
class Reaction:
    """A reaction in one direction. `changes` are by the coordinate of the state.

    `is_split` marks the forward direction of one whose law was taken apart.
    """

    name: str
    changes: Mapping[int, float]
    rate: Expression
    is_split: bool = False


def reactions_of(model: Model, symbols: Symbols) -> Iterator[Reaction]:
    in_molecules = functools.partial(symbols.pool, "multiply", symbols.molecules)
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        law = symbols.quantity(reaction.getId())
        if reaction.getFast():
            raise fk.ProblemError(
                f"The reaction {name} is marked fast, which asks for an equilibrium at every "
                "instant. Remove the mark, and give it large rates."
            )
        reactants, products = (
            _side(each, name, model, symbols)
            for each in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        changes = {
            k: products.get(k, 0) - reactants.get(k, 0) for k in sorted({*reactants, *products})
        }
        for place, change in changes.items():
            if (count := whole(change)) is None:
                raise fk.ProblemError(
                    f"The reaction {name} changes {_label(symbols, place)} by {change:g}, which is "
                    "not a whole number of molecules."
                )
            changes[place] = count
        if not reaction.getReversible() or not directions.may_be_negative(law):
            yield Reaction(name, changes, in_molecules(law))
        elif found := directions.split(symbols.pool, law, set(reactants), set(products), changes):
            forward, backward = map(in_molecules, found)
            yield Reaction(name, changes, forward, is_split=True)
            yield Reaction(f"{name} in reverse", {k: -x for k, x in changes.items()}, backward)
        else:
            raise fk.ProblemError(
                f"The reaction {name} is reversible, and its law is not plainly one rate less "
                "another. The noise depends on both, so write it as two reactions, or set "
                'reversible="false" if it goes one way.'
            )


def checks_of(reaction: Reaction, symbols: Symbols) -> Iterator[Assertion]:
    """Run-time checks against a negative rate or count, unless the formula rules those out."""
    pool = symbols.pool
    rate = reaction.rate
    if not (rate.coordinates <= symbols.counts and all(map(_keeps_sign, below([rate])))):
        yield Assertion(
            pool("logical_not", pool("greater_equal", rate, 0)),
            f"The rate of the reaction {reaction.name} is negative or undefined. Correct its "
            "kinetic law, and if it can go both ways, write it as two reactions.",
        )
    for place, change in reaction.changes.items():
        count = pool.state(place)
        lacking = range(min(int(-change), _MOST_TRIED + 1))
        rates = (pool.put(rate, {count: pool.constant(k)}).value for k in lacking)
        if -change > _MOST_TRIED or any(each != 0 for each in rates):
            label = _label(symbols, place)
            yield Assertion(
                pool("logical_and", pool("less", count, -change), pool("greater", rate, 0)),
                f"The reaction {reaction.name} would take the count of {label} below 0. Make its "
                f"rate 0 when {label} is below {-change:g}.",
            )


def constraints_of(model: Model, symbols: Symbols) -> Iterator[Assertion]:
    """Checks that the model's constraints hold, since SBML gives a path no meaning beyond them."""
    for number, each in enumerate(model.getListOfConstraints(), 1):
        if each.isSetMath():
            name = f"The constraint {each.getId() or f'number {number}'}"
            text = required("libsbml", "python-libsbml").formulaToL3String(each.getMath())
            check = Assertion(
                symbols.pool("logical_not", symbols.formula(each.getMath(), name)),
                f"{name}, {text[:200]}, is violated, so the model does not hold on this path. "
                "Remove the constraint if such paths are to count.",
            )
            if check.fault.value:
                raise fk.ProblemError(check.message)
            yield check


def _keeps_sign(part: Expression) -> bool:
    """Whether it is as the parts of a mass-action law are, which cannot be negative."""
    if part.operation == "divide":
        return (part.operands[1].value or 0) > 0
    return part.operation in ("add", "multiply", "state") or (part.value or 0) > 0


def _side(
    references: ListOfSpeciesReferences, name: str, model: Model, symbols: Symbols
) -> dict[int, float]:
    """By coordinate, how many molecules. Boundary and constant species are left out."""
    counts: dict[int, float] = collections.defaultdict(float)
    for reference in references:
        if (key := reference.getSpecies()) not in symbols.counted:
            continue
        owner = f"The stoichiometry of {key} in the reaction {name}"
        if reference.isSetStoichiometryMath():
            count = symbols.formula(reference.getStoichiometryMath().getMath(), owner, scope=name)
        elif reference.isSetId():
            count = symbols.value(reference.getId())
        else:
            count = symbols.pool.constant(stoichiometry_given(reference))
        if factor := symbols.species[key].getConversionFactor() or model.getConversionFactor():
            count = symbols.pool("multiply", count, symbols.value(symbols.find(factor)))
        if count.value is None:
            raise fk.ProblemError(f"{owner} varies. Write a reaction for each value that it takes.")
        counts[symbols.places[key]] += count.value
    return counts


def _label(symbols: Symbols, place: int) -> str:
    return symbols.labels[list(symbols.places)[place]]
