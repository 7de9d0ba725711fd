"""The law of a step's normal scores: a mixture of experts, fitted to the steps of cooled paths.

Each expert is a normal law. Its chance and its mean are linear in a few inputs, and part of the mean
is along the twist's slope. The fit is by expectation and maximisation (Jordan and Jacobs 1994).
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Floats, Numeric

INPUTS, EXPERTS = 6, 6
_FEW_SCORES = 16
"""With more scores than this, only the part of a mean that is along the slope varies."""
_WIDENING = 16.0
"""What the defensive law adds to the total variance of the scores."""
_NARROWEST = 0.6
"""The least variance of an expert. Below a half, its weights would have an infinite variance."""
_PRIOR = 5.0
"""How many steps' worth of evidence it takes to move an expert from its first guess."""


def inputs_of(value: Numeric, features: Array, left: Numeric | None, slope: Array) -> Array:
    """Of where a step is heading: the value, the gap and its log, the time left, and the slope."""
    timed = [0.0, 0.0] if left is None else [np.log(np.maximum(left, 0.0) + 1), 1.0 * (left <= 0)]
    return np.stack([np.sqrt(np.sum(slope * slope)), value, features[0], features[1], *timed])


def mixture(
    inputs: Array, slope: Array, floor: Numeric, numbers: Mapping[str, Array], site: str
) -> fk.Mixture:
    """The experts that `Experts.numbers` gave for a site, and a wide law with the share `floor`."""
    size, (low, high) = len(slope), numbers[f"{site} bounds"]
    seen = np.append(np.clip(inputs, low, high), 1.0)
    logits, along = np.reshape(seen @ numbers[f"{site} gates"], (2, EXPERTS))
    shares, free = np.exp(logits - np.max(logits)), numbers[f"{site} means"][..., :size]
    means = np.reshape(seen[-len(free) :] @ np.reshape(free, (len(free), -1)), (EXPERTS, size))
    means = means + np.outer(along / (inputs[0] + 1e-300), slope)
    wide = (1 + _WIDENING / size) ** -0.5
    return fk.Mixture(
        np.append(shares * ((1 - floor) / np.sum(shares)), floor),
        np.vstack([means, np.zeros(size)]),
        np.vstack([numbers[f"{site} precisions"][:, :size], np.full(size, wide)]),
        np.append(numbers[f"{site} peaks"][:, size - 1], size * math.log(wide)),
        inputs,
    )


@attrs.frozen(eq=False)
class Steps:
    """n steps: their scores and slopes (n, d), their inputs, and how many steps each stands for."""

    scores: Floats
    slopes: Floats
    inputs: Floats
    weights: Floats


