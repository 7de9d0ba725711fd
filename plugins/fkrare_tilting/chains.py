"""The mean of a function of a finite Markov chain."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

import fkrare as fk
from fkrare_tilting.averages import Average, AveragingChain, Event, Piece
from fkrare_tilting.changes import Change

Floats = NDArray[np.float64]
_MAX_STATES = 30


def chain_mean(
    transitions: ArrayLike,
    n: int,
    *,
    start: int | ArrayLike,
    reach: Event,
    values: ArrayLike | None = None,
) -> fk.Problem:
    """That the mean of `values` over a chain's first n states is in a region, or any of several.

    The problem's state is the chain's, as an index, and the sum so far.

    Parameters
    ----------
    transitions : matrix
        Of an irreducible chain, with rows that add up to 1.
    start : index or vector
        The first state, or its law.
    values : vector, optional
        By default each state's index.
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
    if not np.linalg.matrix_power(np.eye(size) + (matrix > 0), size).all():
        raise fk.ProblemError("The chain must be able to get from every state to every other.")
    return ChainSum(matrix, first, terms, n).problem(reach)


def _entry(table: list[float], index: Any) -> Any:
    """Indexing, for an index that may be traced."""
    value: Any = table[0]
    for position, entry in enumerate(table[1:], start=1):
        value = np.where(index == position, entry, value)
    return value


def _next_state(edges: list[list[float]], state: Any, uniform: Any) -> Any:
    return sum((1.0 * (uniform > _entry(column, state)) for column in edges), 0.0)


def _edges(matrix: Floats) -> list[list[float]]:
    totals = np.cumsum(matrix, axis=1)
    return (totals / totals[:, -1:]).T[:-1].tolist()  # type: ignore[no-any-return]


def _log_radius(logs: Floats) -> float:
    """Of the matrix with these logs as its entries."""
    top = logs.max()
    with np.errstate(divide="ignore"):
        return float(top + np.log(np.abs(np.linalg.eigvals(np.exp(logs - top))).max()))


def _log(matrix: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(matrix)


class ChainSum(Average):
    def __init__(self, matrix: Floats, first: Floats, values: Floats, n: int) -> None:
        super().__init__(n, whole=True)
        self.matrix, self.first, self.values = matrix, first, values
        self.score, self.largest_term = lambda x: x[1] / n, float(np.abs(values).max())

    def cumulant(self, tilt: float) -> float:
        radius = _log_radius(_log(self.matrix) + tilt * self.values)
        return radius if math.isfinite(radius) else math.inf

    def tilted(self, tilt: float) -> Change:
        """By the leading eigenvector, which makes the ratio depend on the total alone."""
        weights = self._weighted(tilt)
        roots, vectors = np.linalg.eig(weights)
        return self._with(weights * np.abs(vectors[:, roots.real.argmax()]))

    def transposed(self, tilt: float) -> "OtherChain":
        """Each row tilted by itself (Guyader and Touchette's equation 116)."""
        return self._with(self._weighted(tilt))

    def transposed_tilt(self, piece: Piece) -> float:
        """The one under which the piece's edge is the typical mean."""
        low, high = 0.0, 0.0 if piece.holds(self.typical) else 60.0 * piece.side * self.unit
        for _ in range(60):
            middle = (low + high) / 2
            roots, vectors = np.linalg.eig(self.transposed(middle).matrix.T)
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
        edges, opening, values = _edges(self.matrix), _edges(self.first[None]), self.values.tolist()

        def start(rng: np.random.Generator) -> Any:
            state = _next_state(opening, 0, rng.random())
            return state, _entry(values, state)

        def step(x: Any, rng: np.random.Generator) -> Any:
            state = _next_state(edges, x[0], rng.random())
            return state, x[1] + _entry(values, state)

        event: dict[str, Any] = {
            "horizon": self.n - 1,
            "at_horizon": True,
            "importance": importance,
        }
        return fk.Problem(AveragingChain(step, self), start=start, reach=reach, **event)


@attrs.frozen(eq=False)
class OtherChain(Change):
    average: ChainSum
    matrix: Floats

    def draw(self, here: fk.Position, backend: fk.PathBackend) -> tuple[fk.Move, Any]:
        state = _next_state(_edges(self.matrix), here.state[0], here.rng.random())
        total = here.state[1] + _entry(self.average.values.tolist(), state)
        return fk.Move([state, total], here.time + 1), state

    def log_ratio(self, here: fk.Position, backend: fk.PathBackend, outcome: Any) -> Any:
        return _entry([_entry(row, outcome) for row in self._log_ratios().tolist()], here.state[0])

    def joint_cumulant(self, tilt: float, power: float) -> float:
        return _log_radius(
            _log(self.matrix) + tilt * self.average.values + power * self._log_ratios()
        )

    def _log_ratios(self) -> Floats:
        original = self.average.matrix
        return np.log(np.divide(self.matrix, original, np.ones_like(original), where=original > 0))
