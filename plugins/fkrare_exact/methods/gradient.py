"""A diffusion with constant noise whose drift is a gradient, in any dimension.

In the frame's variables its noise is standard, its drift is the gradient of some A, and the rate
against which bridges are thinned is (|grad A|^2 + laplacian A) / 2.
"""

import functools
import math
from typing import cast

import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Numeric
from fkrare_exact.gradient_diffusion import gradient_diffusion_of
from fkrare_exact.methods import blocks, extremes
from fkrare_exact.methods.charts import Chart
from fkrare_exact.regions.conditions import JUMPING, Inapplicable, operations_in
from fkrare_exact.regions.frame import Frame

_MAX_DIMENSIONS = 16
_NOT_SMOOTH = {*JUMPING, "absolute", "maximum", "minimum"}
_PROBES = 512
"""Random points at which the drift is tested for being a gradient, before any path is drawn."""
_NO_GRADIENT = "the drift is not a gradient, in units of the noise"


class Gradient(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        motion = blocks.motion_of(problem)
        size = problem.state_size
        if size > _MAX_DIMENSIONS:
            raise Inapplicable(
                f"a gradient diffusion may have {_MAX_DIMENSIONS} dimensions at most"
            )
        if callable(motion.noise):
            raise Inapplicable("in several dimensions the noise must be a constant")
        noise = blocks.noise_matrix(problem)
        if (frame := Frame.of(noise @ noise.T)).noisy < size:
            raise Inapplicable("a drift that varies needs noise in every direction")
        self._given = gradient_diffusion_of(problem)
        if settings.thrifty and not self._given:
            raise Inapplicable("it is slow in several dimensions, if the drift varies")
        self._geometry = blocks.geometry_of(problem, frame, settings.levels, keep_all=True)
        self._size, self._settings, self.chart = size, settings, Chart(self._geometry.frame)
        self._drift = _unit_drift(problem, self._geometry.frame)
        self._jacobian = self._drift.jacobian()
        self._rate = fk.Formula.of(self._rate_at, (size,))
        given = self._given
        bend, floor = (-given.curvature, given.floor) if given else self._global_bounds(problem)
        # These are the columns that `gradient_blocks` names.
        self._bounds = [max(bend, 0.0), floor, settings.block is not None, size]
        self.ceiling = extremes.ceiling_around(problem, self._geometry)

    def _jacobian_at(self, variables: Array | list[Array]) -> list[list[Array]]:
        """The drift's derivatives, in the shape (d, d), without those in the time."""
        flat = self._jacobian.evaluate(variables)
        size = self._size
        return [flat[row * (size + 1) :][:size] for row in range(size)]

    def _rate_at(self, variables: Array | list[Array]) -> Numeric:
        drifts, jacobian = self._drift.evaluate(variables), self._jacobian.evaluate(variables)
        # The flat Jacobian has d + 1 columns, so every (d + 2)th entry is on its diagonal.
        return (sum([each * each for each in drifts]) + sum(jacobian[:: self._size + 2])) / 2

    def _is_symmetric(self, variables: Array | list[Array]) -> Numeric:
        """Whether the Jacobian is symmetric, as a gradient's is. NaN is left to other checks."""
        jacobian = self._jacobian_at(variables)
        skew: Numeric = 0.0
        scale: Numeric = 0.0
        for row in range(self._size):
            for column in range(row + 1):
                skew = skew + abs(jacobian[row][column] - jacobian[column][row])
                scale = scale + abs(jacobian[row][column])
        symmetric: Numeric = np.logical_not(skew > 1e-9 * scale + 1e-200)
        return symmetric

    def _global_bounds(self, problem: fk.Problem) -> tuple[float, float]:
        """Bounds far around the start: above the eigenvalues of A's Hessian, and below the rate."""
        centre, length = extremes.extent(problem, self._geometry)
        size = self._size
        spreads = length * np.geomspace(1e-3, 10, _PROBES)
        points = centre[:, None] + spreads * np.random.default_rng(0).normal(size=(size, _PROBES))
        with np.errstate(all="ignore"):
            if not np.all(self._is_symmetric(points)):
                raise Inapplicable(_NO_GRADIENT)
            drifts = self._drift.evaluate(centre)
            jacobian = self._jacobian_at(centre)
        # This is the size of the rate near the start, against which a bound counts as loose.
        usual = float(np.sum(np.square(drifts)) + np.abs(jacobian).max() + length**-2)

        def flatness(variables: Array) -> object:
            """Minus Gershgorin's bound on the eigenvalues."""
            flat = self._jacobian.evaluate(variables)
            lowest = []
            for row in range(size):
                entries = flat[row * (size + 1) :][:size]
                others = entries[:row] + entries[row + 1 :]
                lowest.append(-entries[row] - sum([abs(each) for each in others]))
            return min(lowest)

        formulas = (fk.Formula.of(flatness, (size,)), self._rate)
        middle = np.append(centre, 0.0)
        unit = np.full(size + 1, length / 10)
        for reach in extremes.REACHES:
            half = np.append(np.full(size, reach * length), 0.0)
            found = []
            for each in formulas:
                found.append(
                    extremes.least(each, middle - half, middle + half, middle, unit, usual)
                )
                if not -found[-1] <= extremes.MAX_LOOSENESS * usual:
                    break
            else:
                return -found[0], found[1] - 1e-9 * usual
        raise Inapplicable(
            "no bounds on the drift's derivatives were found (if you know them, give them to "
            "fkrare_exact.GradientDiffusion)"
        )

    def _data(self) -> list[fk.Routine | list[float]]:
        """Routines for the rate and the drifts at a point, and the rate on a box; the bounds."""
        from fkrare.compiled import routine_of

        def values(variables: Array | list[Array]) -> list[Numeric]:
            return [self._rate.evaluate(variables), *self._drift.evaluate(variables)]

        at_point = routine_of(fk.Formula.of(values, (self._size,)), np.zeros(self._size))
        return [
            at_point,
            routine_of(self._rate.bounds(), np.zeros(2 * self._size + 2)),
            self._bounds,
        ]

    def bridges(self, start: Floats, longest: float, rng: np.random.Generator) -> blocks.Bridges:
        return blocks.bridges_from(self._bridges, start, longest, rng)

    @functools.cached_property
    def _bridges(self) -> fk.Routine:
        from fkrare_exact.methods.gradient_blocks import draw_bridges

        return draw_bridges(*self._data(), cost=2000.0 * self._size)

    def step(self, here: fk.Position) -> fk.Move:
        from fkrare_exact.methods.gradient_blocks import draw_block
        from fkrare_exact.regions.crossing import decider

        geometry, settings = self._geometry, self._settings
        starts = blocks.sparse_product(geometry.frame.forward, [*np.ravel(here.state), here.time])
        if not self._given and self._size > 1:
            here.require(self._is_symmetric(starts), f"Here {_NO_GRADIENT}. Use euler-adaptive.")
        block = settings.block or blocks.free_block(here, geometry, starts)
        routine = draw_block(
            *self._data(), decider(geometry, locate=settings.locate), cost=2000.0 * len(starts)
        )
        gradient = blocks.sparse_product(
            geometry.frame.backward[:-1, :-1].T, blocks.twist_gradient(here)
        )
        inputs = [self.shortened(here, block), here.peak, *starts, *gradient]
        fate, peak, elapsed, _, *ends, log_weight = here.call(routine, inputs, 5 + len(starts))
        state = blocks.shaped(here, blocks.sparse_product(geometry.frame.backward[:-1], ends))
        return blocks.finish(
            here,
            state,
            elapsed,
            fate,
            peak if geometry.has_levels else None,
            log_weight if here.twist else None,
        )


def _unit_drift(problem: fk.Problem, frame: Frame) -> fk.Formula:
    """The drift of the frame's variables, as a function of them."""
    motion = blocks.motion_of(problem)
    size = problem.state_size
    given = gradient_diffusion_of(problem)
    role, function = ("potential", given.potential) if given else ("drift", motion.drift)
    try:
        formula = fk.Formula.of(problem.bound(cast(Function, function)), problem.state_shape)
        if math.prod(formula.shape) != (1 if given else size):
            raise Inapplicable(f"it does not return {'one number' if given else 'a state'}")
        for name in sorted(operations_in(formula, size) & _NOT_SMOOTH):
            raise Inapplicable(f"it uses {name}, which is not smooth")
    except fk.ProblemError as reason:
        raise Inapplicable(
            f"the {role} cannot be differentiated, as it is not plain arithmetic ({reason})"
        ) from None
    except Inapplicable as reason:
        raise Inapplicable(f"the {role} cannot be differentiated, as {reason}") from None
    formula = formula.jacobian() if given else formula
    forward = frame.forward[:-1, :-1] * (-1 if given else 1)
    backward = frame.backward[:-1, :-1]

    def drift(variables: Array) -> object:
        return forward @ np.ravel(np.array(formula.evaluate(backward @ variables)))[:size]

    return fk.Formula.of(drift, (size,))
