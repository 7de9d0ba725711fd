"""What is kept of the learning: the network, with all that it needs as plain numbers."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, FilePath, Floats, Numeric
from fkrare_learning.features import Features
from fkrare_learning.network import ValueNetwork
from fkrare_learning.scores import BEFORE, REACH, Scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ABOUT = "form", "edges", "twist", "score", "plan", "audit", "paths", "summaries"
"""The first words of the names of the numbers that the network itself does not read."""


@attrs.frozen(repr=False)
class LearnedImportance(ValueNetwork):
    """About the log of the probability of the event: ``importance(state)``, and `t` with a horizon.

    It is accurate along the event's likely paths, and only a guess far from them.
    """

    @classmethod
    def of(cls, network: ValueNetwork, **more: ArrayLike) -> "LearnedImportance":
        """From a network, with all that is needed to rebuild it put among its numbers."""
        features, functions = network.features, network.functions
        formulas = {
            f"score {k}": x.to_numbers()
            for k, x in enumerate(functions)
            if isinstance(x, fk.Formula)
        }
        form = (
            len(functions),
            features.horizon or 0,
            features.counts,
            features.in_steps,
            *features.shape,
        )
        own: dict[str, ArrayLike] = {
            "form": form,
            "edges": features.scores.edges,
            "twist": (network.floor, network.hold, network.negligible),
        }
        own |= {"summaries": [network.summaries]} if network.summaries else {}
        numbers = {**network.numbers, **formulas, **more, **own}
        return cls._with_scores(
            {k: np.asarray(x, dtype=float) for k, x in numbers.items()}, features.scores
        )

    @classmethod
    def recalled(
        cls,
        numbers: Mapping[str, Floats],
        problem: fk.Problem | None,
        features: Callable[..., ArrayLike] | None,
    ) -> "LearnedImportance":
        """From its saved numbers. A score that is not a formula must come from the problem."""
        try:
            if problem is not None:
                return cls._with_scores(numbers, Scores.of(problem, features))
            made = cls._with_scores(numbers, Scores.recalled(numbers))
            made(
                np.zeros(made.features.shape)
            )  # so that numbers which do not fit each other show now
        except fk.FkrareError:
            raise
        except (LookupError, ValueError, TypeError) as error:
            raise fk.StorageError(f"The saved importance function is damaged: {error}.") from error
        return made

    @classmethod
    def _with_scores(cls, numbers: Mapping[str, Floats], scores: Scores) -> "LearnedImportance":
        _, horizon, counts, in_steps, *shape = numbers["form"].tolist()
        features = Features(
            scores, tuple(map(int, shape)), horizon or None, bool(counts), bool(in_steps)
        )
        floor, hold, negligible = numbers["twist"].tolist()
        return cls(
            features,
            numbers=numbers,
            floor=floor,
            hold=int(hold),
            negligible=negligible,
        )

    @property
    def network(self) -> ValueNetwork:
        """As it was in training, so that a run needs no code but what the training compiled."""
        own = {k: x for k, x in self.numbers.items() if k.partition(" ")[0] not in _ABOUT}
        return ValueNetwork(
            self.features, numbers=own, floor=self.floor, hold=self.hold, negligible=self.negligible
        )

    def values(self, states: Array, time: Numeric = 0.0) -> Array:
        objects = isinstance(states, np.ndarray) and states.dtype == object
        shape = self.features.shape
        if not objects and np.size(states[0]) != math.prod(shape):
            raise fk.ProblemError(
                f"This importance was learned for states of the shape {shape}, but is given "
                f"one of the shape {np.shape(states)[1:]}."
            )
        return super().values(states, time)

    def plot(self, path: FilePath | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the function, in powers of ten.

        One coordinate without a horizon gives a curve. Otherwise it is a map with some paths to the
        event on it, or for over two coordinates those paths alone, coloured by the function.

        Parameters
        ----------
        path : str or path, optional
            The file to save the figure in. By default it is not saved.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which can be changed further.
        """
        portrait = fk.Portrait(self.numbers, self.names)
        timed = bool(self.features.horizon)
        return portrait.draw(self._drawn, "Learned importance", timed=timed, path=path, ax=ax)

    def _drawn(self, states: Floats, times: Numeric) -> Floats:
        """Its values, with the true one in `reach`, and NaN in `before`."""
        with np.errstate(all="ignore"):
            scores = self.values(states.reshape(-1, *self.features.shape), times)
            values = self.log_values(states, times, scores, self.numbers)
        if not self.features.horizon:
            values[self.features.scores.gap(scores, REACH) <= 0] = 0
        if self.features.scores.has_before:
            values[self.features.scores.gap(scores, BEFORE) <= 0] = math.nan
        return values

    def __repr__(self) -> str:
        time = " and t" * bool(self.features.horizon)
        return f"<learned importance of a state of shape {self.features.shape}{time}>"


def moved_to(
    kernel: fk.Kernel, scores: Scores, numbers: Mapping[str, Floats], rng: np.random.Generator
) -> ValueNetwork | None:
    """Another problem's network with this one's sets and horizon, if its features are the same."""
    problem = kernel.problem
    network = LearnedImportance._with_scores(numbers, scores).network
    old = network.features
    new = attrs.evolve(
        old,
        shape=problem.state_shape,
        horizon=problem.horizon,
        in_steps=problem.process.discrete_time,
    )
    draws = np.shape(numbers.get("step precisions", [[]]))[1]
    forms = ((x.shape, x.in_steps, bool(x.horizon)) for x in (old, new))
    if len(set(forms)) > 1 or draws != kernel.draws:
        return None
    try:
        width = new.of(kernel.start(1, rng), network.numbers).shape[1]
    except (LookupError, ValueError):  # its forecast is of other scores
        return None
    is_alike = width == numbers["bounds"].shape[1]
    return attrs.evolve(network, features=new, negligible=math.inf) if is_alike else None
