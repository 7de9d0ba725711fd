"""The draws of a step or of a random start, each drawn again from a twisted law.

They are taken in order. To judge a value of one, the step is previewed with it, with the earlier
draws as they fell and the later ones at typical values.

- A draw with few outcomes, or one that is only compared with thresholds, has each outcome tried.
- One of an exponential family is tilted by the derivative of log h in it. In a chain, that tilt is
  mixed with others.
- One that the step may give a heavy tail is then cut into cells, to find a single large jump. So is
  one of a diffusion's jump.
- Any other, and whatever a loop or an untraced function takes or draws, keeps its law.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph import uses
from fkrare.compiler.graph.draws import Source, draw
from fkrare.compiler.graph.nodes import Node, needed_for
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.feynman_kac.twisting.cells import STANDARDS
from fkrare.feynman_kac.twisting.defence import defensive
from fkrare.feynman_kac.twisting.foresight import Foresight, favoured, pick, picked
from fkrare.feynman_kac.twisting.mixtures import Aim, Mixture, with_leap
from fkrare.feynman_kac.twisting.outcomes import (
    MOST_OUTCOMES,
    finite_chances,
    log_poisson,
    small_mean,
)
from fkrare.feynman_kac.twisting.previews import ByDraw, Laws, Previews
from fkrare.feynman_kac.twisting.tilts import FAMILIES
from fkrare.problems.numbers import Array, Numeric

_MOST_PREVIEWS = 80
"""The most in one step. Each costs about as much as one evaluation of the twist."""
_MOST_THRESHOLDS = 12
"""A draw with more is treated as any other, since each threshold costs a preview."""
_MOST_WIDENED = 8
"""A start with more draws than this is tilted, as a step is."""
_TAIL = 4.0
"""The mean of what is added to the last outcome of a small count."""
_START_FLOOR = 0.3
"""The floor of a random start's choices. It is large, as previews say little of a start."""
_LONGEST_PUSH = 1.5
"""The largest shift of a diffusion's noise, in standard deviations. Beside `before` the gradient
grows without bound, but a path that avoids it goes only about 1.25 deviations, and a harder push
gives the weights a heavy tail."""
_MOST_CURVATURE = 0.5
"""The most curvature of log h, over that of the noise's log-density. At 1 there is no mode."""
_SMALL_SQUARED_TILT = 0.05
"""A squared tilt, in standard deviations, under which a curvature is taken to be round-off."""


