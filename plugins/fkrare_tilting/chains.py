"""The mean of a function of a finite Markov chain."""

import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_tilting.averages import Average, AveragingChain, Event, Piece
from fkrare_tilting.changes import Change

_MAX_STATES = 30
"""A step looks through the whole matrix, so its cost grows as the square of this."""


def chain_mean(
    transitions: ArrayLike,
    n: int,
    *,
    start: int | ArrayLike,
    reach: Event,
    values: ArrayLike | None = None,
) -> fk.Problem:
    """The problem that a mean over the first n states of a Markov chain is in a region.

    The problem's state is the chain's, as an index, and the sum so far.

    Parameters
    ----------
    transitions : matrix
        The transition matrix of an irreducible chain of up to 30 states. Each row adds up to 1.
    n : int
        How many states are averaged, the first one included.
    start : int or vector
        The index of the first state, or its law.
    reach : Region or list of Region
        The event, as a region of the mean itself, such as `fk.Above(1)`, or a list of them for
        their union.
    values : vector, optional
        The number that each state adds to the sum. By default it is the state's index.

    Returns
    -------
    Problem
        An ordinary problem with a subsolution, for importance sampling or for splitting.

    Raises
    ------
    ProblemError
        If the chain is not as described, or the mean can never be in the region.
    """
    try:
        matrix = np.array(transitions, dtype=float, ndmin=2)
        size = len(matrix)
        first = (
            np.eye(size)[start] if isinstance(start, int | np.integer) else np.array(start, float)
        )
        terms = np.arange(size, dtype=float) if values is None else np.array(values, dtype=float)
        laws = np.vstack([matrix, first])
    except (ValueError, TypeError, IndexError) as error:
        raise fk.ProblemError(
            f"transitions, start and values do not fit together: {error}"
        ) from None
    if laws.shape != (size + 1, size) or terms.shape != (size,) or not np.isfinite(terms).all():
        raise fk.ProblemError("transitions must be square, with a finite value for each state.")
    if not ((laws >= 0).all() and np.allclose(laws.sum(axis=1), 1, 0, 1e-9)):
        raise fk.ProblemError(
            "Each row of transitions, and start, must be chances that add up to 1."
        )
    if size > _MAX_STATES:
        raise fk.ProblemError(f"A chain's mean may have {_MAX_STATES} states at most.")
    # An entry of this power is positive if some path leads from its row to its column.
    if not np.linalg.matrix_power(np.eye(size) + (matrix > 0), size).all():
        raise fk.ProblemError("The chain must be able to get from every state to every other.")
    return ChainSum(matrix, first, terms, n).problem(reach)


def _entry(table: Sequence[Numeric], index: Numeric) -> Numeric:
    """Indexing, for an index that may be traced."""
    value: Numeric = table[0]
    for position, entry in enumerate(table[1:], start=1):
        value = np.where(index == position, entry, value)
    return value


def _next_state(edges: list[list[float]], state: Numeric, uniform: Numeric) -> Numeric:
    """Draw by inversion: the index is the number of cumulative chances below the uniform."""
    return sum((1.0 * (uniform > _entry(column, state)) for column in edges), 0.0)


def _edges(matrix: Floats) -> list[list[float]]:
    """The cumulative chances of each row, as a list of columns, without the last."""
    totals = np.cumsum(matrix, axis=1)
    columns: list[list[float]] = (totals / totals[:, -1:]).T[:-1].tolist()
    return columns


def _log_radius(logs: Floats) -> float:
    """The log of the spectral radius of the matrix whose entries have these logs."""
    top = logs.max()
    with np.errstate(divide="ignore"):
        return float(top + np.log(np.abs(np.linalg.eigvals(np.exp(logs - top))).max()))


def _log(matrix: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(matrix)


class ChainSum(Average):
    def __init__(self, matrix: Floats, first: Floats, values: Floats, n: int) -> None:
        super().__init__(n, whole=True)
        self.matrix = matrix
        self.first = first
        self.values = values
        self.score = lambda x: x[1] / n
        self.largest_term = float(np.abs(values).max())

    def cumulant(self, tilt: float) -> float:
        # It is the log of the Perron root of the matrix P[i, j] * exp(tilt * values[j]).
        radius = _log_radius(_log(self.matrix) + tilt * self.values)
        return radius if math.isfinite(radius) else math.inf

    def tilted(self, tilt: float) -> Change[Numeric]:
        """Doob's transform by the leading eigenvector.

        But for a boundary term, the likelihood ratio then depends on the total alone.
        """
        weights = self._weighted(tilt)
        roots, vectors = np.linalg.eig(weights)
        return self._with(weights * np.abs(vectors[:, roots.real.argmax()]))

    def transposed(self, tilt: float) -> "OtherChain":
        """Each row tilted by itself (Guyader and Touchette's equation 116)."""
        return self._with(self._weighted(tilt))

    def transposed_tilt(self, piece: Piece) -> float:
        """The transposed tilt under which the piece's edge is the typical mean, by bisection."""
        low = 0.0
        high = 0.0 if piece.holds(self.typical) else 60.0 * piece.side * self.unit
        for _ in range(60):
            middle = (low + high) / 2
            roots, vectors = np.linalg.eig(self.transposed(middle).matrix.T)
            # The leading left eigenvector is the stationary law.
            law = np.abs(vectors[:, roots.real.argmax()])
            low, high = (
                (low, middle) if piece.holds(law @ self.values / law.sum()) else (middle, high)
            )
        return high

    def _weighted(self, tilt: float) -> Floats:
        exponents = tilt * self.values
        return np.asarray(self.matrix * np.exp(np.maximum(exponents - exponents.max(), -30)))

    def _with(self, weights: Floats) -> "OtherChain":
        # No move may lose all its chance to round-off, or the paths through it would be missed.
        weights = np.maximum(
            weights / weights.sum(axis=1, keepdims=True), 1e-12 * (self.matrix > 0)
        )
        return OtherChain(self, weights / weights.sum(axis=1, keepdims=True))

    def _problem(self, reach: fk.Region, importance: fk.Subsolution | None) -> fk.Problem:
        edges = _edges(self.matrix)
        opening = _edges(self.first[None])
        values = self.values.tolist()

        def start(rng: np.random.Generator) -> tuple[Numeric, Numeric]:
            state = _next_state(opening, 0, rng.random())
            return state, _entry(values, state)

        def step(x: Array, rng: np.random.Generator) -> tuple[Numeric, Numeric]:
            state = _next_state(edges, x[0], rng.random())
            return state, x[1] + _entry(values, state)

        event: dict[str, Any] = {
            "horizon": self.n - 1,
            "at_horizon": True,
            "importance": importance,
        }
        return fk.Problem(AveragingChain(step, self), start=start, reach=reach, **event)


@attrs.frozen(eq=False)
class OtherChain(Change[Numeric]):
    """The same states, with another transition matrix."""

    average: ChainSum
    matrix: Floats

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Numeric]:
        state = _next_state(_edges(self.matrix), here.state[0], here.rng.random())
        total = here.state[1] + _entry(self.average.values.tolist(), state)
        return fk.Move(cast(ArrayLike, [state, total]), here.time + 1), state

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Numeric) -> Numeric:
        return _entry([_entry(row, outcome) for row in self._log_ratios().tolist()], here.state[0])

    def joint_cumulant(self, tilt: float, power: float) -> float:
        return _log_radius(
            _log(self.matrix) + tilt * self.average.values + power * self._log_ratios()
        )

    def _log_ratios(self) -> Floats:
        original = self.average.matrix
        return np.log(np.divide(self.matrix, original, np.ones_like(original), where=original > 0))
