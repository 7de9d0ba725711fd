"""numba for code that is the same for every problem: compiled once, and kept on disk."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils
from numpy.typing import ArrayLike

from fkrare.compiler.code.disk_cache import attach_cache
from fkrare.compiler.routines import Routine
from fkrare.typing import Floats

if TYPE_CHECKING:  # these are private to numba, so nothing depends on them at run time
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.typing import Signature
    from numba.core.typing.context import BaseContext as TypingContext


Function = TypeVar("Function", bound=Callable[..., object])
Intrinsic: TypeAlias = "tuple[Signature, Callable[..., ir.Value | None]]"
"""What defines an intrinsic, given its arguments' types: a signature, and a writer of its code."""

_DOUBLES = numba.types.CPointer(numba.float64)
_WORDS = numba.types.CPointer(numba.uintp)
SIGNATURE = numba.void(_DOUBLES, _DOUBLES, numba.types.voidptr, _WORDS)
_GENERATOR = numba.typeof(np.random.default_rng(0))
_TABLE = numba.float64[:, ::1]
_WORD = ir.IntType(64)
_compiling = threading.RLock()


def _private(**options: bool) -> dict[str, bool]:
    """Those of numba's undocumented options that it still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def intrinsic(definition: Callable[..., Intrinsic]) -> Callable[..., Any]:
    """numba's decorator for a function that writes its own LLVM code, with a type for mypy."""
    return cast(Callable[..., Any], extending.intrinsic(definition))


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls. Division by zero gives infinity.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The compiled function, which Python must not call.
    """
    options = _private(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    compiled = numba.njit(function, error_model="numpy", **options)
    # Without this, numba compiles it afresh for each constant that it is called with.
    with contextlib.suppress(AttributeError):
        template = compiled.get_call_template
        unliteral = numba.types.unliteral
        compiled.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile a small function of arrays into each of its compiled callers.

    It is used as `helper` is, and saves the reference counting that a call with arrays would do.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The compiled function.
    """
    return cast(Function, numba.njit(function, error_model="numpy", inline="always"))


