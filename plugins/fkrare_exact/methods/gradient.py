"""A diffusion down a potential V, in any dimension.

In units of the noise its drift is the gradient of A = -V / noise^2, and the rate against which
bridges are thinned is (|grad A|^2 + laplacian A) / 2.
"""

import functools
from typing import Any

import numpy as np

import fkrare as fk
from fkrare_exact.gradient_diffusion import GradientDiffusion
from fkrare_exact.methods import blocks
from fkrare_exact.regions import terms
from fkrare_exact.regions.derivatives import derivative
from fkrare_exact.regions.frame import Frame
from fkrare_exact.regions.tapes import Tape
from fkrare_exact.regions.terms import Inapplicable, add, scale

_MAX_DIMENSIONS = 16


class Gradient(blocks.Method):
    def __init__(self, problem: fk.Problem, settings: blocks.Settings) -> None:
        process, shape = problem.process, problem.state_shape
        assert isinstance(process, GradientDiffusion)
        size, variance = int(np.prod(shape)), float(np.asarray(process.noise)) ** 2
        if size > _MAX_DIMENSIONS:
            raise Inapplicable(
                f"a gradient diffusion may have {_MAX_DIMENSIONS} dimensions at most"
            )
        try:
            potential = terms.expression_of(process.potential, shape, problem.parameters)
            slopes = [derivative(potential, k) for k in range(size)]
            laplacian = _total([derivative(slope, k) for k, slope in enumerate(slopes)])
        except Inapplicable as reason:
            raise Inapplicable(f"the potential cannot be differentiated, as {reason}") from None
        frame = Frame.of(variance * np.eye(size))
        self._geometry = blocks.geometry_of(problem, frame, settings.levels, keep_all=True)
        frame = self._geometry.frame
        steepness = _total([terms.unary("square", slope) for slope in slopes])
        axes = (-frame.backward[:size, :size].T / variance).tolist()
        drifts = [_total(list(map(scale, slopes, axis))) for axis in axes]
        rate = add(scale(steepness, 0.5 / variance), scale(laplacian, -0.5))
        self._tape = Tape(frame)
        self._rows = [
            self._tape.write(each) for each in (scale(potential, -1 / variance), rate, *drifts)
        ]
        self._bounds = [max(-process.curvature, 0.0), process.floor, settings.block is not None]
        self._settings = settings

    def step(self, here: fk.Position) -> fk.Move:
        from fkrare_exact.methods.gradient_blocks import draw_block
        from fkrare_exact.regions.crossing import decider

        geometry, settings = self._geometry, self._settings
        starts = blocks.times(geometry.frame.forward, [*np.ravel(here.state), here.time])
        block = settings.block or blocks.free_block(here, geometry, starts)
        routine = draw_block(
            *(self._tape.table(), self._rows, self._bounds),
            decider(geometry, locate=settings.locate),
            cost=2000.0 * len(starts),
        )
        inputs = [blocks.until_horizon(here, block), here.peak, *starts]
        fate, peak, elapsed, _, *ends = here.call(routine, inputs, 4 + len(starts))
        state = blocks.shaped(here, blocks.times(geometry.frame.backward[:-1], ends))
        return blocks.finish(here, state, elapsed, fate, peak if geometry.has_levels else None)


def _total(expressions: list[Any]) -> Any:
    return functools.reduce(add, expressions)
