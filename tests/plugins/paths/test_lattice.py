import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fkrare as fk
from answers import assert_estimates, ruin, tandem
from stepping import ends


@pytest.mark.parametrize("jump", [0.1, 1 / 3, 0.7, 3e-9])
def test_ten_jumps_reach_ten_times_the_jump(jump):
    walk, top = fk.JumpProcess([jump, -jump], lambda x: (1.0, 2.0)), float(f"{10 * jump:.16g}")
    assert_estimates(
        ruin(1 / 3, 10), fk.Problem(walk, start=jump, reach=fk.Above(top), before=fk.Below(0))
    )


def test_a_score_on_the_lattice_reaches_its_level():
    jumps = 0.1 * np.array([(1, 0), (-1, 1), (0, -1)])
    network = fk.JumpProcess(jumps, lambda x: (1.0, 2.0 * (x[0] > 0), 2.0 * (x[1] > 0)))
    problem = fk.Problem(network, start=(0.1, 0), reach=fk.Above(0.8, sum), before=fk.Below(0, sum))
    assert_estimates(tandem(8, (2.0, 2.0)), problem)


@settings(max_examples=25)
@given(st.integers(1, 99), st.integers(-50, 50), st.integers(1, 300), st.sampled_from([10, 100, 7]))
def test_a_climb_takes_just_as_many_jumps_as_on_paper(jump, start, count, unit):
    climb, top = fk.JumpProcess([jump / unit], lambda x: [1.0]), (start + count * jump) / unit
    end = ends(
        kernel := fk.kernel(fk.Problem(climb, start=start / unit, reach=fk.Above(top), horizon=1e9))
    )
    assert (kernel.work, end.states[0]) == (count, top)


def test_a_random_start_is_not_moved_to_the_lattice():
    climb = fk.JumpProcess([0.1], lambda x: [1.0])
    problem = fk.Problem(
        climb, start=lambda rng: rng.uniform(0, 0.1), reach=fk.Above(1), horizon=1e9
    )
    assert ends(fk.kernel(problem), 10_000).states.mean() == pytest.approx(
        1.05, abs=4 * 0.029 / 100
    )
