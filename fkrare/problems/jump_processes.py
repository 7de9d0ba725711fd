"""Processes that jump in continuous time."""

from collections.abc import Iterable
from typing import TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.numbers import finite_array
from fkrare.functions.user_function import require_function
from fkrare.problems.dynamics import Dynamics, JumpTerm, TimerTerm
from fkrare.problems.names import check_names, names_of, strings_of
from fkrare.problems.processes import Process, shape_mismatch
from fkrare.problems.regions import Region
from fkrare.problems.resets import Reset
from fkrare.problems.timers import Timer
from fkrare.typing import Floats, Function

Item = TypeVar("Item", Reset, Timer)


def _jumps(value: ArrayLike | None) -> Floats | None:
    if value is None or (isinstance(value, list | tuple) and not value):
        return None
    jumps = finite_array(
        value, "jumps", "a list of numbers, or of vectors of one length, or of matrices", 3
    )
    return np.atleast_1d(jumps)


def _rates(value: Function | None) -> Function | None:
    return None if value is None else require_function(value, "rates")


def _listed(value: Item | Iterable[Item] | None, kind: type[Item]) -> tuple[Item, ...] | None:
    items = tuple(value) if isinstance(value, Iterable) else () if value is None else (value,)
    if not all(isinstance(each, kind) for each in items):
        name = kind.__name__
        raise ProblemError(f"{name.lower()}s must be a list of fk.{name}, not {value!r}.")
    return items or None


def _resets(value: Reset | Iterable[Reset] | None) -> tuple[Reset, ...] | None:
    return _listed(value, Reset)


def _timers(value: Timer | Iterable[Timer] | None) -> tuple[Timer, ...] | None:
    return _listed(value, Timer)


def _notes(value: Iterable[str] | None) -> tuple[str, ...] | None:
    return strings_of(value, "notes") or None


@attrs.frozen(eq=False)
class JumpProcess(Process):
    """A continuous-time chain that adds `jumps[k]` to its state at the rate `rates(x)[k]`.

    Queueing networks and reaction networks are of this kind. They are simulated exactly, with no
    time step. With `timers`, some or all of the waits may have other laws than the exponential.

    Parameters
    ----------
    jumps : list of numbers, of vectors or of matrices, optional
        The changes that the state can make. Each has the state's shape.
    rates : function, optional
        `rates(x)` gives the rate of each jump, which must not be negative. It may take `t`.
    timers : list of Timer, optional
        Jumps that come after durations of any law. With them, `jumps` and `rates` may be left out.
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

    jumps: Floats | None = attrs.field(default=None, converter=_jumps)
    rates: Function | None = attrs.field(default=None, converter=_rates)
    timers: tuple[Timer, ...] | None = attrs.field(default=None, kw_only=True, converter=_timers)
    phase: int | None = attrs.field(default=None, kw_only=True)
    resets: tuple[Reset, ...] | None = attrs.field(default=None, kw_only=True, converter=_resets)
    names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=names_of)
    notes: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=_notes)

    def __attrs_post_init__(self) -> None:
        if (self.jumps is None) != (self.rates is None) or not self._changes:
            raise ProblemError("Give a JumpProcess its `jumps` with their `rates`, or `timers`.")
        size = self._changes[0].size
        if any(each.size != size for each in self._changes):
            raise ProblemError("The jumps of a process and of its timers must all have one length.")
        if self.phase is not None and self.phase not in range(size):
            raise ProblemError(f"phase must be the index of a coordinate, not {self.phase!r}.")
        check_names(self.names, size)

    @property
    def _changes(self) -> list[Floats]:
        own = () if self.jumps is None else self.jumps
        return [*own, *(each.jump for each in self.timers or ())]

    @property
    def piecewise_constant(self) -> bool:
        """True, since nothing moves between its jumps."""
        return True

    def dynamics(self) -> Dynamics:
        term = None
        if self.jumps is not None and self.rates is not None:
            term = JumpTerm(self.jumps.reshape(len(self.jumps), -1), self.rates, self.phase)
        return Dynamics(
            jumps=None if self.timers else term,
            timers=TimerTerm(self.timers, term) if self.timers else None,
            resets=self.resets or (),
            names=self.names,
            notes=self.notes or (),
        )

    def functions(self) -> dict[str, Function]:
        found: dict[str, Function | Floats | None] = {"rates": self.rates}
        found |= {f"timer {k}": each.running for k, each in enumerate(self.timers or (), 1)}
        for number, reset in enumerate(self.resets or (), 1):
            condition = reset.when.score if isinstance(reset.when, Region) else reset.when
            found |= {f"reset {number}": reset.to, f"reset {number} condition": condition}
        return {role: function for role, function in found.items() if callable(function)}

    def draws_in(self, role: str) -> bool:
        return any(role == f"reset {k}" for k, _ in enumerate(self.resets or (), 1))

    def check_state(self, shape: tuple[int, ...]) -> None:
        size = np.prod(shape)
        if self._changes[0].size != size:
            raise shape_mismatch("Each jump", self._changes[0].shape, shape)
        for reset in self.resets or ():
            if not callable(reset.to) and reset.to.size != size:
                raise shape_mismatch("A reset's state", reset.to.shape, shape)
            if isinstance(reset.when, Region) and reset.when.score is None and size > 1:
                raise ProblemError("A reset's region needs a score, such as score=lambda x: x[0].")
