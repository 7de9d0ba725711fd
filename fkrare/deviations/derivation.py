"""Subsolutions worked out from a process: affine for a network, quadratic for a linear drift."""

import itertools

import numpy as np

from fkrare.deviations.hamiltonians import Gaussian, Jumps, hamiltonian
from fkrare.deviations.sample import StateSample
from fkrare.errors import ProblemError
from fkrare.problems.derived import as_simulated
from fkrare.problems.problem import Problem
from fkrare.problems.subsolutions import Subsolution
from fkrare.typing import Floats

_MAX_QUEUES = 6
"""The constraints number about 3**queues, as each face has a generator on every side."""
_ROUNDS = 30
"""The most points of the target that are added as constraints."""


def derive_subsolution(problem: Problem, *, n: float = 1.0) -> Subsolution:
    """Derive a subsolution for a queueing network, or for a process with a linear drift.

    A network is a `JumpProcess` whose rates depend only on its phase and on which queues are empty.
    It gets the best affine subsolution. A linear drift is that of a `Diffusion` or a Gaussian
    `Chain` with constant noise, and gets a quadratic one.

    Parameters
    ----------
    problem : Problem
        The process and the event. A network may have up to six queues.
    n : float, default 1
        The large-deviation parameter. It sets the unit of decay rates, and does not change the
        importance `-n * W`.

    Returns
    -------
    Subsolution
        The function to give the problem as its `importance`.

    Raises
    ------
    ProblemError
        If the process is of neither kind, or no such subsolution rises toward the target.

    Examples
    --------
    For an M/M/1 queue at half load it finds the exact rate of decay, `log(2)`.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> event = dict(start=1, reach=fk.Above(15), before=fk.Below(0))
    >>> bound = fk.derive_subsolution(fk.Problem(queue, **event), n=15)
    >>> overflow = fk.Problem(queue, **event, importance=bound)
    >>> print(f"{overflow.importance_at(6) - overflow.importance_at(5):.3f}")
    0.693
    """
    growth = hamiltonian(problem)
    problem = as_simulated(problem)
    if problem.at_horizon:
        raise ProblemError("For the state at a horizon, write Subsolution.affine with time_slope.")
    if isinstance(growth, Jumps):
        gradient, cost = _steepest_gradient(growth, StateSample(problem))
        return Subsolution.affine(cost / n, -gradient / n, n=n)
    if not isinstance(growth, Gaussian):
        raise ProblemError("A reflected process has its subsolutions in `process.costs`.")
    return _quadratic(growth, StateSample(problem), n)


def _steepest_gradient(network: Jumps, sample: StateSample) -> tuple[Floats, float]:
    """The gradient of the best affine importance, and its value at the target's lowest point.

    It maximises the least rise from the start to the target, subject to a Hamiltonian of at most 0
    on every face. Those gradients are a convex set. The target's points are added one a round, as
    in a cutting-plane method, until none is lower than those already known.
    """
    from scipy.optimize import minimize

    size = len(sample.start)
    faces = _faces(network, sample)
    ends = np.cumsum([size + 1, *(len(walls) for walls, _ in faces)])
    # The total rate and the distance to the target scale the constraints to about 1.
    unit = faces[0][1][0].sum()

    def slack(unknowns: Floats) -> list[float]:
        """Every constraint, as a number that must not be negative.

        The unknowns are the gradient, the rise per unit of `span`, and for each face the components
        of the gradient across it.
        """
        margins = [
            (point - sample.start) @ unknowns[:size] / span - unknowns[size] for point in points
        ]
        for (walls, generators), first in zip(faces, ends, strict=False):
            gradient = unknowns[:size].copy()
            gradient[walls] = unknowns[first : first + len(walls)]
            margins += [-network.growth(generator, gradient) / unit for generator in generators]
        return margins

    points = [sample.lowest_on_target(lambda x: float(np.abs(x - sample.start).sum()))]
    span = np.abs(points[0] - sample.start).sum()
    unknowns = np.full(ends[-1], 0.1)
    still = [axis for axis in range(size) if axis not in network.axes]
    # The importance ignores the phase, and does not fall as a queue grows. The bound of 30 nats a
    # customer only keeps the exponentials in range.
    bounds = [(0, 0) if k in still else (0 if k < size else -30, 30) for k in range(ends[-1])]
    for _ in range(_ROUNDS):
        constraints = {"type": "ineq", "fun": slack}
        unknowns = minimize(
            lambda u: -u[size],
            unknowns,
            bounds=bounds,
            constraints=constraints,
            method="SLSQP",
            tol=1e-12,
        ).x
        points.append(sample.lowest_on_target(unknowns[:size].__matmul__))
        if slack(unknowns)[len(points) - 1] > -1e-9:
            break
    if unknowns[size] < 1e-5 or min(slack(unknowns)) < -1e-6:
        raise ProblemError(
            "No affine subsolution rises toward the target. The network is unstable, or the target "
            "is a union: derive one for each part, and take Subsolution.minimum."
        )
    return unknowns[:size], float(unknowns[:size] @ points[-1])


