"""Jumps of 0.1 and the like, which floats do not add up exactly.

Ten of them would come to 0.9999999999999999, and a level of 1 would take eleven. So a state that
is within round-off of the lattice is put on it, and so is a score at the edge of a region.
"""

import math
from fractions import Fraction
from typing import cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function, Truth

_ROUND_OFF = 1e-14
"""The relative error that counts as round-off, which is about 50 ulps."""
_LARGEST_DENOMINATOR = 10**6
"""With larger ones, almost any float would be within round-off of a fraction."""


def denominators(problem: fk.Problem) -> Floats | None:
    """How many points of each coordinate's lattice are in a unit. None if floats are exact."""
    assert problem.dynamics.all_jumps is not None
    values = problem.dynamics.all_jumps.jumps
    if not callable(problem.start):
        values = np.vstack([values, np.ravel(problem.example_state())])
    counts = [math.lcm(*map(_denominator, set(column))) for column in values.T.tolist()]
    counts = [count if count < 2**53 else 1 for count in counts]
    # Floats add fractions exactly if their denominators are powers of two.
    exact = all(count.bit_count() == 1 for count in counts)
    return None if exact else np.reshape(counts, problem.state_shape).astype(float)[()]


def _denominator(value: float) -> int:
    """Of the short decimal or the simple fraction that the float stands for, or else 1."""
    for fraction in (
        Fraction(f"{value:.9g}"),
        Fraction(value).limit_denominator(_LARGEST_DENOMINATOR),
    ):
        if abs(fraction - Fraction(value)) <= _ROUND_OFF / 10 * abs(value):
            return fraction.denominator
    return 1


def on_lattice(here: fk.Position, move: fk.Move, counts: Floats) -> fk.Move:
    """The move with its state rounded to the lattice. `counts` are from `denominators`."""
    state = cast(Array, move.state)
    nearest = np.rint(state * counts) / counts
    close = abs(nearest - state) <= _ROUND_OFF * (abs(here.state) + abs(state))
    there = here.at(np.where(close, nearest, state), move.time)
    problem = here.problem
    reached, failed = (
        _is_at_edge(there, region, counts) for region in (problem.reach, problem.before)
    )
    if problem.at_horizon:
        assert problem.horizon is not None
        reached = reached & (move.time >= problem.horizon) & np.logical_not(failed)
    return attrs.evolve(
        move, state=there.state, reached=reached, failed=failed | cast(Truth, move.failed)
    )


def _is_at_edge(there: fk.Position, region: fk.Region | Function | None, counts: Floats) -> Truth:
    """Whether the score is at a threshold but for round-off, as 0.1 + 0.7 is at 0.8."""
    if not (isinstance(region, fk.Region) and region.score):
        return False
    found: Truth = False
    count = math.lcm(*map(int, np.ravel(counts)))
    for edge in region.gap:
        if math.isfinite(edge) and count % _denominator(edge) == 0:
            slack = _ROUND_OFF * (abs(edge) + np.sum(abs(there.state)))
            found = found | (abs(there.evaluate(region.score, ()) - edge) <= slack)
    return found
