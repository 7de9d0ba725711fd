"""How long to go on learning, and which round's network to keep."""

import math
from collections.abc import Callable

import numpy as np

import fkrare as fk
from fkrare_learning.errors import NotLearned, OutOfTime
from fkrare_learning.training import QUIET, Round, Training

_MOST_LINEAR_ROUNDS, _MOST_ROUNDS = 4, 26
"""The most rounds that fit the linear term alone, and that then fit the units too."""
_SEARCHES = 2
"""Exploring rounds in a row that must find nothing new, however good the fit looks."""
_WORRYING = 0.1
"""Searches are noisy, so they must find this share underrated for a warning."""
_MOST_RAISED = 0.02
"""Learning ends only if one more fit raises under this share of the likely paths' time by much."""
_PATIENCE = 4
"""Judged rounds without progress, after which learning has stalled."""
_WORTH = 15.0
"""Learning goes on while the estimate would cost more than this many rounds. A round and its search
cut that by about a third, and the estimate runs on every core."""
UNSEARCHED = -1.0
"""In place of the underrated share, if time ran out before the searches were done."""
_LOST, _ASTRAY = 2.5, 1.5
"""Nats by which a round's estimate is too low if its fit is undone, and if it is not used."""
_STEADY = 0.25
"""The share of those two margins that is allowed to a tree with no noise."""
_MOST_UNDONE, _ATTEMPTS = 3, 3
"""When more fits of the units than the first number are undone, learning begins again, up to the
second number of times in all. By then the recent trees lead astray, and so does each new fit."""


class _Lost(Exception):
    """The fits keep losing the way to the target."""


def learn(begin: Callable[[], Training], kernel: fk.Kernel) -> tuple[Round, float]:
    """The round to keep, and the share of the answer that it underrates, if that is worrying."""
    known = -math.inf
    for _ in range(_ATTEMPTS - 1):
        training = begin()
        try:
            return _attempt(training, kernel, known, _MOST_UNDONE)
        except _Lost:
            known = max(known, training.usual)
    return _attempt(begin(), kernel, known, _MOST_ROUNDS)


def _attempt(
    training: Training, kernel: fk.Kernel, known: float, most_undone: int
) -> tuple[Round, float]:
    """`known` is the estimate of the earlier attempts, which may have seen more routes."""
    judged, findings = _fit_linear(training, kernel), [1.0]
    try:
        ended = _fit_units(training, kernel, judged, findings, most_undone)
        if (best := _best(training, judged)) is None:
            raise NotLearned("the paths that it twisted stopped getting to `reach`")
        missed = 0.0 if ended else training.missed_sides(best)
        underrated = max(min(findings[-2:]), training.overlooked)
    except OutOfTime:
        if (best := _best(training, judged)) is None:
            raise
        return best, UNSEARCHED
    if not _agrees(training, best, _ASTRAY) or training.usual < known - _ASTRAY:
        # The round's own estimate is too low, so the shortfall counts as missed.
        missed = max(missed, -math.expm1(best.tree.log_probability - max(training.usual, known)))
    return best, max(missed, underrated * (underrated >= _WORRYING))


def _fit_units(
    training: Training,
    kernel: fk.Kernel,
    judged: list[Round],
    findings: list[float],
    most_undone: int,
) -> bool:
    """Fit the units, and say whether that ended well before the rounds ran out.

    `judged` has the rounds that are still in play, and `findings` the searches' shares.
    """
    quiet, undone, exploring = 0, 0, False
    for number in range(_MOST_ROUNDS):
        found = _sample(training, kernel, exploring=exploring)
        if exploring:
            findings.append(found.underrated)
            quiet = (
                quiet + 1 if found.underrated < QUIET and _agrees(training, found, _ASTRAY) else 0
            )
        judged += [found] * (found.cost < math.inf)
        if _agrees(training, found, _ASTRAY):
            # A network that misses a route looks all the cheaper for it.
            sound = [each for each in judged if training.underrated_by(each.layer) < 2 * QUIET]
            judged[:] = sound or judged[-1:]
        best, searched = _best(training, judged), quiet >= _SEARCHES
        may_end = best and not exploring and (searched or number > _MOST_ROUNDS / 2)
        ending = may_end and _is_enough(training, judged, kernel.rel_error)
        if not _agrees(training, found, _LOST):
            if (undone := undone + 1) > most_undone:
                raise _Lost
            _go_back(training, judged)
        if exploring:
            exploring = 0 < quiet < _SEARCHES
        elif found.cost < math.inf:  # once searches are quiet, fewer will do
            exploring = number % 3 == 2 if searched else training.is_near or number % 4 == 3
        # The survey comes just before the first search, and the hunt for sides just after it.
        if exploring and len(findings) == 1 and _has_room_for_routes(kernel.problem):
            training.survey()
        if found.exploring and len(findings) == 2:
            training.seek_sides()
        training.improve()
        # A route that is half learned looks cheap, but the next fit still raises it.
        if best and ending:
            if training.raised_over(best.layer) < _MOST_RAISED:
                if not training.missed_sides(best):
                    if (share := training.look_around()) < QUIET:
                        return True
                    findings[-2:] = share, share
                quiet = 0
                training.improve()
            del judged[:-1]
    return False


