"""Finding the form in which a problem's functions mean what they do in plain Python."""

import contextlib
import copy
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.functions.forms import Form, is_known_type
from fkrare.functions.integers import has_integers
from fkrare.functions.numbers import numeric
from fkrare.functions.user_function import UserFunction
from fkrare.typing import State

_STEPS = 8
"""The length of a trial path. The types of a state mostly settle after one step."""


@attrs.frozen
class StateTypes:
    """How a problem's states are stored and handed over.

    Attributes
    ----------
    numeric : bool
        Whether they are stored as floats. If not, they are objects, which are never converted.
    form : Form or None
        The types that functions are given. None is for a number or an array of floats.
    as_typed : Form or None
        The start's own types, if they are dropped though the step could tell the difference.
    """

    numeric: bool = True
    form: Form | None = None
    as_typed: Form | None = None


def types_for(
    start: State, step: UserFunction | None, others: Sequence[UserFunction]
) -> StateTypes:
    """The types for a start. `step` is a chain's, and `others` are the deterministic functions."""
    array = numeric(start)
    if step is not None and start is not None:
        if not is_known_type(start) or array is None or array.ndim > 2 or not array.size:
            return StateTypes(numeric=False)
        if array.ndim == 2:
            return StateTypes(numeric=_steps_as_a_matrix(step, start))
    if (own := Form.of(start)) is None or array is None or not array.size:
        return StateTypes()
    if not (own.is_symbolic or (step is not None and own.wraps)):
        dropped = own.container in (list, tuple) or isinstance(start, np.integer | np.float64)
        return StateTypes(as_typed=own if dropped else None)
    plain = _path(step, start, converted=False)
    for form in dict.fromkeys(map(_typed_form, (plain[-1], start, np.array(start), None))):
        typed = {"form": form, "integer_state": form is None and has_integers(start)}
        path = _path(step and attrs.evolve(step, **typed), start, converted=True)  # type: ignore[arg-type]
        moves = step is None or len(path) >= max(len(plain), 2)
        agrees = moves and all(map(_are_alike, plain, path))
        if agrees and all(_runs(attrs.evolve(x, **typed), path[0]) for x in others):  # type: ignore[arg-type]
            return StateTypes(form=form)
    # If no form will do, then either only the objects themselves will, or a function is at fault,
    # and its error is best told of the state as it was given.
    return StateTypes(numeric=False) if len(plain) > 1 else StateTypes(form=own)


def _typed_form(state: State) -> Form | None:
    form = Form.of(state)
    return form if form and (form.is_symbolic or form.wraps) else None


def _path(step: UserFunction | None, start: State, *, converted: bool) -> list[State]:
    """A trial path, as far as it goes. If `converted`, each state is stored as floats."""
    path = [np.asarray(start, float)[()] if converted else start]
    rng = np.random.default_rng(0)
    with contextlib.suppress(ProblemError), np.errstate(all="ignore"):
        for time in range(_STEPS if step else 0):
            assert step is not None
            if converted:
                path.append(step.evaluate(_stored(path[-1]), time, rng))
            else:
                path.append(step.run(copy.deepcopy(path[-1]), time, rng))
    return path


def _stored(numbers: State) -> State:
    return numbers if np.ndim(numbers) else float(numbers)


def _are_alike(plain: State, converted: State) -> bool:
    numbers = numeric(plain)
    if numbers is None or numbers.shape != np.shape(converted):
        return False
    return np.allclose(numbers, converted, 1e-9, 0, equal_nan=True)


def _runs(function: UserFunction, state: State) -> bool:
    try:
        function.evaluate(_stored(state), 0.0, None)
    except ProblemError:
        return False
    return True


def _steps_as_a_matrix(step: UserFunction, start: State) -> bool:
    """Whether a trial step turns the start into a numeric matrix of the same shape.

    If not, the start is kept as an object, since the step may rely on its being a list of lists
    or an array of another type.
    """
    ordinary = np.asarray(start).dtype in (float, int)
    in_place = attrs.evolve(step, may_return_nothing=True)
    try:
        with np.errstate(all="ignore"):
            moved = in_place.run(copy.deepcopy(start), 0, np.random.default_rng(0))
    except ProblemError:
        return ordinary or not isinstance(start, np.ndarray)
    is_matrix = type(moved) is np.ndarray and moved.dtype in (float, int)
    return is_matrix and moved.shape == np.shape(start)
