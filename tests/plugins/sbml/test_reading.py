"""What a file means. Rates and starts are compared with values worked out by hand."""

import math as m
import re
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from fkrare_sbml import load, loads
from sbml_files import event, immigration, listed, math, parameter, reaction, sbml, species, tag


def rates(network, state=None, t=0.0):
    problem = network.problem(reach="t >= 1", horizon=2)
    state = network.start if state is None else np.array(state, float)
    return problem.evaluate(network.process.rates, state, t).tolist()


def rule(name, formula, kind="assignmentRule"):
    return tag(kind, math(formula), variable=name)


def function(name, formula, more=""):
    return tag("functionDefinition", more + math(formula), id=name)


@pytest.mark.parametrize("level", [2, 3])
def test_a_concentration_is_an_amount_over_a_volume(level):
    dissolved = species("A", None, initialConcentration=0.07, hasOnlySubstanceUnits=False)
    network = loads(
        sbml(
            [dissolved, species("B", 3)],
            [reaction("r", "A > 2 B", "cell * A^2 * B")],
            level=level,
            size=100,
        )
    )
    assert network.start.tolist() == [7, 3]
    assert network.process.jumps.tolist() == [[-1, 2]]
    assert rates(network, [50, 2]) == pytest.approx([100 * 0.25 * 2])


def test_boundary_and_constant_species_do_not_change_and_need_not_be_whole():
    given = [
        species("A", 2.5, boundaryCondition=True),
        species("C", 4, constant=True),
        species("B"),
    ]
    network = loads(sbml(given, [reaction("r", "A + C > B", "A * C")]))
    assert (network.process.names, rates(network)) == (("B",), [10])
    amounts = network.simulate([0, 1], paths=3, rng=1)
    assert list(amounts) == ["A", "C", "B"]
    assert amounts["A"].tolist() == [[2.5, 2.5]] * 3


@pytest.mark.parametrize(("level", "kind"), [(2, "Parameter"), (3, "LocalParameter")])
def test_a_local_parameter_hides_a_global_one(level, kind):
    local = listed(f"{kind}s", [tag(kind[0].lower() + kind[1:], id="k", value=5)])
    reactions = [reaction("own", "> X", "k", local), reaction("other", "> X", "k")]
    text = sbml([species("X")], reactions, Parameters=[parameter("k", 2)], level=level)
    assert rates(loads(text)) == [5, 2]
    assert rates(loads(text, values={"k": 3})) == [5, 3]
    assert rates(loads(text, values={"own.k": 3})) == [3, 2]


def test_functions_rules_and_initial_assignments_work_in_any_order():
    text = sbml(
        [species("X", 1), species("Y", None)],
        [reaction("r", "X >", "twice(hill(X, K)) * gain"), reaction("s", "> X", "r + 1")],
        FunctionDefinitions=[
            function("twice", "lambda(x, 2 * x)"),
            function("hill", "lambda(x, K, x / (K + x))"),
        ],
        Parameters=[parameter(name, None) for name in ("K", "gain")] + [parameter("n", 6)],
        InitialAssignments=[
            tag("initialAssignment", math(formula), symbol=name)
            for name, formula in (("K", "Y + time"), ("X", "n + 4"))
        ],
        Rules=[rule("gain", "Y + time"), rule("Y", "3 * X")],
    )
    network = loads(text)
    assert network.start.tolist() == [10]
    assert rates(network, [20], t=4) == pytest.approx([2 * 20 / 50 * 64, 2 * 20 / 50 * 64 + 1])
    assert loads(text, values={"n": 1}).start.tolist() == [5]
    assert loads(text, values={"X": 2}).start.tolist() == [2]
    amounts = network.simulate([0, 0.1, 0.2], paths=5, rng=1)
    assert np.array_equal(amounts["Y"], 3 * amounts["X"])
    assert np.array_equal(amounts["gain"], amounts["Y"] + [0, 0.1, 0.2])


