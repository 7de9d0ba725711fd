"""A diffusion's coefficients, in the one form that the schemes use.

A state is flat. Noise is a vector, with a Brownian motion for each coordinate, or else a matrix of
the shape (size, m).
"""

import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Function


def diffusion_of(problem: fk.Problem) -> fk.DiffusionTerm:
    motion = problem.dynamics.diffusion
    assert motion is not None
    return motion


def shaped(here: fk.Position, flat: Array) -> Array:
    """A flat state in the shape that the user's functions take."""
    return np.reshape(flat, np.shape(here.state)) if np.shape(here.state) else flat[0]


def drift_at(here: fk.Position) -> Array:
    drift = here.evaluate(diffusion_of(here.problem).drift, np.shape(here.state))
    return np.broadcast_to(np.ravel(drift), np.size(here.state))


def noise_at(here: fk.Position) -> Array:
    function = diffusion_of(here.problem).noise
    size = np.size(here.state)
    noise = here.evaluate(function)
    if np.ndim(here.state) == 2 and np.ndim(noise):  # each entry has a noise of its own
        return np.ravel(here.evaluate(function, np.shape(here.state)))
    if np.ndim(noise) > 2 or (np.ndim(noise) and len(noise) != size):
        raise fk.ProblemError(
            f"The noise function returned the shape {np.shape(noise)}, but must return a number, "
            f"a vector of length {size}, or a matrix with that many rows."
        )
    return noise if np.ndim(noise) else np.broadcast_to(noise, size)


def plain_drift(problem: fk.Problem, flat: Floats, time: float = 0.0) -> Floats:
    """As `drift_at`, uncompiled."""
    return np.broadcast_to(
        plain(problem, diffusion_of(problem).drift, flat, time).ravel(), len(flat)
    )


def plain_noise(problem: fk.Problem, flat: Floats, time: float = 0.0) -> Floats:
    """As `noise_at`, uncompiled."""
    noise = plain(problem, diffusion_of(problem).noise, flat, time)
    mixes = noise.ndim == 2 and len(problem.state_shape) < 2
    return noise if mixes else np.broadcast_to(noise.ravel(), len(flat))


def plain(
    problem: fk.Problem, function: Function | Floats | None, flat: Floats, time: float
) -> Floats:
    shape = problem.state_shape
    return problem.evaluate(function, flat.reshape(shape) if shape else float(flat[0]), time)


def variances(noise: Array) -> Array:
    """The variance of each coordinate, (size,). It is the diagonal of C = noise @ noise.T."""
    return np.sum(noise * noise, axis=1) if np.ndim(noise) == 2 else noise * noise


def variance_along(gradient: Array, noise: Array) -> Array:
    """The variance of a linear function with that gradient: gradient @ C @ gradient."""
    variance: Array = np.sum(
        np.square(gradient @ noise if np.ndim(noise) == 2 else gradient * noise)
    )
    return variance


def covariances(gradient: Array, noise: Array) -> Array:
    """The covariance of each coordinate with a linear function: C @ gradient, (size,)."""
    found: Array = noise @ (gradient @ noise) if np.ndim(noise) == 2 else noise * noise * gradient
    return found
