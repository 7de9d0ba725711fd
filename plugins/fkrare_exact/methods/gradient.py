"""A diffusion down a potential V, in any dimension.

In units of the noise its drift is the gradient of A = -V / noise^2, and the rate against which
bridges are thinned is (|grad A|^2 + laplacian A) / 2.
"""

from typing import Any

import numpy as np

import fkrare as fk
from fkrare_exact.gradient_diffusion import GradientDiffusion
from fkrare_exact.methods import blocks
from fkrare_exact.regions.conditions import Inapplicable, formula_of, operations_in
from fkrare_exact.regions.frame import Frame

_MAX_DIMENSIONS = 16
_NOT_SMOOTH = {
    *("absolute", "maximum", "minimum", "where", "copysign", "fmod", "take", "arctan2"),
    *("floor", "ceil", "trunc", "rint", "bitwise_and", "bitwise_or", "bitwise_xor"),
}


class Gradient(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        process, size = problem.process, problem.state_size
        assert isinstance(process, GradientDiffusion)
        if size > _MAX_DIMENSIONS:
            raise Inapplicable(
                f"a gradient diffusion may have {_MAX_DIMENSIONS} dimensions at most"
            )
        try:
            self._potential = formula_of(problem.bound(process.potential), problem.state_shape)
            for name in sorted(operations_in(self._potential, size) & _NOT_SMOOTH):
                raise Inapplicable(f"it uses {name}, which is not smooth")
        except Inapplicable as reason:
            raise Inapplicable(f"the potential cannot be differentiated, as {reason}") from None
        self._variance = float(np.asarray(process.noise)) ** 2
        frame = Frame.of(self._variance * np.eye(size))
        self._geometry = blocks.geometry_of(problem, frame, settings.levels, keep_all=True)
        self._bounds = [
            max(-process.curvature, 0.0),
            process.floor,
            settings.block is not None,
            size,
        ]
        self._settings = settings

    def _routines(self, size: int) -> tuple[fk.Routine, fk.Routine]:
        """Of the frame's variables: A, the rate and the drifts; and the rate's bounds on a box."""
        from fkrare.compiled import routine_of

        potential, variance, axes = (
            self._potential,
            self._variance,
            self._geometry.frame.backward[:size, :size],
        )
        gradient = potential.jacobian()
        hessian = gradient.jacobian()

        def values(variables: Any) -> Any:
            state = axes @ variables
            slopes = np.array(gradient.evaluate(state))[:-1]
            laplacian = sum(hessian.evaluate(state)[: -1 : size + 2])
            rate = (slopes @ slopes / variance - laplacian) / 2
            return [
                -np.sum(potential.evaluate(state)) / variance,
                rate,
                *(-slopes @ axes / variance),
            ]

        rate = fk.Formula.of(lambda variables: values(variables)[1], (size,))
        return routine_of(fk.Formula.of(values, (size,)), np.zeros(size)), routine_of(
            rate.bounds(), np.zeros(2 * size + 2)
        )

    def step(self, here: fk.Position) -> fk.Move:
        from fkrare_exact.methods.gradient_blocks import draw_block
        from fkrare_exact.regions.crossing import decider

        geometry, settings = self._geometry, self._settings
        starts = blocks.times(geometry.frame.forward, [*np.ravel(here.state), here.time])
        block = settings.block or blocks.free_block(here, geometry, starts)
        routine = draw_block(
            *self._routines(here.problem.state_size),
            self._bounds,
            decider(geometry, locate=settings.locate),
            cost=2000.0 * len(starts),
        )
        slopes = blocks.times(geometry.frame.backward[:-1, :-1].T, blocks.twist_slopes(here))
        inputs = [blocks.until_horizon(here, block), here.peak, *starts, *slopes]
        fate, peak, elapsed, _, *ends, log_weight = here.call(routine, inputs, 5 + len(starts))
        state = blocks.shaped(here, blocks.times(geometry.frame.backward[:-1], ends))
        return blocks.finish(
            here,
            state,
            elapsed,
            fate,
            peak if geometry.has_levels else None,
            log_weight if here.twist else None,
        )
