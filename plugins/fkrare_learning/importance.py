"""What is kept of the learning: the network, with all that it needs as plain numbers."""

import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare_learning import plots
from fkrare_learning.kinds import Array, Floats, Numeric
from fkrare_learning.network import Network
from fkrare_learning.scores import Scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(repr=False)
class Importance(Network):
    """About the log of the probability of the event: ``importance(state)``, and `t` with a horizon.

    It is accurate along the event's likely paths, and only a guess far from them.
    """

    @classmethod
    def of(cls, network: Network, **more: ArrayLike) -> "Importance":
        """From a network, with all that is needed to rebuild it put among its numbers."""
        functions = network.scores.functions
        formulas = {
            f"score {k}": each.to_numbers()
            for k, each in enumerate(functions)
            if isinstance(each, fk.Formula)
        }
        form = (
            len(functions),
            network.horizon or 0,
            network.counts,
            network.floor,
            network.hold,
            *network.shape,
        )
        numbers = {
            **network.numbers,
            **formulas,
            **more,
            "form": form,
            "edges": network.scores.edges,
        }
        return cls._with_scores(
            {k: np.asarray(v, dtype=float) for k, v in numbers.items()}, network.scores
        )

    @classmethod
    def recalled(
        cls,
        numbers: Mapping[str, Floats],
        problem: fk.Problem | None,
        features: Callable[..., ArrayLike] | None,
    ) -> "Importance":
        """From its saved numbers. A score that is not a formula must come from the problem."""
        try:
            if problem is not None:
                return cls._with_scores(numbers, Scores.of(problem, features))
            names = [f"score {k}" for k in range(int(numbers["form"][0]))]
            if any(numbers.get(name) is None for name in names):
                raise fk.OptionError(
                    "This learned function reads a function of the problem that runs in Python, "
                    "which a file cannot hold. Resume the run from its checkpoint to have it again."
                )
            formulas = tuple(fk.Formula.from_numbers(numbers[name]) for name in names)
            made = cls._with_scores(numbers, Scores(formulas, numbers["edges"]))
            made(np.zeros(made.shape))  # so that numbers which do not fit each other show now
        except fk.FkrareError:
            raise
        except (LookupError, ValueError, TypeError) as error:
            raise fk.StorageError(f"The saved importance function is damaged: {error}.") from error
        return made

    @classmethod
    def _with_scores(cls, numbers: Mapping[str, Floats], scores: Scores) -> "Importance":
        _, horizon, counts, floor, hold, *shape = numbers["form"].tolist()
        form = tuple(map(int, shape)), horizon or None, bool(counts)
        return cls(scores, *form, numbers=numbers, floor=floor, hold=int(hold))

    def values(self, states: Array, time: Numeric = 0.0) -> Array:
        objects = isinstance(states, np.ndarray) and states.dtype == object
        if not objects and np.size(states[0]) != math.prod(self.shape):
            raise fk.ProblemError(
                f"This importance was learned for states of the shape {self.shape}, but is given "
                f"one of the shape {np.shape(states)[1:]}."
            )
        return super().values(states, time)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the function, in powers of ten.

        One coordinate without a horizon gives a curve. Otherwise it is a map with some paths to the
        event on it, or for over two coordinates those paths alone, coloured by the function.

        Parameters
        ----------
        path : str or path, optional
            The file to save the figure in. By default it is not saved.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which can be changed further.
        """
        return fk.save_figure(plots.draw(self), path)

    def __repr__(self) -> str:
        return (
            f"<learned importance of a state of shape {self.shape}{' and t' * bool(self.horizon)}>"
        )
