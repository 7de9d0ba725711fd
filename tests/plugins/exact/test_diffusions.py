import math

import numpy as np
import pytest
from scipy import special

import fkrare as fk
from answers import REFERENCES, ROUGH, assert_estimates, assert_mean, reference, scale_ratio
from fkrare_exact import GradientDiffusion


def between(drift, noise, low, start, high):
    """A problem, and its answer from the scale function."""
    process = fk.Diffusion(drift, noise)
    problem = fk.Problem(process, start=start, reach=fk.Above(high), before=fk.Below(low))
    return scale_ratio(drift, noise, low, start, high), problem


@pytest.mark.studies(
    "brownian-1d",
    "brownian-2d",
    "double-well:noise=0.15",
    "double-well:noise=0.25",
    "drifted-brownian:beta=24",
    "ou-exit",
    "ou-hitting",
)
@pytest.mark.parametrize(
    "model", [row["model"] for row in REFERENCES if row.get("backend") == "exact"]
)
def test_reference_values(model):
    assert_estimates(reference(model, "exact"), fk.model(model), "restart", "exact")


@pytest.mark.studies("cir-None", "geometric-None", "kinked-5.0", "kinked-None", "ou-None")
@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize("block", [None, 5.0])
@pytest.mark.parametrize(
    "case",
    [
        (lambda x: -x, lambda x: 1 + 0 * x, 0, 0.5, 1.5),
        (lambda x: -0.1 * x, lambda x: 0.6 * x, 0.1, 1, 3),
        (lambda x: 1 - x, lambda x: np.sqrt(x), 0.2, 1, 2.5),
        (lambda x: -abs(x - 0.3), lambda x: 1 + 0.5 * np.sin(3 * x), -1, 0, 1),
        (lambda x: special.j0(4 * x), lambda x: 0.7 + 0 * x, -1, 0.3, 1),
    ],
    ids=["ou", "geometric", "cir", "kinked", "scipy"],
)
def test_a_diffusion_between_two_barriers(case, block):
    backend = fk.backend("exact", block=block)
    result = assert_estimates(*between(*case), "monte-carlo", backend, precision=0.004)
    assert not result.discretised


@pytest.mark.studies(
    "40.0-exact-mls", "40.0-exact-mls:ratio=3", "None-exact-mls", "None-exact-mls:ratio=3"
)
@pytest.mark.parametrize(
    "algorithm", ["splitting", "fixed-effort", "exact-mls", "exact-mls:ratio=3"]
)
@pytest.mark.parametrize("block", [None, 40.0])
def test_a_block_may_cross_several_levels_and_then_fail(algorithm, block):
    levels = fk.algorithm(algorithm, levels=[2, 3, 5, 8])
    problem = fk.model("brownian-1d", top=12)
    assert_estimates(1 / 12, problem, levels, fk.backend("exact", block=block))


@pytest.mark.study
@pytest.mark.parametrize(("top", "block"), [(3**18, None), (81, 500.0)])
def test_exact_mls_gives_a_third_at_each_level(top, block):
    levels = [3.0**power for power in range(1, round(math.log(top, 3)))]
    algorithm, backend = (
        fk.algorithm("exact-mls", levels=levels, particles=1000),
        fk.backend("exact", block=block),
    )
    result = fk.estimate(fk.model("brownian-1d", top=top), algorithm, backend, replicates=30, rng=1)
    logs = np.diff([row.log_probability for row in result.levels], prepend=0)
    # Copies share what is left of their block, which at most triples a level's variance.
    assert np.abs(logs - math.log(1 / 3)).max() < 4 * math.sqrt(3 * 2 / 30_000)


@pytest.mark.study
def test_exact_mls_on_a_diffusion_gives_each_level_its_probability():
    case = lambda x: -0.1 * x, lambda x: 0.6 * x, 0.1, 1
    algorithm = fk.algorithm("exact-mls", levels=[1.5, 2.0], particles=100)
    answer, problem = between(*case, 3)
    result = assert_estimates(answer, problem, algorithm, "exact:block=3")
    for row in result.levels[:-1]:
        assert row.probability == pytest.approx(
            between(*case, row.level)[0], rel=4 * result.rel_error
        )


def bowl(**bounds):
    return GradientDiffusion(
        lambda x: (x[0] ** 2 + x[1] ** 2) / 2, 1.0, **{"curvature": 1, "floor": -1} | bounds
    )


def ring(process):
    norm = np.linalg.norm
    return fk.Problem(
        process, start=(1.0, 0.0), reach=fk.Above(1.5, norm), before=fk.Below(0.5, norm)
    )


