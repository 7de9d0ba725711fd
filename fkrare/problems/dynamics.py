"""What a process is made of. The rest of fkrare asks this, and never which class it is of."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.problems.resets import Reset
from fkrare.problems.timers import Timer
from fkrare.typing import Floats, Function, Shape


@attrs.frozen(eq=False)
class DiffusionTerm:
    """The continuous motion of a process.

    Attributes
    ----------
    drift, noise : function or array
        As for a `Diffusion`, in Itô's form.
    walls : tuple of two arrays, or None
        The low and the high walls, which push each coordinate alone.
    reflection : matrix or None
        The pushes at the faces of the positive orthant, if the motion is held in it.
    """

    drift: Function | Floats
    noise: Function | Floats
    walls: tuple[Floats, Floats] | None = None
    reflection: Floats | None = None

    @staticmethod
    def as_matrix(noise: Floats, shape: Shape) -> Floats:
        """Write a value of the noise as a matrix, whichever form it was given in.

        Parameters
        ----------
        noise : array
            The constant `noise`, or what that function gave.
        shape : tuple of int
            The shape of the state.

        Returns
        -------
        array
            It has a row for each coordinate, and a column for each Brownian motion.
        """
        if noise.ndim == 2 and len(shape) < 2:
            return noise
        return np.diag(np.broadcast_to(noise.ravel(), math.prod(shape)))


@attrs.frozen(eq=False)
class JumpTerm:
    """Fixed changes of the state, each at its own rate.

    Attributes
    ----------
    jumps : array of shape (jumps, coordinates)
        The changes, as flat vectors.
    rates, phase
        As for a `JumpProcess`.
    """

    jumps: Floats
    rates: Function
    phase: int | None = None


@attrs.frozen(eq=False)
class TimerTerm:
    """Jumps of which some come by timers, whose ages are kept beside the state.

    Parameters
    ----------
    timers : tuple of Timer
        In a problem's `dynamics`, only those that are not exponential.
    rated : JumpTerm or None
        The other jumps.
    averaged : JumpTerm or None
        In a problem's `dynamics`, all the jumps, as if each timer were exponential with its own
        mean. It tells which jumps can happen, and roughly how often.
    """

    timers: tuple[Timer, ...]
    rated: JumpTerm | None = None
    averaged: JumpTerm | None = None


@attrs.frozen(eq=False)
class ShockTerm:
    """Jumps that interrupt a diffusion, and are drawn as they come.

    Attributes
    ----------
    rate, jump
        As for a `JumpDiffusion`.
    """

    rate: Function | Floats
    jump: Function


@attrs.frozen(eq=False, kw_only=True)
class Dynamics:
    """The terms of a process. It moves by one of the first five, or else by a backend of its own.

    Parameters
    ----------
    transition : function, optional
        The exact step of a new kind of process, which the backend `direct` then takes. As
        `PathBackend.step` does, it gets a `Position` and gives a `Move`.
    step : function, optional
        The step of a `Chain`.
    jumps : JumpTerm, optional
        The jumps of a `JumpProcess`.
    timers : TimerTerm, optional
        Those of one that has timers.
    diffusion : DiffusionTerm, optional
        The continuous motion.
    shocks : ShockTerm, optional
        The jumps that come with the `diffusion`.
    resets : tuple of Reset, optional
        The sudden changes that come with the `jumps` or the `timers`.
    copy, release : function, optional
        As for a `Chain`.
    names, notes : tuple of str, optional
        As for a `JumpProcess`.
    """

    transition: Callable[[Any], Any] | None = None
    step: Function | None = None
    jumps: JumpTerm | None = None
    timers: TimerTerm | None = None
    diffusion: DiffusionTerm | None = None
    shocks: ShockTerm | None = None
    resets: tuple[Reset, ...] = ()
    copy: Function | None = None
    release: Function | None = None
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    def __attrs_post_init__(self) -> None:
        motions = self.transition, self.step, self.jumps, self.timers, self.diffusion
        if sum(each is not None for each in motions) > 1:
            raise ProblemError("Give only one of transition, step, jumps, timers and diffusion.")
        if (self.shocks and not self.diffusion) or (
            self.resets and not (self.jumps or self.timers)
        ):
            raise ProblemError("shocks go with a diffusion, and resets with jumps.")

    @property
    def all_jumps(self) -> JumpTerm | None:
        """The `jumps`, or else the `averaged` ones of the `timers`."""
        return self.timers.averaged if self.timers else self.jumps


def rated_jumps(dynamics: Dynamics) -> JumpTerm | None:
    """Those that come at their rates, beside any timers."""
    return dynamics.timers.rated if dynamics.timers else dynamics.jumps


def manages_states(dynamics: Dynamics) -> bool:
    """Whether the process copies or releases its states itself. They then count as objects."""
    return not (dynamics.copy is dynamics.release is None)
