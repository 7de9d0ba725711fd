"""Expected totals of a chain on a few modes, in logs.

The states are eliminated one by one as by Grassmann, Taksar and Heyman (1985). Nothing is ever
subtracted, so chances that differ by hundreds of decades keep their precision.
"""

import math

import numpy as np

from fkrare.typing import Floats


def log_totals(moves: Floats, exits: Floats, rewards: Floats) -> Floats:
    """From each mode, the reward that is earned until an exit. It is infinite if none may come.

    Parameters
    ----------
    moves : array of shape (m, m)
        The chance that a cycle in one mode ends in another. The diagonal is not read.
    exits : array of shape (m,)
        The chance that it ends in an exit.
    rewards : array of shape (m, r)
        What a cycle earns on average.
    """
    if not len(exits):
        return rewards
    # The last mode is eliminated. Its chance of being left is summed from the ways out, and not
    # taken as 1 less the chance of staying, which would cancel.
    leaving = np.logaddexp.reduce([*moves[-1, :-1], exits[-1]])
    if leaving == -math.inf:  # the last mode is never left, so whoever gets there earns for ever
        onward = moves[-1, :-1]
        exit_ = 0.0
        earned = np.full(rewards.shape[1], math.inf)
    else:
        onward, exit_, earned = (
            each - leaving for each in (moves[-1, :-1], exits[-1], rewards[-1])
        )
    into = moves[:-1, -1:]
    rest = log_totals(
        np.logaddexp(moves[:-1, :-1], into + onward),
        np.logaddexp(exits[:-1], into[:, 0] + exit_),
        np.logaddexp(rewards[:-1], log_product(into, earned)),
    )
    return np.vstack([rest, np.logaddexp(earned, log_mean(onward, rest))])


def log_rates(moves: Floats, rewards: Floats) -> Floats | None:
    """The logs of the long-run rewards, per unit of the first. None if they depend on the start.

    By the renewal-reward theorem they are ratios of totals between two visits to one mode, which
    must be one that all the others lead to.
    """
    for home in range(len(moves)):
        away = np.arange(len(moves)) != home
        until_home = log_totals(moves[away][:, away], moves[away, home], rewards[away])
        if (until_home < math.inf).all():
            totals = np.logaddexp(rewards[home], log_mean(moves[home, away], until_home))
            return np.asarray(totals - totals[0])
    return None


def log_mean(chances: Floats, values: Floats) -> Floats:
    """The log of the sum of the rows of `values` times their `chances`. Both are given as logs."""
    terms = log_product(chances[:, np.newaxis], values)
    return np.asarray(np.logaddexp.reduce(terms, axis=0, initial=-math.inf))


def log_product(chances: Floats, values: Floats) -> Floats:
    """What cannot happen adds nothing, even if its value is infinite."""
    return chances + np.where(chances > -math.inf, values, 0.0)
