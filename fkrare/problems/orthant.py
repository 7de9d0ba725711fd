"""The large-deviation costs of reflected Brownian motion, and the subsolutions made from them.

They are from Leder, Liu and Wang, "Splitting algorithms for rare events of semimartingale
reflecting Brownian motions". Products and norms are in the inverse of the covariance.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_array, finite_number
from fkrare.problems.subsolutions import Subsolution
from fkrare.typing import Array, Floats, State

MAX_DIMENSIONS = 8
"""The most for a subsolution, which takes an optimisation for each of the 2**d faces."""


@attrs.frozen(eq=False)
class Cone:
    """The states between a face and `edge`, to which the cheapest path runs along that face."""

    face: int
    edge: Floats
    slope: Floats
    """The cost of a state z in the cone is `slope @ z`."""


@attrs.frozen(eq=False)
class OrthantCosts:
    """The large-deviation costs of a reflected Brownian motion.

    A cost is the limit of `-log(probability) / n` for a move that is n times as long.
    """

    drift: Floats
    covariance: Floats
    reflection: Floats

    @functools.cached_property
    def _metric(self) -> Floats:
        return np.asarray(np.linalg.inv(self.covariance), dtype=float)

    def along_face(self, move: ArrayLike, face: Sequence[int] = ()) -> float:
        """Compute the cost of a straight move along a face (theorem 4.2 of Leder, Liu and Wang).

        Parameters
        ----------
        move : vector
            The change of the state. It must be 0 in each coordinate of `face`.
        face : list of int, optional
            The coordinates that stay at 0. By default the move is through the interior.

        Returns
        -------
        float
            The least cost, over all speeds and pushes.
        """
        vector = finite_array(move, "move", "a vector", 1)
        fits = vector.shape == self.drift.shape and set(face) <= set(range(len(vector)))
        if not fits or vector[list(face)].any():
            raise ProblemError("move must be as long as the state, and 0 in each index of `face`.")
        if not vector.any():
            return 0.0
        costs = []
        metric = self._metric
        for pushing in subsets(face):
            # Pushes are free, so the noise has only to supply what they cannot.
            columns = self.reflection[:, pushing]
            pushes = np.linalg.solve(columns.T @ metric @ columns, columns.T @ metric)
            drift, rest = (v - columns @ pushes @ v for v in (self.drift, vector))
            speed = math.sqrt((drift @ metric @ drift) / (rest @ metric @ rest))
            if (pushes @ (speed * vector - self.drift) >= 0).all():
                costs.append((speed * rest - drift) @ metric @ rest)
        return float(min(costs))

    @functools.cached_property
    def cones(self) -> tuple[Cone, ...]:
        """In two dimensions, the cone of influence of each face that has one."""
        if len(self.drift) != 2:
            raise ProblemError("The explicit solution is for two dimensions only.")
        cones = []
        metric = self._metric
        drift = self.drift
        for face in (0, 1):
            normal = self.reflection[::-1, face] * (1, -1)
            spread = self.covariance @ normal
            # The drift is reflected across the direction of the face's push. The face has a cone
            # only if the result has a negative component across the face.
            leaving = drift - 2 * (drift @ normal) / (normal @ spread) * spread
            if leaving[face] < 0:
                across = self.covariance[face] / self.covariance[face, face]
                edge = leaving - 2 * leaving[face] * across  # its mirror image in the face
                cones.append(Cone(face, edge, metric @ (edge - drift)))
        return tuple(cones)

    def from_origin(self, state: State) -> Array:
        """Compute the cost of the cheapest path from the origin, in two dimensions.

        This is the quasipotential, by theorem 4.1 of Leder, Liu and Wang.

        Parameters
        ----------
        state : vector of length 2
            Where the path ends. Each coordinate may be an array, for many states at once.

        Returns
        -------
        number or array
            The cost.
        """
        cones = self.cones
        x = state[0]
        y = state[1]
        (a, b), (_, c) = (self._metric * (self.drift @ self._metric @ self.drift)).tolist()
        pull = self._metric @ self.drift
        # The straight path costs |drift| |z| - <drift, z>. In a cone, one that first runs along the
        # face may cost less.
        cost: Array = np.sqrt(a * x * x + 2 * b * x * y + c * y * y) - pull[0] * x - pull[1] * y
        for cone in cones:
            face = cone.face
            other = 1 - cone.face
            inside = state[other] * cone.edge[face] >= state[face] * cone.edge[other]
            by_face = np.minimum(cone.slope[0] * x + cone.slope[1] * y, cost)
            cost = np.where(inside, by_face, cost)
        return 1.0 * cost  # a number, where np.where gives an array without axes

    def slope(
        self, weights: ArrayLike = 1.0, per: Literal["increase", "length"] = "increase"
    ) -> float:
        """Find the least cost of a move on any face, per unit of `weights @ z`.

        Parameters
        ----------
        weights : number or vector, default 1
            The positive weight of each coordinate. By default they count equally.
        per : {"increase", "length"}, default "increase"
            How a move is measured. By default it is by the increase of the weighted sum. Its
            "length" also counts the coordinates that fall, as in Leder, Liu and Wang.

        Returns
        -------
        float
            The slope of an affine subsolution.
        """
        if per not in ("increase", "length"):
            raise ProblemError(f"per must be 'increase' or 'length', not {per!r}.")
        weights = self._weights(weights)
        size = len(self.drift)
        if size > MAX_DIMENSIONS:
            raise ProblemError(f"A slope is found in {MAX_DIMENSIONS} dimensions at most.")
        slopes = []
        for face in itertools.islice(subsets(range(size)), 2**size - 1):
            free = [axis for axis in range(size) if axis not in face]
            patterns = itertools.product((1, -1) if per == "length" else (1,), repeat=len(free))
            for signs in (each for each in patterns if 1 in each):
                slopes.append(self._steepest(face, free, weights[free] * signs, per == "length"))
        return min(slopes)

    def subsolution(
        self,
        level: float,
        weights: ArrayLike = 1.0,
        per: Literal["increase", "length"] | None = None,
    ) -> Subsolution:
        """Make a subsolution for the overflow `weights @ z >= level`.

        Parameters
        ----------
        level : float
            The level of the overflow. It is also the subsolution's `n`.
        weights : number or vector, default 1
            The positive weight of each coordinate. By default they count equally.
        per : {"increase", "length"}, optional
            If given, the subsolution is affine, with that `slope`. By default it is the explicit
            solution in two dimensions, and affine per "increase" in others.

        Returns
        -------
        Subsolution
            The function to give the problem as its `importance`.

        Raises
        ------
        ProblemError
            If no affine subsolution exists, or there are more than eight dimensions.
        """
        weights = self._weights(weights)
        level = finite_number(level, "level")
        if per is None and len(weights) == 2:
            # The cheapest point on the line `weights @ z = 1` is found on a fine grid.
            shares = np.linspace(0, 1, 100_001)
            least = self.from_origin([shares / weights[0], (1 - shares) / weights[1]]).min()
            unit = Subsolution.from_quasipotential(self.from_origin, level * least, n=level)
            return unit.scaled(1 / level)
        slope = self.slope(weights, per or "increase")
        if slope < 1e-9:
            raise ProblemError("No affine subsolution exists: on some face, rising costs nothing.")
        return Subsolution.affine(slope, -slope * weights / level, n=level)

    def _weights(self, weights: ArrayLike) -> Floats:
        array = finite_array(weights, "weights", "a number or a vector", 1)
        if array.size not in (1, len(self.drift)) or (array <= 0).any():
            raise ProblemError("weights must be positive, with one for each coordinate.")
        return np.broadcast_to(array, len(self.drift))

    def _steepest(self, face: list[int], free: list[int], gains: Floats, or_more: bool) -> float:
        """By duality, the least cost is the greatest slope that the face's Hamiltonian allows."""
        from scipy.optimize import minimize

        unit = np.abs(self._metric @ self.drift).max()
        energy = unit * np.abs(self.drift).max()
        pushes = self.reflection[:, face].T
        pushes = pushes / np.abs(pushes).max(initial=1e-300)

        def slack(unknowns: Floats) -> Floats:
            tilt = unit * unknowns[:-1]
            growth = tilt @ self.drift + tilt @ self.covariance @ tilt / 2
            return np.array([-growth / energy, *(-pushes @ unknowns[:-1])])

        def surplus(unknowns: Floats) -> Floats:
            return np.asarray(unknowns[free] / gains * np.abs(gains).max() - unknowns[-1])

        constraints = [{"type": "ineq", "fun": slack}]
        constraints.append({"type": "ineq" if or_more else "eq", "fun": surplus})
        start = np.zeros(len(self.drift) + 1)
        best = minimize(lambda u: -u[-1], start, constraints=constraints, method="SLSQP", tol=1e-12)
        return float(best.x[-1] * unit / np.abs(gains).max())


def subsets(items: Iterable[int]) -> Iterator[list[int]]:
    pool = list(items)
    return (list(s) for size in range(len(pool) + 1) for s in itertools.combinations(pool, size))
