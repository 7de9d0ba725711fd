"""Digests of Python objects: hashes of their pickles, less all that is accident or prose."""

import contextlib
import copyreg
import dis
import enum
import functools
import gc
import hashlib
import inspect
import os
import pickle
import secrets
import sys
import types
import weakref
from collections.abc import Callable, Container, Iterator
from importlib import metadata
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph import encoding
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.randomness import AnyGenerator
from fkrare.compiler.references import (
    globals_used,
    is_local,
    is_local_file,
    modules_imported,
    names_used,
    package_of,
    sources_digest,
)
from fkrare.functions.descriptions import without_addresses

_REFLECTION = {"getattr", "attrgetter", "vars", "__dict__", "dir", "eval", "getmembers"}
"""Code that uses one of these may read any name of a module."""
_LAYOUT = {"NOP", "EXTENDED_ARG", "NOT_TAKEN"}
"""Instructions that do nothing, and may come and go with the layout of the source."""
_PROSE = {"__doc__", "__firstlineno__"}
_WRAPPERS = "fget", "func", "__func__"
"""Where a property, a cached property and a static or class method keep their function."""


def digest(value: object) -> str:
    """That of a function of fkrare's own, or of a plugin's, with all the code that it calls."""
    return Digest(value, by_name=()).hexdigest


class Digest(pickle.Pickler):
    """Reads a value as pickle would, but the user's code goes by its instructions.

    Installed code goes by its name and its package's files. The packages in `by_name`, by default
    fkrare's, go by their names alone. `known` may give a digest to stand for a part.

    Attributes
    ----------
    hexdigest : str
        The digest. If the value could not be read, it is random and so matches nothing.
    late_modules : dict
        By name, the user's modules that are imported inside a function. They have been imported.
    """

    def __init__(
        self,
        value: object,
        *,
        by_name: Container[str] | None = None,
        known: Callable[[object], object] = lambda value: None,
    ) -> None:
        self._sha = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=self._sha.update), protocol=4)
        self._by_name = own_packages() if by_name is None else by_name
        self._known = known
        self.late_modules: dict[str, types.ModuleType] = {}
        self._modules: dict[str, types.ModuleType] = {}
        self._names = set[str]()
        self._strings = set[str]()
        try:
            self._read(value)
        except RecursionError:
            self._sha.update(secrets.token_bytes())
        self.hexdigest = self._sha.hexdigest()[:24]

    def _read(self, value: object) -> None:
        self.dump(value)
        # A module may be held in one place and read in another, so its names are known only now.
        read = set[tuple[str, str]]()
        while unread := [each for each in self._members() if each[:2] not in read]:
            read.update(each[:2] for each in unread)
            self.dump(unread)
        if self._names & {"environ", "getenv"}:
            self.dump([(name, os.environ[name]) for name in sorted(self._strings & {*os.environ})])

    def members_of(self, module: types.ModuleType) -> dict[str, object]:
        """The members of a module that the code may read."""
        anything = not self._names.isdisjoint(_REFLECTION)
        return {
            name: value
            for name, value in sorted(vars(module).items())
            if (anything or name in self._names) and not name.startswith("__")
        }

    def _members(self) -> Iterator[tuple[str, str, object]]:
        for module in list(self._modules.values()):
            yield from ((module.__name__, *each) for each in self.members_of(module).items())

    def persistent_id(self, value: Any) -> object:
        """What stands for a value that pickle would write in a way that varies from run to run."""
        if type(value) in (int, float):
            return None
        if (found := self._known(value)) is not None:
            return found
        if type(value) in (set, frozenset):
            return sorted(value, key=lambda each: without_addresses(repr(each)))
        # Pickle writes equal strings differently if they are one object, which is an accident.
        if type(value) is str:
            self._strings.add(value)
            value = value.encode(errors="backslashreplace")
        elif isinstance(value, type) and not self._is_users(value):
            value = f"{value.__name__} {self._version_of(package_of(value))}".encode()
        return int.from_bytes(hashlib.sha256(value).digest()) if type(value) is bytes else None

    def reducer_override(self, value: object) -> Any:
        # As an object's state, the parts are written after it, and so may lead back to it.
        return tuple, (), [type(value), *self._parts(value)]

    def _parts(self, value: Any) -> Iterator[object]:
        kind = type(value)
        if isinstance(value, types.FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, types.CodeType):
            yield from (_meaning(value), value.co_varnames, value.co_argcount)
        elif isinstance(value, type):
            members = {k: x for k, x in vars(value).items() if callable(x) or not _is_machinery(k)}
            yield from (value.__qualname__, value.__bases__, members)
        elif isinstance(value, types.ModuleType):
            if self._is_users(value):
                self._modules[value.__name__] = value
            yield from (value.__name__, self._version_of(value.__name__))
        elif isinstance(value, enum.Enum):
            yield from (value.name, value.value)
        elif isinstance(value, np.ufunc):
            # One from `np.frompyfunc` shows its function in no other way.
            yield from (value.__name__, *filter(inspect.isfunction, gc.get_referents(value)))
        elif isinstance(value, types.CellType | types.MappingProxyType):
            yield from gc.get_referents(value)
        elif isinstance(value, Traced):  # its graph holds much else
            yield from (value.shape, encoding.written(value.pieces))
        elif isinstance(value, property | functools.cached_property | staticmethod | classmethod):
            yield from (getattr(value, name, None) for name in _WRAPPERS)
        elif package_of(kind).startswith(("numba.", "llvmlite.")):
            yield getattr(value, "__wrapped__", None) or without_addresses(str(value))
        elif attrs.has(kind) and package_of(kind).startswith("fkrare"):
            # Without what is at its default, an option that is added later changes no digest.
            given = ((x, getattr(value, x.name)) for x in attrs.fields(kind) if x.init)
            yield {field.name: each for field, each in given if each is not field.default}
        elif not isinstance(
            value, AnyGenerator | weakref.WeakKeyDictionary
        ):  # the second is a cache
            yield from _reduced(value)

    def _function_parts(self, function: types.FunctionType) -> Iterator[object]:
        code = function.__code__
        top = package_of(function).partition(".")[0]
        yield from (function.__closure__, vars(function))
        if top in self._by_name or not (
            is_local_file(code.co_filename) or top.startswith("fkrare")
        ):
            yield from (code.co_qualname, self._version_of(top))
            return
        self._names.update(names_used(code))
        yield from (code, function.__defaults__, function.__kwdefaults__, globals_used(function))
        for name, module in modules_imported(function).items():
            self.late_modules |= {name: module} if module else {}
            yield module or self._version_of(name)

    def _is_users(self, value: type | types.ModuleType) -> bool:
        """Whether a class or a module goes by its contents."""
        name = package_of(value)
        module = value if isinstance(value, types.ModuleType) else sys.modules.get(name)
        if name.startswith("fkrare") and (module is None or hasattr(module, "__file__")):
            return name.partition(".")[0] not in self._by_name
        # A class that `type` or `new_class` made claims to be of the module that did the making.
        if name in ("abc", "types") and isinstance(value, type):
            return getattr(module, value.__name__, None) is not value
        if name.partition(".")[0] in sys.builtin_module_names:
            return False
        if module is None:  # that of a notebook or of `exec`, or else one inside a C extension
            return name.partition(".")[0] not in sys.modules or name == "__main__"
        return is_local(module) or not hasattr(module, "__file__")

    def _version_of(self, module: str) -> str:
        top = module.partition(".")[0]
        return "" if top.startswith("fkrare") and top in self._by_name else sources_digest(top)


