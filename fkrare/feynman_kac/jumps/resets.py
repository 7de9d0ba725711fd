"""The resets that are due at the end of a step."""

import functools
import operator
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.reductions import count_below
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.feynman_kac import endings
from fkrare.feynman_kac.backend import Move, Position, is_armed, recorder_of
from fkrare.problems.derived import sets_ahead_of_resets
from fkrare.problems.processes import Reset, resets_of

_NOT = np.logical_not
_ROUNDS = 3
"""Of resets at one instant, each set off by the one before. Every step pays for them all."""


def after_resets(here: Position, move: Move, *, starting: bool) -> Move:
    """A path that has ended is left where it is."""
    resets = resets_of(here.problem.process)
    if not resets:
        return move
    there = here.at(move.state, move.time)
    held = _conditions(there if starting else here, resets)
    due = [_is_scheduled(here, there, each, starting=starting) for each in resets]
    ended, moved = move.failed | (move.reached & (not here.problem.at_horizon)), False
    if sets_ahead_of_resets(here.problem) is not None:
        ended = False
    rounds = _ROUNDS if any(each.when is not None for each in resets) else 1
    for made in range(rounds + 1):
        holds, going = _conditions(there, resets), _NOT(ended | _has_ended(there))
        due = [
            going & (x | (now & _NOT(was))) for x, now, was in zip(due, holds, held, strict=True)
        ]
        if made < rounds:
            moved = moved | _any(due)
            there, held, due = _reset(there, resets, due), holds, [False] * len(resets)
    here.require(
        _NOT(_any(due)),
        f"Resets set each other off more than {_ROUNDS} times at one instant. Check that they do "
        "not go round for ever, or write them as one.",
    )
    flags = {name: getattr(move, name) & _NOT(moved) for name in ("reached", "failed")}
    return attrs.evolve(move, state=there.state, **flags)


def _conditions(there: Position, resets: tuple[Reset, ...]) -> list[Any]:
    return [endings.inside(there, each.when, "when") for each in resets]


def _is_scheduled(here: Position, there: Position, reset: Reset, *, starting: bool) -> Any:
    if reset.at is None or starting:
        return 0 in (reset.at or ())
    times = Traced.of(recorder_of(here).graph, np.array(reset.at))
    before, after = (count_below(times, each.time, strictly=False) for each in (here, there))
    return after > before


def _has_ended(there: Position) -> Any:
    problem = there.problem
    if (sets := sets_ahead_of_resets(problem)) is not None:
        return _any([endings.inside(there, each) for each in sets])
    reached = False if problem.at_horizon else endings.inside(there, problem.reach)
    return reached | (endings.inside(there, problem.before, "before") & is_armed(there))


def _reset(there: Position, resets: tuple[Reset, ...], due: list[Any]) -> Position:
    """Those that are due together all read the same state."""
    graph, shape = recorder_of(there).graph, np.shape(there.state)
    state, changed = there.state, False
    for reset, now in zip(resets, due, strict=True):
        if isinstance(now, Traced) or now:
            given = there.evaluate(reset.to, shape, when=now)
            new = np.reshape(real(Traced.of(graph, given)), shape)
            changes = now & (new != there.state)
            there.require(
                _NOT(changes & changed),
                "Two resets change the same coordinate at the same instant. Write them as one.",
            )
            state, changed = where(changes, new, state), changed | changes
    return there.at(state)


def _any(flags: list[Any]) -> Any:
    return functools.reduce(operator.or_, flags, False)
