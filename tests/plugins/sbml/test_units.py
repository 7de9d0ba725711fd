"""What a file declares of its amounts, and what a result says of how it was read."""

import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from fkrare_sbml import loads
from sbml_files import event, immigration, listed, math, reaction, sbml, species, tag


def unit(name, kind, scale=0, multiplier=1):
    part = tag("unit", kind=kind, scale=scale, multiplier=multiplier, exponent=1)
    return tag("unitDefinition", listed("Units", [part]), id=name)


def declared(name, *definitions, **more):
    model = {"substanceUnits": name, "extentUnits": name}
    return immigration(model=model, UnitDefinitions=definitions, **more)


NOT_MOLECULES = {
    "the unit mole.* 6.02214076e.23 if": declared("mole"),
    "the unit nmol.* 6.02214076e.14 if": declared("nmol", unit("nmol", "mole", -9)),
    "the unit dozen.* 12 if": declared("dozen", unit("dozen", "item", multiplier=12)),
    "the unit gram.*unit.: 1 if": declared("gram"),
    "the unit substance": immigration(level=2, UnitDefinitions=[unit("substance", "mole")]),
    "X in the unit mole,": sbml([species("X", substanceUnits="mole")], [reaction("r", "> X", "1")]),
    "the reactions in mole": immigration(model={"substanceUnits": "item", "extentUnits": "mole"}),
}


@pytest.mark.parametrize("message", NOT_MOLECULES)
def test_amounts_that_are_not_molecules_are_refused(message):
    with pytest.raises(fk.ProblemError, match=message):
        loads(NOT_MOLECULES[message])


@pytest.mark.parametrize(
    "text",
    [
        immigration(),
        immigration(level=2),
        declared("item"),
        declared("one", unit("one", "mole", -24, 1.6605)),
        immigration(level=2, UnitDefinitions=[unit("substance", "item"), unit("k", "mole")]),
    ],
)
def test_molecules_and_no_unit_are_read_as_counts(text):
    assert loads(text).start.tolist() == [0]


def test_a_unit_of_many_molecules_has_less_noise():
    network = loads(declared("mole"), molecules_per_unit=20)
    problem = network.problem(reach="X >= 30", horizon=1, at_horizon=True)
    result = assert_estimates(stats.poisson.sf(29, -200 * np.expm1(-0.1)), problem, "monte-carlo")
    assert "taken as 20 molecules" in result.notes[0]


def test_formulas_and_events_keep_the_unit_of_the_file():
    text = sbml(
        [species("X", None, initialConcentration=0.26, hasOnlySubstanceUnits=False)],
        [reaction("r", "> X", "X * X * (time > 2)")],
        size=2,
        Events=[event("e", "time >= 1", {"X": "X + 1.01"})],
    )
    network = loads(text, molecules_per_unit=10)
    assert network.simulate([0, 1.5])["X"].tolist() == [[5, 25]]
    problem = network.problem(reach="[X] >= 3", horizon=4)
    assert problem.evaluate(network.process.rates, np.array([25.0]), 3) == 10 * 1.25**2
    assert problem.evaluate(problem.reach.score, np.array([25.0])) == 1.25


@pytest.mark.parametrize("wrong", [0, -1, np.inf, "many"])
def test_the_number_of_molecules_must_be_positive(wrong):
    with pytest.raises(fk.OptionError, match="molecules_per_unit must be a positive number"):
        loads(immigration(), molecules_per_unit=wrong)


def constrained(formula):
    message = '<message><p xmlns="http://www.w3.org/1999/xhtml">Too many.</p></message>'
    return loads(immigration("3", "0", Constraints=[tag("constraint", math(formula) + message)]))


def test_a_violated_constraint_stops_the_run():
    with pytest.raises(fk.ProblemError, match=r"constraint number 1, X < 3, is violated.*X=3"):
        constrained("X < 3").simulate([9], rng=1)
    assert_mean(constrained("X < 300").simulate([2], paths=5000, rng=1)["X"], 6)


def test_a_result_names_the_reactions_that_were_split():
    both_ways = reaction("exchange", "> X", "0.5 * (20 - X)", reversible=True)
    problem = loads(sbml([species("X")], [both_ways])).problem(reach="X >= 8", horizon=2)
    result = fk.estimate(problem, "monte-carlo", replicates=500, rng=1)
    assert result.notes[0].endswith("split into a forward and a reverse rate: exchange.")


def test_a_species_may_lack_what_cannot_matter():
    bare = species("X", hasOnlySubstanceUnits=None)
    birth, death = reaction(None, "> X", "2"), reaction("death", "X >", "X")
    problem = loads(sbml([bare], [birth], size=5)).problem(reach="X >= 15", horizon=1)
    assert_estimates(stats.poisson.sf(14, 2), problem)
    assert len(loads(sbml([bare], [birth, death])).reactions) == 2
    assert len(loads(sbml([species("X", compartment=None)], [birth, death])).reactions) == 2
    with pytest.raises(fk.ProblemError, match="X lacks hasOnlySubstanceUnits"):
        loads(sbml([bare], [birth, death], size=5))