@attrs.define(eq=False)
class Experts:
    """The experts of one site, for inputs that are scaled and end in 1.

    Attributes
    ----------
    gates, along : arrays of shape (inputs, experts)
        For the logs of the chances, and for the lengths of the means along the slope.
    means : array of shape (inputs or 1, experts, d)
    variances : array of shape (experts, d)
    """

    gates: Floats
    along: Floats
    means: Floats
    variances: Floats
    bounds: Floats
    centre: Floats
    spread: Floats
    fitted: bool = False

    @classmethod
    def plain(cls, size: int) -> "Experts":
        gates, free = np.zeros((INPUTS + 1, EXPERTS)), INPUTS + 1 if size <= _FEW_SCORES else 1
        means, unit = np.zeros((free, EXPERTS, size)), (np.zeros(INPUTS), np.ones(INPUTS))
        return cls(
            gates, gates.copy(), means, np.ones((EXPERTS, size)), np.zeros((2, INPUTS)), *unit
        )

    def numbers(self, site: str) -> dict[str, Floats]:
        unscaling = np.eye(INPUTS + 1)
        unscaling[:-1, :-1], unscaling[-1, :-1] = (
            np.diag(1 / self.spread),
            -self.centre / self.spread,
        )
        free = len(self.means)
        found = {
            "bounds": self.bounds,
            "gates": unscaling @ np.hstack([self.gates, self.along]),
            "means": np.tensordot(unscaling[-free:, -free:], self.means, 1),
            "precisions": self.variances**-0.5,
            "peaks": np.cumsum(np.log(self.variances), axis=1) / -2,
        }
        return {f"{site} {name}": each for name, each in found.items()}

    def fit(self, steps: Steps, rounds: int, rng: np.random.Generator) -> None:
        used = steps.scores.any(axis=0)
        if not used.any():
            return
        scores, directions = (
            steps.scores[:, used],
            steps.slopes[:, used] / (steps.inputs[:, :1] + 1e-300),
        )
        if self.fitted:
            shares = self._responsibilities(self._scaled(steps.inputs), scores, directions, used)
        else:
            shares = _clustered(scores, rng)
        self.bounds, self.fitted = np.quantile(steps.inputs, [0.002, 0.998], axis=0), True
        seen = np.clip(steps.inputs, *self.bounds)
        self.centre, self.spread = (
            seen.mean(axis=0),
            np.where(np.ptp(seen, axis=0) > 1e-9, seen.std(axis=0), math.inf),
        )
        inputs = self._scaled(steps.inputs)
        for number in range(rounds):
            if number:
                shares = self._responsibilities(inputs, scores, directions, used)
            self._fit_gates(inputs, shares, steps.weights, fresh=not number)
            for expert, each in enumerate(shares.T):
                rows = each > 1e-4
                self._fit_expert(
                    expert,
                    inputs[rows],
                    scores[rows],
                    directions[rows],
                    (each * steps.weights)[rows],
                    steps.weights[rows],
                    used,
                )

    def _scaled(self, inputs: Floats) -> Floats:
        return np.column_stack(
            [(np.clip(inputs, *self.bounds) - self.centre) / self.spread, np.ones(len(inputs))]
        )

    def _responsibilities(self, inputs, scores, directions, used) -> Floats:
        logs, along = inputs @ self.gates, inputs @ self.along
        for k in range(EXPERTS):
            offsets = (
                scores
                - along[:, k : k + 1] * directions
                - inputs[:, -len(self.means) :] @ self.means[:, k, used]
            )
            variances = self.variances[k, used]
            logs[:, k] -= (np.square(offsets) @ (1 / variances) + np.log(variances).sum()) / 2
        return _softmax(logs)

    def _fit_gates(self, inputs, shares, weights, *, fresh) -> None:
        """Newton's steps on the multinomial likelihood."""
        if fresh:
            self.gates = np.zeros_like(self.gates)
            self.gates[-1] = np.log(weights @ shares + 1)
        decay = np.append(np.full(INPUTS, 1.0), 1e-3)[:, np.newaxis] * np.ones(EXPERTS)
        for _ in range(1 + 2 * fresh):
            chances = _softmax(inputs @ self.gates)
            ascent = inputs.T @ (weights[:, np.newaxis] * (shares - chances)) - decay * self.gates
            mixed = (inputs[:, :, np.newaxis] * chances[:, np.newaxis]).reshape(len(inputs), -1)
            weighted = weights[:, np.newaxis] * mixed
            curvature = np.diag(decay.ravel()) - weighted.T @ mixed
            own = (inputs.T @ weighted).reshape(INPUTS + 1, INPUTS + 1, EXPERTS)
            for k in range(EXPERTS):
                curvature[k::EXPERTS, k::EXPERTS] += own[..., k]
            step = np.linalg.solve(curvature, ascent.ravel()).reshape(self.gates.shape)
            self.gates += step / max(np.abs(inputs @ step).max() / 8, 1)

    def _fit_expert(self, k, inputs, scores, directions, weights, counts, used) -> None:
        total, size = weights.sum() + 1e-9, scores.shape[1]
        # A step that stands for many is as noisy as one, so the prior counts for as many.
        unit = (weights @ counts + 1e-9) / total
        decay = np.diag(np.append(np.full(INPUTS, _PRIOR), 0.1) * unit)
        weighted, lengths = inputs * weights[:, np.newaxis], np.sum(directions * directions, axis=1)
        along = np.linalg.solve(
            (weighted.T * lengths) @ inputs + decay,
            weighted.T @ np.sum(scores * directions, axis=1),
        )
        rest, free = scores - (inputs @ along)[:, np.newaxis] * directions, len(self.means)
        gram, pulls = (weighted.T @ inputs + decay)[-free:, -free:], weighted[:, -free:].T @ rest
        means = np.linalg.solve(gram, pulls)
        # James and Stein's factor takes away what noise alone would explain.
        noise = 1.0 * unit * free * (weights @ np.square(rest)).sum() / total
        means *= max(1 - noise / (np.sum(means * pulls) + 1e-300), 0.0)
        squares = weights @ np.square(rest - inputs[:, -free:] @ means)
        prior = 10 * _PRIOR * unit
        usual = (squares.sum() + prior) / (total * size + prior)
        self.along[:, k], self.means[:, k, used] = along, means
        own = (squares + prior * size**0.5 * usual) / (total + prior * size**0.5)
        self.variances[k, used] = np.maximum(own, _NARROWEST)


def _softmax(logs: Floats) -> Floats:
    shares = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
    return shares / shares.sum(axis=1, keepdims=True)


def _clustered(scores: Floats, rng: np.random.Generator) -> Floats:
    """First responsibilities. One expert is at 0, and each next is far from those before it."""
    size, distances = scores.shape[1], [np.sum(scores * scores, axis=1)]
    while len(distances) < EXPERTS:
        odds = np.square(np.maximum(np.min(distances, axis=0) - size, 1e-3))
        centre = scores[rng.choice(len(scores), p=odds / odds.sum())]
        centre = centre * max(1 - size / (centre @ centre), 0.1)
        distances.append(np.sum(np.square(scores - centre), axis=1))
    return _softmax(np.transpose(distances) / -2)
