"""The question: a process, where it starts, and the event."""

import functools
import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.errors import ProblemError
from fkrare.functions.instants import Instants
from fkrare.functions.integers import has_integers
from fkrare.functions.numbers import describe_shape, finite_array, finite_number
from fkrare.functions.state_types import StateTypes, types_for
from fkrare.functions.user_function import UserFunction
from fkrare.problems.ageing import settled
from fkrare.problems.claims import Claim, claim_of
from fkrare.problems.dynamics import Dynamics, manages_states, rated_jumps
from fkrare.problems.names import check_names
from fkrare.problems.processes import Process
from fkrare.problems.regions import Above, Region
from fkrare.problems.room import room_for
from fkrare.problems.static import drawing
from fkrare.problems.subsolutions import Subsolution
from fkrare.problems.timers import parameters_of
from fkrare.typing import Floats, Function, State

_MAX_COORDINATES = 100_000
_COEFFICIENTS = "drift", "noise", "rate", "rates"
"""The roles of the functions that a process in continuous time integrates."""
_STATE_FORM = "a number or a vector of numbers, or a matrix of them"


def _parameters(value: Mapping[str, Any] | None) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ProblemError(f"parameters must be a dict of names and values, not {value!r}.")
    for name in value:
        if not isinstance(name, str) or not name.isidentifier() or name in ("t", "rng"):
            raise ProblemError(f"{name!r} cannot name a parameter: use an identifier but t or rng.")
    return dict(value)


def _scales(values: ArrayLike | None) -> tuple[float, ...]:
    if values is None or np.size(values) == 0:
        return ()
    scales = np.atleast_1d(finite_array(values, "scales", "a list of numbers", 1))
    if (np.diff(scales, prepend=0) <= 0).any():
        raise ProblemError(f"scales must be positive and increasing, not {values!r}.")
    return tuple(scales.tolist())


