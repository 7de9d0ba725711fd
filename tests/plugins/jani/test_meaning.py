"""What models and properties mean, against answers that are worked out apart."""

import math

import numpy as np
import pytest
import random_chains
from scipy import stats

import fkrare as fk
from answers import assert_answers, ruin
from chain_files import QUEUE, automaton, branch, edge, jani, loaded, named, op, solved, variable

pytestmark = pytest.mark.solves
KINDS = "until", "bounded", "instant", "steady", "time"


@pytest.mark.studies("2", "3", "5", "6", "8")
@pytest.mark.parametrize("number", [2, 3, 4, 5, 6, 7, 8])
def test_a_random_model_has_the_answers_of_its_matrix(tmp_path, number):
    drawn = random_chains.drawn(number)
    model = loaded(tmp_path, random_chains.text_of(drawn))
    answers, texts = random_chains.answers_of(drawn), random_chains.properties_of(drawn)
    for kind in KINDS:
        assert solved(model, texts[kind]) == pytest.approx(answers[kind], rel=1e-9), kind


def test_a_rare_overflow_is_solved_and_simulated(tmp_path):
    model = loaded(tmp_path, QUEUE, '"lost": P=? [ busy U "full" ]', N=40)
    assert solved(model, "lost") == pytest.approx(ruin(1 / 3, 40), rel=1e-9)
    assert_answers(ruin(1 / 3, 40), model.question("lost"), precision=0.01)


@pytest.mark.study
def test_a_goal_of_many_clauses_is_learned(tmp_path):
    """Each of twelve parts must have failed. A step cannot afford to forecast them one by one."""
    first = "module m0 a0 : [0..1]; [] a0=0 -> 0.2 : (a0'=1); [] a0=1 -> 1 : (a0'=0); endmodule"
    copies = [f"module m{k} = m0 [a0=a{k}] endmodule" for k in range(1, 12)]
    goal = " & ".join(f"a{k}=1" for k in range(12))
    question = loaded(tmp_path, "\n".join(["ctmc", first, *copies])).question(f"P=? [F=1 {goal}]")
    assert_answers(((1 - math.exp(-1.2)) / 6) ** 12, question, precision=0.015)


def test_enabled_commands_are_equally_likely_and_a_deadlock_stays(tmp_path):
    commands = "".join(f"[] x=0 -> (x'={min(k, 2)});" for k in range(1, 9))
    model = loaded(tmp_path, f"dtmc module m x : [0..2]; {commands} endmodule")
    assert solved(model, "P=? [ F x=1 ]") == pytest.approx(1 / 8)
    assert solved(model, 'P=? [ F=5 x=2 & "deadlock" ]') == pytest.approx(7 / 8)
    assert solved(model, 'P=? [ F<2 !"init" ]') == pytest.approx(1)


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_thirty_modules_that_move_together_are_not_multiplied_out(tmp_path, kind):
    first = "module m0 a0 : [0..2]; [go] a0=0 -> 0.4 : (a0'=1) + 0.6 : (a0'=2); endmodule"
    copies = [f"module m{k} = m0 [a0=a{k}] endmodule" for k in range(1, 30)]
    model = loaded(tmp_path, "\n".join([kind, first, *copies]))
    ones = "+".join(f"(a{k}=1 ? 1 : 0)" for k in range(30))
    answer = stats.binom(30, 0.4).sf(13) * (1 - math.exp(-1) if kind == "ctmc" else 1)
    assert_answers(
        answer, model.question(f"P=? [ F<=1 {ones} >= 14 ]"), "monte-carlo", "auto", 0.01
    )


def test_a_formula_is_written_out_before_its_module_is_renamed(tmp_path):
    text = """dtmc const double p = 0.25; const double q = 0.5; formula idle = x=0;
    module a x : [0..2]; [go] idle -> p : (x'=1) + 1-p : (x'=2); endmodule
    module b = a [x=y, p=q, go=other] endmodule"""
    assert solved(loaded(tmp_path, text), "P=? [ F x=1 & y=1 ]") == pytest.approx(1 / 8)


