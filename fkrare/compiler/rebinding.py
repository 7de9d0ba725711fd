"""Copies of a function in which everything that it refers to has been translated."""

import builtins
import dis
import functools
import types
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from fkrare.compiler.graph import Untraceable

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


class Rebinder(ABC):
    """Copies functions, with their helpers and modules, leaving the originals untouched."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    @abstractmethod
    def leaf(self, value: Any) -> Any:
        """What stands in for a value that is neither a user's function nor an opened module."""

    def finish(self, copy: types.FunctionType) -> Any:
        """What stands in for a function, given its copy."""
        return copy

    def opens(self, module: types.ModuleType) -> bool:
        """Whether the module's attributes are translated too."""
        return not in_library(module)

    def translate(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are the attributes that the code in hand may look up on a module."""
        value = undecorated(value)
        if isinstance(value, types.FunctionType) and not in_library(value):
            return self._copies.get(value) or self._function(value)
        if isinstance(value, types.ModuleType) and self.opens(value):
            return self._copies.get((value, names)) or self._module(value, names)
        return self.leaf(value)

    def _module(self, module: types.ModuleType, names: tuple[str, ...]) -> types.ModuleType:
        copy = self._copies[module, names] = types.ModuleType(module.__name__)
        for name in names:
            if name in vars(module):
                setattr(copy, name, self.translate(vars(module)[name], names))
        return copy

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        _refuse_effects(code)
        translate = functools.partial(self.translate, names=tuple(names_used(code)))
        scope = {"__builtins__": builtins, "__name__": function.__module__}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy = types.FunctionType(code, scope, function.__name__, None, cells)
        copy.__defaults__ = tuple(map(translate, function.__defaults__ or ()))
        keyword_defaults = function.__kwdefaults__ or {}
        copy.__kwdefaults__ = {name: translate(value) for name, value in keyword_defaults.items()}
        # Registered before its references are filled in, so that recursion finds it.
        finished = self._copies[function] = self.finish(copy)
        scope.update({name: translate(value) for name, value in globals_used(function).items()})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = translate(original.cell_contents)
        return finished


@functools.lru_cache(maxsize=4096)
def _refuse_effects(code: types.CodeType) -> None:
    """Compiled arithmetic raises nothing and a copy's variables are its own: both would show."""
    for instruction in _instructions(code):
        if instruction.opname == "PUSH_EXC_INFO":
            raise Untraceable("it has a `try` or `with` block")
        outer = instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        if outer or instruction.opname == "STORE_GLOBAL":
            raise Untraceable(f"it assigns to the outer variable {instruction.argval}")
