"""Simulators that cannot be compiled."""

import threading
import traceback

import numpy as np
import pytest
from scipy import special

import fkrare as fk
from answers import ROUGH, assert_estimates, ruin
from walks import at, between, move, walk_of_dicts

pytestmark = pytest.mark.filterwarnings("ignore:.*runs uncompiled")


class Walker:
    def __init__(self):
        self.history = [3]

    def advance(self, rng):
        self.history.append(self.history[-1] + move(rng, 0.4))


WALKER = between(fk.Chain(Walker.advance), Walker(), 6, lambda w: w.history[-1])
RECORD = walk_of_dicts(0.4, 6, start=lambda rng: {"at": 1})


@pytest.mark.study
@pytest.mark.parametrize(
    "algorithm",
    [
        "fixed-effort:levels=[4,5],particles=20",
        "restart:levels=[4,5],ratio=2",
        "adaptive:particles=20,report=[]",
        "alive:levels=[4],survivors=5",
    ],
)
def test_an_object_that_the_step_changes_in_place(algorithm):
    result = assert_estimates(ruin(0.4, 6, start=3), WALKER, algorithm, precision=ROUGH)
    assert result.execution == "uncompiled"
    assert len(result.warnings) == 1
    assert WALKER.start.history == [3]
    for walker, time in zip(result.hits.states, result.hits.times, strict=True):
        assert (len(walker.history), walker.history.index(6)) == (time + 1, time)


def test_dicts_are_saved_and_followed(tmp_path):
    result = fk.estimate(
        RECORD, "restart:levels=[2,4],ratio=3", replicates=400, rng=1, trajectories=3
    )
    assert [state["at"] for state in result.trajectories[0].states] == list(
        result.trajectories[0].importance
    )
    result.save(tmp_path / "dicts.json")
    assert fk.load(tmp_path / "dicts.json") == result
    assert fk.load(tmp_path / "dicts.json").hits.mean(lambda x, t: x["at"]).value == pytest.approx(
        6
    )


def test_an_exception_arrives_with_the_users_traceback():
    def inner(x):
        return 1 / (3 - x["at"])

    def step(x, rng):
        return {"at": x["at"] + 1, "inverse": inner(x)}

    with pytest.raises(fk.ProblemError, match=r"ZeroDivisionError at the state {'at': 3") as caught:
        fk.estimate(between(fk.Chain(step), {"at": 1}, 6, at), "monte-carlo")
    names = [frame.name for frame in traceback.extract_tb(caught.value.__cause__.__traceback__)]
    assert names[-2:] == ["step", "inner"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [(np.random.default_rng(1), "kept in the state"), (threading.Lock(), "deepcopy")],
)
def test_a_state_that_cannot_be_split_is_refused(extra, message):
    def step(x, rng):
        x["at"] += move(x["extra"], 0.4)

    with pytest.raises(fk.ProblemError, match=message):
        fk.estimate(between(fk.Chain(step), {"at": 1, "extra": extra}, 6, at))


@pytest.mark.study
@pytest.mark.parametrize("compiled", [True, False])
def test_a_stochastic_heat_equation_on_200_points(compiled):
    """Diffusion keeps the mean, so after 4 steps the mean is normal with variance 4 / 200."""

    def step(u, rng):
        u += 0.2 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) + rng.standard_normal(200)
        return u if compiled else special.xlogy(u, np.e)

    problem = fk.Problem(
        fk.Chain(step),
        start=np.zeros(200),
        reach=fk.Above(0.05, np.mean),
        horizon=4,
        at_horizon=True,
    )
    result = assert_estimates(
        special.ndtr(-0.05 / 0.02**0.5), problem, "fixed-effort:levels=[0.0001]", precision=ROUGH
    )
    assert (result.execution != "uncompiled") == compiled
