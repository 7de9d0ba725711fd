"""Levenberg-Marquardt steps (Marquardt 1963) on the targets of trees and the equations of moves.

The equations have little noise, but on their own they have false solutions, such as a constant,
and say little of a well that takes many steps to leave. The targets have neither fault, but are
noisy.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from fkrare_learning.layer import Layer
from fkrare_learning.moves import Moves
from fkrare_learning.returns import Returns

_ROWS = 1500
_WON, _WINNER = -1.5, 3.0
"""A winner that is rated far too low has this target, and the weight of this many rows."""
_FARTHEST = 15.0
"""A target is at most this far below the value, in nats, since minus infinity cannot be fitted."""
_KNEE = 2.0
"""Beyond this excess of a target, its pull no longer grows exponentially."""
_OUTLIER = 0.1
"""Beyond this, the pull of an equation's residual no longer grows."""
_DECAY = 2e-5
"""Of the units' weights. It only keeps those that do nothing from drifting."""
_PARTIAL_DECAY = 3e-2
"""Of the weights that can favour one side of a target. Without it, a side that a few rounds happen
to miss is rated ever lower, and is then never seen again."""
_LEAST_DAMPING, _MOST_DAMPING, _TRIES = 1e-5, 1e3, 6


@attrs.frozen(eq=False)
class Evidence:
    """All that one fit goes by.

    Attributes
    ----------
    moves_weight, ends_weight : float
        Of the equations, and of the values at the horizon, against 1 for the trees' targets.
    ends, bounds : pairs of arrays
        Scaled features, with the values there, or with the most that those can be.
    winners : array
        Scaled features of states from which a plain path got to the target.
    partial : array
        For each feature, how strongly its weights are held back, from 0 to 1.
    """

    trees: Sequence[Returns]
    moves: Moves
    moves_weight: float
    ends: tuple[Any, Any]
    ends_weight: float
    bounds: tuple[Any, Any]
    winners: Any
    log_probability: float
    partial: Any

    def rows(self, layer: Layer, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        """Features, targets and weights. Targets move with the layer. Later trees count more."""
        shares, rows = 1.3 ** np.arange(len(self.trees)), []
        for each, count in zip(
            self.trees, (_ROWS * shares / shares.sum()).astype(int), strict=True
        ):
            targets = each.targets(layer(each.features), self.log_probability)
            parents = each.tree.parents[each.tree.troublesome(count, self.log_probability, rng)]
            rows.append((each.features[parents], targets[parents], np.full(count, 1 / _ROWS)))
        broken = layer(self.bounds[0]) > self.bounds[1]
        features, bounds = (part[broken] for part in self.bounds)
        rows.append((features, bounds, np.full(len(bounds), 1 / _ROWS)))
        features = self.winners[layer(self.winners) < 2 * _WON]
        rows.append(
            (features, np.full(len(features), _WON), np.full(len(features), _WINNER / _ROWS))
        )
        count = len(self.ends[1])
        rows.append((*self.ends, np.full(count, self.ends_weight / max(count, 100))))
        features, targets, weights = map(np.concatenate, zip(*rows, strict=True))
        return features, targets, weights

    def relevance(self, values: Any) -> Any:
        """States from which the event is far less likely than from the start matter little."""
        return 1 / (1 + np.square(np.square(values / (1.5 * min(self.log_probability, 0) - 5))))


@attrs.define
class Fit:
    """The layer so far, and the damping that its last step had."""

    layer: Layer
    damping: float = 1e-3

    def improve(self, evidence: Evidence, steps: int, rng: np.random.Generator) -> None:
        equations = evidence.moves.residuals(self.layer)
        for step in range(steps):
            if not (self.layer.bends and step % 2):  # new targets cost as much as the step does
                rows = evidence.rows(self.layer, rng)
            equations = self._step(evidence, rows, equations)

    def _step(
        self, evidence: Evidence, given: tuple[Any, ...], equations: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        """`equations` are those of the moves at the layer, and are given back for the new one."""
        layer, moves, (residuals, slopes, here) = self.layer, evidence.moves, equations
        features, targets, weights = given
        values = layer(features)
        targets = np.maximum(targets, np.minimum(values, 0) - _FARTHEST)
        weights = weights * evidence.relevance(np.maximum(targets, values))
        others = evidence.moves_weight * moves.shares * evidence.relevance(here)
        # Each loss is replaced by the parabola that has its slope here, and its minimum at 0.
        excess = np.where(targets == values, 1e-9, targets - values)
        roots = np.sqrt(weights * np.expm1(np.minimum(excess, _KNEE)) / excess)
        other_roots = np.sqrt(others * _sides(residuals) / np.hypot(1, residuals / _OUTLIER))
        rows = np.empty((len(excess) + len(residuals), len(layer.flat)), np.float32)
        layer.jacobian(features[:, np.newaxis], roots[:, np.newaxis], rows[: len(excess)])
        layer.jacobian(moves.features, -slopes * other_roots[:, np.newaxis], rows[len(excess) :])
        pulls = np.concatenate([roots * excess, other_roots * residuals]).astype(np.float32)
        decay = np.full(len(layer.flat), _DECAY)
        decay[: len(layer.linear)] = 0
        decay += _PARTIAL_DECAY * layer.of_features(evidence.partial)
        decay *= min(1.0, 2.5 * float(pulls @ pulls))
        curvature = (rows.T @ rows).astype(float) + np.diag(decay)
        downhill = pulls @ rows - decay * layer.flat
        metric = np.diag(0.01 * np.diag(curvature) + roots @ roots + 1e-9)

        def loss(trial: Layer, residuals: Any) -> float:
            of_moves = _OUTLIER**2 * (np.hypot(1, residuals / _OUTLIER) - 1)
            total = weights @ _loss(targets - trial(features)) + others @ (
                _sides(residuals) * of_moves
            )
            return float(total + decay @ np.square(trial.flat) / 2)

        before = loss(layer, residuals)
        for _ in range(_TRIES):
            trial = layer.moved(np.linalg.solve(curvature + self.damping * metric, downhill))
            if loss(trial, (found := moves.residuals(trial))[0]) < before:
                self.layer, self.damping = trial, max(self.damping / 3, _LEAST_DAMPING)
                return found
            self.damping = min(5 * self.damping, _MOST_DAMPING)
        return equations


def _sides(residuals: Any) -> Any:
    """An h that is too low makes the weights' tail heavy, where one that is too high costs time."""
    return np.where(residuals > 0, 1.5, 0.5)


def _loss(excess: Any) -> Any:
    """exp(x) - 1 - x, whose minimum is at the mean of the probabilities, not of their logs."""
    bent = np.minimum(excess, _KNEE)
    return np.expm1(bent) * (1 + excess - bent) - bent
