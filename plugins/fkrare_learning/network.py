"""The learned twist: about the log of the probability of the event, and the law of the draws."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric
from fkrare_learning import proposal
from fkrare_learning.features import FORECAST, SURPRISE, Features
from fkrare_learning.layer import values_of
from fkrare_learning.scores import REACH
from fkrare_learning.sides import surprise


@attrs.frozen(repr=False)
class ValueNetwork(fk.Twist):
    """Beside those of its `features` and of its proposals, it reads these numbers.

    bounds
        The least and the greatest of each feature that it has seen. It is level beyond them.
    weights, outputs
        Those of `layer.values_of`.
    """

    features: Features
    inputs: ClassVar[int] = proposal.INPUTS

    @property
    def functions(self) -> Sequence[Any]:
        return self.features.scores.functions

    @property
    def summaries(self) -> int:
        return self.features.scores.summaries

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        return self._at(self.features(states, time, values, numbers), time, numbers)

    def _at(self, features: Array, time: Numeric, numbers: Mapping[str, Array]) -> Array:
        seen = np.clip(features, numbers["bounds"][0], numbers["bounds"][1])
        found: Array = np.minimum(values_of(seen, numbers["weights"], numbers["outputs"]), 0.0)
        if not (self.features.in_steps and self.features.horizon and "table" in numbers):
            return found
        # No fit sees a chain's horizon, where h is 0 or 1. A blurred edge helps aim the last step.
        # The forecast knows every side, but its round-off upsets a score that leaps.
        gap = features[:, 0]
        blur = numbers["softening"][REACH] / 2
        is_sound = abs(features[:, FORECAST] - gap) < blur
        edge = np.where(is_sound, features[:, SURPRISE], surprise(gap / blur))
        return np.where(time >= self.features.horizon, -edge, found)

    def mixture(
        self,
        states: Array,
        time: Numeric,
        values: Array,
        numbers: Mapping[str, Array],
        slope: Array,
        floor: Numeric,
        *,
        starting: bool,
    ) -> fk.NormalMixture:
        features = self.features(states, time, values, numbers)
        left = self.features.horizon - time if self.features.horizon else None
        inputs = proposal.inputs_of(self._at(features, time, numbers)[0], features[0], left, slope)
        return proposal.mixture(inputs, slope, floor, numbers, "start" if starting else "step")