class Redrawing:
    """Twists all the draws of one step, as it is constructed.

    Parameters
    ----------
    state, time : traced
        Where the step ends.
    effects : nodes
        What else the step computes.
    held : traced, optional
        The twist's gradient, as it was a few short steps ago.
    starting : bool
        Whether this is a random start, which moves so far that a gradient or a preview says little
        of where to. Its draws are widened toward both tails, and the algorithm must select.
    jumping : bool
        Whether this is a diffusion's jump. It may go far beyond where the twist's gradient holds.
    since : int
        Draws in nodes before this index have been dealt with already.
    earlier : mapping
        The replacements that were made for those.

    Attributes
    ----------
    replaced : dict
        The new node for each draw.
    log_weight : traced
        The log of the plain density of the draws over the twisted one.
    squared_tilt : traced
        Under a `held` gradient, the squared length of the tilt in standard deviations.
    """

    def __init__(
        self,
        sight: Foresight,
        state: ArrayLike,
        time: Numeric,
        effects: Sequence[Node],
        held: Array | None,
        *,
        starting: bool,
        jumping: bool,
        since: int,
        earlier: Mapping[Node, Node],
    ) -> None:
        self._sight, self._graph, self._held, self._previews = sight, sight.graph, held, 0
        graph, self._jumping = self._graph, jumping
        end, end_time = (Traced.of(graph, real(Traced.of(graph, each))) for each in (state, time))
        self._results = [end_time.node, *end.pieces]
        self.replaced = dict(earlier)
        self.log_weight: Numeric = 0.0
        self.squared_tilt: Numeric = 0.0
        # A loop or a call cannot be previewed, so the draws that feed one keep their law.
        opaque = (
            n for n in needed_for([*self._results, *effects]) if n.operation in ("loop", "call")
        )
        fixed = set(needed_for(opaque))
        self._pending = [
            node
            for node in needed_for(self._results)
            if node.operation == "draw" and node not in fixed and node.index >= since
        ]
        self._step = Previews(graph, self._results, self.replaced, self._pending)
        self._thresholds = {node: self._thresholds_on(node) for node in self._pending}
        count = sum(node.size or 1 for node in self._pending)
        # The chance that a start's draw is tilted. On average at most 1.5 of them are.
        self._widened = min(0.6, 1.5 / count) if starting and 0 < count <= _MOST_WIDENED else 0.0
        self._floor = _START_FLOOR if starting else sight.floor
        self._tilts: dict[Node, tuple[Array, Numeric]] = {}
        self._mixture: Mixture | None = None
        # The correction for curvature and the leap both assume plain normal noise.
        self._is_gaussian = not starting and all(
            node.detail == "normal"
            and not self._thresholds[node]
            and not (node.size is None and uses.is_amplified(node, self._results))
            for node in self._step.tilted
        )
        self._defends = sight.is_chain and not (starting or self._is_gaussian)
        while self._pending:
            self._redraw(self._pending[0])
            del self._pending[0]
        if self._mixture:
            self.log_weight += self._mixture.log_weight

    def _thresholds_on(self, node: Node) -> list[Node] | None:
        """The comparisons that a draw is in, if they are few and are its only use."""
        if node.size is not None or node.detail not in STANDARDS:
            return None
        found = uses.thresholds_on(node, self._results)
        return found if found and len(found) <= _MOST_THRESHOLDS else None

    def _redraw(self, node: Node) -> None:
        """Put the draw's replacement in `replaced`, and add its part of the log-weight."""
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
        drawn = Traced.of(self._graph, real(value)).node
        self.replaced[node] = uses.on_operands(self._graph, node, [drawn, *given])

    def _twisted(
        self, node: Node, source: Source, parameters: list[Traced]
    ) -> tuple[Numeric, Numeric] | None:
        """The new value and the log of its old density over its new, or None to keep the law.

        The methods are tried in the order of the list at the top of this module.
        """
        law, thresholds = node.detail, self._thresholds[node]
        if (chances := finite_chances(node, parameters)) is not None and self._affords(
            len(chances)
        ):
            outcomes = np.arange(len(chances), dtype=float)
            flags, log_weight = self._choose(source, chances, self._tried(node, list(outcomes)))
            return picked(flags, outcomes), log_weight
        if (mean := small_mean(node, parameters)) and self._affords(MOST_OUTCOMES):
            return self._small_count(node, mean, source)
        if thresholds and self._affords(len(thresholds) + 1):
            return self._between_thresholds(node, thresholds, source, parameters)
        if law in FAMILIES and self._widened:
            return self._from_mixture(law, source, parameters)
        tilt = self._tilt(node, parameters) if law in FAMILIES else 0.0
        if law in STANDARDS and node.size is None:
            wide = self._widened or self._jumping or uses.is_amplified(node, self._results)
            edges = STANDARDS[law].wide if wide else STANDARDS[law].bulk
            if edges and self._affords(len(edges)):
                return self._on_grid(node, edges, tilt, source, parameters)
        if law not in FAMILIES:
            return None
        if self._defends and not self._mixture:
            self._mixture = self._defensive()
        family, mixture = FAMILIES[law], self._mixture
        if mixture is None:
            value = draw(source, law, *family.tilted(tilt, *parameters)).value
            return value, -family.log_ratio(value, tilt, *parameters)
        # A mixture's weight is not a product over the draws, so it is gathered for them all.
        tilts = [tilt, *(family.limited(x[node], math.inf, *parameters) for x in mixture.tilts)]
        value = draw(source, law, *family.tilted(mixture.chosen(tilts), *parameters)).value
        for k, each in enumerate(tilts):
            ratio = np.sum(family.log_ratio(value, each, *parameters))
            mixture.log_ratios[k] += where(source.when, ratio, 0.0)
        return value, 0.0

    def _defensive(self) -> Mixture:
        """The defensive mixture for the pending draws."""
        step, laws = self._step, self._step.laws()

        def preview(shifts: list[ByDraw]) -> Array:
            ends = step.with_shifts(*shifts)
            return self._sight.bounded(*ends, certain=step.tilted == step.pending)

        first = laws.each(lambda node, _, *given: self._tilt(node, list(given)))
        return defensive(laws, first, self._aim(laws), preview, self._uniform())

    def _aim(self, laws: Laws) -> Aim | None:
        """The way to the target by these draws, if its score is a formula."""
        state, time = self._step.with_shifts({})
        if (found := self._sight.gap(state, time)) is None:
            return None
        toward = self._step.by_draw(-found[0])
        return Aim(found[1], toward, laws.variance(toward), self._sight.counts_at(time))

    def _uniform(self) -> Array:
        return Source(self._graph, (), Traced.of(self._graph, True)).variate("uniform")

    def _affords(self, previews: int) -> bool:
        """Whether so many more previews are allowed. If they are, they are counted as made."""
        affords = self._previews + previews <= _MOST_PREVIEWS
        self._previews += previews * affords
        return affords

    def _tried(self, node: Node, values: Sequence[Numeric]) -> Array:
        """The twist at the step's end, for each of these values of the draw."""
        ends = self._step.with_values(node, values)
        return self._sight.bounded(*ends, certain=len(self._pending) == 1)

    def _choose(self, source: Source, chances: Array, log_values: Array) -> tuple[Array, Array]:
        """Flags of an outcome that is drawn in proportion to chance times h, and its log-weight."""
        chances = Traced.of(self._graph, chances)
        twisted = favoured(chances, log_values, self._floor)
        flags = pick(twisted, source.variate("uniform"))
        return flags, np.log(picked(flags, chances) / picked(flags, twisted))

    def _small_count(self, node: Node, mean: float, source: Source) -> tuple[Array, Array]:
        """A Poisson count, whose last outcome stands for itself and all that are larger."""
        outcomes = np.arange(MOST_OUTCOMES, dtype=float)
        chances = np.exp(log_poisson(outcomes, mean))
        flags, log_weight = self._choose(source, chances, self._tried(node, list(outcomes)))
        # The excess over the last outcome is geometric, whose tail is heavier than Poisson's.
        beyond = np.floor(_TAIL * source.variate("exponential"))
        log_geometric = math.log(-math.expm1(-1 / _TAIL)) - beyond / _TAIL
        in_tail = log_poisson(outcomes[-1] + beyond, mean) - math.log(chances[-1]) - log_geometric
        value = picked(flags, outcomes) + where(flags[-1], beyond, 0.0)
        return value, log_weight + math.log(chances.sum()) + where(flags[-1], in_tail, 0.0)

    def _in_cell(
        self, law: str, cuts: Sequence[Numeric], log_values: Array, source: Source
    ) -> tuple[Array, Array]:
        """Choose a cell by its value and draw within it. It gives z and the log-weight."""
        standard = STANDARDS[law]
        cells = [Traced.of(self._graph, each) for each in standard.cells(cuts)]
        flags, log_weight = self._choose(source, cells[0], log_values)
        chance, upper, beyond = (picked(flags, real(each)) for each in cells)
        return standard.quantile(beyond + chance * source.variate("uniform"), upper > 0), log_weight

    def _between_thresholds(
        self, node: Node, thresholds: list[Node], source: Source, parameters: list[Traced]
    ) -> tuple[Array, Array]:
        """Cut the draw's range at its thresholds. The step's end is the same all through a cell."""
        standard = STANDARDS[node.detail]
        (origin, unit), (low, high) = standard.placed(*parameters), standard.ends
        sides = [side for each in thresholds for side in each.operands]

        def margins(value: Numeric) -> Array:
            found = self._step.of(sides, {node: value})
            differences: Array = np.stack(found[::2]) - np.stack(found[1::2])
            return differences

        # Each margin is linear in the draw, so two values locate its root.
        at_origin = margins(origin)
        roots = at_origin / (at_origin - margins(origin + unit))
        cuts = list(np.sort(where(roots > low, np.minimum(roots, high), low)))
        inside = [(a + b) / 2 for a, b in zip([low, *cuts], [*cuts, high], strict=True)]
        log_values = self._tried(node, [origin + unit * z for z in inside])
        z, log_weight = self._in_cell(node.detail, cuts, log_values, source)
        return origin + unit * z, log_weight

    def _on_grid(
        self,
        node: Node,
        edges: Sequence[float],
        tilt: Numeric,
        source: Source,
        parameters: list[Traced],
    ) -> tuple[Array, Array]:
        """Cut the law into cells, after tilting it if it is of an exponential family.

        A cell is rated by its better end, so that a sharp rise of h inside it is not missed.
        """
        family = FAMILIES.get(node.detail)
        origin, unit = STANDARDS[node.detail].placed(
            *(family.tilted(tilt, *parameters) if family else parameters)
        )
        values = origin + unit * Traced.of(self._graph, edges)
        # The tilt has dealt with the linear part of log h, and the cells take what is left.
        found = self._tried(node, list(values)) - (tilt * values if family else 0.0)
        log_values = np.maximum(found[:-1], found[1:])
        z, log_weight = self._in_cell(node.detail, edges[1:-1], log_values, source)
        value = origin + unit * z
        return value, log_weight - (family.log_ratio(value, tilt, *parameters) if family else 0.0)

    def _from_mixture(
        self, law: str, source: Source, parameters: list[Traced]
    ) -> tuple[Array, Array]:
        """Draw from a mixture of the law and its tilts, and weight by the mixture's density."""
        family = FAMILIES[law]
        tilts = family.mixture_tilts(*parameters)
        each, mark = self._widened / len(tilts), source.variate("uniform")
        tilt: Numeric = 0.0
        for k in reversed(range(len(tilts))):
            tilt = where(mark < (k + 1) * each, tilts[k], tilt)
        value = draw(source, law, *family.tilted(tilt, *parameters)).value
        ratios = sum(np.exp(family.log_ratio(value, s, *parameters)) for s in tilts)
        return value, -np.log(1 - self._widened + each * ratios)

    def _tilt(self, node: Node, parameters: list[Traced]) -> Array:
        """The tilt for one draw, within the limits of its family. A NaN counts as no tilt."""
        if node not in self._tilts:
            self._tilts = self._all_tilts()
        tilt, rise = self._tilts[node]
        return FAMILIES[node.detail].limited(where(tilt == tilt, tilt, 0.0), rise, *parameters)

    def _all_tilts(self) -> dict[Node, tuple[Array, Numeric]]:
        """For each pending draw, its tilt and the most that its mean may rise by.

        The tilt is the derivative of log h in the draw, scaled. The limit is about the rise that
        would bring log h to 0, since no probability is above 1.
        """
        laws = self._step.laws()
        if self._held is not None:
            tilts = self._step.by_draw(self._held)
            self.squared_tilt = laws.variance(tilts)
            share = np.minimum(_LONGEST_PUSH / np.sqrt(self.squared_tilt), 1.0)
            return {node: (share * tilt, math.inf) for node, tilt in tilts.items()}
        gradient, value = self._sight.gradient(*self._step.with_shifts({}))
        tilts = self._step.by_draw(gradient)
        squared_tilt = laws.variance(tilts)
        # If log h is a parabola that peaks at 0, as near a deadline, this is Newton's step to the
        # mode of the twisted law. The full tilt would overshoot. For short steps it is about 1.
        damping = 1 / (1 + squared_tilt / (1 + 2 * abs(value)))
        if self._is_gaussian and self._sight.may_leap_early:
            shifts = laws.each(lambda node, family, *given: tilts[node] * family.variance(*given))
            damping = self._corrected(damping, shifts, value, squared_tilt)
            if aim := self._aim(laws):
                self._mixture = with_leap(aim, value + damping * squared_tilt / 2, self._uniform())
        room = 1 + abs(value)
        return {
            node: (tilt * damping, where((tilt > 0) & (room < math.inf), room / tilt, 0.0))
            for node, tilt in tilts.items()
        }

    def _corrected(self, step: Array, shifts: ByDraw, value: Array, squared_tilt: Numeric) -> Array:
        """The multiple `step` of the tilt, corrected by the twist's value where that leads.

        On the way out of a well log h curves upward, and a chain's last steps are several
        deviations long, so the gradient at their mean would fall far short. The result gives the
        mode of the twisted law if log h is the parabola through that second value.
        """
        end = self._step.with_shifts({node: step * x for node, x in shifts.items()})
        there = self._sight.smooth(*end)[0]
        curvature = (
            2
            * (there - value - step * squared_tilt)
            / (step * step * (squared_tilt + _SMALL_SQUARED_TILT))
        )
        return where(curvature == curvature, 1 / (1 - np.minimum(curvature, _MOST_CURVATURE)), step)
