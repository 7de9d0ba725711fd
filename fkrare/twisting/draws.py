"""The draws of a step or of a random start, each drawn again from a twisted law.

A *choice* is a draw with few outcomes, or one that is only compared with thresholds. Each of its
outcomes is tried in a preview of the step, and favoured by the twist's value there. All the other
draws get their normal scores together, before the choices, from the twist's `Mixture`. A draw in or
before a loop or an untraced function keeps its law.

In a taped step the draws stay as the tape has them, and only their log-weight is worked out.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph import uses
from fkrare.compiler.graph.draws import Source
from fkrare.compiler.graph.nodes import Node, needed_for
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.compiler.recorder import Recorder
from fkrare.stepping.choices import covering, favoured, pick, picked
from fkrare.twisting.cells import STANDARDS
from fkrare.twisting.lookahead import Lookahead
from fkrare.twisting.mixtures import log_weight_of, scores_from
from fkrare.twisting.outcomes import finite_chances
from fkrare.twisting.previews import Previews, parts_of
from fkrare.typing import Array, Numeric

_MOST_PREVIEWS = 80
"""The most in one step. Each costs about as much as one evaluation of the twist."""
_MOST_THRESHOLDS = 12
"""A draw with more is no choice, since each threshold costs a preview."""
_LONGEST_PUSH = 1.5
"""The largest shift of a diffusion's noise, in standard deviations. Beside `before` the gradient
grows without bound, but a path that avoids it goes only about 1.25 deviations, and a harder push
gives the weights a heavy tail."""


class Redrawing:
    """The draws that one step's end depends on. Those before the node `since` are left alone.

    If it is `rehearsing`, the twisted draws are made only to see where they `end`. They read no
    tape, and the step keeps its own.

    Attributes
    ----------
    log_weight : traced
        The log of the plain density of the draws over the twisted one.
    scores, slope : traced
        Of the draws that are no choices: their normal scores, and the twist's derivatives in those.
    """

    def __init__(
        self,
        lookahead: Lookahead,
        recorder: Recorder,
        state: ArrayLike,
        time: Numeric,
        since: int,
        *,
        rehearsing: bool = False,
    ) -> None:
        self._rehearsing = rehearsing
        self._taped = lookahead.is_taped and not rehearsing
        self._lookahead, self._recorder, self._graph = (
            lookahead,
            recorder,
            (graph := lookahead.graph),
        )
        end, end_time = (Traced.of(graph, real(Traced.of(graph, each))) for each in (state, time))
        results = [end_time.node, *end.pieces]
        needed = needed_for(results)
        # A loop or a call cannot be previewed, so the draws that feed one keep their law.
        opaque = needed_for([*results, *recorder.effects])
        fixed = set(needed_for(x for x in opaque if x.operation in ("loop", "call")))
        draws = [x for x in needed if x.operation == "draw" and x not in fixed and x.index >= since]
        self._step = Previews(graph, results, dict(recorder.replaced), draws)
        self.log_weight: Numeric = 0.0
        self.scores = self.slope = self.inputs = np.zeros(0)

    @property
    def end(self) -> Array:
        """The state that the draws lead to, flat."""
        states, _ = self._step.ends([self._step.of(self._step.results)])
        return np.ravel(states)

    def push(self, held: Array | None) -> Numeric:
        """Shift the normal draws along the twist's gradient, and give the squared slope.

        That is Doob's transform if the step is short, and a gradient may then be `held` over.
        """
        draws = [x for x in self._step.pending if x.detail == "normal"]
        if not draws:
            return 0.0
        step = self._step
        if held is None:
            gradient, value = self._lookahead.gradient(*step.ends([step.of(step.results)]))
        slope = self._slope(gradient if held is None else held, draws)
        squared: Numeric = np.sum(slope * slope)
        if held is None:
            # This is Newton's step to the mode, if log h is a parabola that peaks at 0.
            shift = slope / (1 + squared / (1 + 2 * where(value == value, abs(value), 0.0)))
        else:
            shift = slope * np.minimum(_LONGEST_PUSH / np.sqrt(squared), 1.0)
        scores = self._normals(draws) + (0.0 if self._taped else shift)
        self.log_weight = np.sum(shift * (shift / 2 - scores))
        self._step.scores.update(parts_of(scores, draws))
        self._make_all({})
        return squared

    def propose(self, *, starting: bool) -> None:
        """Give the draws their scores by the twist's mixture, and then make the choices."""
        step = self._step
        choices = self._choices()
        if draws := [node for node in step.pending if node not in choices]:
            place = step.ends([step.of(step.results)])
            self.slope = self._slope(self._lookahead.gradient(*place)[0], draws)
            mixture = self._lookahead.mixture(*place, self.slope, starting=starting)
            self.scores = self._normals(draws)
            self.inputs = mixture.inputs
            if not self._taped:
                flags = pick(mixture.shares, Source(self._graph).variate("uniform"))
                self.scores = scores_from(mixture, flags, self.scores)
            self.log_weight = log_weight_of(mixture, self.scores)
            step.scores.update(parts_of(self.scores, draws))
        self._make_all(choices)

    def _slope(self, gradient: Array, draws: Sequence[Node]) -> Array:
        slope = self._step.slope(gradient, draws)
        return Traced.of(self._graph, where(abs(slope) < math.inf, slope, 0.0))

    def _normals(self, draws: Sequence[Node]) -> Array:
        """Standard normals for these draws, which in a taped step stand for their own scores."""
        variates = []
        for node in draws:
            variate = Traced.of(
                self._graph,
                Source(self._graph, (node.size,) if node.size else ()).variate("normal"),
            )
            if self._taped:
                self._recorder.scores[node] = variate.node
            variates.append(np.ravel(variate))
        return np.concatenate(variates)

    def _choices(self) -> dict[Node, list[Node]]:
        """The draws that are choices, each with any comparisons that it is in."""
        step = self._step
        found = {}
        previews = 0
        for node in step.pending:
            chances = finite_chances(node, [Traced.of(self._graph, x) for x in node.operands[2:]])
            thresholds = None
            if node.size is None and node.detail in STANDARDS:
                thresholds = uses.thresholds_on(node, step.results)
            count = math.inf if chances is None else len(chances)
            if thresholds and len(thresholds) <= _MOST_THRESHOLDS:
                count = len(thresholds) + 1
            if previews + count <= _MOST_PREVIEWS:
                found[node], previews = thresholds or [], previews + int(count)
        return found

    def _make_all(self, choices: dict[Node, list[Node]]) -> None:
        """Make the draws in order. Each keeps the user's parameters, for the guard's replay."""
        step, graph = self._step, self._graph
        while step.pending:
            node = step.pending[0]
            operands = uses.substituted(graph, node.operands, step.replaced)
            plain, when, *parameters = (Traced.of(graph, each) for each in operands)
            value: Array = plain
            if node in choices:
                certain = not any(each in choices for each in step.pending[1:])
                value, log_weight = self._choose(node, choices[node], parameters, certain=certain)
                # A rehearsal is made also where the step makes no draws.
                counts = log_weight == log_weight if self._rehearsing else when
                self.log_weight += where(counts, log_weight, 0.0)
            elif node in step.scores:
                value = step.value(node, parameters)
            drawn = Traced.of(graph, real(value)).node
            if not self._rehearsing:
                drawn = uses.on_operands(graph, node, [drawn, *operands[1:]])
            step.replaced[node] = node if self._taped else drawn
            del step.pending[0]
        if not self._lookahead.is_taped:
            self._recorder.replaced |= step.replaced

    def _choose(
        self, node: Node, thresholds: list[Node], parameters: list[Traced], *, certain: bool
    ) -> tuple[Array, Numeric]:
        """A value whose outcome is drawn in proportion to chance times h, and its log-weight."""
        graph = self._graph
        step = self._step
        own = Traced.of(self._graph, node)
        if thresholds:
            standard = STANDARDS[node.detail]
            origin, unit = standard.placed(*parameters)
            cuts = self._cuts(node, thresholds, origin, unit)
            chances, *places = (Traced.of(graph, each) for each in standard.cells(cuts))
            ends: list[Numeric] = [standard.ends[0], *cuts, standard.ends[1]]
            tried = [origin + unit * (a + b) / 2 for a, b in itertools.pairwise(ends)]
            # A draw of no spread is at the middle of its law.
            place = where(unit > 0, (own - origin) / unit, 0.5)
            taped = covering(Traced.of(graph, [*cuts, math.inf]), place)
        else:
            chances = Traced.of(graph, finite_chances(node, parameters))
            tried = list(np.arange(len(chances), dtype=float))
            taped = own == np.array(tried)
        previews = step.ends([step.of(step.results, {node: value}) for value in tried])
        twisted = favoured(
            chances, self._lookahead.bounded(*previews, certain=certain), self._lookahead.floor
        )
        source = Source(graph)
        flags = taped if self._taped else pick(twisted, source.variate("uniform"))
        chance = picked(flags, chances)
        log_weight = np.log(chance / picked(flags, twisted))
        if not thresholds:
            return picked(flags, np.array(tried)), log_weight
        upper, beyond = (picked(flags, real(each)) for each in places)
        within = standard.quantile(beyond + chance * source.variate("uniform"), upper > 0)
        return origin + unit * within, log_weight

    def _cuts(
        self, node: Node, thresholds: list[Node], origin: Numeric, unit: Numeric
    ) -> list[Array]:
        """Where the draw meets its thresholds, in its standard units and in order."""
        sides = [x for each in thresholds for x in each.operands]
        low, high = STANDARDS[node.detail].ends

        def margins(value: Numeric) -> Array:
            found = self._step.of(sides, {node: value})
            differences: Array = np.stack(found[::2]) - np.stack(found[1::2])
            return differences

        # Each margin is linear in the draw, so two values locate its root.
        at_origin = margins(origin)
        roots = at_origin / (at_origin - margins(origin + unit))
        return list(np.sort(where(roots > low, np.minimum(roots, high), low)))