def _faces(network: Jumps, sample: StateSample) -> list[tuple[list[int], list[Floats]]]:
    """Each set of queues that can be empty while others grow, with the generators around it."""
    if len(network.axes) > _MAX_QUEUES:
        raise ProblemError(f"A subsolution is derived for {_MAX_QUEUES} queues at most.")
    busy = sample.start.copy()
    busy[network.axes] = 1
    for state in sample.inside:
        alike = np.where(np.isin(np.arange(len(busy)), network.axes), state != 0, state)
        if not np.allclose(network.rates(state), network.rates(alike)):
            raise ProblemError(
                "An affine subsolution needs rates that depend only on the phase and on which "
                "queues are empty. Declare the `phase`, or use Subsolution.from_quasipotential."
            )
    faces = []
    for count in range(len(network.axes)):
        for walls in map(list, itertools.combinations(network.axes, count)):
            state = busy.copy()
            state[walls] = 0
            faces.append((walls, list(network.around(state, walls))))
    return faces


def _quadratic(growth: Gaussian, sample: StateSample, n: float) -> Subsolution:
    """The quasipotential is the exponent of the stationary law, by Lyapunov's equation."""
    from scipy.linalg import solve_continuous_lyapunov

    start = sample.start
    drift, covariance = growth.moments(start)
    matrix = growth.drift_matrix(start)
    # The drift is linearised at the start, and must be the same function at other states.
    for state in sample.inside[:50]:
        found, spread = growth.moments(state, float(growth.problem.horizon or 0) // 2)
        slack = 1e-9 * np.abs(matrix).max()
        linear = np.allclose(found, drift + matrix @ (state - start), 1e-6, slack)
        if not (linear and np.allclose(spread, covariance, 1e-6, 1e-9 * covariance.max())):
            raise ProblemError(
                "A quadratic subsolution needs a linear drift and constant noise. Use "
                "Subsolution.from_quasipotential, or leave the levels to a pilot."
            )
    if np.linalg.eigvals(matrix).real.max() >= 0:
        raise ProblemError("A quadratic subsolution needs a drift that returns to a rest point.")
    # With the drift matrix A and the covariance C, the stationary covariance S solves A S + S A' =
    # -C. The quasipotential is half the quadratic form of its inverse.
    stationary = solve_continuous_lyapunov(matrix, -covariance)
    if np.linalg.cond(stationary) > 1e12:
        raise ProblemError("A quadratic subsolution needs noise that gets to every coordinate.")
    centre = start - np.linalg.solve(matrix, drift)
    form = np.linalg.inv(stationary) / (2 * n)

    def quasipotential(state: Floats) -> float:
        return float((state - centre) @ form @ (state - centre))

    barrier = quasipotential(sample.lowest_on_target(quasipotential))
    return Subsolution.quadratic(barrier, form, centre=centre, n=n)