def test_a_variable_may_have_no_bounds(tmp_path):
    text = (
        "ctmc module m n : int init 0; [] true -> 3 : (n'=n+1); [] n>0 -> n : (n'=n-1); endmodule"
    )
    question = loaded(tmp_path, text).question("S=? [ n>=30 ]")
    assert fk.estimate(question, rel_error=1e-6).value == pytest.approx(
        stats.poisson(3).sf(29), rel=1e-5
    )


def test_locations_transients_functions_and_locals(tmp_path):
    half = {"op": "call", "function": "share", "args": [2]}
    toss = automaton(
        "coin",
        edge(True, branch(half, "heads", own=1, n=op("n", "+", 1)), branch(half, "tails")),
        locations=[
            {"name": "here"},
            {"name": "heads", "transient-values": [{"ref": "won", "value": op("own", "=", 1)}]},
            {"name": "tails"},
        ],
        variables=[
            variable("own", 1),
            {"name": "won", "type": "bool", "initial-value": False, "transient": True},
        ],
    )
    share = {"name": "share", "parameters": [{"name": "k"}], "body": op(1, "/", "k")}
    both = {"op": "Pmax", "exp": {"op": "F", "exp": op("n", "=", 2)}}
    won = {"op": "Pmin", "exp": op(op("n", "=", 0), "U", "coin#2.won")}
    properties = [named("both", both), named("second first", won)]
    model = loaded(
        tmp_path, jani([variable("n", 2)], toss, toss, functions=[share], properties=properties)
    )
    assert solved(model, "both") == pytest.approx(1 / 4)
    assert solved(model, "second first") == pytest.approx(3 / 8)


def test_a_later_index_reads_what_an_earlier_one_wrote(tmp_path):
    idle = op("x", "=", 0)
    sender = automaton("a", edge(idle, branch(0.3, x=1), branch(0.7, x=2), action="send"))
    receiver = automaton("b", edge(True, branch(index=1, y="x"), branch(0, y=0), action="get"))
    unheard = automaton("c", edge(True, branch(y=2), action="alone"))
    variables = [variable("x", 2), variable("y", 2)]
    model = jani(variables, sender, receiver, unheard, syncs=[["send", "get", None]])
    assert solved(loaded(tmp_path, model), "P=? [ F y=1 ]") == pytest.approx(0.3)


def test_properties_in_jani(tmp_path):
    step = edge(op("x", "<", 3), branch(0.25, x=op("x", "+", 1)), branch(0.75))
    goal = op("x", "=", 3)
    soon = {"op": "F", "exp": goal, "step-bounds": {"upper": 5, "upper-exclusive": True}}
    properties = [
        named("soon", op(0.5, ">", {"op": "Pmax", "exp": soon})),
        named("steps", {"op": "Emin", "exp": 1, "accumulate": ["steps"], "reach": goal}),
        named("cost", {"op": "Emin", "exp": "x", "accumulate": ["steps"], "reach": goal}),
    ]
    model = loaded(tmp_path, jani([variable("x", 3)], automaton("a", step), properties=properties))
    result = fk.estimate(model.question("soon"))
    assert (result.value, result.verdict) == (pytest.approx(stats.binom(4, 0.25).sf(2)), True)
    assert solved(model, "steps") == pytest.approx(12)
    assert "rewards" in model.properties["cost"]


def test_a_model_is_as_cheap_as_the_same_one_in_python(tmp_path):
    question = loaded(tmp_path, QUEUE, N=50).question("P=? [ F<=300 x>=N ]")
    queue = fk.JumpProcess([[1], [-1]], lambda x: [1.0 * (x[0] < 50), 2.0 * (x[0] > 0)])
    own = fk.Problem(queue, start=[1], reach=fk.Above(50, lambda x: x[0]), horizon=300)
    kernels = fk.kernel(question), fk.kernel(own)
    rng = np.random.default_rng(1)
    for each in kernels:
        each.step(each.start(99, rng), 20, rng)
    assert kernels[0].execution == "lanes"
    assert kernels[0].effort < 1.2 * kernels[1].effort
