"""Markov chains in discrete time."""

from typing import ClassVar

import attrs

from fkrare.errors import ProblemError
from fkrare.functions.user_function import require_function
from fkrare.problems.dynamics import Dynamics
from fkrare.problems.names import names_of
from fkrare.problems.processes import Process
from fkrare.typing import Function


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
    names : list of str, optional
        A name for each coordinate, for results, tables and plots. By default they are numbered.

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
    names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=names_of)
    discrete_time: ClassVar[bool] = True

    def functions(self) -> dict[str, Function]:
        return {"step": self.step}

    def dynamics(self) -> Dynamics:
        return Dynamics(step=self.step, copy=self.copy, release=self.release, names=self.names)
