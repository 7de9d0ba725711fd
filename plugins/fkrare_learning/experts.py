"""The fit of the proposal's experts, by expectation and maximisation (Jordan and Jacobs 1994)."""

import math

import attrs
import numpy as np

from fkrare.typing import Flags, Floats
from fkrare_learning.kinds import ROUND_OFF, TINY
from fkrare_learning.proposal import EXPERTS, INPUTS

_FEW_SCORES = 16
"""With more scores than this, only the part of a mean that is along the slope varies."""
_OUTSTANDING = 5.0
"""Among so many scores, one differs from the rest only by this many times the median difference."""
_NARROWEST = 0.6
"""The least variance of an expert. Below a half, its weights would have an infinite variance."""
_PRIOR, _CONSTANT_PRIOR, _VARIANCE_PRIOR = 5.0, 0.1, 50.0
"""The steps' worth of evidence that moves an expert's slopes, its constant and its variance."""
_SAMPLE, _GREAT_RISE = 1000, 3.0
"""How many steps are fitted by chance and as many by interest, which is greatest at this rise."""
_ROUNDS = 6, 2
"""The rounds of a first fit, and of a later one."""
_NEGLIGIBLE = 1e-3
"""The share of the steps, or of one step, that is left out."""
_LONGEST_STEP = 8.0
"""The most that one of Newton's steps may change the log of a chance."""


@attrs.frozen(eq=False)
class Steps:
    """n steps: their scores and slopes (n, d), their inputs, and how many steps each stands for."""

    scores: Floats
    slopes: Floats
    inputs: Floats
    weights: Floats

    @classmethod
    def sampled(cls, record: Floats, rises: Floats, rng: np.random.Generator) -> "Steps":
        """From rows of those three. It favours steps that are unusual, or that gain much."""
        size = (record.shape[1] - INPUTS) // 2
        (rows,) = np.nonzero(record[:, :size].any(axis=1))
        surprise = (np.sum(record[rows, :size] ** 2, axis=1) - size) / math.sqrt(2 * size)
        interest = sum(np.clip(x, 0, _GREAT_RISE) ** 2 for x in (rises[rows], surprise / _PRIOR))
        chances = np.minimum(
            _SAMPLE * (interest / (np.sum(interest) + TINY) + 1 / (len(rows) or 1)), 1
        )
        kept = rng.random(len(rows)) < chances
        scores, slopes, inputs = np.split(record[rows[kept]], [size, 2 * size], axis=1)
        return cls(scores, slopes, inputs, 1 / chances[kept])

    def __getitem__(self, rows: Flags) -> "Steps":
        return Steps(*(each[rows] for each in attrs.astuple(self, recurse=False)))