@functools.cache
def own_packages() -> set[str]:
    """The bundled packages. Their code goes by name, so that a later release can resume a run."""
    points = metadata.distribution("fkrare").entry_points
    return {point.module.partition(".")[0] for point in points}


def _reduced(value: object) -> Iterator[object]:
    """What pickle would make an object again from. A lock or a file has nothing."""
    recipe: Any = ()
    with contextlib.suppress(Exception):
        own = copyreg.dispatch_table.get(type(value))
        recipe = own(value) if own else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # it goes by its name, as a built-in or a cached function does
        recipe = recipe, (), getattr(value, "__dict__", None)
    for part in recipe[:5]:
        if type(part) is dict:
            part = {k: x for k, x in part.items() if k not in _PROSE and not _is_lazy(value, k)}
        yield list(part) if isinstance(part, Iterator) else part


def _is_lazy(value: object, name: object) -> bool:
    return isinstance(getattr(type(value), str(name), None), functools.cached_property)


def _is_machinery(name: str) -> bool:
    """Whether a member of a class is one of Python's own, or of its `abc` and `enum`."""
    return name.startswith(("__", "_abc_")) or (name.startswith("_") and name.endswith("_"))


@functools.lru_cache(maxsize=4096)
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [each for each in dis.get_instructions(code) if each.opname not in _LAYOUT]


def _meaning(code: types.CodeType) -> list[object]:
    """The instructions with their operands' values, since a docstring moves the constants."""
    steps = _instructions(code)
    offsets = [each.offset for each in steps]

    def place(offset: int) -> int:
        return sum(each < offset for each in offsets)

    words = []
    constants = list[object]()
    for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        if any(x.opname == "STORE_NAME" and x.argval in _PROSE for x in (step, following)):
            continue
        if step.opcode in dis.hasconst:
            constants.append(code.co_consts[step.arg or 0])
        # A jump's target is counted in instructions, since the byte offsets may move.
        elif step.opcode in dis.hasjrel:
            words.append(str(place(step.argval)))
        else:
            words.append(f"{step.argval} {step.argrepr}")
        words.append(step.opname)
    handlers = getattr(dis.Bytecode(code), "exception_entries", ())
    words += [str([*map(place, each[:3])]) for each in handlers]
    return [" ".join(words), *constants]
