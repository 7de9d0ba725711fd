"""Users' functions that cannot be traced, compiled by numba into routines."""

import hashlib
import numbers
import types
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from fkrare.compiler.graph import Routine, Untraceable
from fkrare.compiler.jit import SIGNATURE, generator_at, helper
from fkrare.compiler.rebinding import Rebinder, in_library
from fkrare.problems.functions import UserFunction
from fkrare.problems.numbers import numeric

_MAX_CACHED = 256

# The first input is the time, and the first output is 1 if the call failed. The call is made
# outside `try`, inside which numba drops its keywords and binds the values by position.
_SOURCE = """
@njit
def call(values, parameters, generator):
    return function({arguments})

def routine(inputs, outputs, data, generator):
    values, results = carray(inputs, {inputs}), carray(outputs, {outputs})
    parameters = carray(data, 1, record)[0]
    results[0] = 1.0
    try:
        if store(call(values, parameters, generator), results, 1) == {outputs}:
            results[0] = 0.0
    except Exception:
        pass
"""
_compiled: dict[Hashable, Any] = {}


def compile_routine(
    function: UserFunction, state_shape: tuple[int, ...], outputs: int, *, integers: bool
) -> Routine:
    """Compile the function for states of floats or of integers, or raise `Untraceable`."""
    record = _pack(function.parameters)
    rebinder = _JitRebinder()
    scope = {
        "function": rebinder.translate(function.function),
        "frozen": tuple(
            rebinder.translate(value)
            for name, value in function.parameters.items()
            if name not in record.dtype.fields
        ),
        "record": record.dtype,
    }
    size = int(np.prod(state_shape))
    arguments = _arguments(function, record, bool(state_shape), integers)
    source = _SOURCE.format(inputs=size + 1, outputs=outputs + 1, arguments=arguments)
    key = (source, record.dtype, *rebinder.fingerprint)
    if key not in _compiled:
        if len(_compiled) >= _MAX_CACHED:
            del _compiled[next(iter(_compiled))]
        _compiled[key] = _compile(source, scope)
    compiled = _compiled[key]
    if isinstance(compiled, str):
        raise Untraceable(compiled)
    return Routine(compiled.address, compiled, record, cost=15.0 + 3.0 * (size + outputs))


def _pack(parameters: Mapping[str, Any]) -> Any:
    """The numeric parameters as one record. They are data, so a sweep does not recompile."""
    arrays = {name: np.asarray(v) for name, v in parameters.items() if numeric(v) is not None}
    fields = [(name, array.dtype, array.shape) for name, array in arrays.items()]
    record = np.zeros(1, np.dtype([*fields, ("never empty", np.int64)], align=True))
    for name, array in arrays.items():
        record[name] = array
    return record


def _arguments(function: UserFunction, record: Any, vector: bool, integers: bool) -> str:
    state = "whole(values[1:])" if integers else "values[1:]"
    rng = "generator_at(generator)"
    arguments = [rng if function.rng_first else state + ("" if vector else "[0]")]
    arguments += ["t=values[0]"] * function.takes_time + [f"rng={rng}"] * function.takes_rng
    frozen = [name for name in function.parameters if name not in record.dtype.fields]
    for name in function.parameters:
        value = f"frozen[{frozen.index(name)}]" if name in frozen else f"parameters[{name!r}]"
        arguments.append(f"{name}={value}")
    return ", ".join(arguments)


def _compile(source: str, scope: dict[str, Any]) -> Any:
    """The C function, or the reason why there is none."""
    scope |= {"carray": numba.carray, "generator_at": generator_at, "store": _store}
    scope |= {"whole": _whole, "njit": numba.njit}
    exec(source, scope)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            return numba.cfunc(SIGNATURE, error_model="numpy")(scope["routine"])
    except Exception as error:  # numba's failures have no common base
        lines = [line.strip() for line in str(error).splitlines()]
        reasons = [line for line in lines if line and not line.startswith("Failed in")]
        return f"numba says: {reasons[0].rstrip('.:') if reasons else type(error).__name__}"


class _JitRebinder(Rebinder):
    """Makes a function and its helpers compilable, and fingerprints all that numba freezes."""

    def __init__(self) -> None:
        super().__init__()
        self.fingerprint: list[Any] = []
        self._order: dict[int, int] = {}

    def translate(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        result = super().translate(value, names)
        if isinstance(result, types.ModuleType | numba.core.dispatcher.Dispatcher):
            self.fingerprint.append(self._order.setdefault(id(result), len(self._order)))
        return result

    def finish(self, copy: types.FunctionType) -> Any:
        self.fingerprint.append(copy.__code__)
        return numba.njit(copy, error_model="numpy", boundscheck=True)

    def leaf(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            self.fingerprint.append((type(value), len(value)))
            items = map(self.translate, value)
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            digest = hashlib.sha256(value.tobytes()).digest()
            self.fingerprint.append((value.dtype, value.shape, digest))
            return value.copy()  # numba refers to a large array where it lies
        if value is None or isinstance(value, numbers.Number | str | np.bool_):
            self.fingerprint.append((type(value), repr(value)))
        elif isinstance(value, np.ufunc) or (in_library(value) and isinstance(value, Hashable)):
            self.fingerprint.append(value)
        else:
            self.fingerprint.append(object())  # it may change unseen, so it matches nothing
        return value


@helper
def _whole(values: Any) -> Any:
    """Turn floats into integers in place."""
    integers = values.view(np.int64)
    for index in range(len(values)):
        value = values[index]
        if value != np.floor(value) or abs(value) > 2.0**53:
            raise ValueError
        integers[index] = np.int64(value)
    return integers


def _store(value: Any, results: Any, position: int) -> int:
    """Write a nest of numbers into `results` as far as it fits, and give the position after it."""
    raise NotImplementedError("compiled code only")


def _store_by_type(value: Any, results: Any, position: Any) -> Any:
    def number(value: Any, results: Any, position: int) -> int:
        if position < len(results):
            results[position] = value
        return position + 1

    def sequence(value: Any, results: Any, position: int) -> int:
        for item in value:
            position = _store(item, results, position)
        return position

    def array(value: Any, results: Any, position: int) -> int:
        for item in value.flat:
            position = _store(item, results, position)
        return position

    def mixed_tuple(value: Any, results: Any, position: int) -> int:
        return _store(value[1:], results, _store(value[0], results, position))

    kinds = numba.types
    if isinstance(value, kinds.Integer | kinds.Float | kinds.Boolean):
        return number
    if isinstance(value, kinds.Array):
        return array
    if isinstance(value, kinds.UniTuple | kinds.NamedUniTuple | kinds.List):
        return sequence
    return mixed_tuple if isinstance(value, kinds.BaseTuple) else None


overload(_store, strict=False)(_store_by_type)
