"""What a function refers to, and where that comes from."""

import builtins
import dis
import functools
import gc
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Found = TypeVar("Found")
PartsOf = Callable[[object], Iterable[object]]

_LIBRARIES = {
    *("numpy", "scipy", "numba", "llvmlite"),
    *("math", "cmath", "builtins", "operator", "functools"),
}
"""Packages whose functions are known by name, so that their code is never looked into."""
_MOST_OBJECTS = 20_000
"""The most that one search looks at, which takes some tens of milliseconds."""


def code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


def names_used(code: types.CodeType) -> list[str]:
    """Every global and attribute name in the code."""
    return sorted({name for part in code_objects(code) for name in part.co_names})


def globals_used(function: types.FunctionType) -> dict[str, object]:
    """The globals and built-ins that a function's code loads, with their present values."""
    own, built_in = function.__globals__, vars(builtins)
    names = (name for name in _global_names(function.__code__) if name in own or name in built_in)
    return {name: own[name] if name in own else built_in[name] for name in names}


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> list[str]:
    return sorted({each.argval for each in _instructions(code) if each.opname == "LOAD_GLOBAL"})


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    return (each for part in code_objects(code) for each in dis.get_instructions(part))


def search(
    roots: Iterable[object], kind: type[Found] | types.UnionType, parts_of: PartsOf
) -> list[Found]:
    """The instances of `kind` that the roots lead to, by breadth-first search."""
    found, seen, queue = [], set[int](), list(roots)
    for value in queue:
        if id(value) not in seen and len(seen) < _MOST_OBJECTS:
            seen.add(id(value))  # the queue keeps it alive, so that no other takes its id
            if isinstance(value, kind):
                found.append(value)
            else:
                queue.extend(parts_of(value))
    return found


def data_of(value: object) -> Iterable[object]:
    """What an object holds, even in a closure or a suspended generator, but no class or global."""
    if isinstance(value, types.FunctionType):
        return *(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__
    is_scope = type(value) is dict and "__builtins__" in value
    if is_scope or isinstance(value, type | types.ModuleType | types.CodeType):
        return ()
    return gc.get_referents(value)


def package_of(value: object) -> str:
    """The module in which a function or class was defined, or a module's own name."""
    if isinstance(value, types.ModuleType):
        return str(value.__name__)
    return str(getattr(value, "__module__", None) or "")


def in_library(value: object) -> bool:
    return package_of(value).partition(".")[0] in _LIBRARIES


def is_local(module: types.ModuleType) -> bool:
    """Whether it is a file of the user's, which a worker may not have."""
    file = str(vars(module).get("__file__"))
    return file.endswith(".py") and is_local_file(file) and not module.__name__.startswith("fkrare")


def is_local_file(file: str) -> bool:
    return not file.startswith(_installed_folders())


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = *sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages()
    return tuple(each for each in folders if each != sys.prefix)


def is_standard(name: str) -> bool:
    """Whether a module is of the standard library, and not a user's file such as `queue.py`."""
    top = name.partition(".")[0]
    return top in sys.stdlib_module_names and not (
        top in sys.modules and is_local(sys.modules[top])
    )


def undecorated(value: Any) -> Any:
    """The Python function under `numba.njit`, whose compiled form has frozen its globals."""
    return value.py_func if package_of(type(value)) == "numba.core.registry" else value
