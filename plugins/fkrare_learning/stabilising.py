"""A variance-stabilising transform of a score, so that its noise is even on the way to the target.

The forecasts take the noise to be additive. A price that must grow a thousandfold is far better
measured by its logarithm, and a square by its root. In general, if the noise is proportional to the
score to the power p, that of the score to the power 1 - p is constant: the Box-Cox transform.
"""

import math

import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Floats, Numeric, Readable

_MOST_STEPS = 400
"""A way to the level that takes more steps than this is given up."""
_UNEVEN = 2.0
"""The noise must change by this factor on the way, or the score is left as it is."""
_LEAST_POWER, _NEARLY_ONE = 0.3, 0.9
"""Bounds on p. Below the first the score is left alone, and near 1 its logarithm is taken."""


def stabilised(
    problem: fk.Problem, score: Readable, edges: tuple[float, float]
) -> tuple[Readable, tuple[float, float]]:
    """The transformed score and its edges, or the same ones if no transform is called for."""
    motion = getattr(problem.process, "free", problem.process)
    levels = [edge for edge in edges if math.isfinite(edge)]
    timed = 0 < (problem.horizon or 0) < math.inf
    if not (isinstance(motion, fk.Diffusion) and isinstance(score, fk.Formula) and timed):
        return score, edges
    if len(levels) > 1 or not levels[0] or len(way := _way(problem, motion, score, levels[0])) < 3:
        return score, edges
    lengths, scores, noises = way.T
    middle = min(np.searchsorted(lengths, lengths[-1] / 2), len(way) - 2)
    if np.ptp(np.log(noises)) < math.log(_UNEVEN) or not scores[middle] / scores[-1] > 0:
        return score, edges
    # The power is fitted to the second half of the way, which is nearer the target.
    power = math.log(noises[-1] / noises[middle]) / math.log(scores[-1] / scores[middle])
    if not _LEAST_POWER < power < 2 - _NEARLY_ONE:
        return score, edges
    sizes = abs(scores[[0, middle, -1]])
    # Below this size the transform is linear, so that it is smooth and increasing through 0.
    softening = 1e-3 * sizes[sizes > 1e-6 * sizes[1]].min()

    def warp(value: Numeric) -> Floats:
        size = np.hypot(value, softening)
        warped: Floats = (
            np.arcsinh(value / softening) if power > _NEARLY_ONE else value / size**power
        )
        return warped

    def even(state: Array, t: Numeric) -> Floats:
        return warp(np.sum(score.evaluate(np.ravel(state), t)))

    low, high = (float(warp(edge)) if math.isfinite(edge) else edge for edge in edges)
    return fk.Formula.of(even, problem.state_shape), (low, high)


def _way(problem: fk.Problem, motion: fk.Diffusion, score: fk.Formula, level: float) -> Floats:
    """Follow the direction in which noise moves the score fastest, from the start to the level.

    Each row has the length so far, the score, and the score's noise. There are no rows if the way
    does not get there.
    """
    assert problem.horizon is not None
    shape, unit, jacobian = problem.state_shape, math.sqrt(problem.horizon), score.jacobian()
    state, length, rows = np.ravel(problem.example_state()), 0.0, []
    for _ in range(_MOST_STEPS):
        try:
            noise = problem.evaluate(motion.noise, state.reshape(shape) if shape else state[0])
        except fk.ProblemError:
            break
        if noise.ndim < 2 or len(shape) > 1:
            noise = np.diag(np.broadcast_to(noise.ravel(), len(state)))
        with np.errstate(all="ignore"):
            value = float(np.sum(score.evaluate(state)))
            pull = np.array(jacobian.evaluate(state)[:-1], dtype=float) @ noise
        if not (spread := float(np.linalg.norm(pull))) > 0:
            if length:
                break
            state, length = state + noise.sum(axis=1) * unit / 100, unit / 100  # off a flat start
            continue
        rows.append((length, value, spread))
        if abs(gap := level - value) <= 0.01 * abs(level):
            return np.array(rows)
        # A step stops at the level, and changes the score by about a quarter at most.
        step = min(abs(gap) / spread, abs(value) / spread / 4 + unit / 100, unit)
        state, length = state + noise @ pull * math.copysign(step, gap) / spread, length + step
    return np.zeros((0, 3))
