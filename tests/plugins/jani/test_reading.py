"""Syntax, refusals, and the command."""

import contextlib
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fkrare as fk
import fkrare_jani
from answers import ruin
from chain_files import QUEUE, automaton, branch, edge, jani, loaded, named, op, solved, variable
from fkrare.cli.commands import app

FULL = 'P=? [ busy U "full" ]'
OPERATORS = {"+": (1, float.__add__), "-": (1, float.__sub__), "*": (2, float.__mul__)}


def joined(parts):
    """With no more brackets than precedence and grouping to the left need."""
    (left, a, first), name, (right, b, second), gap = parts
    rank, function = OPERATORS[name]
    left, right = (
        (f"({left})" if first < rank else left),
        (f"({right})" if second <= rank else right),
    )
    return gap.join([left, name, right]), function(a, b), rank


def extended(terms):
    gaps = st.sampled_from(["", " ", "\n", "\t", " // a note\r\n"])
    return st.one_of(
        st.tuples(terms, st.sampled_from(list(OPERATORS)), terms, gaps).map(joined),
        st.builds(lambda a: (f"-({a[0]})", -a[1], 3), terms),
        st.builds(lambda a, b: (f"max({a[0]},{b[0]})", max(a[1], b[1]), 3), terms, terms),
        st.builds(lambda a: (f"floor(({a[0]})/2)", 1.0 * math.floor(a[1] / 2), 3), terms),
        st.builds(
            lambda a, b: (f"({a[0]}<{b[0]} | !true & false ? 1 : 2)", 2.0 - (a[1] < b[1]), 3),
            terms,
            terms,
        ),
    )


TERMS = st.recursive(st.integers(0, 9).map(lambda k: (str(k), 1.0 * k, 3)), extended, max_leaves=12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


@given(TERMS)
def test_an_expression_has_the_value_that_python_gives_it(folder, term):
    text = f"ctmc module m x : int init {term[0]}; [] true -> (x'=x+1); endmodule"
    assert loaded(folder, text).question("P=? [ F<=1 x=0 ]").start[0] == term[1]


@given(st.integers(0, len(QUEUE)), st.integers(0, 9), st.text("[]()'=&|;:.+-\"x01 \né", max_size=4))
def test_a_damaged_file_is_read_or_is_refused_with_its_name(folder, place, cut, put):
    with contextlib.suppress(fk.OptionError):
        try:
            model = loaded(folder, QUEUE[:place] + put + QUEUE[place + cut :], N=3)
            found = model.question(FULL)
        except fk.ProblemError as error:
            found = str(error)
        assert isinstance(found, fk.Problem) or "model.prism" in found or "the property" in found


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ctmc", "mdp", "line 1: .* has nondeterminism"),
        ("ctmc", "", "With no type"),
        ("init 1;", "init 1; c : clock;", "line 7: The model has clocks"),
        ("x+1);", "x+1)", "line 9, column 3: A syntax error.*semicolon"),
        ("(x'=x+1)", "(x=x+1)", "line 8.*An update needs a prime"),
        ("arrival = 1", "arrival", "line 3: The constant arrival has no value.*--set arrival="),
        ("init 1;", "init 9;", "line 7: x starts outside its range"),
        ("-> arrival", "-> arival", "line 8: The name arival is unknown. Did you mean arrival"),
        ("[] busy", "[] x", "line 9: A number stands where a truth value must"),
        ("x > 0", "!busy", "line 4: busy is defined in terms of itself"),
        ("x > 0", "x" + "+1)" * 200 + " > 0", "syntax error"),
        ("x > 0", "floor(x+" * 2000 + "x" + ")" * 2000 + " > 0", "line 4: .*deep"),
        ("(x'=x-1)", "(x'=x-1) & (x'=0)", "line 9: x is given two values"),
        ("// a comment", "/" * 4_000_001, "larger than 4 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_model_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(fk.ProblemError, match=f"model.prism.*{message}"):
        loaded(tmp_path, QUEUE.replace(old, new), N=3).question(FULL)


def test_several_initial_states_are_refused_and_one_is_not(tmp_path):
    text = QUEUE.replace(" init 1", "") + "init x {} 2 endinit"
    assert loaded(tmp_path, text.format("="), N=3).question(FULL).start[0] == 2
    with pytest.raises(fk.ProblemError, match="line 11: The model has several initial states"):
        loaded(tmp_path, text.format("<"), N=3).question(FULL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(x'=x+1)", "(x'=x+3)", "line 8: x would leave its range, 0 to 3"),
        ("-> 2", "-> x-2", "line 9: The rate is negative"),
        ("ctmc", "dtmc", "line 9: The probabilities are negative, or do not add up to 1"),
    ],
)
def test_a_fault_that_a_path_meets_names_its_command(tmp_path, old, new, message):
    with pytest.raises(fk.FkrareError, match=message):
        solved(loaded(tmp_path, QUEUE.replace(old, new), N=3), FULL)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"type": "mdp"}, "at type: .* has nondeterminism"),
        ({"type": "pta"}, "at type: .* has clocks"),
        ({"variables": [variable("x", 1) | {"initial-value": None}]}, r"variables\[0\].*several"),
        ({"automata": [automaton("a", edge("__import__", branch()))]}, r"edges\[0\]: .* unknown"),
        ({"automata": [automaton("a", {"location": "here"})]}, '"destinations" is missing'),
        ({"automata": 3}, "at automata: This must be a list"),
    ],
)
def test_bad_jani_is_refused_with_its_place(tmp_path, change, message):
    model = jani([variable("x", 1)], automaton("a", edge(True, branch(x=1))))
    with pytest.raises(fk.ProblemError, match=f"model.jani.*{message}"):
        loaded(tmp_path, model | change).question("P=? [ F x=1 ]")


