"""Markov processes, described without a word on how to simulate them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.problems.functions import Function
from fkrare.problems.numbers import Floats, describe_shape, finite_array
from fkrare.problems.regions import Region
from fkrare.problems.subsolutions import Subsolution


class Process(ABC):
    """The base class of the processes.

    A process describes dynamics, and a `PathBackend` simulates them. A plugin may add a subclass,
    together with a backend that accepts it.
    """

    discrete_time: ClassVar[bool] = False
    """Whether time counts steps."""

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

    @abstractmethod
    def check_state(self, shape: tuple[int, ...]) -> None:
        """Check that the process can have states of a given shape.

        Parameters
        ----------
        shape : tuple of int
            The shape of the problem's start.

        Raises
        ------
        ProblemError
            If the shape does not fit the process.
        """


def require_function(value: Function, what: str) -> Function:
    if not callable(value):
        raise ProblemError(f"{what} must be a function of the state, not {value!r}.")
    return value


def shape_mismatch(what: str, found: tuple[int, ...], state: tuple[int, ...]) -> ProblemError:
    return ProblemError(
        f"{what} is {describe_shape(found)}, which does not fit `start`, {describe_shape(state)}. "
        "Give both the same length."
    )


def _step(value: Function) -> Function:
    return require_function(value, "A Chain's step")


def _optional_function(
    chain: "Chain", field: "attrs.Attribute[Function | None]", value: Function | None
) -> None:
    if not (value is None or callable(value)):
        raise ProblemError(
            f"A Chain's {field.name} must be a function of the state, not {value!r}."
        )


@attrs.frozen(eq=False)
class Chain(Process):
    """A Markov chain in discrete time, or any simulator that can take one step.

    The step is compiled if its state is numeric and its code can be read. Otherwise it runs as
    plain Python, which is slower.

    Parameters
    ----------
    step : function
        `step(x, rng)` gives the next state, and draws from the NumPy Generator `rng`. If the state
        is an object, the step may change it in place and return nothing.
    copy : function, optional
        `copy(x)` gives an independent copy of a state that `copy.deepcopy` cannot copy, such as one
        in a restart file. With it, the state is treated as an object, whatever its type.
    release : function, optional
        `release(x)` frees a state that no path needs any more, as by deleting its files. It is not
        called on a start that is given as a value, nor on a state that `step` has replaced. By
        default states are left to Python's garbage collector.

    Examples
    --------
    A random walk that loses 0.4 a step on average:

    >>> import fkrare as fk
    >>> walk = fk.Chain(lambda x, rng: x + (1 if rng.random() < 0.3 else -1))
    >>> paths = fk.simulate(walk, start=0, times=[0, 10], paths=2000, rng=1)
    >>> round(paths[:, 1].mean())
    -4
    """

    step: Function = attrs.field(converter=_step)
    copy: Function | None = attrs.field(default=None, kw_only=True, validator=_optional_function)
    release: Function | None = attrs.field(default=None, kw_only=True, validator=_optional_function)
    discrete_time: ClassVar[bool] = True

    def functions(self) -> dict[str, Function]:
        return {"step": self.step}

    def check_state(self, shape: tuple[int, ...]) -> None:
        pass  # Any shape will do, since only the step knows which it needs.


def _jumps(value: ArrayLike) -> Floats:
    jumps = finite_array(
        value, "jumps", "a list of numbers, or of vectors of one length, or of matrices", 3
    )
    return np.atleast_1d(jumps)


def _rates(value: Function) -> Function:
    return require_function(value, "rates")


def _new_state(value: Function | ArrayLike) -> Function | Floats:
    form = "a state, or a function that gives one"
    return value if callable(value) else finite_array(value, "A reset's `to`", form, 2)


def _times(value: ArrayLike | None) -> tuple[float, ...] | None:
    if value is None:
        return None
    times = np.ravel(finite_array(value, "A reset's `at`", "a time or a list of times", 1))
    if (times < 0).any() or len(np.unique(times)) < len(times):
        raise ProblemError(f"A reset's times must be distinct and not negative, unlike {value!r}.")
    return tuple(np.sort(times).tolist())


@attrs.frozen(eq=False)
class Reset:
    """A sudden change of a `JumpProcess`, at given times or when a condition becomes true.

    Give exactly one of `at` and `when`, and pass the reset to the process among its `resets`.

    Parameters
    ----------
    to : state, or function of the state
        The new state. The function may take `t`, `rng` and parameters.
    at : number or list of numbers, optional
        The times of the reset. The state at such a time is the one after the reset.
    when : Region or predicate, optional
        The reset is made each time that this turns from false to true, so not at the start.
    """

    to: Function | Floats = attrs.field(converter=_new_state)
    at: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, converter=_times)
    when: Region | Function | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise ProblemError("Give a reset either its times, `at`, or its condition, `when`.")
        if not (isinstance(self.when, Region | None) or callable(self.when)):
            raise ProblemError(f"`when` must be a region or a predicate, not {self.when!r}.")


def _resets(value: Reset | Iterable[Reset] | None) -> tuple[Reset, ...] | None:
    resets = tuple(value) if isinstance(value, Iterable) else () if value is None else (value,)
    if not all(isinstance(each, Reset) for each in resets):
        raise ProblemError(f"resets must be a list of fk.Reset, not {value!r}.")
    return resets or None


def _strings(value: Iterable[str] | None, what: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(each, str) for each in names):
        raise ProblemError(f"{what} must be a list of strings, not {value!r}.")
    return names


def _names(value: Iterable[str] | None) -> tuple[str, ...] | None:
    return _strings(value, "names")


def _notes(value: Iterable[str] | None) -> tuple[str, ...] | None:
    return _strings(value, "notes") or None


@attrs.frozen(eq=False)
class JumpProcess(Process):
    """A continuous-time chain that adds `jumps[k]` to its state at the rate `rates(x)[k]`.

    Queueing networks and reaction networks are of this kind. They are simulated exactly, with no
    time step.

    Parameters
    ----------
    jumps : list of numbers, of vectors or of matrices
        The changes that the state can make. Each has the state's shape.
    rates : function
        `rates(x)` gives the rate of each jump, which must not be negative. It may take `t`.
    phase : int, optional
        The index of a coordinate with few values that modulates the others. Only the Hamiltonian
        needs it. By default there is none.
    resets : list of Reset, optional
        Sudden changes of the state, beside the jumps. By default there are none.
    names : list of str, optional
        A name for each coordinate, for results, tables and plots. By default they are numbered.
    notes : list of str, optional
        Sentences for the `notes` of every result, such as how a file was read. By default there are
        none.

    Examples
    --------
    An M/M/1 queue at half load, and the chance that a busy period has 15 customers at once:

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> overflow = fk.Problem(queue, start=1, reach=fk.Above(15), before=fk.Below(0))
    >>> print(f"{fk.estimate(overflow, rel_error=0.03, rng=1).probability:.0e}")
    3e-05
    """

    jumps: Floats = attrs.field(converter=_jumps)
    rates: Function = attrs.field(converter=_rates)
    phase: int | None = attrs.field(default=None, kw_only=True)
    resets: tuple[Reset, ...] | None = attrs.field(default=None, kw_only=True, converter=_resets)
    names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=_names)
    notes: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=_notes)

    def __attrs_post_init__(self) -> None:
        size = self.jumps[0].size
        if self.phase is not None and self.phase not in range(size):
            raise ProblemError(f"phase must be the index of a coordinate, not {self.phase!r}.")
        if self.names is not None and not len(set(self.names)) == len(self.names) == size:
            raise ProblemError(f"names must be {size} different strings, one for each coordinate.")

    def functions(self) -> dict[str, Function]:
        found: dict[str, Function | Floats | None] = {"rates": self.rates}
        for number, reset in enumerate(self.resets or (), 1):
            condition = reset.when.score if isinstance(reset.when, Region) else reset.when
            found |= {f"reset {number}": reset.to, f"reset {number} condition": condition}
        return {role: function for role, function in found.items() if callable(function)}

    def draws_in(self, role: str) -> bool:
        return role.startswith("reset") and not role.endswith("condition")

    def check_state(self, shape: tuple[int, ...]) -> None:
        size = np.prod(shape)
        if self.jumps[0].size != size:
            raise shape_mismatch("Each jump", self.jumps.shape[1:], shape)
        for reset in self.resets or ():
            if not callable(reset.to) and reset.to.size != size:
                raise shape_mismatch("A reset's state", reset.to.shape, shape)
            if isinstance(reset.when, Region) and reset.when.score is None and size > 1:
                raise ProblemError("A reset's region needs a score, such as score=lambda x: x[0].")


def manages_states(process: Process) -> bool:
    """Whether the process copies or releases its states itself. They then count as objects."""
    return isinstance(process, Chain) and not (process.copy is process.release is None)


def releases(process: Process) -> bool:
    return isinstance(process, Chain) and process.release is not None


def resets_of(process: Process) -> tuple[Reset, ...]:
    return (process.resets or ()) if isinstance(process, JumpProcess) else ()


def notes_of(process: Process) -> tuple[str, ...]:
    return (process.notes or ()) if isinstance(process, JumpProcess) else ()


def names_of(process: Process) -> tuple[str, ...] | None:
    return process.names if isinstance(process, JumpProcess) else None