FORMULAS = {
    "X^0.5 + X^3 + root(3, X) + sqrt(X)": 2 + 64 + 4 ** (1 / 3) + 2,
    "ln(X) + log10(X) + log(2, X) + exp(-X)": m.log(4) + m.log10(4) + 2 + m.exp(-4),
    "floor(X / 3) + ceil(X / 3) + abs(1 - X) + factorial(X)": 1 + 2 + 3 + 24,
    "piecewise(1, X < 2, 2, X < 5 && X > 3, 3) + piecewise(10, X == 3, 20)": 22,
    "(X > 3 || X < 0) + xor(X > 1, X > 2, X > 3) + !(X != 4) + leq(1, X, 3)": 3,
    "max(1, X, 2) + min(X, 3) + rem(X, 3) + quotient(X, 3) + implies(X > 5, false)": 10,
    "2 + sin(X) + sec(X / 4) + arccot(X) + coth(X)": 2
    + m.sin(4)
    + 1 / m.cos(1)
    + m.atan(0.25)
    + 1 / m.tanh(4),
    "pi + exponentiale + avogadro * 1e-23 * X": m.pi + m.e + 6.02214179 * 4,
    " + ".join(["X"] * 1500): 6000,
}


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda text: text[:30])
def test_mathml_has_its_meaning_in_python_and_compiled(formula):
    network = loads(sbml([species("X", 4), species("Y")], [reaction("r", "X > X + Y", formula)]))
    assert rates(network) == pytest.approx([FORMULAS[formula]], rel=1e-12)
    compiled = fk.Formula.of(network.process.rates, (2,))
    assert compiled.evaluate([4.0, 0.0]) == pytest.approx([FORMULAS[formula]], rel=1e-12)


def test_stoichiometry_may_be_a_constant_formula_or_have_a_conversion_factor():
    text = immigration(level=2).replace(
        'stoichiometry="1">', ">" + tag("stoichiometryMath", math("k + 2")), 1
    )
    assert loads(text).process.jumps.tolist() == [[3], [-1]]
    text = immigration(parameters=[parameter("f", 2)], model={"conversionFactor": "f"})
    assert loads(text).process.jumps.tolist() == [[2], [-2]]
    with pytest.raises(fk.ProblemError, match="stoichiometry of X in the reaction birth varies"):
        loads(
            immigration(level=2).replace(
                'stoichiometry="1">', ">" + tag("stoichiometryMath", math("X")), 1
            )
        )


@pytest.mark.parametrize(
    ("scheme", "law", "expected"),
    [
        ("A > B", "2 * A - 3 * B", [10, 21]),
        ("A > B", "cell * (-3 * B + 2 * A)", [10, 21]),
        ("2 A > B", "A * (A - 1) / 2 - B", [10, 7]),
        ("A > B", "6 * (A - B / 2) / (A + B)", [2.5, 1.75]),
        ("> B", "4 - B", [4, 7]),
        ("A > B", "2 * A", [10]),
        ("2 A > B", "A * (A - 1) / 2", [10]),
        ("3 A >", "A * (A - 1) * (A - 2)", [60]),
        ("A > B", "A * exp(-B / 7) * (2 - sin(time))", [10 / m.e]),
    ],
)
def test_a_reversible_reaction_is_split_if_its_law_is_a_difference(scheme, law, expected):
    given = [reaction("r", scheme, law, reversible=True), reaction("s", "A + B > A + B", "0")]
    network = loads(sbml([species("A", 5), species("B", 7)], given))
    assert rates(network)[:-1] == pytest.approx(expected)
    if len(expected) == 2:
        assert network.reactions[:2] == ("r", "r in reverse")
        assert np.array_equal(network.process.jumps[0], -network.process.jumps[1])