def test_a_nested_property_in_jani_is_refused(tmp_path):
    inner = op({"op": "Pmax", "exp": {"op": "F", "exp": True}}, ">", 0)
    nested = named("p", {"op": "Pmax", "exp": {"op": "F", "exp": inner}})
    model = jani([variable("x", 1)], automaton("a", edge(True, branch())), properties=[nested])
    with pytest.raises(fk.ProblemError, match=r"properties\[0\].*nested properties"):
        loaded(tmp_path, model).question("p")


def test_properties_that_are_not_answered_do_not_stop_the_others(tmp_path):
    text = f"""const int K;
    "cost": R{{"r"}}=? [ F x=1 ];
    "nested": P=? [ F P>0.5 [ F x=1 ] ]
    "always": P=? [ G x>0 ]
    "late": P=? [ F[1,2] x=2 ]
    "open": P=? [ F x=K ]
    {FULL} // this one has no name"""
    model = loaded(tmp_path, QUEUE, text, N=9)
    reasons = {"cost": "rewards", "nested": "nested", "always": "globally", "late": "lower bound"}
    for line, (name, reason) in enumerate(reasons.items(), 2):
        with pytest.raises(fk.ProblemError, match=f"model.props, line {line}: .*{reason}"):
            model.question(name)
    assert solved(model, "6") == pytest.approx(ruin(1 / 3, 9))
    with pytest.raises(fk.OptionError, match="Did you mean always"):
        model.question("allways")


def test_files_as_windows_saves_them(tmp_path):
    (tmp_path / "q.SM").write_text(QUEUE, encoding="utf-8-sig", newline="\r\n")
    model = jani([variable("x", 1)], automaton("a", edge(True, branch(x=1))))
    (tmp_path / "q.JANI").write_text(json.dumps(model), encoding="utf-8-sig")
    queue = fkrare_jani.load(tmp_path / "q.SM", values={"N": 4})
    assert solved(queue, FULL) == pytest.approx(ruin(1 / 3, 4))
    assert solved(fkrare_jani.load(tmp_path / "q.JANI"), "T=? [ F x=1 ]") == pytest.approx(1)


@pytest.mark.parametrize(
    ("values", "message"), [({"n": 3}, "no constant n"), ({"N": 2.5}, "whole")]
)
def test_values_must_fit_the_constants(tmp_path, values, message):
    with pytest.raises(fk.OptionError, match=message):
        loaded(tmp_path, QUEUE, **values)


@pytest.mark.solves
def test_the_command_lists_answers_and_scans(tmp_path):
    loaded(tmp_path, QUEUE, '"safe": P<1e-3 [ busy U "full" ]\n"cost": R=? [ S ]')
    files = ["run", str(tmp_path / "model.prism"), "--properties", str(tmp_path / "model.props")]
    listing = CliRunner().invoke(app, files).output
    assert "\n  safe: a probability\n  cost: not answered" in listing
    answer = CliRunner().invoke(app, [*files, "--property", "safe", "--set", "N=12"]).output
    assert "< 0.001 holds" in answer
    scan = (
        CliRunner().invoke(app, [*files, "--property=safe", "--set", "N=[4,12]", "--json"]).stdout
    )
    logs = [each["estimate"]["log_probability"] for each in json.loads(scan)["points"]]
    assert logs == pytest.approx([math.log(ruin(1 / 3, top)) for top in (4, 12)])
