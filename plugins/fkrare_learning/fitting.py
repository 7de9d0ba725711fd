"""The fit of the network, by the Levenberg-Marquardt method.

It has two kinds of evidence: the targets from trees (`returns`), and the equations of short moves
(`moves`). The equations have little noise, but on their own they have false solutions, such as a
constant, and say little of a well that takes many steps to leave. The targets have neither fault,
but are noisy.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from fkrare_learning.kinds import Floats
from fkrare_learning.layer import Layer
from fkrare_learning.moves import Moves
from fkrare_learning.returns import Returns

_ROWS = 1500
"""How many targets are drawn from the trees for one step. More would cut noise, and cost time."""
_SUCCESS_TARGET, _SUCCESS_WEIGHT = -1.5, 3.0
"""A success that is rated far too low is given this target, and the weight of this many rows."""
_FARTHEST = 15.0
"""A target is at most this far below the value, in nats, since minus infinity cannot be fitted."""
_KNEE = 2.0
"""Beyond this excess of a target, its pull no longer grows exponentially."""
_OUTLIER = 0.1
"""The scale of the equations' pseudo-Huber loss. Beyond it, a residual's pull no longer grows."""
_DECAY = 2e-5
"""The weight decay of the units. It only keeps those that do nothing from drifting."""
_PARTIAL_DECAY = 3e-2
"""The decay of the weights that can favour one side of a target. Without it, a side that a few
rounds happen to miss is rated ever lower, and is then never seen again."""
_LEAST_DAMPING, _MOST_DAMPING, _TRIES = 1e-5, 1e3, 6
"""The range of the damping, and how many dampings one step tries before it gives up."""


@attrs.frozen(eq=False)
class Evidence:
    """All that one fit goes by.

    Attributes
    ----------
    moves_weight, ends_weight : float
        The weights of the equations and of the values at the horizon. The trees' targets have 1.
    ends, bounds : pairs of arrays
        Scaled features, with the values there, or with the most that those can be.
    successes : array
        Scaled features of states from which a plain path got to the target.
    partial : array
        For each feature, how strongly its weights are held back, from 0 to 1.
    """

    trees: Sequence[Returns]
    moves: Moves
    moves_weight: float
    ends: tuple[Floats, Floats]
    ends_weight: float
    bounds: tuple[Floats, Floats]
    successes: Floats
    log_probability: float
    partial: Floats

    def rows(self, layer: Layer, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Features (n, f), targets (n,) and weights (n,) for a regression.

        They are from the trees, the bounds that the layer breaks, the successes that it underrates,
        and the horizon. The trees' targets depend on the layer, and later trees get more rows.
        """
        shares, rows = 1.3 ** np.arange(len(self.trees)), []
        for each, count in zip(
            self.trees, (_ROWS * shares / shares.sum()).astype(int), strict=True
        ):
            targets = each.targets(layer(each.features), self.log_probability)
            parents = each.tree.parents[each.tree.sample_by_error(count, self.log_probability, rng)]
            rows.append((each.features[parents], targets[parents], np.full(count, 1 / _ROWS)))
        broken = layer(self.bounds[0]) > self.bounds[1]
        features, bounds = (part[broken] for part in self.bounds)
        rows.append((features, bounds, np.full(len(bounds), 1 / _ROWS)))
        features = self.successes[layer(self.successes) < 2 * _SUCCESS_TARGET]
        rows.append(
            (
                features,
                np.full(len(features), _SUCCESS_TARGET),
                np.full(len(features), _SUCCESS_WEIGHT / _ROWS),
            )
        )
        count = len(self.ends[1])
        rows.append((*self.ends, np.full(count, self.ends_weight / max(count, 100))))
        features, targets, weights = map(np.concatenate, zip(*rows, strict=True))
        return features, targets, weights

    def relevance(self, values: Floats) -> Floats:
        """Weights, which are low where the event is far less likely than from the start."""
        weights: Floats = 1 / (
            1 + np.square(np.square(values / (1.5 * min(self.log_probability, 0) - 5)))
        )
        return weights