@attrs.define(eq=False)
class Experts:
    """The experts of one site, for inputs that are scaled and end in 1.

    Attributes
    ----------
    gates, along : arrays of shape (inputs, experts)
        For the logs of the chances, and for the lengths of the means along the slope.
    means : array of shape (inputs or 1, experts, d)
    variances : array of shape (experts, d)
    scaling : array of shape (inputs, inputs)
        It takes the inputs, once they are within their `bounds`, to the scaled ones.
    """

    gates: Floats
    along: Floats
    means: Floats
    variances: Floats
    bounds: Floats = attrs.Factory(lambda: np.zeros((2, INPUTS)))
    scaling: Floats = attrs.Factory(lambda: np.eye(INPUTS + 1))
    fitted: bool = False

    @classmethod
    def plain(cls, size: int) -> "Experts":
        gates = np.zeros((INPUTS + 1, EXPERTS))
        free = INPUTS + 1 if size <= _FEW_SCORES else 1
        return cls(gates, gates.copy(), np.zeros((free, EXPERTS, size)), np.ones((EXPERTS, size)))

    def numbers(self, site: str) -> dict[str, Floats]:
        """What `proposal.mixture` reads."""
        free = len(self.means)
        found = {
            "bounds": self.bounds,
            "gates": self.scaling @ np.hstack([self.gates, self.along]),
            "means": np.tensordot(self.scaling[-free:, -free:], self.means, 1),
            "precisions": self.variances**-0.5,
            "peaks": np.cumsum(np.log(self.variances), axis=1) / -2,
        }
        return {f"{site} {name}": each for name, each in found.items()}

    def fit(self, given: Steps, rng: np.random.Generator) -> None:
        used = np.any(given.scores != 0, axis=0)  # a site may make fewer draws than another
        if not used.any():
            return
        steps = self._scaled(given, used)
        shares = self._shares(steps, used) if self.fitted else _clustered(steps.scores, rng)
        self._rescale(given.inputs)
        steps = self._scaled(given, used)
        for number in range(_ROUNDS[self.fitted]):
            if number:
                shares = self._shares(steps, used)
            self._fit_gates(steps, shares, fresh=not number)
            for expert, own in enumerate(shares.T):
                rows = own > _NEGLIGIBLE
                self._fit_expert(expert, steps[rows], own[rows], used)
        self.fitted = True

    def _rescale(self, inputs: Floats) -> None:
        self.bounds = np.quantile(inputs, [_NEGLIGIBLE, 1 - _NEGLIGIBLE], axis=0)
        seen = np.clip(inputs, *self.bounds)
        inverse = 1 / np.where(np.ptp(seen, axis=0) > ROUND_OFF, seen.std(axis=0), math.inf)
        self.scaling = np.diag(np.append(inverse, 1.0))
        self.scaling[-1, :-1] = -seen.mean(axis=0) * inverse

    def _scaled(self, steps: Steps, used: Flags) -> Steps:
        """With slopes of the length 1, which the first input is the true length of."""
        seen = np.column_stack([np.clip(steps.inputs, *self.bounds), np.ones(len(steps.inputs))])
        directions = steps.slopes[:, used] / (steps.inputs[:, :1] + TINY)
        return Steps(steps.scores[:, used], directions, seen @ self.scaling, steps.weights)

    def _shares(self, steps: Steps, used: Flags) -> Floats:
        """Each expert's responsibility for each step."""
        logs, along = steps.inputs @ self.gates, steps.inputs @ self.along
        for k, variances in enumerate(self.variances[:, used]):
            free = steps.inputs[:, -len(self.means) :] @ self.means[:, k, used]
            offsets = steps.scores - along[:, k : k + 1] * steps.slopes - free
            logs[:, k] -= (np.square(offsets) @ (1 / variances) + np.log(variances).sum()) / 2
        return _softmax(logs)

    def _fit_gates(self, steps: Steps, shares: Floats, *, fresh: bool) -> None:
        """Newton's steps on the multinomial likelihood."""
        inputs = steps.inputs
        weights = steps.weights[:, np.newaxis]
        if fresh:
            self.gates = np.zeros_like(self.gates)
            self.gates[-1] = np.log(steps.weights @ shares + 1)
        decay = np.outer(np.append(np.ones(INPUTS), _NEGLIGIBLE), np.ones(EXPERTS))
        for _ in range(1 + 2 * fresh):
            chances = _softmax(inputs @ self.gates)
            ascent = inputs.T @ (weights * (shares - chances)) - decay * self.gates
            mixed = (inputs[:, :, np.newaxis] * chances[:, np.newaxis]).reshape(len(inputs), -1)
            curvature = np.diag(decay.ravel()) - (weights * mixed).T @ mixed
            own = (inputs.T @ (weights * mixed)).reshape(INPUTS + 1, INPUTS + 1, EXPERTS)
            for k in range(EXPERTS):
                curvature[k::EXPERTS, k::EXPERTS] += own[..., k]
            step = np.linalg.solve(curvature, ascent.ravel()).reshape(self.gates.shape)
            self.gates += step / max(np.abs(inputs @ step).max() / _LONGEST_STEP, 1)

    def _fit_expert(self, expert: int, steps: Steps, shares: Floats, used: Flags) -> None:
        """Ridge regressions: first along the slope, and then of what that leaves."""
        inputs = steps.inputs
        scores = steps.scores
        weights = shares * steps.weights
        total = weights.sum() + ROUND_OFF
        size = scores.shape[1]
        free = len(self.means)
        # A step that stands for many is as noisy as one, so the prior counts for as many.
        unit = (weights @ steps.weights + ROUND_OFF) / total
        decay = np.diag(np.append(np.full(INPUTS, _PRIOR), _CONSTANT_PRIOR) * unit)
        weighted = inputs.T * weights
        gram = (weighted * np.sum(np.square(steps.slopes), axis=1)) @ inputs + decay
        along = np.linalg.solve(gram, weighted @ np.sum(scores * steps.slopes, axis=1))
        rest = scores - (inputs @ along)[:, np.newaxis] * steps.slopes
        pulls = weighted[-free:] @ rest
        means = np.linalg.solve((weighted @ inputs + decay)[-free:, -free:], pulls)
        # James and Stein's factor takes away what noise alone would explain.
        noise = unit * free * (weights @ np.square(rest)).sum() / total
        means *= max(1 - noise / (np.sum(means * pulls) + TINY), 0.0)
        if size > _FEW_SCORES:
            means = _denoised(means)
        self.along[:, expert], self.means[:, expert, used] = along, means
        # Each variance is drawn toward their mean, and that toward 1.
        squares = weights @ np.square(rest - inputs[:, -free:] @ means)
        prior = _VARIANCE_PRIOR * unit
        usual = (squares.sum() + prior) / (total * size + prior)
        pull = prior * math.sqrt(size)
        variances = (squares + pull * usual) / (total + pull)
        if size > _FEW_SCORES:
            variances = np.mean(variances) * (sparse := _denoised(variances)) / np.mean(sparse)
        self.variances[expert, used] = np.maximum(variances, _NARROWEST)


def _denoised(values: Floats) -> Floats:
    """Their median, but for those that stand out from the rest (Donoho and Johnstone 1994).

    Cooled paths have few ancestors, so there is more noise than their number suggests.
    """
    offsets = values - np.median(values)
    found: Floats = values - offsets * (abs(offsets) < _OUTSTANDING * np.median(abs(offsets)))
    return found


def _softmax(logs: Floats) -> Floats:
    shares = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), 2 * math.log(ROUND_OFF)))
    found: Floats = shares / shares.sum(axis=1, keepdims=True)
    return found


def _clustered(scores: Floats, rng: np.random.Generator) -> Floats:
    """First responsibilities. One expert is at 0, and each next is far from those before it."""
    size = scores.shape[1]
    distances = [np.sum(scores * scores, axis=1)]
    while len(distances) < EXPERTS:
        odds = np.square(np.maximum(np.min(distances, axis=0) - size, _NEGLIGIBLE))
        centre = scores[rng.choice(len(scores), p=odds / odds.sum())]
        # A step's own noise accounts for `size` of its squared length.
        centre = centre * max(1 - size / (centre @ centre), _CONSTANT_PRIOR)
        distances.append(np.sum(np.square(scores - centre), axis=1))
    return _softmax(np.transpose(distances) / -2)
