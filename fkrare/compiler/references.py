"""What a function refers to, and where that comes from."""

import builtins
import dis
import functools
import types
from collections.abc import Iterator
from typing import Any

_LIBRARIES = {
    *("numpy", "scipy", "numba", "llvmlite"),
    *("math", "cmath", "builtins", "operator", "functools"),
}


def code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


def names_used(code: types.CodeType) -> list[str]:
    """Every global and attribute name in the code."""
    return sorted({name for part in code_objects(code) for name in part.co_names})


def globals_used(function: types.FunctionType) -> dict[str, Any]:
    own, built_in = function.__globals__, vars(builtins)
    names = (name for name in _global_names(function.__code__) if name in own or name in built_in)
    return {name: own[name] if name in own else built_in[name] for name in names}


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> list[str]:
    return sorted({each.argval for each in _instructions(code) if each.opname == "LOAD_GLOBAL"})


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    return (each for part in code_objects(code) for each in dis.get_instructions(part))


def package_of(value: Any) -> str:
    """The module in which a function or class was defined, or a module's own name."""
    is_module = isinstance(value, types.ModuleType)
    return str(value.__name__ if is_module else getattr(value, "__module__", None) or "")


def in_library(value: Any) -> bool:
    return package_of(value).partition(".")[0] in _LIBRARIES


def undecorated(value: Any) -> Any:
    """The Python function under `numba.njit`, whose compiled form has frozen its globals."""
    return value.py_func if package_of(type(value)) == "numba.core.registry" else value
