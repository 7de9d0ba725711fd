"""Catching functions that draw from any generator but the one that they are given."""

import contextlib
import functools
import itertools
import random
import types
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from fkrare.compiler.references import (
    globals_used,
    in_library,
    is_standard,
    names_used,
    package_of,
    search,
    undecorated,
)
from fkrare.errors import ProblemError
from fkrare.functions.user_function import UserFunction

AnyGenerator = np.random.Generator | np.random.RandomState | random.Random
GLOBAL_GENERATORS: tuple[AnyGenerator, ...] = (
    random.getstate.__self__,  # type: ignore[attr-defined]
    np.random.get_state.__self__,  # type: ignore[attr-defined]
)
"""The generators behind the functions of `random` and of `numpy.random`."""


class ForeignRandomness(BaseException):
    """A traced function reached for a random module. No handler of errors may swallow this."""


@contextlib.contextmanager
def only_given_rng(
    function: UserFunction,
    again: Callable[[int], object] = lambda seed: None,
    given: AnyGenerator | None = None,
) -> Iterator[None]:
    """Raise if a generator within the function's reach is drawn from inside the block.

    A trace would freeze such a draw into a constant, and no seed could repeat the run. One that the
    function first seeds from `rng` is fine. `again(seed)` calls the function, to test that.
    """
    roots = function.function, *function.parameters.values()
    reached: list[AnyGenerator] = search(roots, AnyGenerator, lambda x: _references(undecorated(x)))
    generators = [*GLOBAL_GENERATORS, *(each for each in reached if each is not given)]
    before = list(map(state_of, generators))
    caught = False
    try:
        yield
    except ForeignRandomness:
        caught = True
    finally:
        moved = [x for x, old in zip(generators, before, strict=True) if state_of(x) != old]
        if caught or not all(_is_harmless(each, again) for each in moved):
            raise ProblemError(
                f"{function.subject} draws random numbers from a global generator or one of its "
                "own, which a seed cannot control. Only a Chain's step, a diffusion's jump, a "
                "reset and a random start may be random, and they must take an argument `rng` and "
                "draw from it, as in rng.normal() or law.rvs(random_state=rng), or seed their "
                "generator from it in each call. A simulator with objects for states may instead "
                "do that once, in `start`."
            )


def _is_harmless(generator: AnyGenerator, again: Callable[[int], object]) -> bool:
    """Whether the calls leave a generator in a state that follows from their seed.

    Python's own is harmless too if they leave it alone, since another thread may have drawn from
    it, as Dask's do.
    """
    states = [state_of(generator)]
    for seed in (0, 1, 0):
        with contextlib.suppress(ProblemError):
            again(seed)
        states.append(state_of(generator))
    untouched = any(old == new for old, new in itertools.pairwise(states))
    return states[1] == states[3] != states[2] or (untouched and generator is GLOBAL_GENERATORS[0])


@contextlib.contextmanager
def kept_as_they_are(generators: Sequence[AnyGenerator]) -> Iterator[None]:
    """Put back the states of these global generators after the block."""
    with contextlib.ExitStack() as restoring:
        for each in generators:
            if isinstance(each, random.Random):
                restoring.callback(each.setstate, each.getstate())
            elif isinstance(each, np.random.RandomState):
                restoring.callback(each.set_state, each.get_state(legacy=False))
        yield


def state_of(generator: AnyGenerator) -> object:
    """A generator's state, in a form that `==` can compare."""
    if isinstance(generator, np.random.Generator):
        return _comparable(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return _comparable(generator.get_state(legacy=False))
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()


def _comparable(state: object) -> object:
    if isinstance(state, dict):
        return [_comparable(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _references(value: object) -> Iterable[object]:
    """What a value leads to, in the search for generators. Libraries' code is not entered."""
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
        or (isinstance(value, type) and (in_library(value) or _is_infrastructure(value)))
    ):
        return ()
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return [type(value), *getattr(value, "__dict__", {}).values(), *slots]


def _is_infrastructure(code: type | types.FunctionType) -> bool:
    """Whether a class or function is from a package that has no generator of its own.

    Searching these would lead to thousands of objects. Their instances and closures may still hold
    a generator of the user's.
    """
    return package_of(code).partition(".")[0] in ("fkrare", "attr", "abc", "enum", "typing")


def _function_references(function: types.FunctionType) -> Iterator[object]:
    # The standard library draws for ends of its own, such as the names of temporary files.
    skipped = _is_infrastructure(function) or is_standard(package_of(function))
    used = () if skipped else globals_used(function).values()
    values = [*used, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    yield from values
    for module in values:
        if isinstance(module, types.ModuleType) and not in_library(module):
            yield from (vars(module).get(name) for name in names_used(function.__code__))
