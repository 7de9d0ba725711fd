"""Calls to numba's machine code, lane by lane.

numba's meaning differs from Python's in many ways that depend on types, so it never compiles a
plain function of the user's. It runs two kinds of code: functions that the user compiled with it,
which mean the same here as when Python calls them, and some of NumPy's routines on doubles.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fkrare.compiler import routines
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading.state import Reading
from fkrare.compiler.reading.values import is_array, is_number, raw, types_of
from fkrare.functions.integers import EXACT_INTEGERS

ALLOWED = (
    *(np.linalg.solve, np.linalg.inv, np.linalg.det, np.linalg.cholesky, np.linalg.eigvalsh),
    *(np.sort, np.median),
)
"""The routines of NumPy's that are left to numba."""

# The call is made outside `try`, inside which numba would drop keywords. Output 0 flags a failure:
# an exception, a result of another shape than the example's, or a change to an argument.
_SOURCE = """
@njit
def call(given, results):
{unpacking}
    result = function({arguments})
{packing}
    return {unchanged}

def routine(inputs, outputs, data, generator):
    results = carray(outputs, {outputs})
    results[0] = 1.0
    try:
        results[0] = not call(carray(inputs, {inputs}), results)
    except Exception:
        pass
"""
Form = tuple[str, tuple[int, ...] | None]
"""The name of a NumPy type, and the shape of an array, or None for a number."""


def call_jitted(
    reading: Reading, function: Callable[..., object], args: Sequence[object]
) -> object:
    """Record a call to a function that numba compiled, or to one in `ALLOWED`."""
    args = [
        reading.call(np.array, x) if function in ALLOWED and not is_array(x) else x for x in args
    ]
    if not all(is_number(each) or is_array(each) for each in args):
        raise Untraceable(f"it passes {function.__name__} something other than numbers and arrays")
    if any(len(types_of(each)) > 1 for each in args if is_array(each)):
        raise Untraceable(f"it passes {function.__name__} an array whose type varies")
    forms = [_form(each, integer=False) for each in args]
    result = _call(reading, function, args, forms, True)
    # A number of either type goes to the code for integers when it is whole, as the state does.
    either = [raw(x) for x, form in zip(args, forms, strict=True) if form != _form(x, integer=True)]
    reading.called.append(f"{function.__name__} at {reading.place[0]}, line {reading.place[1]}")
    if not either:
        return result
    whole = np.all(Traced.of(reading.graph, [np.trunc(each) == each for each in either]))
    on_integers = _call(reading, function, args, [_form(x, integer=True) for x in args], whole)
    return reading.heap.merge(reading.heap.conditions.of(whole), on_integers, result)


def _form(value: object, *, integer: bool) -> Form:
    """The form of an argument. One that has several types is a float, unless `integer` is set."""
    names = sorted(
        {np.dtype(kind).name for kind in types_of(value)}, key=("float64", "int64", "bool").index
    )
    return names[integer and len(names) > 1], np.shape(raw(value)) if is_array(value) else None


def _call(
    reading: Reading,
    function: Callable[..., Any],
    args: Sequence[object],
    forms: list[Form],
    when: bool | np.bool_,
) -> object:
    """Record the call for one choice of forms, in the lanes where `when` holds."""
    # One real call gives the shapes and the types of the results.
    example = function(*map(_example, forms))
    parts = example if isinstance(example, tuple) else (example,)
    if not all(is_number(each) or is_array(each) for each in parts):
        raise Untraceable(f"{function.__name__} returns something other than numbers and arrays")
    shapes = tuple(np.shape(each) if is_array(each) else None for each in parts)
    routine, count = _compiled(function, tuple(forms), shapes, isinstance(example, tuple))
    outputs = routines.call(reading.graph, routine, raw(list(args)), count, reading.sound & when)
    reading.require((outputs[0] == 0) | np.logical_not(when))
    values = []
    first = 1
    for part in parts:
        numbers = outputs[first : first + np.size(part)]
        first = first + np.size(part)
        if np.asarray(part).dtype.kind == "i":
            reading.require((abs(numbers) < EXACT_INTEGERS) | np.logical_not(when))
        values.append(reading.typed(np.reshape(numbers, np.shape(part)), [part]))
    return tuple(values) if isinstance(example, tuple) else values[0]


def _example(form: Form) -> object:
    """An argument of that form: ones, or an identity matrix, which linear algebra accepts."""
    kind, shape = form
    if shape is None:
        return np.ones((), kind).item()
    return (np.eye(*shape) if len(shape) == 2 else np.ones(shape)).astype(kind)


@functools.lru_cache(maxsize=256)
def _compiled(
    function: Callable[..., object],
    forms: tuple[Form, ...],
    shapes: tuple[tuple[int, ...] | None, ...],
    several: bool,
) -> tuple[routines.Routine, int]:
    """A routine that wraps the function, and the number of its outputs.

    It takes its arguments from one flat array of doubles, and puts its results in another. `shapes`
    are those of the results, and `several` is whether they come as a tuple.
    """
    import numba  # slow to import

    from fkrare.compiler.code.jit import SIGNATURE

    unpacking = []
    packing = []
    unchanged = ["True"]
    inputs = 0
    outputs = 1
    for k, (kind, shape) in enumerate(forms):
        size = math.prod(shape or ())
        kind = "np.bool_" if kind == "bool" else f"np.{kind}"
        if shape is None:
            unpacking.append(f"a{k} = {kind}(given[{inputs}])")
        else:
            unpacking.append(
                f"a{k} = given[{inputs}:{inputs + size}].astype({kind}).reshape({shape})"
            )
            unchanged.append(f"(a{k}.ravel() == given[{inputs}:{inputs + size}]).all()")
        inputs += size
    for k, shape in enumerate(shapes):
        part = f"result[{k}]" if several else "result"
        size = math.prod(shape or ())
        if shape is not None:
            packing.append(f"if {part}.shape != {shape}: return False")
        packing.append(
            f"results[{outputs}:{outputs + size}] = {part}" + ".ravel()" * (shape is not None)
        )
        outputs += size
    source = _SOURCE.format(
        unpacking="\n".join(f"    {line}" for line in unpacking),
        packing="\n".join(f"    {line}" for line in packing),
        arguments=", ".join(f"a{k}" for k in range(len(forms))),
        unchanged=" and ".join(unchanged),
        inputs=inputs,
        outputs=outputs,
    )
    scope = {"function": function, "np": np, "njit": numba.njit, "carray": numba.carray}
    try:
        exec(source, scope)
        code = numba.cfunc(SIGNATURE)(scope["routine"])
    except Exception as error:  # numba's failures have no common base
        raise Untraceable(f"numba cannot call {function.__name__} on these arguments") from error
    # The cost is in rough nanoseconds: a part for the call, and a part for each number copied.
    return routines.Routine(
        code.address, code, np.zeros(1), 15.0 + 10.0 * (inputs + outputs)
    ), outputs
