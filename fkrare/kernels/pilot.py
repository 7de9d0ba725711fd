"""The kernel of a preliminary run, which can tell and ask its run things."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any, Self, TypeVar

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.kernels.code import Code
from fkrare.kernels.engine import Engine
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.problems.problem import Problem
from fkrare.typing import Floats

DEFAULT_REL_ERROR = 0.05
Iterate = TypeVar("Iterate")
Advance = Callable[[Any], Any]
"""What `Pilot.iterate` calls."""
Listener = Callable[[str, bool], None]
"""What `Pilot.report` calls."""


@attrs.define
class Supervisor:
    """The run, as its pilot sees it. `deadline` is on the monotonic clock."""

    rel_error: float = DEFAULT_REL_ERROR
    deadline: float = math.inf
    listener: Listener = lambda text, lasting: None
    resumable: Callable[[str, Advance, np.random.Generator], Advance] | None = None
    """With a checkpoint, it wraps an iteration's function in one that saves and restores states."""
    nearby: Mapping[str, Floats] | None = None


@attrs.frozen(eq=False, repr=False)
class Pilot(Kernel):
    """The kernel that an algorithm or a question gets for its work before the replicates.

    It also knows the aim and the time of its run, and can report to it.
    """

    _supervisor: Supervisor = attrs.Factory(Supervisor)

    @classmethod
    def of(cls, kernel: Kernel) -> "Pilot":
        """Make a pilot of any kernel, so that an algorithm can be resolved on it.

        Parameters
        ----------
        kernel : Kernel
            The work counts as this one's.

        Returns
        -------
        Pilot
            That kernel if it is one, and else one with the default aim and nobody to report to.
        """
        return kernel if isinstance(kernel, Pilot) else cls(engine_of(kernel))

    @property
    def rel_error(self) -> float:
        """The error that the run aims at. It is the default if the run names none."""
        return self._supervisor.rel_error

    @property
    def time_left(self) -> float:
        """The seconds that the pilot can still take and leave enough of `max_time`."""
        return self._supervisor.deadline - time.monotonic()

    @property
    def nearby(self) -> Mapping[str, Floats] | None:
        """The numbers of the `importance` that was learned at a near level or point, if any was."""
        return self._supervisor.nearby

    def report(self, text: str, *, lasting: bool = False) -> None:
        """Say what a pilot is doing. If its run has been interrupted, it ends here.

        Parameters
        ----------
        text : str
            The message.
        lasting : bool, default False
            Whether it goes into the result's notes. By default it is for the progress display.
        """
        if self._engine.meter.cancelled.is_set():
            raise CancelledError
        self._supervisor.listener(text, lasting)

    def iterate(
        self,
        name: str,
        advance: Callable[[Iterate | None], Iterate | None],
        rng: np.random.Generator,
    ) -> Iterate:
        """Do a pilot's long work in stages, so that a resumed run need not repeat them.

        With a checkpoint, the state is pickled every few seconds, with the counts of the kernel and
        the state of `rng`. A run that is resumed goes on from there, to the same result. So
        `advance` must change nothing but those three, and must not itself call `iterate`.

        Parameters
        ----------
        name : str
            What the work is known by. A pilot may use a name more than once.
        advance : callable
            `advance(None)` gives the first state. `advance(state)` gives the next, which may be the
            same object, or None if that was the last. A state holds no kernel and no generator. One
            that cannot be pickled is not saved.
        rng : numpy.random.Generator
            The source of all the randomness in `advance`.

        Returns
        -------
        object
            The last state.

        Raises
        ------
        OptionError
            If `advance` gives no first state.
        """
        if self._supervisor.resumable:
            advance = self._supervisor.resumable(name, advance, rng)
        if (state := advance(None)) is None:
            raise OptionError(f"The iteration {name!r} gave None in place of its first state.")
        while (following := advance(state)) is not None:
            state = following
        return state

    def asking(self, problem: Problem) -> Self:
        """The kernel of another problem of the same process, which compiles only what is used.

        Parameters
        ----------
        problem : Problem
            The other problem, such as `attrs.evolve` makes from this kernel's.

        Returns
        -------
        Kernel
            The other kernel, whose work is counted as this one's.
        """
        code = Code(problem, self.backend, self._engine.code.in_run)
        return attrs.evolve(self, engine=Engine(code, self.backend, self._engine.meter))


def supervisor_of(pilot: Pilot) -> Supervisor:
    return pilot._supervisor


@attrs.define
class Compiling:
    """The time that numba has spent compiling."""

    seconds: float = 0.0


@contextlib.contextmanager
def untimed_compilation(pilot: Pilot) -> Iterator[Compiling]:
    """Inside the block, what numba compiles is not taken from a pilot's `time_left`."""
    from numba.core import event  # slow to import

    spent = Compiling()
    starts = list[float]()

    class Timer(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            starts.append(time.monotonic())

        def on_end(self, _: object) -> None:
            if starts and (seconds := time.monotonic() - starts.pop()) and not starts:
                spent.seconds += seconds
                pilot._supervisor.deadline += seconds

    with event.install_listener("numba:compiler_lock", Timer()):
        yield spent