def cached(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL.

    Its machine code is kept on disk, and is compiled again if it or anything that it calls changes.
    Division by zero gives infinity.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The compiled function.
    """
    compiled = numba.njit(
        function, error_model="numpy", nogil=True, **_private(no_cfunc_wrapper=True)
    )
    attach_cache(compiled, function)
    return cast(Function, compiled)


def without_allocation(function: Function, *, outermost: bool = False) -> Function:
    """Compile a function that counts no references to arrays, and so can make none.

    The outermost is as `cached`. Any other is inlined by LLVM.
    """
    options = {"error_model": "numpy", **_private(no_cfunc_wrapper=True, _nrt=False)}
    if outermost:
        compiled = numba.njit(function, nogil=True, **options)
        attach_cache(compiled, function)
        return cast(Function, compiled)
    return cast(
        Function,
        numba.njit(function, forceinline=True, **options, **_private(no_cpython_wrapper=True)),
    )


def routine(function: Callable[..., None]) -> Callable[..., Routine]:
    """Turn a function into a maker of routines, for `Position.call`.

    Parameters
    ----------
    function : callable
        `function(inputs, outputs, data, generator)`, which numba must be able to compile without
        allocating. The first two are pointers to doubles. It reads item k of `data` with `table_at`
        or `call_at`, draws from `generator_at(generator)`, and gets work arrays from `scratch`.

    Returns
    -------
    callable
        `make(*data, cost)` gives a `Routine`. Each item of `data` is a table of floats or another
        routine, and `cost` is a rough time per call in nanoseconds.
    """

    compiled = functools.cache(functools.partial(_callback, function))

    def make(*data: ArrayLike | Routine, cost: float) -> Routine:
        items = [d if isinstance(d, Routine) else _as_table(d) for d in data]
        # Each item has three words: a table's address, rows and columns, or the addresses of a
        # routine's code and data. `_entry` reads them.
        directory = [
            (d.address, d.data.ctypes.data, 0)
            if isinstance(d, Routine)
            else (d.ctypes.data, *d.shape)
            for d in items
        ]
        with _compiling:
            code = compiled()
        return Routine(code.address, (code, items), np.array(directory, np.int64), cost)

    return make


def _callback(function: Callable[..., None]) -> CFunc:
    """`numba.cfunc` compiles at once, which leaves no moment to give it our cache."""
    options = {"error_model": "numpy", **_private(_nrt=False)}
    try:
        from numba.core.ccallback import CFunc

        code = CFunc(function, (SIGNATURE.args, SIGNATURE.return_type), {}, options)
        compile_it = code.compile
    except (ImportError, AttributeError, TypeError):
        return numba.cfunc(SIGNATURE, **options)(function)
    attach_cache(code, function)
    compile_it()
    return code


def _as_table(values: ArrayLike) -> Floats:
    return np.atleast_2d(np.ascontiguousarray(values, dtype=float))


def _entry(builder: ir.IRBuilder, data: ir.Value, item: ir.Value) -> list[ir.Value]:
    """The three words that describe one item of a routine's data."""
    words = builder.bitcast(data, _WORD.as_pointer())
    first = builder.gep(words, [builder.mul(item, _WORD(3))])
    return [builder.load(builder.gep(first, [_WORD(offset)])) for offset in range(3)]


def _table(
    context: BaseContext, builder: ir.IRBuilder, memory: ir.Value, rows: ir.Value, columns: ir.Value
) -> ir.Value:
    """A C-ordered array on memory that it does not own, so no references are counted."""
    array = context.make_array(_TABLE)(context, builder)
    strides = [builder.mul(columns, _WORD(8)), _WORD(8)]
    context.populate_array(
        array, data=memory, shape=[rows, columns], strides=strides, itemsize=8, meminfo=None
    )
    return array._getvalue()


@intrinsic
def table_at(
    typing_context: TypingContext, data: numba.types.Type, item: numba.types.Type
) -> Intrinsic:
    """``table_at(data, k)`` is item k of a routine's data, as a two-dimensional array."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address, rows, columns = _entry(builder, *arguments)
        memory = builder.inttoptr(address, ir.DoubleType().as_pointer())
        return _table(context, builder, memory, rows, columns)

    return _TABLE(data, numba.int64), emit


@intrinsic
def scratch(
    typing_context: TypingContext, rows: numba.types.Type, columns: numba.types.Type
) -> Intrinsic:
    """``scratch(rows, columns)`` is an array on the stack, until the calling function returns."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        memory = builder.alloca(ir.DoubleType(), builder.mul(*arguments))
        return _table(context, builder, memory, *arguments)

    return _TABLE(numba.int64, numba.int64), emit


@intrinsic
def call_at(
    typing_context: TypingContext,
    data: numba.types.Type,
    item: numba.types.Type,
    inputs: numba.types.Type,
    outputs: numba.types.Type,
    generator: numba.types.Type,
) -> Intrinsic:
    """``call_at(data, k, inputs, outputs, generator)`` calls item k, a routine, on two arrays."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        address, its_data, _ = _entry(builder, *arguments[:2])
        memory = [
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (2, 3)
        ]
        words = [builder.ptrtoint(pointer, _WORD) for pointer in (*memory, arguments[4])]
        call_address(builder, address, [*words[:2], its_data, words[2]])

    return numba.void(data, numba.int64, inputs, outputs, generator), emit


def call_address(builder: ir.IRBuilder, address: ir.Value, words: list[ir.Value]) -> None:
    function = ir.FunctionType(ir.VoidType(), [_WORD] * len(words))
    builder.call(builder.inttoptr(address, function.as_pointer()), words)


@intrinsic
def generator_at(typing_context: TypingContext, pointer: numba.types.Type) -> Intrinsic:
    """``generator_at(generator)`` is a routine's last argument as a `numpy.random.Generator`."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        generator = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        bits_type = context.data_model_manager[_GENERATOR].get_type("bit_generator")
        bits = cgutils.create_struct_proxy(bits_type)(context, builder)
        # These are the first four words of NumPy's `bitgen_t`, in order.
        fields = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
        for offset, field in enumerate(fields):
            setattr(bits, field, builder.load(cgutils.gep(builder, arguments[0], offset)))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return _GENERATOR(pointer), emit