@pytest.mark.study
def test_a_gradient_diffusion_in_a_ring():
    answer, _ = between(lambda r: 0.5 / r - r, lambda r: 1 + 0 * r, 0.5, 1, 1.5)
    assert_estimates(answer, ring(bowl()), "monte-carlo", "exact", precision=ROUGH)


@pytest.mark.study
@pytest.mark.parametrize("backend", ["exact", "exact:block=2", "euler-bridge:dt=0.002"])
def test_a_tilted_double_well_in_the_plane(backend):
    def along(x):
        return 0.6 * x[0] + 0.8 * x[1]

    def potential(x, depth):
        return depth * (along(x) ** 2 - 1) ** 2 + (0.8 * x[0] - 0.6 * x[1]) ** 2 / 2

    process = GradientDiffusion(potential, 0.7, curvature=-1, floor=-2.5)
    event = {"reach": fk.Above(1, along), "before": fk.Below(-1, along)}
    problem = fk.Problem(process, start=(-0.3, -0.4), parameters={"depth": 0.25}, **event)
    answer, _ = between(lambda x: x - x**3, lambda x: 0.7 + 0 * x, -1, -0.5, 1)
    assert_estimates(answer, problem, "monte-carlo", backend, precision=ROUGH)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (bowl(floor=0), "below `floor`"),
        (GradientDiffusion(lambda x: -(x[0] ** 2), 1, curvature=0, floor=0), "`curvature`"),
        (GradientDiffusion(lambda x: abs(x[0]), 1, curvature=0, floor=0), "not smooth"),
        (fk.Diffusion(lambda x: x**9, 1.0), "GradientDiffusion"),
    ],
)
def test_wrong_or_missing_bounds_are_errors(process, message):
    with pytest.raises(fk.FkrareError, match=message):
        fk.estimate(ring(process), "monte-carlo", "exact", replicates=1000, rng=1)


@pytest.mark.parametrize(
    ("drift", "noise", "before", "message"),
    [
        (lambda x: 1 - x, lambda x: np.sqrt(4 * x), None, "barrier on that side"),
        (lambda x, t: -x * t, 1, fk.Below(0), "must not take `t`"),
        (lambda x: 1 if x < 0.7 else -1, 1, fk.Below(0), "jumps"),
        (lambda x: -x, lambda x: x, fk.Below(0), "vanishes at 0"),
    ],
)
def test_what_is_missing_is_said_and_auto_falls_back(drift, noise, before, message):
    problem = fk.Problem(
        fk.Diffusion(drift, noise), start=0.5, reach=fk.Above(1), before=before, horizon=2
    )
    with pytest.raises(fk.OptionError, match=f"{message}.*euler"):
        fk.estimate(problem, backend="exact")
    result = fk.estimate(problem, "monte-carlo", replicates=1000, rng=1)
    assert result.discretised
    assert message in result.notes[0]
    assert message in str(result)


def test_auto_is_exact_where_it_can_be():
    result = fk.estimate(fk.model("ou-hitting:top=2"), "monte-carlo", replicates=2000, rng=1)
    assert result.backend.startswith("exact")
    assert not result.discretised


def bump(width, low):
    process = fk.Diffusion(lambda x: -0.05 - np.exp(-(((x - 0.5123) / width) ** 2)), 1.0)
    return fk.Problem(process, start=0, reach=fk.Above(1), before=fk.Below(low), horizon=1)


@pytest.mark.study
def test_a_far_barrier_does_not_hide_the_drift_near_the_start():
    near = fk.estimate(bump(0.3, -6), "monte-carlo", "exact", rel_error=0.004, rng=2)
    assert_estimates(near.probability, bump(0.3, -3000), "monte-carlo", "exact")


def test_a_feature_that_the_grid_misses_is_found_by_the_paths():
    with pytest.raises(fk.ProblemError, match="too narrow"):
        fk.estimate(bump(1e-5, -6), "monte-carlo", "exact", replicates=300_000, rng=1)


@pytest.mark.study
def test_the_law_of_a_block_is_exact(rng):
    """With the drift tanh, the end is normal with the drift 1 or -1. Thinning is what finds it."""
    far = {"reach": fk.Above(12), "before": fk.Below(-12), "horizon": 1}
    kernel = fk.kernel(fk.Problem(fk.Diffusion(np.tanh, 1.0), start=0.6, **far), "exact:block=1")
    moves = kernel.advance(kernel.start(1_000_000, rng), np.inf, rng).states - 0.6
    assert_mean(moves, math.tanh(0.6), precision=0.003)
    assert_mean(moves**2, 2.0, precision=0.002)
