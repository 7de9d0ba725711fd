"""A process with timers, whose jumps are each favoured by h after them.

Over a window, each rate and each timer's hazard is multiplied by a constant. The constants give
each jump, and getting to the window's end with none, a chance in proportion to its part of h. The
value here is not used for that, so an error in it does not add up along a path.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.problems.dynamics import rated_jumps
from fkrare.stepping.choices import HOPELESS
from fkrare.stepping.position import Position
from fkrare.stepping.timers.copies import Copies, Met, first_few, without
from fkrare.stepping.timers.window import Window
from fkrare.twisting.lookahead import Lookahead
from fkrare.typing import Array, Numeric

_HAZARD = 1.5
"""About the most that each timer, and all the rates, may meet in a window."""
_CHANGE, _SHORTEST = 1.5, 1 / 16
"""A window is cut, but to no less than the second share, until log h changes by the first in it."""
_CERTAIN = 3.0
"""The most hazard that a twist may give a window. A hazard H makes late jumps heavy. It
multiplies the mean square by (exp(H) - 1) / H^2, or by less if early ones are worth more."""
_FAINTEST, _LEAST = -300.0, 1e-200


@attrs.frozen
class TimerTwist:
    lookahead: Lookahead

    @property
    def floor(self) -> Numeric:
        floor: Numeric = self.lookahead.floor
        return floor

    def _window(self, here: Position, timers: Sequence[Copies], rates: Array) -> Window:
        longest: Numeric = _HAZARD / np.sum(rates) if len(rates) else math.inf
        for each in (each for each in timers if each.is_random):
            longest = each.until(here, _HAZARD, longest).wait
        window = Window.of(here, timers, longest)
        older = len(self.lookahead.graph.nodes)
        state = np.reshape(here.state, (1, -1))
        now, then = (
            self.lookahead.smooth(state, time, _joined([each.older(wait) for each in timers]))[0]
            for wait, time in ((0.0, here.time), (window.length, window.until))
        )
        share = np.maximum(_CHANGE / abs(then - now), _SHORTEST)
        self.lookahead.graph.rough.update(self.lookahead.graph.nodes[older:])
        is_long = (window.length > 1e-9 * here.time) & (window.length < math.inf)
        return window.shortened(here, where(is_long & (share < 1), share, 1.0))

    def factors(
        self, here: Position, timers: Sequence[Copies], rates: Array
    ) -> tuple[Window, Array]:
        window = self._window(here, timers, rates)
        met = [each.until(here, math.inf, window.length) for each in timers if each.is_random]
        older = len(self.lookahead.graph.nodes)
        plain = np.stack([*(rates * window.length), *(each.hazard for each in met)])
        is_possible = (plain > _LEAST) & (plain < math.inf)
        total = np.sum(where(is_possible, plain, 0.0))
        values = self._after_jumps(here, timers, window.length / 2, met)
        best = np.max(where(is_possible, values, HOPELESS))
        parts = where(is_possible, plain * np.exp(np.clip(values - best, _FAINTEST, 0.0)), 0.0)
        # The log of the odds of some jump, against none. Without a twist they are exp(total) - 1.
        spread = where(total > 1e-6, (1 - np.exp(-total)) / total, 1.0)
        odds = (
            np.log(np.sum(parts) * spread) + total + best - self._at_the_end(here, timers, window)
        )
        odds = np.clip(odds, _FAINTEST, np.maximum(total, _CERTAIN))
        hazard = where(
            odds < -15, np.exp(odds), np.maximum(odds, 0.0) + np.log(1 + np.exp(-abs(odds)))
        )
        twisted = hazard * (parts / np.sum(parts)) + self.floor / len(plain)
        factors = where(is_possible & (twisted < math.inf), twisted / plain, 1.0)
        self.lookahead.graph.rough.update(self.lookahead.graph.nodes[older:])
        return window, factors

    def _after_jumps(
        self, here: Position, timers: Sequence[Copies], wait: Array, met: list[Met]
    ) -> Array:
        """Log h after each jump at that wait. A timer's median copy stands for them all."""
        term = rated_jumps(here.problem.dynamics)
        ages = [each.older(wait) for each in timers]
        outcomes = [(jump, ages) for jump in (term.jumps if term else ())]
        randoms = (k for k, each in enumerate(timers) if each.is_random)
        for k, own in zip(randoms, met, strict=True):
            fewer = without(ages[k], own.chosen)
            outcomes.append((timers[k].timer.jump.ravel(), [*ages[:k], fewer, *ages[k + 1 :]]))
        states = [np.ravel(here.state) + jump for jump, _ in outcomes]
        kept = [self._kept(timers, x, own) for x, (_, own) in zip(states, outcomes, strict=True)]
        return self.lookahead.bounded(np.stack(states), here.time + wait, ages=np.concatenate(kept))

    def _at_the_end(self, here: Position, timers: Sequence[Copies], window: Window) -> Array:
        """Log h if no random jump comes, and any fixed duration that is due has ended."""
        state = np.ravel(here.state)
        ages = []
        # What a reset makes of the firing is not foreseen, but the value just before it knows.
        dues = [each & (not here.problem.dynamics.resets) for each in window.due]
        for copies, is_due in zip(timers, dues, strict=True):
            state = where(is_due, state + copies.timer.jump.ravel(), state)
            ages.append(without(copies.older(window.length), copies.oldest & is_due))
        kept = self._kept(timers, state, ages)
        value: Array = self.lookahead.bounded(np.reshape(state, (1, -1)), window.until, ages=kept)[
            0
        ]
        return value

    def _kept(self, timers: Sequence[Copies], state: Array, ages: list[Array]) -> Array:
        counts = (self.lookahead.foreseen(each.timer.running, state) for each in timers)
        pairs = zip(ages, counts, strict=True)
        return _joined([own if count is None else first_few(own, count) for own, count in pairs])


def _joined(ages: list[Array]) -> Array:
    return np.reshape(np.concatenate(ages), (1, -1))
