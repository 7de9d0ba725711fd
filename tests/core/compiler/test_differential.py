"""Random functions must give in every tier what they give in Python.

Run this file with a first seed and a number of seeds for a longer campaign.
"""

import collections
import random
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fkrare as fk
from fkrare.compiler.guard import Guard
from fkrare.compiler.witness import Mismatch
from fkrare.kernels.forks import compile_for_run
from fkrare.kernels.kernel import engine_of
from fkrare.problems.problem import mismatches_of
from programs import STARTS, Writer, function_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::SyntaxWarning", "ignore::DeprecationWarning", "ignore::RuntimeWarning"
)


def problem_of(step, kind):
    return fk.Problem(fk.Chain(step), start=STARTS[kind], reach=lambda x: False, horizon=9)


def in_python(step, kind, state, time):
    """The next state, or None for an error. Counts are passed as the manual says."""
    if kind == "counts":
        own = problem_of(step, kind).bound(step)
        step = lambda x, rng, t: own.run(x, t, None)  # noqa: E731
    try:
        value = step(
            int(state) if kind == "integer" else np.copy(state) if np.ndim(state) else state,
            None,
            time,
        )
        inexact = isinstance(value, int | np.integer) and int(float(value)) != int(value)
        value = np.array(value, dtype=float)
    except Exception:
        return None
    return value if np.isfinite(value).all() and not inexact else None


def by_kernel(kernel, state, time, count=1):
    """The same, or "unsure" where the lanes leave the step to Python."""
    rng = np.random.default_rng(0)
    particles = kernel.start(count, rng)
    particles.states[:], particles.times[:] = state, time
    try:
        return kernel.step(particles, 1, rng).states[0]
    except fk.ProblemError:
        return None
    except Mismatch as mismatch:
        if "left the range" not in mismatch.args[1]:
            raise
        return "unsure"


def compare(random, *, draws=False, jitted=False, uncompiled=False):
    """Gives what came of each state that was tried."""
    writer = Writer(random, random.choice(sorted(STARTS)), draws=draws, jitted=jitted)
    source, outcomes = writer.source(), []
    print(source)
    step = function_of(source)
    problem = problem_of(step, writer.kind)
    if uncompiled:
        mismatches_of(problem)["step"] = "this is a test"
    try:
        kernel = compile_for_run(problem, fk.backend("direct"))
    except fk.ProblemError:
        assert draws or in_python(step, writer.kind, problem.example_state(), 0) is None
        return ["refused"]
    for _ in range(6):
        state, time = writer.state(), random.randint(0, 3)
        if draws:  # the guard has Python make the same draws, and is given all the time it wants
            engine_of(kernel).meter.allowance.credit = 1e12
            found = by_kernel(kernel, state, time, 5)
        else:
            with mock.patch.object(Guard, "review"):
                found = by_kernel(kernel, state, time)
        outcomes.append(
            "error" if found is None else found if isinstance(found, str) else kernel.execution
        )
        if not draws and outcomes[-1] != "unsure":
            expected = in_python(step, writer.kind, state, time)
            assert (found is None) == (expected is None), (state, time, found, expected)
            if found is not None:
                np.testing.assert_allclose(
                    found,
                    expected,
                    1e-10,
                    1e-12 * np.abs(expected).max() + 1e-13,
                    err_msg=f"{state}, {time}",
                )
    return outcomes


MODES = {
    "lanes": {},
    "draws": {"draws": True},
    "compiled": {"jitted": True},
    "uncompiled": {"uncompiled": True},
}


@pytest.mark.parametrize("mode", MODES)
def test_random_functions_mean_what_they_mean_in_python(mode):
    seen = collections.Counter()

    @settings(max_examples=20 if mode == "compiled" else 50)
    @given(st.randoms(use_true_random=False))
    def check(random):
        seen.update(compare(random, **MODES[mode]))

    check()
    assert seen["lanes" if mode == "draws" else mode] >= 12  # so the test is of that tier


if __name__ == "__main__":
    import contextlib
    import io
    import traceback

    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:])
    totals = collections.Counter()
    for seed in range(first, first + count):
        mode = ["lanes", "draws", "lanes", "compiled", "lanes", "draws", "uncompiled"][seed % 7]
        with contextlib.redirect_stdout(printed := io.StringIO()):
            try:
                totals.update(compare(random.Random(seed), **MODES[mode]))
            except Exception:
                totals["FAILED"] += 1
                print(
                    f"seed {seed}\n{printed.getvalue()}{traceback.format_exc(-2)}", file=sys.stderr
                )
    print(dict(totals))
