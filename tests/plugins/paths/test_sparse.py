"""The backend that makes many jumps in a step."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fkrare as fk
from answers import assert_estimates, assert_mean
from fkrare.stepping.jumps import leaping

SIZE = 8
UNITS = np.eye(SIZE)
JUMPS = np.vstack([UNITS[0], np.diff(UNITS, axis=0), -UNITS[-1]])
EMPTY = np.zeros(SIZE)


def chain(last=lambda x: x[-1], **more):
    """Molecules arrive, and pass down a line. From empty, each count is Poisson."""
    return fk.JumpProcess(JUMPS, lambda x: [10.0, *x[:-1], last(x)], **more)


def mean_at(place, time):
    return 10 * stats.gamma.cdf(time, place + 1)


@pytest.mark.study
def test_plain_paths_have_the_right_law():
    paths = fk.simulate(chain(), start=EMPTY, times=[2, 7], paths=40_000, rng=1, backend="sparse")
    assert_mean(paths[:, 0, 2], mean_at(2, 2))
    assert_mean(paths[:, 1, 7], mean_at(7, 7))
    assert_mean(np.square(paths[:, 1, 4] - mean_at(4, 7)), mean_at(4, 7))


@pytest.mark.study
def test_a_step_ends_at_each_change_of_what_the_target_reads():
    """Nothing leaves the last place, so its count is the number that have got there."""
    full = fk.Above(20, lambda x: x[-1])
    problem = fk.Problem(chain(lambda x: 0.0), start=EMPTY, reach=full, horizon=8)
    mean = 10 * (8 * stats.gamma.cdf(8, 7) - 7 * stats.gamma.cdf(8, 8))
    result = assert_estimates(stats.poisson.sf(19, mean), problem, "fixed-effort", "sparse")
    assert (result.hits.states[:, -1] == 20).all()
    kernel, rng = fk.kernel(problem, "sparse"), np.random.default_rng(1)
    moved = kernel.step(kernel.start(99, rng), 3, rng)
    assert (moved.states[moved.running, -1] == 3).all()


@pytest.mark.study
def test_the_learned_importance_works_on_it():
    problem = fk.Problem(
        chain(), start=EMPTY, reach=fk.Above(15, lambda x: x[5]), horizon=4, at_horizon=True
    )
    assert_estimates(stats.poisson.sf(14, mean_at(5, 4)), problem, "learned", "sparse")


@pytest.mark.study
def test_resets_are_made_on_time():
    resets = [
        fk.Reset(lambda x: x * (1 - UNITS[-1]), when=fk.Above(2, lambda x: x[-1])),
        fk.Reset(EMPTY, at=20),
    ]
    paths = fk.simulate(
        chain(resets=resets), start=EMPTY, times=[19, 21], paths=9000, rng=1, backend="sparse"
    )
    assert paths[:, 0, -1].max() == 1
    assert_mean(paths[:, 1, 1], mean_at(1, 1))


def overflowing(x):
    if x[3] == 9:
        raise OverflowError("too many")
    return x[-1]


@pytest.mark.parametrize(
    ("last", "message"),
    [(overflowing, "too many"), (lambda x: x[-1] - (x[3] == 9) * 99, "rate is negative")],
)
def test_a_fault_that_would_pass_within_a_step_is_seen(last, message):
    with pytest.raises(fk.ProblemError, match=message):
        fk.simulate(chain(last), start=EMPTY, times=[11], rng=1, backend="sparse")


def test_a_path_that_can_move_no_more_fails():
    process = fk.JumpProcess(JUMPS[1:], lambda x: x)
    problem = fk.Problem(
        process,
        start=2 * UNITS[0],
        reach=fk.Above(2, lambda x: x[-1]),
        before=fk.Below(-1, lambda x: x[-1]),
    )
    # The second molecule gets to the last place while the first is still there.
    meeting = 1 - 2 * stats.nbinom.cdf(SIZE - 2, SIZE, 0.5)
    assert_estimates(meeting, problem, "monte-carlo", "sparse")


def test_it_is_the_default_for_a_large_process_of_whole_jumps():
    def backend(count, length):
        process = fk.JumpProcess([length] * count, lambda x: np.ones(count))
        return type(fk.kernel(fk.Problem(process, start=0, reach=fk.Above(9), horizon=1)).backend)

    assert backend(200, 1) is type(fk.backend("sparse"))
    assert backend(20, 1) is backend(200, 0.1) is type(fk.backend("direct"))


NUMBERS = st.sampled_from([0.0, 1.0, -1.0, 0.5, 2.0, -2.5, math.inf, math.nan])


@pytest.mark.parametrize("name", leaping.OPERATIONS)
@given(st.tuples(NUMBERS, NUMBERS, NUMBERS))
def test_an_instruction_does_what_numpy_does(name, numbers):
    function, (x, y, z) = getattr(np, name), numbers
    if name.startswith("logical") or name == "where":
        x, y = float(x > 0), y if name == "where" else float(y > 0)
    with np.errstate(all="ignore"):
        expected = function(*(x, y, z)[: getattr(function, "nin", 3)])
    found = leaping._applied(leaping.OPERATIONS.index(name), x, y, z)
    np.testing.assert_allclose(found, float(expected), rtol=1e-15)
