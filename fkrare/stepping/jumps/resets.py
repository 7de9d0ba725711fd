"""The resets that are due at the end of a step."""

import functools
import operator
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph.reductions import count_below
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.problems.derived import sets_ahead_of_resets
from fkrare.problems.resets import Reset
from fkrare.stepping import endings
from fkrare.stepping.position import Move, Position, is_armed, recorder_of
from fkrare.typing import Array, Truth

_NOT = np.logical_not
_ROUNDS = 3
"""The most rounds of resets at one instant, each set off by the one before. It is small because
every step computes them all."""


def after_resets(here: Position, move: Move, *, starting: bool) -> Move:
    """The move, with the resets that are due at its end. A path that has ended is left there.

    A reset is due at its own times, and when its condition turns from false to true.
    """
    resets = here.problem.dynamics.resets
    if not resets:
        return move
    there = here.at(move.state, move.time)
    held = _conditions(there if starting else here, resets)
    due = [_is_scheduled(here, there, each, starting=starting) for each in resets]
    reached, failed = cast(tuple[Truth, Truth], (move.reached, move.failed))
    ended: Truth = failed | (reached & (not here.problem.at_horizon))
    moved: Truth = False
    if sets_ahead_of_resets(here.problem) is not None:
        ended = False
    rounds = _ROUNDS if any(each.when is not None for each in resets) else 1
    # The last pass makes no resets. It only finds whether any are still due.
    for made in range(rounds + 1):
        holds = _conditions(there, resets)
        going = _NOT(ended | _has_ended(there))
        due = [
            going & (x | (now & _NOT(was))) for x, now, was in zip(due, holds, held, strict=True)
        ]
        if made < rounds:
            moved = moved | _any(due)
            there = _reset(there, resets, due)
            held = holds
            due = [False] * len(resets)
    _require(
        there,
        _NOT(_any(due)),
        f"Resets set each other off more than {_ROUNDS} times at one instant. Check that they do "
        "not go round for ever, or write them as one.",
    )
    # What the backend found of the old state does not hold for one that was reset.
    flags = {name: getattr(move, name) & _NOT(moved) for name in ("reached", "failed")}
    return attrs.evolve(move, state=there.state, **flags)


def _conditions(there: Position, resets: tuple[Reset, ...]) -> list[Truth]:
    return [endings.inside(there, each.when, "when") for each in resets]


def _is_scheduled(here: Position, there: Position, reset: Reset, *, starting: bool) -> Truth:
    """Whether one of the reset's times is after the step's start, and not after its end."""
    if reset.at is None or starting:
        return 0 in (reset.at or ())
    times = Traced.of(recorder_of(here).graph, np.array(reset.at))
    before, after = (count_below(times, each.time, strictly=False) for each in (here, there))
    return after > before


def _has_ended(there: Position) -> Truth:
    problem = there.problem
    if (sets := sets_ahead_of_resets(problem)) is not None:
        return _any([endings.inside(there, each) for each in sets])
    reached = False if problem.at_horizon else endings.inside(there, problem.reach)
    in_before = endings.inside(there, problem.before, "before")
    return reached | (in_before & cast(Truth, is_armed(there)))


def _reset(there: Position, resets: tuple[Reset, ...], due: list[Truth]) -> Position:
    """Those that are due together all read the same state."""
    graph = recorder_of(there).graph
    shape = np.shape(there.state)
    state = there.state
    changed = False
    for reset, now in zip(resets, due, strict=True):
        if isinstance(now, Traced) or now:
            given = there.evaluate(reset.to, shape, when=now)
            new = np.reshape(real(Traced.of(graph, given)), shape)
            changes = now & (new != there.state)
            _require(
                there,
                _NOT(changes & changed & (new != state)),
                "Two resets change the same coordinate at the same instant. Write them as one.",
            )
            state = where(changes, new, state)
            changed = changed | changes
    return there.at(state)


def _require(there: Position, condition: Truth | Array, message: str) -> None:
    """As `Position.require`, but the error names the instant of the resets, and not the step's."""
    recorder_of(there).require(condition, message, place=(there.state, there.time))


def _any(flags: list[Truth]) -> Truth:
    return functools.reduce(operator.or_, flags, False)
