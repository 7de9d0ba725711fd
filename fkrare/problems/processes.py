"""The contract of a Markov process. Each kind has a file of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from fkrare.errors import ProblemError
from fkrare.functions.numbers import describe_shape
from fkrare.problems.dynamics import Dynamics
from fkrare.problems.subsolutions import Subsolution
from fkrare.typing import Floats, Function


class Process(ABC):
    """The base class of the processes.

    A process describes dynamics, and a `PathBackend` simulates them. A subclass gives its own step
    as the `transition` of its `dynamics`, or else comes with a backend that accepts it.
    """

    discrete_time: ClassVar[bool] = False
    """Whether time counts steps."""

    @property
    def piecewise_constant(self) -> bool:
        """Whether each state holds until the next step, as the long-run questions assume."""
        return self.discrete_time

    def dynamics(self) -> Dynamics:
        """Declare what the process is made of.

        Returns
        -------
        Dynamics
            Its terms, which must be the whole of its motion. By default there are none.
        """
        return Dynamics()

    @abstractmethod
    def functions(self) -> dict[str, Function]:
        """List the user's functions in this process.

        Returns
        -------
        dict
            The functions by their roles, such as "drift" or "step".
        """

    def draws_in(self, role: str) -> bool:
        """Say whether one of the process's functions may take `rng`.

        Parameters
        ----------
        role : str
            A key of `functions()`.

        Returns
        -------
        bool
            Whether that function may draw random numbers.
        """
        return self.discrete_time

    def nearest_state(self, vector: Floats) -> Floats:
        """Move a point into the state space.

        Parameters
        ----------
        vector : array of shape (d,)
            The coordinates of the point.

        Returns
        -------
        array of shape (d,)
            The nearest point that the process can be at. It is the point itself unless the process
            is confined, as by walls.
        """
        return vector

    def overflow_subsolution(
        self, score: Callable[[Floats], float], level: float
    ) -> Subsolution | None:
        """Give a subsolution for the target `score(x) >= level`, if the process knows one.

        Parameters
        ----------
        score : function
            The target's score, as a function of a vector of coordinates.
        level : float
            The score from which a state is in the target.

        Returns
        -------
        Subsolution or None
            The default importance of such a problem, or None if none is known.
        """
        return None

    def check_state(self, shape: tuple[int, ...]) -> None:  # noqa: B027
        """Check that the process can have states of a given shape. By default any will do.

        Parameters
        ----------
        shape : tuple of int
            The shape of the problem's start.

        Raises
        ------
        ProblemError
            If the shape does not fit the process.
        """


def shape_mismatch(what: str, found: tuple[int, ...], state: tuple[int, ...]) -> ProblemError:
    return ProblemError(
        f"{what} is {describe_shape(found)}, which does not fit `start`, {describe_shape(state)}. "
        "Give both the same length."
    )