@attrs.frozen(eq=False)
class Problem:
    """The probability that a process enters `reach` before `before`, and within `horizon`.

    A problem says what is asked, and nothing about how to simulate it. Pass it to `fk.estimate`. At
    least one of `before` and `horizon` is needed, so that a path which misses the target ends.
    Every function takes the state first, then by name any of `t` and the keys of `parameters`.

    Parameters
    ----------
    process : Process
        The dynamics, such as a `Chain`, a `JumpProcess`, a `Diffusion` or a `JumpDiffusion`.
    start : number, vector, matrix, or function of `rng`
        The state at time 0, or a function that draws it. Truth values, members of an enum and named
        tuples keep their types, and a plain tuple or list stands for an array. A chain's state may
        also be any object that `copy.deepcopy` can copy.
    reach : Region or predicate
        The target, such as `fk.Above(10)`. It is tested at the start too.
    before : Region or predicate, optional
        The set that ends a path in failure. It is tested at the start too. By default there is
        none.
    horizon : number, optional
        The last step of a `Chain`, or the last time of another process, that counts. By default a
        path goes on until it enters one of the two sets. With `math.inf` any time counts, and paths
        need not end.
    at_horizon : bool, default False
        Whether to ask only if the state at the horizon is in `reach`. `before` still ends a path.
    importance : function or Subsolution, optional
        A function that grows toward the target. The levels of splitting are values of it. It
        changes the cost and the variance, never the expected value. It defaults to the score of
        `reach`, or for the overflow of a reflected Brownian motion to its best subsolution.
    parameters : dict, optional
        Values that the functions take by name. Each must be taken by at least one function.
    scales : increasing positive numbers, optional
        Values of the importance, for a diffusion that spans many scales. A time step is then meant
        for the first of them, and grows with the square of the highest that the path has reached.
        By default steps do not depend on the importance.
    excursion : bool, default False
        Whether `before` counts only once the path has been outside it, so that the start may be
        inside.
    claim : pair, optional
        A comparison and a bound, such as `("<", 1e-9)`. The result's `verdict` says if it holds.

    Raises
    ------
    ProblemError
        If the arguments do not fit together, as when `reach` and `before` overlap.

    Examples
    --------
    The gambler's ruin: a walk that drifts down gets from 1 to 15 before 0 with the probability
    `1 / (2**15 - 1)`.

    >>> import fkrare as fk
    >>> def step(x, rng, up):
    ...     return x + 1 if rng.random() < up else x - 1
    >>> ruin = fk.Problem(
    ...     fk.Chain(step),
    ...     start=1,
    ...     reach=fk.Above(15),
    ...     before=fk.Below(0),
    ...     parameters={"up": 1 / 3},
    ... )
    >>> print(f"{fk.estimate(ruin, rel_error=0.03, rng=1).probability:.0e}")
    3e-05
    """

    process: Process
    start: State = attrs.field(kw_only=True)
    reach: Region | Function = attrs.field(kw_only=True)
    before: Region | Function | None = attrs.field(default=None, kw_only=True)
    horizon: float | None = attrs.field(default=None, kw_only=True)
    at_horizon: bool = attrs.field(default=False, kw_only=True)
    importance: Function | Subsolution | None = attrs.field(default=None, kw_only=True)
    parameters: dict[str, Any] = attrs.field(default=None, kw_only=True, converter=_parameters)
    scales: tuple[float, ...] = attrs.field(default=(), kw_only=True, converter=_scales)
    excursion: bool = attrs.field(default=False, kw_only=True)
    claim: Claim | None = attrs.field(default=None, kw_only=True, converter=claim_of)
    name: str | None = attrs.field(default=None, init=False)
    """The model and options that made this problem, if `fk.model` did."""
    _mismatches: dict[str, str] = attrs.field(factory=dict, init=False, repr=False)
    """By role, how compiled code was found to differ from a function, which then stays Python."""

    def __attrs_post_init__(self) -> None:
        self._check_kinds()
        self._check_ending()
        self._check_parameters()
        self._check_state(self.state_shape)

    @staticmethod
    def static(
        inputs: Any,
        *,
        reach: Region | Function,
        parameters: dict[str, Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> "Problem":
        """The probability that some random inputs are in a set, with no process.

        The result's `hits` are the inputs, given the event.

        Parameters
        ----------
        inputs : function of `rng`, frozen law of `scipy.stats`, or list of such laws
            Those in a list are independent, and the state has their values in order. A law may be
            `multivariate_normal` or `multivariate_t`.
        reach : Region or predicate
            The event, such as `fk.Below(0, limit_state)`.
        parameters : dict, optional
            Values that the functions take by name.
        names : list of str, optional
            One for each input, for tables and plots.

        Returns
        -------
        Problem
            A chain of one step, which draws the inputs.

        Examples
        --------
        >>> import fkrare as fk
        >>> from scipy import stats
        >>> strength, load = stats.norm(8, 1), stats.norm(1, 1)
        >>> breaks = fk.Problem.static([strength, load], reach=fk.Below(0, lambda x: x[0] - x[1]))
        >>> print(f"{fk.estimate(breaks, rel_error=0.02, rng=1).value:.0e}")
        4e-07
        """
        chain, start = drawing(inputs, _parameters(parameters), names)
        return Problem(
            chain, start=start, reach=reach, horizon=1, at_horizon=True, parameters=parameters
        )

    @property
    def reads_hits(self) -> bool:
        """Whether the answer depends on where and when the target is entered."""
        return False

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """What the process is made of."""
        return settled(self.process.dynamics(), self.parameters)

    @functools.cached_property
    def _room(self) -> tuple[int, ...]:
        """For each timer that has ages, how many it may have."""
        return room_for(self) if self.dynamics.timers else ()

    @property
    def has_importance(self) -> bool:
        """Whether there is an importance function: a given one, or the score of `reach`."""
        return self.importance is not None or isinstance(self.reach, Region)

    @functools.cached_property
    def subsolution(self) -> Subsolution | None:
        """The importance if it is one, or, with none given, the process's own if it has one."""
        reach, shape = self.reach, self.state_shape
        if self.importance is not None or self.at_horizon or not isinstance(reach, Above):
            return self.importance if isinstance(self.importance, Subsolution) else None

        def score(vector: Floats) -> float:
            return float(self.evaluate(reach.score, vector if shape else vector[0]).flat[0])

        return self.process.overflow_subsolution(score, reach.level)

    def importance_parts(self) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        """Split the importance into the user's functions and the arithmetic that combines them.

        Returns
        -------
        functions : list
            The functions to evaluate. None stands for the state itself.
        combine : function
            It takes a list of their values, and returns the importance.
        """
        importance = self.subsolution or self.importance
        reach = self.reach
        if isinstance(importance, Subsolution):
            return [piece[0] for piece in importance.pieces], importance.importance
        if importance is not None:
            return [importance], lambda values: values[0]
        if isinstance(reach, Region):
            return [reach.score], lambda values: reach.importance(values[0])
        return [], lambda values: 0.0

    def importance_at(self, state: State, time: float = 0.0) -> float:
        """Evaluate the importance function at one state.

        Parameters
        ----------
        state : state
            A state of the process.
        time : float, default 0
            The time, for an importance that takes `t`.

        Returns
        -------
        float
            The importance. It is 0 if the problem has none.
        """
        functions, combine = self.importance_parts()
        return float(combine([self.evaluate(each, state, time).item() for each in functions]))

    def contains(self, part: Region | Function | None, state: State, time: float = 0.0) -> bool:
        """Test whether a state is in one of the problem's sets.

        Parameters
        ----------
        part : Region, predicate or None
            The problem's `reach` or `before`. None is the empty set.
        state : state
            A state of the process.
        time : float, default 0
            The time, for a set that takes `t`.

        Returns
        -------
        bool
            Whether the state is in the set.
        """
        if isinstance(part, Region):
            return bool(part.contains(self.evaluate(part.score, state, time)))
        return part is not None and bool(self.evaluate(part, state, time))

    def example_state(self) -> State:
        """The start, or one fixed draw of a random start: a float, an array, or else an object."""
        start = self._raw_start
        if not self.has_numeric_state:
            return start
        state = finite_array(start, "start", _STATE_FORM, 2)
        return state.copy() if state.ndim else float(state)

    @property
    def has_numeric_state(self) -> bool:
        """Whether states are numbers. If not, they are objects, and the chain runs uncompiled."""
        return self._types.numeric

    @functools.cached_property
    def _types(self) -> StateTypes:
        if manages_states(self.dynamics):
            return StateTypes(numeric=False)
        functions = list(self._functions())
        step = next((each for each in functions if each.role == "step"), None)
        if self.process.discrete_time and step is None:
            return StateTypes()
        others = [each for each in functions if not (each.takes_rng or each.gives_state)]
        return types_for(self._raw_start, step, others)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of a state. It is `()` for a number, and for a state that is an object."""
        return np.shape(self.example_state()) if self.has_numeric_state else ()

    @property
    def state_size(self) -> int:
        """The number of coordinates of a state. An object counts as one."""
        return math.prod(self.state_shape)

    @functools.cached_property
    def _raw_start(self) -> State:
        """The start in the user's own types. A random one is drawn once, with a fixed seed."""
        if not callable(self.start):
            return self.start
        example = self._start_function().run(None, 0.0, np.random.default_rng(0))
        if release := self.dynamics.release:
            weakref.finalize(self, release, example)
        return example

    def evaluate(
        self, function: Function | Floats | None, state: State, time: float = 0.0
    ) -> Floats:
        """Run one of the problem's deterministic functions as plain Python.

        Parameters
        ----------
        function : function, array or None
            The function. A constant coefficient is its own value, and None, the default score,
            gives the state.
        state : state
            A state of the process.
        time : float, default 0
            The time, for a function that takes `t`.

        Returns
        -------
        array
            The function's value, as floats.

        Raises
        ------
        ProblemError
            If the function raises an exception, or does not return numbers.
        """
        if callable(function):
            bound = self.bound(function)
            if bound.instants and self.horizon is not None and time > self.horizon:
                bound = attrs.evolve(bound, instants=None)  # no path gets there, but a user may ask
            return bound.evaluate(state, time, None)
        return np.asarray(state, dtype=float).reshape(()) if function is None else function

    def depends_on_time(self, part: Region | Function | Floats | None) -> bool:
        """Test whether a region or a function of this problem takes `t`.

        Parameters
        ----------
        part : Region, function, array or None
            What to test. A constant and None do not depend on time.

        Returns
        -------
        bool
            Whether it takes `t`.
        """
        function = part.score if isinstance(part, Region) else part
        return callable(function) and self.bound(function).takes_time

    def bound(self, function: Function) -> UserFunction:
        """Pair one of the problem's functions with its role and the parameters that it takes.

        Parameters
        ----------
        function : function
            A function of the state. One that is not the problem's own may take `t`, `rng` and any
            of the parameters.

        Returns
        -------
        UserFunction
            The function in the form that `fk.Formula.of` and `fk.differentiate` accept.
        """
        found = next((each for each in self._inspected if each.function is function), None)
        if found is None:
            offered = ("t", "rng")
            found = self._typed(
                UserFunction.inspect(function, "given", self.parameters, offered=offered)
            )
        mismatch = self._mismatches.get(found.role)
        return attrs.evolve(found, mismatch=mismatch) if mismatch else found

    @functools.cached_property
    def _inspected(self) -> tuple[UserFunction, ...]:
        return tuple(self._timed(self._typed(each)) for each in self._functions())

    def _timed(self, function: UserFunction) -> UserFunction:
        """Keep a coefficient that takes `t` from the instants at which it may have no value."""
        if not (function.takes_time and function.role in _COEFFICIENTS):
            return function
        start = self.example_state()
        power = 2 if function.role == "noise" else 1
        instants = Instants.of(
            lambda time: abs(function.evaluate(start, time, None)) ** power, self.horizon
        )
        return attrs.evolve(function, instants=instants)

    def _typed(self, function: UserFunction) -> UserFunction:
        """Record which types the function is to be given, and whether it may work in place."""
        types = self._types
        counts = types.numeric and types.form is None and has_integers(self._raw_start)
        is_step = function.role == "step"
        is_given_a_sequence = types.as_typed and types.as_typed.container and not function.rng_first
        return attrs.evolve(
            function,
            form=None if function.rng_first else types.form,
            as_typed=types.as_typed if is_step or is_given_a_sequence else None,
            integer_state=counts and self.dynamics.diffusion is None,
            integer_time=self.process.discrete_time,
            names=self.dynamics.names,
            may_return_nothing=is_step
            and (len(self.state_shape) > 1 or not self.has_numeric_state),
        )

    def _process_functions(self) -> Iterator[UserFunction]:
        functions = dict(self.process.functions())
        if (term := rated_jumps(self.dynamics)) and term.rates not in functions.values():
            # Exponential timers have joined the user's own rates.
            own = functions.pop("rates", None)
            functions |= {"rates": term.rates} | ({"jumps' rates": own} if own else {})
        for role, function in functions.items():
            offered = ("t", "rng") if self.process.draws_in(role) else ("t",)
            found = UserFunction.inspect(function, role, self.parameters, offered=offered)
            if found.takes_time and role.startswith("timer "):
                raise ProblemError(
                    "A timer's `running` must not take `t`. Keep what it depends on in the state, "
                    "and change that by a reset or by another timer."
                )
            yield attrs.evolve(
                found,
                decides=role not in _COEFFICIENTS,
                integer_time=self.process.discrete_time,
            )

    def _start_function(self) -> UserFunction:
        return UserFunction.inspect(
            self.start, "start", self.parameters, offered=(), rng_first=True
        )

    def _functions(self) -> Iterator[UserFunction]:
        yield from self._process_functions()
        given = self.importance
        for piece in given.pieces if isinstance(given, Subsolution) else [(given,)]:
            if piece[0] is not None:
                found = UserFunction.inspect(piece[0], "importance", self.parameters)
                yield attrs.evolve(found, decides=not isinstance(given, Subsolution))
        for role in ("reach", "before"):
            part = getattr(self, role)
            if isinstance(part, Region):
                role = f"`{role}` score"
                part = part.score
            if part is not None:
                yield UserFunction.inspect(part, role, self.parameters)
        if callable(self.start):
            yield self._start_function()

    def _check_kinds(self) -> None:
        if not isinstance(self.process, Process):
            raise ProblemError(
                f"{self.process!r} is not a process. Wrap it in fk.Chain, fk.JumpProcess or "
                "fk.Diffusion."
            )
        if not isinstance(self.process.functions(), Mapping):
            raise ProblemError("A process's `functions()` must return a dict of them by role.")
        sets = {"reach": self.reach} | ({} if self.before is None else {"before": self.before})
        for role, part in sets.items():
            if not isinstance(part, Region) and not callable(part):
                raise ProblemError(
                    f"`{role}` must be a region, such as fk.Above(1), or a predicate, not {part!r}."
                )
        if not (callable(self.importance) or isinstance(self.importance, Subsolution | None)):
            raise ProblemError(f"importance must be a function, not {self.importance!r}.")
        motion = self.dynamics.diffusion
        diffuses = motion is not None and motion.reflection is None
        if self.scales and not (diffuses and self.has_importance):
            raise ProblemError("scales are for a diffusion, and need an importance function.")
        for name in ("at_horizon", "excursion"):
            if not isinstance(value := getattr(self, name), bool):
                raise ProblemError(f"{name} must be True or False, not {value!r}.")

    def _check_ending(self) -> None:
        if self.excursion and self.before is None:
            raise ProblemError("excursion=True needs `before`, the set that the path returns to.")
        if isinstance(self.horizon, float) and self.horizon == math.inf:
            if self.at_horizon:
                raise ProblemError("at_horizon=True needs a finite `horizon`. See fk.SteadyState.")
        elif self.horizon is not None:
            horizon = finite_number(self.horizon, "horizon")
            if horizon < 0:
                raise ProblemError(f"horizon must not be negative, but is {self.horizon}.")
            if self.process.discrete_time and not horizon.is_integer():
                raise ProblemError(f"A Chain's horizon is a whole number of steps, not {horizon}.")
        elif self.at_horizon:
            raise ProblemError("at_horizon=True needs a `horizon`.")
        elif self.before is None:
            raise ProblemError(
                "A path that misses the target would never end. Give `before`, `horizon` or both; "
                "to ask about any time at all, give horizon=math.inf."
            )
        reach, before = self.reach, self.before
        regions = isinstance(reach, Region) and isinstance(before, Region)
        if regions and not self.at_horizon and reach.overlaps(before):  # type: ignore[union-attr, arg-type]
            raise ProblemError(
                f"`reach` ({reach}) and `before` ({before}) overlap, so a state in both would be "
                "a success and a failure. Make them disjoint."
            )

    def _check_parameters(self) -> None:
        used = {name for function in self._inspected for name in function.parameters}
        if term := self.process.dynamics().timers:
            used.update(*(parameters_of(each, self.parameters) for each in term.timers))
        for name in self.parameters:
            if name not in used:
                raise ProblemError(
                    f"No function of the problem takes the parameter {name!r}. Add it to the "
                    "arguments of the function that needs it, or remove it. A process of your own "
                    "must list that function in `functions()`."
                )

    def _check_state(self, shape: tuple[int, ...]) -> None:
        self.process.check_state(shape)
        check_names(self.dynamics.names, self.state_size)
        numeric_state = self.has_numeric_state
        start = self.example_state() if numeric_state else 0.0
        if self.state_size > _MAX_COORDINATES:
            raise ProblemError(
                f"A state may have {_MAX_COORDINATES:,} coordinates at most. For a larger one, "
                "make it a Chain whose state is a dict or an object that holds the array."
            )
        if numeric_state and np.any(self.process.nearest_state(np.ravel(start)) != np.ravel(start)):
            raise ProblemError(f"The process cannot be at {start}. Start it in its state space.")
        for role in ("reach", "before"):
            region = getattr(self, role)
            if (
                isinstance(region, Region)
                and region.score is None
                and (self.state_size > 1 or not numeric_state)
            ):
                raise ProblemError(
                    f"The state is {describe_shape(shape) if numeric_state else 'an object'}, "
                    f"so `{role}` needs a score, such as "
                    "score=lambda x: x[0]."
                )


def functions_of(problem: Problem) -> tuple[UserFunction, ...]:
    """The problem's own functions, each with its role."""
    return problem._inspected


def mismatches_of(problem: Problem) -> dict[str, str]:
    """The problem's record of functions that must stay in Python. The guard adds to it."""
    return problem._mismatches
