"""The contract of a path backend: one step of one particle."""

from abc import ABC, abstractmethod
from typing import ClassVar

import attrs

from fkrare.problems.problem import Problem
from fkrare.stepping.position import Move, Position


@attrs.frozen
class Discretisation:
    """A backend's time step, and how fast its bias shrinks with that step.

    Parameters
    ----------
    dt : float
        The length of a step.
    order : float
        The weak order: for small steps, the bias is proportional to `dt ** order`.
    """

    dt: float
    order: float


@attrs.frozen
class PathBackend(ABC):
    """A way to simulate a kind of process.

    Subclass it as a frozen attrs class of options, and write `refusal` and `step`.

    Parameters
    ----------
    max_steps : int, optional
        The steps between two levels after which a path counts as endless. The default is ten
        million, or 100,000 for a step that calls Python. With an infinite horizon it is instead the
        age at which a path first plays Russian roulette, which by default is measured.
    """

    max_steps: int | None = attrs.field(
        default=None,
        kw_only=True,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "steps between two levels after which a path counts as endless"},
    )
    discretised: ClassVar[bool] = False
    """Whether the backend simulates an approximation of the process."""
    steerable: ClassVar[bool] = False
    """Whether its step stays right under `Position.steered` and `Position.replacing`."""
    reflects: ClassVar[bool] = False
    """Whether it heeds a diffusion's `walls`. If not, it is never given one that has them."""
    taped: ClassVar[bool] = True
    """Whether it draws only by `Position.rng` and `Position.next_jump`, which a tape can serve."""
    resets: ClassVar[bool] = False
    """Whether it steps by `Position.next_jump`. If not, it is never given a process with resets."""

    @property
    def memory(self) -> int:
        """How many numbers of its own it keeps with each particle. A `Move` sets them."""
        return 0

    def discretisation(self, problem: Problem) -> Discretisation | None:
        """How the bias shrinks with the step, for `fk.compare` to extrapolate.

        It is asked after `resolve`.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        Discretisation or None
            The step and the order, or None if the backend has no bias that shrinks so.
        """
        return None

    def coarsened(self, problem: Problem) -> tuple["PathBackend", float]:
        """A rougher and cheaper variant that will do for a pilot.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        backend : PathBackend
            The variant, which by default is this backend.
        factor : float
            How many times longer its steps are.
        """
        return self, 1.0

    def scaled(self, factor: float) -> "PathBackend | None":
        """The same scheme with steps of another length, if runs are to measure its bias.

        It is asked after `resolve`.

        Parameters
        ----------
        factor : float
            How many times as long the steps are to be. The bias must be of the first order in it,
            or of a higher one.

        Returns
        -------
        PathBackend or None
            The variant, or None if the bias is not to be measured.
        """
        return None

    def steps_to_horizon(self, problem: Problem) -> float | None:
        """How many steps a path takes to the horizon.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        float or None
            The number, or None if it is not known.
        """
        return None

    def why_hits_are_blurred(self) -> str | None:
        """Why a path that enters the target does not stop where and when it does so, if not."""
        return None

    def watching(self, levels: tuple[float, ...]) -> "PathBackend | None":
        """A variant whose `Move.peak` decides some levels on the continuous path.

        Parameters
        ----------
        levels : tuple of float
            The levels of importance whose crossings must not be missed within a step.

        Returns
        -------
        PathBackend or None
            The variant, or None if the backend has none.
        """
        return None

    def notes(self, problem: Problem) -> tuple[str, ...]:
        """What a reader of the result should know of the choices that `resolve` makes.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        tuple of str
            Sentences for the result's notes.
        """
        return ()

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why the backend cannot simulate a problem.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        str or None
            The reason as a clause, such as "it has no walls", or None if it can.
        """

    def resolve(self, problem: Problem) -> "PathBackend":
        """The backend that will run, with every option that was left open filled in.

        Parameters
        ----------
        problem : Problem
            The problem that is to be simulated.

        Returns
        -------
        PathBackend
            By default, this backend itself.
        """
        return self

    @abstractmethod
    def step(self, here: Position) -> Move:
        """Take one step, which must not pass the problem's horizon.

        It is called once, on values that record what is done to them, and that record is
        compiled. Write it with arithmetic and NumPy's functions, and with `np.where` for `if`.

        Parameters
        ----------
        here : Position
            The particle at the start of the step.

        Returns
        -------
        Move
            Where the step ends.
        """
