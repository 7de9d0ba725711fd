"""The fit of the network, by the Levenberg-Marquardt method.

All its evidence compares the value at one state with the log of a weighted sum of h at a few
others. In the backward equation the two are equal. In a *contrast*, the one is where a cooled path
went, and the others are where plain paths went from the same state. The odds that the cooled one is
told from them are then the exponential of the difference (Gutmann and Hyvärinen 2010).

The equations have little noise, but they have false solutions, such as a constant, and say nothing
of a route that the twist never takes. The contrasts are noisy, but have neither fault.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.typing import Flags, Floats
from fkrare_learning.layer import DEPTH, UNITS, HiddenLayer, Pass, Singles

NEVER = -1e30
"""Stands for the log of 0."""
_LEAN = 0.5
"""How much more it costs to underrate, which makes heavy tails, and less to overrate."""
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_RATIO, _TRIES = 1e-3, 1e-7, 4, 6
"""The damping at first and at least, what it changes by, and how often in one step."""
_MARQUARDT = 0.1
"""The part that a weight's own curvature has in its damping, beside the mean one."""
_TERM_DECAY, _UNIT_DECAY = 0.02, 3.0
"""The penalties on squared weights. They favour straight terms, which extrapolate well."""


@attrs.frozen(eq=False)
class Comparisons:
    """n comparisons of a first state with k - 1 others.

    Attributes
    ----------
    features : array of shape (features, k, n)
    running : array of shape (k, n)
        Which states have a value to be learned. That of the others is 0.
    log_weights : array of shape (k, n)
        What is added to each value.
    """

    features: Singles
    running: Flags
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.running.T)

    def __getitem__(self, which: Flags) -> "Comparisons":
        return Comparisons(*(each[..., which] for each in attrs.astuple(self, recurse=False)))

    @classmethod
    def concatenate(cls, parts: Sequence["Comparisons"]) -> "Comparisons":
        fields = zip(*(attrs.astuple(each, recurse=False) for each in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in fields))

    def excesses(self, found: Pass) -> tuple[Floats, Floats]:
        """The log of the others' sum less the first's value, and its derivatives in the values."""
        logs = self.log_weights + np.where(self.running, found.values, 0.0)
        largest = logs[1:].max(axis=0)
        shares = np.exp(np.maximum(logs - largest, DEPTH))
        total = shares[1:].sum(axis=0)
        shares /= total
        shares[0] = -1
        return largest + np.log(total) - logs[0], shares * self.running


@attrs.frozen(eq=False)
class Evidence:
    """Weighted comparisons. `scales` has each equation's usual error, and 0 for a contrast."""

    comparisons: Comparisons
    weights: Floats
    scales: Floats

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        comparisons = Comparisons.concatenate([each.comparisons for each in parts])
        return cls(
            comparisons,
            *(np.concatenate([getattr(x, k) for x in parts]) for k in ("weights", "scales")),
        )

    def loss(self, excesses: Floats) -> tuple[float, Floats, Floats]:
        """The total, and for each comparison its derivative and the curvature of a bound on it."""
        is_contrast = self.scales == 0
        scales = np.where(self.scales > 0, self.scales, 1.0)
        odds = np.exp(-abs(excesses))
        chance = np.where(excesses > 0, 1, odds) / (1 + odds)
        errors = np.maximum(excesses, DEPTH) / scales
        root = np.hypot(1, errors)
        lean = 1 + _LEAN * np.sign(excesses)
        losses = np.where(is_contrast, np.maximum(excesses, 0) + np.log1p(odds), lean * (root - 1))
        slopes = np.where(is_contrast, chance, lean * errors / root / scales)
        bends = np.where(is_contrast, chance / np.maximum(1, excesses), lean / root / scales**2)
        return float(self.weights @ losses), self.weights * slopes, self.weights * bends


@attrs.define
class Fit:
    """The layer so far, the nats that its values span, and what its last step left to the next."""

    layer: HiddenLayer
    span: float
    damping: float = _FIRST_DAMPING
    memory: Floats | None = None

    def improve(self, evidence: Evidence, steps: int, kept: float = 0.0) -> None:
        """Take damped Gauss-Newton steps, each only if it lowers the loss.

        The share `kept` of the loss's curvature stands for this evidence in the next call.
        """
        given = evidence.comparisons
        decay = self._decay()
        earlier = self.layer.flat
        memory = np.zeros((len(decay), len(decay))) if self.memory is None else self.memory

        def tried(layer: HiddenLayer) -> tuple[float, Pass, Floats, Floats, Floats]:
            excesses, factors = given.excesses(found := layer(given.features))
            loss, slopes, bends = evidence.loss(excesses)
            moved = layer.flat - earlier
            loss += float(decay @ np.square(layer.flat) + moved @ memory @ moved) / 2
            return loss, found, factors, slopes, np.sqrt(bends + math.exp(2 * DEPTH))

        now = tried(self.layer)
        for _ in range(steps if len(now[-1]) else 0):  # paths of no steps give no evidence
            loss, found, factors, slopes, roots = now
            rows = found.jacobian(factors * roots)
            curvature = (rows.T @ rows).astype(float) + np.diag(decay) + memory
            descent = -(slopes / roots).astype(np.float32) @ rows - decay * self.layer.flat
            descent -= memory @ (self.layer.flat - earlier)
            metric = np.diag(np.mean(np.diag(curvature)) + _MARQUARDT * np.diag(curvature))
            for _ in range(_TRIES):
                step = np.linalg.solve(curvature + self.damping * metric, descent)
                if (after := tried(trial := self.layer.moved(step)))[0] < loss:
                    self.layer, now = trial, after
                    self.damping = max(self.damping / _DAMPING_RATIO, _LEAST_DAMPING)
                    break
                self.damping = min(self.damping * _DAMPING_RATIO, 1 / _LEAST_DAMPING)
        self.memory = kept * (curvature - np.diag(decay))

    def _decay(self) -> Floats:
        weights = np.full(self.layer.weights.shape, _TERM_DECAY)
        weights[:, :UNITS], weights[-1, UNITS:] = _UNIT_DECAY, _LEAST_DAMPING
        outputs = np.ones(self.layer.outputs.size)
        scale = max(self.span / -DEPTH, 1) ** -2
        weights[:, UNITS:] *= scale
        return np.append(weights, outputs)