def _has_room_for_routes(problem: fk.Problem) -> bool:
    """On a line, a diffusion or a birth-death process has none, since it skips no state."""
    process = problem.process
    if problem.state_size > 1:
        return True
    if isinstance(process, fk.JumpProcess):
        return bool(process.resets) or len(np.unique(np.abs(process.jumps))) > 1
    return not isinstance(process, fk.Diffusion)


def _fit_linear(training: Training, kernel: fk.Kernel) -> list[Round]:
    """Fit the linear term alone while that helps. Units would follow the early noise."""
    rounds, earlier = list[Round](), math.inf
    for number in range(_MOST_LINEAR_ROUNDS):
        if number:
            training.improve()
        found = _sample(training, kernel, exploring=False)
        if not _agrees(training, found, 2 * _LOST):
            _go_back(training, rounds)
            break
        rounds += [found] * (found.cost < math.inf)
        moved = min(abs(found.tree.expected - each) for each in (earlier, training.log_probability))
        if moved < 1 and _agrees(training, found, _LOST):
            break
        earlier = found.tree.expected
    training.improve(with_units=True)
    return rounds


def _go_back(training: Training, judged: list[Round]) -> None:
    training.go_back(_best(training, [each for each in judged if _agrees(training, each, _LOST)]))


def _agrees(training: Training, found: Round, nats: float) -> bool:
    """Whether a round's estimate is no more than so many nats below the usual one.

    A tree with little noise must do better, as a fit can lose the answer a little at a time.
    """
    if not found.exploring:
        nats *= min(_STEADY + 2 * found.tree.noise, 1)
    return found.tree.log_probability > training.usual - nats


def _best(training: Training, judged: list[Round]) -> Round | None:
    """The cheapest, with a handicap for age: later rounds have seen more of the state space."""
    agreeing = [each for each in judged if _agrees(training, each, _ASTRAY)] or judged
    return min(agreeing, key=lambda each: each.cost / 1.25**each.number, default=None)


def _is_enough(training: Training, judged: list[Round], rel_error: float) -> bool:
    """Whether the estimate would now be cheap beside more learning, or learning has stalled."""
    best = _best(training, judged)
    if best is None or not _agrees(training, best, _ASTRAY):
        return False
    cheap = best.cost * best.step_cost / rel_error**2 < _WORTH * training.round_cost
    if cheap and best.tree.variance < training.good_variance and best is judged[-1]:
        return True
    costs = [each.cost for each in judged]
    stalled = min(costs[-_PATIENCE:]) > 0.75 * min(costs[:-_PATIENCE], default=math.inf)
    return stalled and (
        best.tree.variance < 4 * training.good_variance or len(costs) > 2 * _PATIENCE
    )


def _sample(training: Training, kernel: fk.Kernel, *, exploring: bool) -> Round:
    found = training.sample(exploring=exploring)
    tree, stage = found.tree, f"learning: round {found.number}"
    if tree.hits:
        stage += f", near 1e{tree.log_probability / math.log(10):.1f}"
    kernel.report(
        stage + (", exploring" if exploring else f", relative variance {tree.variance:.2g}")
    )
    return found