@pytest.mark.parametrize(
    ("scheme", "law"),
    [
        ("A > B", "A * (1 - B / A / 2)"),
        ("A > B", "A * (A - 3)"),
        ("> B", "1 - B / (2 + B)"),
        ("A > B", "ln(A / B)"),
    ],
)
def test_a_net_rate_that_is_not_plain_is_refused(scheme, law):
    given = [reaction("net", scheme, law, reversible=True)]
    with pytest.raises(fk.ProblemError, match=r"net is reversible.*write it as two"):
        loads(sbml([species("A", 5), species("B", 7)], given))


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
RANDOM = tag("annotation", tag("distribution", xmlns="http://sbml.org/annotations/distribution"))
LAUGHS = '<!DOCTYPE sbml [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]>\n<sbml'
REFUSED = {
    "rate rule for k": immigration(Rules=[rule("k", "1", "rateRule")]),
    "algebraic rule": immigration(Rules=[tag("algebraicRule", math("k - 1"))]),
    r"birth uses delay\(\)": immigration("delay(X, 1)"),
    r"birth uses rateOf\(\)": immigration("rateOf(X)"),
    "quick is marked fast": sbml(
        [species("X")], [reaction("quick", "> X", "1", fast=True)], level=2
    ),
    "X starts with the amount 2.5": immigration(start=2.5),
    "X starts with the amount -1": immigration(start=-1),
    "X starts with the amount 1e-18": immigration(start=1e-18),
    "X has no value": immigration(start=None),
    "cell has no value": immigration("cell", size=None),
    "half changes X by 0.5": sbml([species("X")], [reaction("half", "> 0.5 X", "1")]),
    "bare has no formula": sbml([species("X")], [reaction("bare", "> X", None)]),
    "has 'Y', which is no species": sbml([species("X")], [reaction("r", "> Y", "1")]),
    "uses 'q', which the model does not define": immigration("q"),
    "calls 'f' with 1": immigration("f(X)"),
    "k is defined in terms of itself": immigration(Rules=[rule("k", "k + 1")]),
    "k has two rules": immigration(Rules=[rule("k", "1"), rule("k", "2")]),
    "X is set by a rule, and by a reaction": immigration(Rules=[rule("X", "1")]),
    "Two things have the id 'X'": immigration(parameters=[parameter("X", 1)]),
    "no reaction that changes": sbml([species("X")], []),
    "random draw": immigration(FunctionDefinitions=[function("f", "lambda(x, x)", RANDOM)]),
    "package .*comp": immigration(root=COMP).replace("</model>", "<comp:listOfSubmodels/></model>"),
    "DOCTYPE": immigration().replace("<sbml", LAUGHS),
    "not well-formed": immigration()[:400],
    "not SBML": "<html/>",
    "Level 1": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
    "not valid SBML, at line 3": immigration().replace('initialAmount="0"', 'initialAmount="many"'),
    "elements are nested more than 120": immigration("exp(" * 130 + "X" + ")" * 130),
    "formula is nested more than 120": immigration(
        "f(X)", FunctionDefinitions=[function("f", "lambda(x, f(x))")]
    ),
    "over 2,000 terms": immigration("X").replace(
        "<ci> X </ci>", tag("apply", "<plus/>" + "<ci>X</ci>" * 2500), 1
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_change_the_law_is_refused_by_name(message):
    with pytest.raises(fk.ProblemError, match=message):
        loads(REFUSED[message])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (immigration("3 - X / 2.5", "0"), r"reaction birth is negative.*\(X=8\)"),
        (immigration("0", "1", start=2), r"death would take the count of X below 0.*\(X=0\)"),
        (
            sbml([species("X", 5)], [reaction("pair", "2 X >", "X^2")]),
            r"pair would.*below 2.*\(X=1\)",
        ),
        (immigration("X / X", start=1, death="X"), "birth is negative or undefined"),
    ],
    ids=["negative", "none left", "one left", "undefined"],
)
def test_a_fault_on_the_way_names_its_reaction(text, message):
    with pytest.raises(fk.ProblemError, match=message):
        loads(text).simulate([50], paths=20, rng=1)


@pytest.mark.parametrize("order", [1, -1])
def test_functions_that_double_at_each_call_meet_a_limit(order, monkeypatch):
    monkeypatch.setattr("fkrare_expressions.expressions.MOST_OPERATIONS", 1000)
    functions = [function(f"f{k + 1}", f"lambda(x, f{k}(x + 1) * f{k}(2 * x))") for k in range(30)][
        ::order
    ]
    with pytest.raises(fk.ProblemError, match="over 1,000 operations"):
        loads(
            immigration("f30(X)", FunctionDefinitions=[function("f0", "lambda(x, x)"), *functions])
        )


def test_faults_of_units_and_annotation_do_no_harm():
    units = tag("unitDefinition", listed("Units", [tag("unit", kind="furlong")]), id="3 bad")
    notes = tag("notes", "<p>no namespace</p>") + tag("annotation", "<loose/>") * 2
    text = immigration(
        UnitDefinitions=[units], root=COMP, model={"timeUnits": "never", "metaid": "1"}
    )
    text = text.replace("</species>", notes + "</species>").replace(
        "<species ", '<species sboTerm="x" '
    )
    assert rates(loads(text.replace(' constant="false"', "")), [20]) == [1, 2]


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: b"\n\n" + text.encode(),
    ],
)
def test_a_file_may_be_in_any_usual_encoding(encode, tmp_path):
    path = tmp_path / "Model 1.XML"
    path.write_bytes(encode(immigration().replace('id="X"', 'id="X" name="µ é"')))
    assert load(path).process.names == ("µ é",)


