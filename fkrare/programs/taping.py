"""What a particle holds beside its usual columns while it reads a tape.

In order, they are the paces and the spare streams of its jumps' clocks, what is left on each clock,
the least and the most that each coordinate has been, its closeness to the target, and its tape's
addresses.
"""

import itertools
import math

import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import Graph
from fkrare.compiler.graph.traced import real, where
from fkrare.feynman_kac.particles import TIME
from fkrare.problems.dynamics import rated_jumps
from fkrare.problems.lifetimes import Hazard
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.stepping import endings
from fkrare.stepping.position import Position
from fkrare.stepping.taping.clocks import SPARE, Clocks, JumpClocks, TimerClocks, epochs_of
from fkrare.stepping.taping.draws import Tape
from fkrare.stepping.taping.streams import SEEDS
from fkrare.twisting.twist import as_formula
from fkrare.typing import Array, Numeric, Truth

CLOSENESS, ADDRESSES = -4, slice(-3, None)
_EARLY = -1e300
"""The closeness of a path that ended early is this times 1 plus the share of the horizon left."""


class Taping:
    """The taped part of one traced step, whose columns begin at `first`."""

    def __init__(self, problem: Problem, graph: Graph, first: int, *, starting: bool) -> None:
        self._starting = starting
        dynamics = problem.dynamics
        term = rated_jumps(dynamics)
        kinds = len(term.jumps) if term else 0
        rated = kinds or int(dynamics.shocks is not None)
        self._first = first = first + 2 * kinds
        timers = dynamics.timers.timers if dynamics.timers else ()
        count = rated + sum(isinstance(each.after, Hazard) for each in timers)
        self.columns = first + count + 2 * problem.state_size - CLOSENESS
        self._extremes = {
            row: inputs(graph, row, problem.state_shape)
            for row in (first + count, first + count + problem.state_size)
        }
        self._closeness = inputs(graph, self.columns + CLOSENESS)
        self._epochs = epochs_of(problem)
        self._count = count
        # The start and the step are compiled apart, so they take the free streams in turns.
        own = count * (1 + len(self._epochs))
        taken = own + SPARE * bool(kinds)
        streams = itertools.count(SEEDS + 1 + taken + starting, 2)
        self.tape = Tape(graph, inputs(graph, self.columns + ADDRESSES.start, (3,)), streams)
        self.tape.last = SEEDS + taken
        stream = self._first_stream(inputs(graph, TIME))
        self.clocks: Clocks | None = None
        self.timer_clocks: TimerClocks | None = None
        self._timers_first = first + rated
        if kinds:
            rows = [inputs(graph, first - k * kinds, (kinds,), continuous=True) for k in (0, 2, 1)]
            self.clocks = JumpClocks(self.tape, rows, stream, SEEDS + 1 + own)
        elif rated:
            self.clocks = Clocks(self.tape, inputs(graph, first, (rated,), continuous=True), stream)
        if timers:
            left = inputs(graph, first + rated, (count - rated,), continuous=True)
            self.timer_clocks = TimerClocks(self.tape, left, stream + rated)

    def _first_stream(self, time: Array) -> Numeric:
        return SEEDS + 1 + self._count * sum(real(time >= each) for each in self._epochs.tolist())

    def rows(
        self, here: Position, there: Position, importance: Array, failed: Truth, fine: Truth
    ) -> dict[int, Numeric]:
        """The new values of those rows. A step that is not `fine` leads to an arbitrary state."""
        closeness = where(fine, _closeness(there, importance, failed), -math.inf)
        if not (self._starting or there.problem.at_horizon):
            closeness = where(closeness > self._closeness, closeness, self._closeness)
        rows: dict[int, Numeric] = {self.columns + CLOSENESS: closeness}
        # The last state is left out, so that these tell one leap to it from several.
        for (row, old), extreme in zip(
            self._extremes.items(), (np.minimum, np.maximum), strict=True
        ):
            rows[row] = there.state if self._starting else extreme(old, here.state)
        gaps = dict[int, Array]()
        if clocks := self.clocks:
            left = clocks.wound() if self._starting else clocks.after(here.time, there.time)
            gaps[self._first] = left
        if isinstance(clocks, JumpClocks):
            for k, each in ((2, clocks.paces), (1, clocks.spares)):
                rows[self._first - k * len(each)] = np.zeros(len(each)) if self._starting else each
        if (timers := self.timer_clocks) and len(timers.left):
            gaps[self._timers_first] = timers.wound() if self._starting else timers.left
        if len(self._epochs) and not self._starting:
            stream = self._first_stream(there.time)
            is_new = stream > self._first_stream(here.time)
            for row, left in gaps.items():
                fresh = Clocks(self.tape, left, stream + row - self._first)
                gaps[row] = where(is_new, fresh.wound(is_new), left)
        return rows | gaps


def _closeness(there: Position, importance: Array, failed: Truth) -> Numeric:
    """A number that grows toward the event. At a horizon, to last until then comes first."""
    problem = there.problem
    reach = there.problem.reach
    if problem.importance is not None and not problem.at_horizon:
        return where(failed, -math.inf, importance)
    score: Numeric = 0.0
    if isinstance(reach, Region):
        score = reach.importance(real(there.evaluate(reach.score, ())))
    elif isinstance(formula := as_formula(problem, reach), Formula):
        score = np.max(np.stack(formula.margins().evaluate(np.ravel(there.state), there.time)))
    if not (problem.at_horizon and problem.horizon):
        return score
    barred = endings.inside(there, problem.before, "before") | (there.time < problem.horizon)
    return where(barred, _EARLY * (2 - there.time / problem.horizon), score)
