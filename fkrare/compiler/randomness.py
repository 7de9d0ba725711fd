"""Catching functions that draw from any generator but the one that they are given."""

import contextlib
import copy
import functools
import random
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from fkrare.compiler.references import globals_used, in_library, names_used, package_of, undecorated
from fkrare.errors import ProblemError
from fkrare.problems.functions import UserFunction

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAX_VISITS = 10_000
_TRIAL_STEPS = 20


class ForeignRandomness(BaseException):
    """A traced function reached for a random module. No handler of errors may swallow this."""


@contextlib.contextmanager
def only_given_rng(function: UserFunction) -> Iterator[None]:
    """Raise if a generator within the function's reach is drawn from inside the block.

    A trace would freeze such a draw into a constant, and no seed could repeat the run.
    """
    generators = list(_generators_in_reach([function.function, *function.parameters.values()]))
    before, caught = _states(generators), False
    try:
        yield
    except ForeignRandomness:
        caught = True
    finally:
        if caught or _states(generators) != before:
            raise ProblemError(
                f"{function.subject} draws random numbers from a global generator or one of its "
                "own, which a seed cannot control. Only a Chain's step and a random start may be "
                "random, and they must draw from their `rng` argument, as in rng.normal()."
            )


def refuse_own_generators(start: Any, step: Callable[[Any, Any], Any]) -> None:
    """Raise if stepping draws from a generator inside the state, which splitting would copy."""
    state, rng, drew = start, np.random.default_rng(0), False
    with contextlib.suppress(Exception):  # if it matters, the run will report it in its context
        for _ in range(_TRIAL_STEPS):
            state = copy.deepcopy(state)
            held = list(_generators_in_reach([state]))
            before, state = _states(held)[2:], step(state, rng)
            drew |= _states(held)[2:] != before
    if drew:
        raise ProblemError(
            "The step draws from a generator that is kept in the state. Copies of that state would "
            "all have the same future, and the estimate would be wrong. Draw from the `rng` "
            "argument of the step."
        )


def _states(generators: list[Any]) -> list[Any]:
    states = [random.getstate(), _comparable(np.random.get_state(legacy=False))]  # noqa: NPY002
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            states.append(_comparable(generator.bit_generator.state))
        elif isinstance(generator, np.random.RandomState):
            states.append(_comparable(generator.get_state(legacy=False)))
        elif not isinstance(generator, random.SystemRandom):
            states.append(generator.getstate())
    return states


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return [_comparable(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _generators_in_reach(roots: list[Any]) -> Iterator[Any]:
    seen: dict[int, Any] = {}
    queue = list(roots)
    for value in queue:
        if len(seen) < _MAX_VISITS and id(value) not in seen:
            seen[id(value)] = value
            if isinstance(value, _GENERATORS):
                yield value
            else:
                queue.extend(_references(undecorated(value)))


def _references(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        return () if in_library(value) else _function_references(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.BuiltinMethodType):
        return (value.__self__,)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, dict | list | tuple):
        return value.values() if isinstance(value, dict) else value
    compiled = isinstance(value, np.ufunc) or package_of(type(value)).startswith(
        ("numba.", "llvmlite.", "ctypes", "fkrare.compiler.")
    )
    if (
        compiled
        or isinstance(value, types.ModuleType)
        or (isinstance(value, type) and (in_library(value) or _is_scaffolding(value)))
    ):
        return ()
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return [type(value), *getattr(value, "__dict__", {}).values(), *slots]


def _is_scaffolding(code: Any) -> bool:
    """Whether a class or function is of a package that has no generator, and leads to thousands of
    objects. Its instances and closures may still hold one of the user's."""
    return package_of(code).partition(".")[0] in ("fkrare", "attr", "abc", "enum", "typing")


def _function_references(function: types.FunctionType) -> Iterator[Any]:
    used = () if _is_scaffolding(function) else globals_used(function).values()
    values = [*used, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    yield from values
    for module in values:
        if isinstance(module, types.ModuleType) and not in_library(module):
            yield from (vars(module).get(name) for name in names_used(function.__code__))