def test_an_external_entity_is_not_read(tmp_path):
    (tmp_path / "rate.txt").write_text("k")
    doctype = f'<!DOCTYPE sbml [<!ENTITY rate SYSTEM "{tmp_path / "rate.txt"}">]><sbml'
    with pytest.raises(fk.ProblemError, match="DOCTYPE"):
        loads(immigration().replace("<sbml", doctype).replace("> k <", ">&rate;<"))


def test_a_file_that_is_missing_or_too_large_is_refused(tmp_path, monkeypatch):
    with pytest.raises(fk.StorageError, match="No such file"):
        load(tmp_path / "none.xml")
    (tmp_path / "big.xml").write_text(immigration())
    monkeypatch.setattr("fkrare_sbml.documents.MOST_BYTES", 100)
    with pytest.raises(fk.ProblemError, match=r"big\.xml\. It is larger than"):
        load(tmp_path / "big.xml")


def test_without_libsbml_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(fk.OptionError, match="pip install python-libsbml"):
        loads(immigration())


@given(st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(data):
    text = immigration("piecewise(k, X < 3, 2)", Rules=[rule("k", "1 + time")])
    cut = data.draw(
        st.sampled_from(
            [
                x.span()
                for x in re.finditer(r'<[^<>]*/>|<(\w+)[^<>]*>[^<>]*</\1>| \w+="[^"]*"', text)
            ]
        )
    )
    try:
        outcome = repr(loads(text[: cut[0]] + text[cut[1] :]))
    except fk.ProblemError as error:
        outcome = str(error)
    assert outcome.startswith(("<network of 1 species", "Cannot use the model."))


def test_names_are_text_and_stand_in_for_ids_where_they_are_unique():
    names = {"a": "__import__('os') $x$", "b": "same", "c": "same", "d": "k"}
    given = [species(key.upper(), 1, name=name) for key, name in names.items()]
    network = loads(
        sbml(given, [reaction("r", "A + B > C + D", "k * A * B")], Parameters=[parameter("k", 1)])
    )
    assert network.process.names == (names["a"], "B", "C", "D")
    amounts = network.simulate([0], paths=1)
    assert amounts["A"] == amounts[names["a"]] == 1
    assert "E" not in amounts
    with pytest.raises(KeyError, match="nothing named 'E'"):
        amounts["E"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"K": 2}, "Did you mean k"),
        ({"k": "2"}, "finite number"),
        ({"birth": 1}, "follows a formula"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(fk.OptionError, match=message):
        loads(immigration(), values=values)


def test_antimony_is_read_from_text_and_from_a_file(tmp_path):
    text = "bind: A + B -> C; 2 * A * B - C  # both ways\nA = 3; B = 4; C = 5\nat time > 2: A = 9"
    (tmp_path / "m.ANT").write_text(text)
    for network in (loads(text), load(tmp_path / "m.ANT")):
        assert (rates(network), network.process.resets[0].at) == ([24, 5], (2,))
    for bad, message in {
        "A -> ; (": "not valid Antimony",
        'import "m.ANT"': "imports another",
    }.items():
        with pytest.raises(fk.ProblemError, match=message):
            loads(bad)


def many_reactions(count):
    one = reaction("rQQ", "XQQ >", "1")
    return sbml(
        [species(f"X{k}") for k in range(count)], [one.replace("QQ", str(k)) for k in range(count)]
    )


PAST_A_LIMIT = {
    "over 200 events": lambda: immigration(Events=[event("e", "X > 1", {"X": "0"})] * 201),
    "times its species are over": lambda: many_reactions(5001),
    "its species are over": lambda: "\n".join(f"r{k}: X{k} => ; 1" for k in range(5001)),
    "over 1,000,000 elements": lambda: immigration(Rules=["<a/>" * 1_000_000]),
    "over 200,000 operations": lambda: immigration(
        FunctionDefinitions=[
            function(f"f{k + 1}", f"lambda(x, f{k}(x + 1) * f{k}(2 * x))") for k in range(30)
        ]
    ),
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
def test_a_model_past_a_limit_is_refused_before_a_library_sees_it(message, monkeypatch):
    text = PAST_A_LIMIT[message]()
    monkeypatch.delattr("libsbml.readSBMLFromString")
    monkeypatch.delattr("antimony.loadAntimonyString")
    with pytest.raises(fk.ProblemError, match=message):
        loads(text)
