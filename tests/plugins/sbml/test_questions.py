"""Conditions, and the answers to questions from Python and from the command."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from typer.testing import CliRunner

import fkrare as fk
from answers import assert_answers, assert_close, assert_estimates, assert_mean
from fkrare.cli.commands import app
from fkrare.twisting.lookahead import is_linearised
from fkrare_sbml import loads
from sbml_files import futile_cycle, immigration, parameter, reaction, sbml, species

PAIR = loads(
    sbml(
        [species("A", 1), species("B", 1, name="free ATP")],
        [reaction("turn", "A > B", "k * A")],
        Parameters=[parameter("k", 3)],
        size=4,
    )
)


def holds(condition, a, b, t=0.0):
    problem = PAIR.problem(reach=condition, horizon=9)
    reach, state = problem.reach, np.array([a, b], float)
    if isinstance(reach, fk.Region):
        return bool(reach.contains(problem.evaluate(reach.score, state, t)))
    return bool(problem.evaluate(reach, state, t))


@pytest.mark.parametrize(
    ("condition", "meaning"),
    [
        ("A > 2", lambda a, b, t: a > 2),
        ("2.5 > A", lambda a, b, t: a < 2.5),
        ("A < B", lambda a, b, t: a < b),
        ("A / 2 > 1", lambda a, b, t: a > 2),
        ("A - B - 1 >= -2^2 + 3", lambda a, b, t: a - b - 1 >= -1),
        ("A / 2 / 2 * B + 1 + A <= 2^-1 * 2**2^2", lambda a, b, t: a * b / 4 + 1 + a <= 8),
        ("1 < A ≤ 3 or not B = 2 and t>1", lambda a, b, t: 1 < a <= 3 or (b != 2 and t > 1)),
        ("!(A == 1 || B != 2) && time < 2", lambda a, b, t: a != 1 and b == 2 and t < 2),
        ("['free ATP'] > .5", lambda a, b, t: b > 2),
        ("min(A, B, 3) + abs(A - k) >= turn / 3", lambda a, b, t: min(a, b, 3) + abs(a - 3) >= a),
    ],
)
def test_a_condition_means_what_it_says(condition, meaning):
    for state in np.ndindex(5, 5, 3):
        assert holds(condition, *state) == meaning(*state)


def test_a_bound_on_counts_is_a_threshold():
    reach = PAIR.problem(reach="A + B > 4", horizon=1).reach
    assert (type(reach), reach.level) == (fk.Above, 5)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("a >= 4", "Did you mean A"),
        ("'free atp ' > 1", "Did you mean free ATP"),
        ("__import__('math').pi >= 3", "no function '__import__'"),
        ("A >= 1; B", "has ';' in place of"),
        ("A >=", "has its end in place of"),
        ("(A > 1", r"in place of '\)'"),
        ("A + B", "is a number"),
        ("A and B > 1", "mixes numbers and comparisons"),
        ("k > 2", "True whatever the network does"),
        ("[k] > 2", "no species"),
        ("(" * 500 + "A > 1" + ")" * 500, "nested more than"),
        (lambda x: True, "must be text"),
    ],
    ids=lambda each: str(each)[:20] if isinstance(each, str) else "function",
)
def test_a_bad_condition_is_refused(condition, message):
    with pytest.raises(fk.FkrareError, match=message):
        PAIR.problem(reach=condition, horizon=1)


WORDS = [*"ABkt1+-*/^()[],<'.é", "2.5", "1e999", ">=", "==", "and", "or", "not", "min", "abs"]


@given(st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join))
def test_any_text_is_a_condition_or_is_refused(text):
    try:
        found = PAIR.problem(reach=f"A > 0 and {text} > B", horizon=1)
    except fk.FkrareError as error:
        found = error
    assert isinstance(found, fk.Problem | fk.OptionError)


def test_dimerisation_follows_its_master_equation():
    law = "0.02 * A * (A - 1) / 2 - 0.3 * D"
    text = sbml([species("A", 30), species("D")], [reaction("r", "2 A > D", law, reversible=True)])
    dimers = np.arange(16)
    free = 30 - 2 * dimers
    moves = np.diag((0.01 * free * (free - 1))[:-1], 1) + np.diag(0.3 * dimers[1:], -1)
    chances = linalg.expm(2 * (moves - np.diag(moves.sum(axis=1))))[0]
    seen = loads(text).simulate([2], paths=40_000, rng=1)["D"]
    assert_mean(seen, mean := chances @ dimers)
    assert_mean((seen - mean) ** 2, chances @ (dimers - mean) ** 2)


@pytest.mark.study
def test_a_rare_count_at_the_horizon():
    problem = loads(immigration()).problem(reach="X >= 40", horizon=50, at_horizon=True)
    result = assert_estimates(stats.poisson.sf(39, 10 * (1 - math.exp(-5))), problem)
    assert result.execution == "lanes"


@pytest.mark.study
def test_a_pulse_in_a_kinetic_law():
    text = immigration("piecewise(1000, time >= 8.01 && time < 8.03, 0)", "0.5 * X")
    answer = stats.poisson.sf(29, 2000 * (math.exp(-0.985) - math.exp(-0.995)))
    assert_estimates(answer, loads(text).problem(reach="X > 29", horizon=10, at_horizon=True))


@pytest.mark.study
def test_the_long_run_questions():
    network, counts = loads(immigration()), np.arange(30)
    assert_answers(stats.poisson.sf(29, 10), network.steady_state(inside="X >= 30"))
    mean = np.sum(stats.poisson.cdf(counts, 10) / stats.poisson.pmf(counts, 10))
    assert_answers(mean, network.first_passage(reach="X >= 30"))


@pytest.mark.study
def test_a_large_network_with_long_paths():
    """Molecules arrive at each of many species, and pass down the chain. The last is Poisson."""
    size, names = 17, [f"X{k}" for k in range(17)]
    ways = zip(names, [*names[1:], ""], strict=True)
    reactions = [reaction(f"on{a}", f"{a} > {b}", a) for a, b in ways]
    reactions += [reaction(f"in{a}", f"> {a}", "100") for a in names]
    network = loads(sbml([species(each) for each in names], reactions))
    mean = 100 * stats.gamma.cdf(1, np.arange(1, size + 1)).sum()
    problem = network.problem(reach="X16 >= 140", horizon=1, at_horizon=True)
    result = assert_estimates(stats.poisson.sf(139, mean), problem, "learned")
    assert is_linearised(result.importance, problem)


def command(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "Model.XML").write_text(immigration())
    return tmp_path / "Model.XML"


@pytest.mark.study
def test_the_futile_cycle_from_the_command(file, tmp_path):
    file.write_text(futile_cycle())
    flags = "--rel-error", 0.01, "--seed", 1, "--trajectories", 2, "--output", tmp_path / "r.json"
    done = command("run", file, "--reach", "S5 <= 25", "--horizon", 100, *flags)
    assert "Model.XML --reach 'S5 <= 25' --horizon 100" in done.stdout
    assert "S1, S2, S3, S4, S5, S6" in done.stdout
    result = fk.load(tmp_path / "r.json")
    assert_close(result.probability, result.std_error, 1.73815e-7)
    legend = result.plot(panels=["trajectories"]).axes[0].get_legend()
    assert [each.get_text() for each in legend.get_texts()] == list(result.names)
    axes = result.importance.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("S2", "S5")


@pytest.mark.parametrize(
    ("flags", "answer"),
    [
        (
            ["--reach", "X>=9", "--horizon", 10, "--at-horizon", "--set", "k=0.5"],
            stats.poisson.sf(8, 5 * (1 - math.exp(-1))),
        ),
        (
            ["--reach", "X>=3", "--before", "X<=0", "--set", "X=1", "--set", "k=0.01"],
            1 / (1 + 10 + 200),
        ),
        (
            ["--reach", "X>=3", "--before", "X<=0", "--excursion", "--set", "k=0.01"],
            1 / (1 + 10 + 200),
        ),
        (["--steady-state", "X>=14"], stats.poisson.sf(13, 10)),
        (["--first-passage", "X>=2"], 2.1),
    ],
)
def test_each_flag_asks_its_question(file, flags, answer):
    saved = json.loads(
        command("run", file, *flags, "--rel-error", 0.01, "--seed", 1, "--json").stdout
    )
    saved = saved.get("result", saved)
    assert_close(saved["value"], saved["rel_error"] * saved["value"], answer)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Ask one question"),
        (["--reach", "X>1", "--steady-state", "X>1"], "Ask one question"),
        (["--first-passage", "X>1", "--horizon", 0], "go with --reach"),
        (["--reach", "X>1"], "--horizon inf"),
        (["--reach", "X>1", "--at-horizon"], "needs --horizon"),
        (["--reach", "X>1", "--horizon", 1, "--excursion"], "needs --before"),
        (["--reach", "x>1", "--horizon", 1], "Did you mean X"),
        (["--reach", "X>1", "--set", "k"], "a name and a number"),
        (["--reach", "X>1", "--set", "k=1", "--set", "k=2"], "gives k twice"),
        (["--reach", "X>1", "--set", "k=1, k=2"], "gives k twice"),
    ],
)
def test_flags_that_ask_no_question_are_refused(file, flags, message):
    done = command("run", file, *flags)
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_checkpoint_resumes_only_the_same_question(file, tmp_path):
    def run(*flags):
        kept = "--checkpoint", tmp_path / "c.json", "--seed", 1, "--algorithm", "monte-carlo"
        return command("run", file, "--horizon", 5, *kept, *flags)

    first = run("--reach", "X > 3 and X < 9")
    assert run("--reach", "X > 3 and X < 9").stdout.splitlines()[0] == first.stdout.splitlines()[0]
    assert run("--reach", "X > 3 or X < 9").exit_code == 1
    assert run("--reach", "X > 3 and X < 9", "--set", "k=2").exit_code == 1
