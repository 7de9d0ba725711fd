"""The draws of a step or of a random start, each drawn again from a twisted law.

They are taken in order. To judge a value of one, the step is previewed with it, with the earlier
draws as they fell and the later ones at typical values.

- A draw with few outcomes, or one that is only compared with thresholds, has each outcome tried.
- One of an exponential family is tilted by the slope of the twist in it.
- One that the step may give a heavy tail is then cut into cells, to find a single large jump.
- Any other, and whatever a loop or an untraced function takes or draws, keeps its law.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fkrare.compiler.graph import derivatives, uses
from fkrare.compiler.graph.draws import Source, draw
from fkrare.compiler.graph.nodes import Node, needed_for
from fkrare.compiler.graph.traced import Traced, apply, assembled, real, where
from fkrare.feynman_kac.twisting.cells import STANDARDS
from fkrare.feynman_kac.twisting.foresight import Foresight, favoured, pick, picked
from fkrare.feynman_kac.twisting.leaps import Leap
from fkrare.feynman_kac.twisting.tilts import FAMILIES

_MOST_PREVIEWS = 80
"""In one step. Each costs about as much as the twist does."""
_MOST_OUTCOMES, _MOST_THRESHOLDS = 32, 12
_MOST_WIDENED = 8
"""A start with more draws than this is tilted, as a step is."""
_TAIL = 4.0
"""The mean of what is added to the last outcome of a small count."""
_START_FLOOR = 0.3
_LONGEST_PUSH = 1.5
"""Deviations, for a diffusion. Beside `before` the slope grows without bound, but a path that
avoids it goes only about 1.25 deviations, and a harder push gives the weights a heavy tail."""
_MOST_BEND, _SHORT_SPREAD = 0.5, 0.05
"""Of log h's curvature against the noise's, which at 1 would leave no mode; and a squared tilt, in
deviations, under which the curvature is taken to be round-off."""


class Redrawing:
    """Makes `replaced`, the new node for each draw, and `log_weight`.

    Under a `held` slope it also makes `spread`, the square of the tilt in deviations.

    Parameters
    ----------
    state, time : traced
        Where the step ends.
    effects : nodes
        What else the step computes.
    held : traced, optional
        The twist's gradient, as it was a few short steps ago.
    starting : bool
        A start moves far in one go, so that a slope or a preview says little of where to. Its
        draws are widened toward both tails instead, and the algorithm must select among them.
    since : int
        Draws in earlier nodes than this are settled, and `earlier` has those that were replaced.
    """

    def __init__(
        self,
        sight: Foresight,
        state: Any,
        time: Any,
        effects: Sequence[Node],
        held: Any,
        *,
        starting: bool,
        since: int,
        earlier: Mapping[Node, Node],
    ) -> None:
        self._sight, self._graph, self._held, self._previews = sight, sight.graph, held, 0
        graph = self._graph
        state, time = (Traced.of(graph, real(Traced.of(graph, each))) for each in (state, time))
        self._results = [time.node, *state.pieces]
        self.replaced = dict(earlier)
        self.log_weight: Any = 0.0
        self.spread: Any = 0.0
        opaque = (
            n for n in needed_for([*self._results, *effects]) if n.operation in ("loop", "call")
        )
        fixed = set(needed_for(opaque))
        self._pending = [
            node
            for node in needed_for(self._results)
            if node.operation == "draw" and node not in fixed and node.index >= since
        ]
        self._thresholds = {node: self._thresholds_on(node) for node in self._pending}
        count = sum(node.size or 1 for node in self._pending)
        self._widened = min(0.6, 1.5 / count) if starting and 0 < count <= _MOST_WIDENED else 0.0
        self._floor = _START_FLOOR if starting else sight.floor
        self._slopes: dict[Node, Any] = {}
        self._leap: Leap | None = None
        tilted = [node for node in self._pending if node.detail in FAMILIES]
        self._is_gaussian = not starting and all(
            node.detail == "normal"
            and not self._thresholds[node]
            and not (node.size is None and uses.is_amplified(node, self._results))
            for node in tilted
        )
        while self._pending:
            self._redraw(self._pending[0])
            del self._pending[0]
        if self._leap:
            self.log_weight += self._leap.log_weight

    def _thresholds_on(self, node: Node) -> list[Node] | None:
        if node.size is not None or node.detail not in STANDARDS:
            return None
        found = uses.thresholds_on(node, self._results)
        return found if found and len(found) <= _MOST_THRESHOLDS else None

    def _redraw(self, node: Node) -> None:
        given = uses.substituted(self._graph, node.operands[1:], self.replaced)
        when, *parameters = (Traced.of(self._graph, each) for each in given)
        source = Source(self._graph, () if node.size is None else (node.size,), when)
        found = self._twisted(node, source, parameters)
        if found is None:
            (self.replaced[node],) = uses.substituted(self._graph, [node], self.replaced)
            return
        value, log_weight = found
        self.log_weight += where(when, np.sum(log_weight), 0.0)
        # It keeps the parameters that the user gave, by which the guard replays it.
        value = Traced.of(self._graph, real(value)).node
        self.replaced[node] = uses.on_operands(self._graph, node, [value, *given])

    def _twisted(self, node: Node, source: Source, parameters: list[Any]) -> tuple[Any, Any] | None:
        """The new value, and the log of its old density over its new."""
        law, thresholds = node.detail, self._thresholds[node]
        if (chances := _chances(node, parameters)) is not None and self._affords(len(chances)):
            outcomes = np.arange(len(chances), dtype=float)
            flags, log_weight = self._choose(source, chances, self._tried(node, list(outcomes)))
            return picked(flags, outcomes), log_weight
        if (mean := _small_mean(node, parameters)) and self._affords(_MOST_OUTCOMES):
            return self._small_count(node, mean, source)
        if thresholds and self._affords(len(thresholds) + 1):
            return self._between_thresholds(node, thresholds, source, parameters)
        if law in FAMILIES and self._widened:
            return self._from_ladder(law, source, parameters)
        slope = self._slope(node, parameters) if law in FAMILIES else None
        if law in STANDARDS and node.size is None:
            wide = self._widened or uses.is_amplified(node, self._results)
            edges = STANDARDS[law].wide if wide else STANDARDS[law].bulk
            if edges and self._affords(len(edges)):
                return self._on_grid(node, edges, slope, source, parameters)
        if slope is None:
            return None
        family, leap = FAMILIES[law], self._leap
        if leap is None:
            value = draw(source, law, *family.tilted(slope, *parameters)).value
            return value, -family.log_ratio(value, slope, *parameters)
        both = slope, family.limited(leap.slopes[node], math.inf, *parameters)
        value = draw(source, law, *family.tilted(where(leap.taken, *both[::-1]), *parameters)).value
        for k, each in enumerate(both):
            ratio = np.sum(family.log_ratio(value, each, *parameters))
            leap.log_ratios[k] += where(source.when, ratio, 0.0)
        return value, 0.0

    def _affords(self, previews: int) -> bool:
        affords = self._previews + previews <= _MOST_PREVIEWS
        self._previews += previews * affords
        return affords

    def _preview(
        self, results: Sequence[Node], given: Mapping[Node, Any], shifts: Mapping[Node, Any] = {}
    ) -> list[Node]:
        graph, pending = self._graph, set(self._pending)

        def typical(node: Node, operands: list[Node]) -> Node | None:
            if node not in pending:
                return None
            value = _typical(node.detail, *(Traced.of(graph, each) for each in operands[2:]))
            value = value + shifts[node] if node in shifts else value
            return Traced.of(graph, np.broadcast_to(real(value), node.size or ())).node

        nodes = {node: Traced.of(graph, value).node for node, value in given.items()}
        return uses.substituted(graph, results, self.replaced | nodes, typical)

    def _ends(self, previews: Sequence[list[Node]]) -> tuple[Any, Any]:
        size = sum(node.size or 1 for node in self._results[1:])
        states = [assembled(self._graph, nodes[1:], (size,)) for nodes in previews]
        return np.stack(states), Traced.of(self._graph, previews[0][0])

    @property
    def _is_last(self) -> bool:
        return len(self._pending) == 1

    def _tried(self, node: Node, values: Sequence[Any]) -> Any:
        previews = [self._preview(self._results, {node: value}) for value in values]
        return self._sight.bounded(*self._ends(previews), certain=self._is_last)

    def _choose(self, source: Source, chances: Any, log_values: Any) -> tuple[Any, Any]:
        chances = Traced.of(self._graph, chances)
        twisted = favoured(chances, log_values, self._floor)
        flags = pick(twisted, source.variate("uniform"))
        return flags, np.log(picked(flags, chances) / picked(flags, twisted))

    def _small_count(self, node: Node, mean: float, source: Source) -> tuple[Any, Any]:
        """A Poisson count, whose last outcome stands for itself and all that are larger."""
        outcomes = np.arange(_MOST_OUTCOMES, dtype=float)
        chances = np.exp(_log_poisson(outcomes, mean))
        flags, log_weight = self._choose(source, chances, self._tried(node, list(outcomes)))
        beyond = np.floor(_TAIL * source.variate("exponential"))
        log_geometric = math.log(-math.expm1(-1 / _TAIL)) - beyond / _TAIL
        in_tail = _log_poisson(outcomes[-1] + beyond, mean) - math.log(chances[-1]) - log_geometric
        value = picked(flags, outcomes) + where(flags[-1], beyond, 0.0)
        return value, log_weight + math.log(chances.sum()) + where(flags[-1], in_tail, 0.0)

    def _in_cell(self, law: str, cuts: Any, log_values: Any, source: Source) -> tuple[Any, Any]:
        """A draw in standard units, and its log-weight."""
        standard = STANDARDS[law]
        cells = [Traced.of(self._graph, each) for each in standard.cells(cuts)]
        flags, log_weight = self._choose(source, cells[0], log_values)
        chance, upper, beyond = (picked(flags, real(each)) for each in cells)
        return standard.quantile(beyond + chance * source.variate("uniform"), upper > 0), log_weight

    def _between_thresholds(
        self, node: Node, thresholds: list[Node], source: Source, parameters: list[Any]
    ) -> tuple[Any, Any]:
        standard, graph = STANDARDS[node.detail], self._graph
        (origin, unit), (low, high) = standard.placed(*parameters), standard.ends
        sides = [side for each in thresholds for side in each.operands]

        def margins(value: Any) -> Any:
            found = [Traced.of(graph, each) for each in self._preview(sides, {node: value})]
            return np.stack(found[::2]) - np.stack(found[1::2])

        at_origin = margins(origin)
        roots = at_origin / (at_origin - margins(origin + unit))
        cuts = list(np.sort(where(roots > low, np.minimum(roots, high), low)))
        inside = [(a + b) / 2 for a, b in zip([low, *cuts], [*cuts, high], strict=True)]
        log_values = self._tried(node, [origin + unit * z for z in inside])
        z, log_weight = self._in_cell(node.detail, cuts, log_values, source)
        return origin + unit * z, log_weight

    def _on_grid(
        self, node: Node, edges: Sequence[float], slope: Any, source: Source, parameters: list[Any]
    ) -> tuple[Any, Any]:
        """A cell counts as much as its better end, so that a leap inside it is not missed."""
        family = FAMILIES.get(node.detail)
        origin, unit = STANDARDS[node.detail].placed(
            *(family.tilted(slope, *parameters) if family else parameters)
        )
        values = origin + unit * Traced.of(self._graph, edges)
        found = self._tried(node, list(values)) - (slope * values if family else 0.0)
        log_values = np.maximum(found[:-1], found[1:])
        z, log_weight = self._in_cell(node.detail, edges[1:-1], log_values, source)
        value = origin + unit * z
        return value, log_weight - (family.log_ratio(value, slope, *parameters) if family else 0.0)

    def _from_ladder(self, law: str, source: Source, parameters: list[Any]) -> tuple[Any, Any]:
        """From a mixture of the law and its tilts."""
        family = FAMILIES[law]
        slopes = family.ladder(*parameters)
        each, mark, slope = self._widened / len(slopes), source.variate("uniform"), 0.0
        for k in reversed(range(len(slopes))):
            slope = where(mark < (k + 1) * each, slopes[k], slope)
        value = draw(source, law, *family.tilted(slope, *parameters)).value
        ratios = sum(np.exp(family.log_ratio(value, s, *parameters)) for s in slopes)
        return value, -np.log(1 - self._widened + each * ratios)

    def _slope(self, node: Node, parameters: list[Any]) -> Any:
        if node not in self._slopes:
            self._slopes = self._all_slopes()
        slope, rise = self._slopes[node]
        return FAMILIES[node.detail].limited(where(slope == slope, slope, 0.0), rise, *parameters)

    def _all_slopes(self) -> dict[Node, Any]:
        """Of the twist in each draw that is still to come, by the chain rule, each with
        the rise in that draw which would bring the twist to 0."""
        nodes = [node for node in self._pending if node.detail in FAMILIES]
        end = self._ends([self._preview(self._results, {})])
        if self._held is not None:
            slopes = self._by_draw(nodes, self._held)
            self.spread = self._shifts(slopes)[1]
            share = np.minimum(_LONGEST_PUSH / np.sqrt(self.spread), 1.0)
            return {node: (share * slope, math.inf) for node, slope in slopes.items()}
        uphill, value = self._sight.slope(*end)
        slopes = self._by_draw(nodes, uphill)
        shifts, spread = self._shifts(slopes)
        # If log h is a parabola that peaks at 0, as near a deadline, this is Newton's step to the
        # mode of the twisted law. The plain slope would overshoot. For short steps it is about 1.
        damping = 1 / (1 + spread / (1 + 2 * abs(value)))
        if self._is_gaussian and self._sight.has_long_steps:
            damping = self._corrected(damping, shifts, value, spread)
            if (found := self._sight.gap(*end)) is not None:
                toward = self._by_draw(nodes, -found[0])
                uniform = Source(self._graph, (), Traced.of(self._graph, True)).variate("uniform")
                worth = value + damping * spread / 2
                self._leap = Leap.of(found[1], toward, self._shifts(toward)[1], worth, uniform)
        room = 1 + abs(value)
        return {
            node: (slope * damping, where((slope > 0) & (room < math.inf), room / slope, 0.0))
            for node, slope in slopes.items()
        }

    def _by_draw(self, nodes: Sequence[Node], gradient: Any) -> dict[Node, Any]:
        """From a function's gradient in the step's end, its slope in each of these draws."""
        edges = np.cumsum([0, *(node.size or 1 for node in nodes)])

        def parts(flat: Any) -> dict[Node, Any]:
            pairs = zip(nodes, edges, strict=False)
            return {n: flat[k] if n.size is None else flat[k : k + n.size] for n, k in pairs}

        def gain(shifts: Any) -> Any:
            preview = self._preview(self._results, {}, parts(shifts))
            return np.sum(gradient * self._ends([preview])[0])

        return parts(derivatives.gradient(gain, Traced.of(self._graph, np.zeros(edges[-1]))))

    def _shifts(self, slopes: Mapping[Node, Any]) -> tuple[dict[Node, Any], Any]:
        """How far those tilts move each draw's mean, and the variance of the linear function."""
        shifts, spread = {}, 0.0
        for node, slope in slopes.items():
            when, *given = (Traced.of(self._graph, x) for x in self._preview(node.operands[1:], {}))
            shifts[node] = slope * FAMILIES[node.detail].variance(*given)
            spread += where(when, np.sum(slope * shifts[node]), 0.0)
        return shifts, spread

    def _corrected(self, step: Any, shifts: Mapping[Node, Any], value: Any, spread: Any) -> Any:
        """The multiple of the slope, corrected by the value where the tilt leads.

        On the way out of a well log h curves upward, and a chain's last steps are several
        deviations long, so the slope at their mean would fall far short. This is the mode of the
        twisted law if log h is the parabola through that point.
        """
        preview = self._preview(self._results, {}, {n: step * x for n, x in shifts.items()})
        there = self._sight.smooth(*self._ends([preview]))[0]
        bend = 2 * (there - value - step * spread) / (step * step * (spread + _SHORT_SPREAD))
        return where(bend == bend, 1 / (1 - np.minimum(bend, _MOST_BEND)), step)