@attrs.define
class Fit:
    """The layer so far, and the damping that its last step had."""

    layer: Layer
    damping: float = 1e-3

    def improve(self, evidence: Evidence, steps: int, rng: np.random.Generator) -> None:
        equations: tuple[Floats, ...] = evidence.moves.residuals(self.layer)
        for step in range(steps):
            if not (self.layer.nonlinear and step % 2):  # new targets cost as much as the step does
                rows = evidence.rows(self.layer, rng)
            equations = self._step(evidence, rows, equations)

    def _step(
        self, evidence: Evidence, given: tuple[Floats, ...], equations: tuple[Floats, ...]
    ) -> tuple[Floats, ...]:
        """One damped Gauss-Newton step, which is taken only if it lowers the loss.

        `given` is from `Evidence.rows`. `equations` is from `Moves.residuals` at the present layer,
        and the same is returned for the new one.
        """
        layer, moves, (residuals, derivatives, here) = self.layer, evidence.moves, equations
        features, targets, weights = given
        values = layer(features)
        targets = np.maximum(targets, np.minimum(values, 0) - _FARTHEST)
        weights = weights * evidence.relevance(np.maximum(targets, values))
        move_weights = evidence.moves_weight * moves.shares * evidence.relevance(here)
        # As in iteratively reweighted least squares, each loss is replaced by the parabola that has
        # its derivative here, and its minimum at 0.
        excess = np.where(targets == values, 1e-9, targets - values)
        scales = np.sqrt(weights * np.expm1(np.minimum(excess, _KNEE)) / excess)
        other_scales = np.sqrt(
            move_weights * _asymmetry(residuals) / np.hypot(1, residuals / _OUTLIER)
        )
        # The Jacobian has a row for each target and each equation, and a column for each parameter.
        rows = np.empty((len(excess) + len(residuals), len(layer.flat)), np.float32)
        layer.jacobian(features[:, np.newaxis], scales[:, np.newaxis], rows[: len(excess)])
        layer.jacobian(
            moves.features, -derivatives * other_scales[:, np.newaxis], rows[len(excess) :]
        )
        pulls = np.concatenate([scales * excess, other_scales * residuals]).astype(np.float32)
        decay = np.full(len(layer.flat), _DECAY)
        decay[: len(layer.linear)] = 0
        decay += _PARTIAL_DECAY * layer.of_features(evidence.partial)
        # The decay fades with the residuals, so that it does not spoil a fit that is nearly exact.
        decay *= min(1.0, 2.5 * float(pulls @ pulls))
        curvature = (rows.T @ rows).astype(float) + np.diag(decay)
        descent = pulls @ rows - decay * layer.flat
        # The damping mixes Marquardt's diagonal scaling with Levenberg's multiple of the identity.
        metric = np.diag(0.01 * np.diag(curvature) + scales @ scales + 1e-9)

        def loss(trial: Layer, residuals: Floats) -> float:
            of_moves = _OUTLIER**2 * (np.hypot(1, residuals / _OUTLIER) - 1)
            total = weights @ _loss(targets - trial(features)) + move_weights @ (
                _asymmetry(residuals) * of_moves
            )
            return float(total + decay @ np.square(trial.flat) / 2)

        before = loss(layer, residuals)
        for _ in range(_TRIES):
            trial = layer.moved(np.linalg.solve(curvature + self.damping * metric, descent))
            if loss(trial, (found := moves.residuals(trial))[0]) < before:
                self.layer, self.damping = trial, max(self.damping / 3, _LEAST_DAMPING)
                return found
            self.damping = min(5 * self.damping, _MOST_DAMPING)
        return equations


def _asymmetry(residuals: Floats) -> Floats:
    """Underrating counts three times as much: it makes heavy tails, where overrating costs time."""
    return np.where(residuals > 0, 1.5, 0.5)


def _loss(excess: Floats) -> Floats:
    """The LINEX loss exp(x) - 1 - x, continued as a straight line beyond `_KNEE`.

    Its minimum is at the log of the mean of the probabilities, not at the mean of their logs.
    """
    bent = np.minimum(excess, _KNEE)
    return np.expm1(bent) * (1 + excess - bent) - bent
