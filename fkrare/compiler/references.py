"""What a function refers to, and where that comes from."""

import builtins
import contextlib
import dis
import functools
import gc
import hashlib
import importlib
import importlib.util
import itertools
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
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
    own = function.__globals__
    built_in = vars(builtins)
    names = (name for name in _global_names(function.__code__) if name in own or name in built_in)
    return {name: own[name] if name in own else built_in[name] for name in names}


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> list[str]:
    return sorted({each.argval for each in _instructions(code) if each.opname == "LOAD_GLOBAL"})


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    return (each for part in code_objects(code) for each in dis.get_instructions(part))


def modules_imported(function: types.FunctionType) -> dict[str, types.ModuleType | None]:
    """By name, the modules that a function may import. Only the user's own are loaded."""
    names = set[str]()
    module = ""
    steps = [each for each in _instructions(function.__code__) if each.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            # The number of leading dots is the constant loaded two instructions earlier.
            relative = "." * steps[place - 2].argval + step.argval
            with contextlib.suppress(ImportError):
                module = importlib.util.resolve_name(
                    relative, function.__globals__.get("__package__")
                )
                names.update(itertools.accumulate(module.split("."), "{}.{}".format))
        elif step.opname == "IMPORT_FROM":
            names.add(f"{module}.{step.argval}")
    if {"import_module", "__import__"}.intersection(names_used(function.__code__)):
        # Any string that looks like a module's name may be what is imported.
        values = [
            *(each.argval for each in steps if each.opcode in dis.hasconst),
            *globals_used(function).values(),
        ]
        names |= {
            x for x in values if isinstance(x, str) and all(map(str.isidentifier, x.split(".")))
        }
    return {name: _local_module(name) for name in sorted(names)}


def _local_module(name: str) -> types.ModuleType | None:
    top = name.partition(".")[0]
    # Whatever stops the import will stop the run too, if it ever comes to that line.
    with contextlib.suppress(Exception):
        if not (is_standard(top) or top.startswith("fkrare")) and _is_local_package(top):
            return importlib.import_module(name)
    return None


def _is_local_package(name: str) -> bool:
    file = (
        getattr(sys.modules[name], "__file__", None)
        if name in sys.modules
        else _spec_of(name).origin
    )
    return not file or is_local_file(file)


def _spec_of(name: str) -> ModuleSpec:
    if (spec := importlib.util.find_spec(name)) is None:
        raise ImportError(name)
    return spec


@functools.cache
def sources_digest(package: str) -> str:
    """A digest of an installed package's Python files. A well-known library counts as none."""
    sha = hashlib.sha256()
    with contextlib.suppress(ImportError, ValueError, OSError):
        if (
            package not in _LIBRARIES
            and not is_standard(package)
            and not _is_local_package(package)
        ):
            spec = _spec_of(package)
            folders = spec.submodule_search_locations or ()
            files = [file for each in folders for file in sorted(Path(each).rglob("*.py"))]
            for file in files or [Path(str(spec.origin))]:
                sha.update(file.read_bytes())
    return sha.hexdigest()


def search(
    roots: Iterable[object], kind: type[Found] | types.UnionType, parts_of: PartsOf
) -> list[Found]:
    """The instances of `kind` that the roots lead to, by breadth-first search."""
    found = []
    seen = set[int]()
    queue = list(roots)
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
    return not file.startswith((*_installed_folders(), "<frozen "))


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