def _chances(node: Node, parameters: list[Any]) -> Any:
    """Of the outcomes 0, 1, and so on, if they are few and their number is fixed."""
    if node.size is None and node.detail == "categorical":
        return parameters[0] if len(parameters[0]) <= _MOST_OUTCOMES else None
    if node.size is None and node.detail == "integers":
        count = parameters[0].plain()
        if not isinstance(count, Traced) and 1 <= count <= _MOST_OUTCOMES:
            return np.full(int(count), 1 / count)
    if node.size is None and node.detail == "binomial":
        count, chance = parameters[0].plain(), parameters[1]
        if not isinstance(count, Traced) and 1 <= count < _MOST_OUTCOMES:
            n = int(count)
            ups, downs = (np.cumprod(np.stack([1 + 0 * p, *[p] * n])) for p in (chance, 1 - chance))
            return np.array([float(math.comb(n, k)) for k in range(n + 1)]) * ups * downs[::-1]
    return None


def _small_mean(node: Node, parameters: list[Any]) -> float | None:
    """Of a Poisson count, if it is fixed and so small that a single large count may be the way."""
    mean = parameters[0].plain() if node.size is None and node.detail == "poisson" else None
    return mean if isinstance(mean, float) and 1e-8 < mean <= _MOST_OUTCOMES / 4 else None


def _log_poisson(count: Any, mean: float) -> Any:
    return count * math.log(mean) - mean - apply("gammaln", count + 1)


def _typical(law: str, *parameters: Any) -> Any:
    if law in FAMILIES:
        return FAMILIES[law].mean(*parameters)
    if law == "uniform":
        return (parameters[0] + parameters[1]) / 2
    return np.argmax(parameters[0]) if law == "categorical" else np.floor(parameters[0] / 2)
