"""A user's function, and the arguments that it asks for by name."""

import inspect
import math
import reprlib
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError, suggest
from fkrare.functions.data_files import runs_model
from fkrare.functions.descriptions import format_state
from fkrare.functions.forms import Form
from fkrare.functions.instants import Instants
from fkrare.functions.integers import EXACT_INTEGERS, forms_of
from fkrare.functions.numbers import describe_shape, numeric
from fkrare.typing import Floats, Function, Numeric, State

_OWN = str(Path(__file__).parents[1] / "_")[:-1]
"""The folder of fkrare's own code, which is not where a user's error is."""
_LARGEST = int(np.finfo(float).max)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@attrs.frozen(eq=False)
class UserFunction:
    """A function with its role in a problem, such as "drift", and the names that it takes.

    Attributes
    ----------
    form : Form or None
        The types in which it is given the state, unless that is a number or an array of floats.
    as_typed : Form or None
        The start's own types, if it is given the state in others. It must not depend on which.
    integer_state, integer_time : bool
        Whether whole numbers in the state, and the time, are given to it as integers.
    instants : Instants or None
        For a coefficient that changes in continuous time, the times at which it is read.
    may_return_nothing : bool
        Whether None stands for the state, which it has changed in place.
    decides : bool
        Whether the last bit of its value may decide something. It cannot if a continuous draw
        follows, as it does a rate, or if it is a subsolution, whose levels allow for round-off.
    mismatch : str or None
        How its compiled form was found to differ from it, if it was.
    names : tuple of str or None
        Of the state's coordinates, for messages.
    """

    function: Function
    role: str
    takes_time: bool
    takes_rng: bool
    parameters: Mapping[str, Any]
    rng_first: bool
    form: Form | None = None
    as_typed: Form | None = None
    integer_state: bool = False
    integer_time: bool = False
    instants: Instants | None = None
    may_return_nothing: bool = False
    decides: bool = True
    mismatch: str | None = None
    names: tuple[str, ...] | None = None

    @classmethod
    def inspect(
        cls,
        function: Function,
        role: str,
        parameters: Mapping[str, Any],
        *,
        offered: tuple[str, ...] = ("t",),
        rng_first: bool = False,
    ) -> "UserFunction":
        """Read the signature, refusing an argument that neither `offered` nor `parameters` has."""
        wanted = _names_wanted(function, role, offered, parameters)
        taken = {name: value for name, value in parameters.items() if name in wanted}
        return cls(function, role, "t" in wanted, "rng" in wanted, taken, rng_first)

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"the {self.role} function" + ("" if name in ("<lambda>", self.role) else f" {name}")

    @property
    def gives_state(self) -> bool:
        return self.role in ("step", "start")

    def arguments(
        self, state: State, time: Numeric, rng: np.random.Generator | None
    ) -> tuple[tuple[State], dict[str, object]]:
        keywords = dict(self.parameters)
        if self.takes_time:
            keywords["t"] = time
        if self.takes_rng:
            keywords["rng"] = rng
        return (rng if self.rng_first else state,), keywords

    @runs_model
    def call(self, state: State, time: Numeric, rng: np.random.Generator | None) -> Any:
        # The usual cases are spelt out, since an uncompiled path makes this call at every step.
        if self.parameters or self.takes_time or self.rng_first:
            args, keywords = self.arguments(state, time, rng)
            value = self.function(*args, **keywords)
        else:
            value = self.function(state, rng=rng) if self.takes_rng else self.function(state)
        return state if self.may_return_nothing and value is None else value

    def evaluate(self, state: State, time: float, rng: np.random.Generator | None) -> Floats:
        """Call the function as plain Python, and check that it gives numbers."""
        with np.errstate(all="ignore"):
            value = self.run(_own(state), time, rng)
        return self._as_array(value, state)

    def numbers(
        self, state: State, time: float, rng: np.random.Generator | None, shape: tuple[int, ...]
    ) -> list[float]:
        """The same as a flat list, for an uncompiled path's every step. It must have `shape`."""
        value = self.run(_own(state), time, rng)
        if not shape and isinstance(value, float | int) and abs(value) < EXACT_INTEGERS:
            return [value]
        array = self._as_array(value, state)
        if array.shape != shape and not array.size == math.prod(shape) == 1:
            raise ProblemError(
                f"{self.subject} returned {describe_shape(array.shape)}{self._at(state)}, but "
                f"{describe_shape(shape)} at the start. Make it return the same length every "
                "time, or keep a state that grows in a dict."
            )
        return list(array.ravel().tolist())

    def run(self, state: State, time: float, rng: np.random.Generator | None) -> State:
        """Call it as plain Python. What it raises is the cause of a `ProblemError`."""
        try:
            time = float(self.instants(time)) if self.instants else time
            time = int(time) if self.integer_time and time % 1 == 0 else time
            if self.integer_state:
                return self._on_integers(state, time, rng)
            return self.call(self.form.state(state) if self.form else state, time, rng)
        except ProblemError as error:  # it says all, as one from the reader of a file does
            raise ProblemError(
                f"{error} This was found{self._at(state) or ' at the start'}."
            ) from error
        except Exception as error:
            places = traceback.extract_tb(error.__traceback__)
            place = next((p for p in places[::-1] if not p.filename.startswith(_OWN)), places[-1])
            raise ProblemError(
                f"{self.subject} raised {type(error).__name__}{self._at(state)}: {error} "
                f"({place.filename}, line {place.lineno})"
            ) from error

    def _on_integers(self, state: State, time: float, rng: np.random.Generator | None) -> State:
        """Try each of the state's `forms_of` until the function accepts one.

        Every attempt gets the same draws, so that a failure does not select among them.
        """
        bits = rng.bit_generator if rng and self.takes_rng and np.ndim(state) else None
        first_draw = bits and bits.state
        errors = []
        for form in forms_of(state):
            try:
                return self.call(form, time, rng)
            except (TypeError, IndexError) as error:
                errors.append(error)
                if bits:
                    bits.state = first_draw  # type: ignore[assignment]
        # The first error is reported, unless even an array of integers gave a bad index.
        raise errors[-1 if len(errors) == 3 and isinstance(errors[-1], IndexError) else 0]

    def _as_array(self, value: object, state: State) -> Floats:
        array = numeric(value)
        if array is None or (array.size and abs(array).max() >= EXACT_INTEGERS):
            array = self._from_large(value, state) if array is None or self.gives_state else array
        if array is None:
            raise ProblemError(
                f"{self.subject} returned {value!r}{self._at(state)}. It must return a number, or "
                "numbers in a tuple, list or array."
            )
        return array

    def _from_large(self, value: object, state: State) -> Floats | None:
        """The numbers, if that is what they are, of which some may be integers beyond 2**53."""
        items = np.array(value, dtype=object)
        if not all(isinstance(item, int | float | np.integer | np.floating) for item in items.flat):
            return numeric(value)
        for item in items.flat:
            whole = isinstance(item, int | np.integer)
            if whole and (
                abs(item) > _LARGEST or (self.gives_state and int(float(item)) != int(item))
            ):
                raise ProblemError(
                    f"{self.subject} returned the integer {reprlib.repr(item)}{self._at(state)}, "
                    "which a float cannot hold exactly. Return a float if rounding does no harm, "
                    "or keep the state in a dict."
                )
        return items.astype(float)

    @property
    def subject(self) -> str:
        """The function's description, to begin a sentence."""
        return "T" + str(self)[1:]

    def _at(self, state: State) -> str:
        return "" if self.rng_first else f" at the state {format_state(state, self.names)}"


