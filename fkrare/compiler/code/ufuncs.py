"""The machine code inside NumPy's and SciPy's functions, which alone rounds exactly as they do."""

import ctypes
import functools

import numpy as np

from fkrare.compiler.graph.nodes import Untraceable

_ADDRESSES = ctypes.POINTER(ctypes.c_size_t)


class _Head(ctypes.Structure):
    """The first fields of `PyUFuncObject`, which are part of NumPy's C interface."""

    _fields_ = (
        ("object", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", _ADDRESSES),
        ("data", _ADDRESSES),
        ("ntypes", ctypes.c_int),
    )


@functools.cache
def inner_loop(ufunc: np.ufunc) -> tuple[int, int]:
    """The addresses of ``loop(arrays, count, strides, data)`` on doubles, and of its data."""
    head = _Head.from_address(id(ufunc))
    doubles = "d" * ufunc.nin + "->d"
    # If the fields do not match what Python reports, the layout has changed and is not trusted.
    found = head.nin, head.nout, head.nargs, head.ntypes
    if found == (ufunc.nin, ufunc.nout, ufunc.nargs, ufunc.ntypes) and doubles in ufunc.types:
        index = ufunc.types.index(doubles)
        if head.functions and head.functions[index]:
            return head.functions[index], head.data[index] if head.data else 0
    raise Untraceable(f"it calls {ufunc.__name__}, whose machine code cannot be reached")
