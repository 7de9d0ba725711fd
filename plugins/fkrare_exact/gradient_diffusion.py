"""Diffusions down a potential, which can be simulated exactly in any dimension."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Numeric


class _Downhill:
    """Minus the gradient of a potential, as a function that takes the same parameters."""

    def __init__(self, potential: Callable[..., Numeric]) -> None:
        self.potential = potential
        self.__signature__ = inspect.signature(potential)

    def __call__(self, state: Numeric, **parameters: object) -> Array:
        derivatives = fk.differentiate(self.potential, np.shape(state), parameters)(state)
        # The last derivative is that in the time.
        return -np.reshape(np.ravel(derivatives)[:-1], np.shape(state))


@attrs.frozen(eq=False, init=False, repr=False)
class GradientDiffusion(fk.Diffusion):
    """The diffusion `dX = -grad V(X) dt + noise dW`, on any backend.

    The derivatives of the potential V, and their bounds over a box, are worked out. Exact
    simulation also needs two global bounds. Those are the user's, and are checked wherever a path
    goes.

    Parameters
    ----------
    potential : function
        V, as a function of the state. It must be smooth, plain arithmetic, and not take `t`.
    noise : float
        The strength of the noise, which is positive and the same in every direction.
    curvature : float
        No eigenvalue of V's Hessian is below this, anywhere.
    floor : float
        `(|grad V|**2 / noise**2 - laplacian V) / 2` is not below this, anywhere.
    names : list of str, optional
        A name for each coordinate, for tables and plots.

    Raises
    ------
    ProblemError
        If a number is not finite, the noise is not positive, or the potential takes `t`.
    """

    potential: Callable[..., Numeric]
    curvature: float
    floor: float

    def __init__(
        self,
        potential: Callable[..., Numeric],
        noise: float,
        *,
        curvature: float,
        floor: float,
        names: Iterable[str] | None = None,
    ) -> None:
        for name, value in (("noise", noise), ("curvature", curvature), ("floor", floor)):
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise fk.ProblemError(f"{name} must be a finite number, not {value!r}.")
        if noise <= 0:
            raise fk.ProblemError(f"noise must be positive, not {noise}.")
        if not callable(potential) or "t" in list(inspect.signature(potential).parameters)[1:]:
            raise fk.ProblemError("potential must be a function of the state, and not of `t`.")
        self.__attrs_init__(
            _Downhill(potential), noise, potential, float(curvature), float(floor), names=names
        )

    def __repr__(self) -> str:
        return f"GradientDiffusion({self.potential!r}, noise={self.noise})"


def gradient_diffusion_of(problem: fk.Problem) -> GradientDiffusion | None:
    """The problem's process, if it comes with a potential and its bounds."""
    return problem.process if isinstance(problem.process, GradientDiffusion) else None