def require_function(value: Function, what: str) -> Function:
    if not callable(value):
        raise ProblemError(f"{what} must be a function of the state, not {value!r}.")
    return value


def _own(state: State) -> State:
    """A copy of a state that is an array, since a function may change it in place."""
    return state.copy() if isinstance(state, np.ndarray) else state


def _names_wanted(
    function: Function, role: str, offered: tuple[str, ...], parameters: Mapping[str, Any]
) -> set[str]:
    """The arguments that the function takes by name, of those that can be passed to it."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # built-ins such as `min` publish no signature
        return set()
    if not arguments or arguments[0].kind > inspect.Parameter.VAR_POSITIONAL:
        first = "rng" if role == "start" else "the state"
        raise ProblemError(f"The {role} function must take {first} as its first argument.")
    available = {*offered, *parameters}
    wanted = set(parameters) if arguments[-1].kind is inspect.Parameter.VAR_KEYWORD else set()
    for argument in arguments[1:]:
        by_name = argument.kind is not inspect.Parameter.POSITIONAL_ONLY
        if argument.name in available and by_name:
            wanted.add(argument.name)
        elif argument.default is argument.empty and argument.kind not in _VARIADIC:
            raise ProblemError(
                f"The {role} function asks for {argument.name!r}, which cannot be passed to it by "
                "name. The whole state is the first argument, as in x[0] + x[1]. If this is no "
                "part of the state, rename it or add it to `parameters`. "
                + suggest(argument.name, available)
            )
    return wanted
