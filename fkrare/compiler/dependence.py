"""All that a model reads: through its functions, its objects, and the modules that they use."""

import contextlib
import dis
import functools
import hashlib
import importlib
import importlib.util
import os
import sys
import types
from collections.abc import Container, Iterator
from pathlib import Path

from fkrare.compiler.digests import Digester, Names, pickled_parts
from fkrare.compiler.formulas import Formula
from fkrare.compiler.references import (
    code_objects,
    globals_used,
    in_library,
    is_local,
    is_local_file,
    is_standard,
    package_of,
)
from fkrare.problems.descriptions import without_addresses

_REFLECTION = {"getattr", "attrgetter", "vars", "__dict__", "dir", "eval", "getmembers"}
"""Code that uses one of these may read any name of a module."""
_DYNAMIC_IMPORTS = {"import_module", "__import__"}
_LAYOUT = {"NOP", "EXTENDED_ARG", "NOT_TAKEN"}
"""Instructions that do nothing, and may come and go with the layout of the source."""
_ABOUT_THE_TEXT = {"__doc__", "__firstlineno__"}
"""Names that a class body stores, and that say nothing of its behaviour."""


class Dependence(Digester):
    """A digester that ignores docstrings, and follows modules however they are reached.

    Attributes
    ----------
    late_modules : dict
        By name, the user's modules that are imported inside a function. They have been imported.
    """

    def __init__(self, value: object, by_name: Container[str] = ()) -> None:
        super().__init__(by_name)
        self.late_modules: dict[str, types.ModuleType] = {}
        self._modules: dict[str, types.ModuleType] = {}
        self._names, self._strings, self._read = set[str](), set[str](), set[tuple[str, str]]()
        self.add(value)
        # A module may be held in one place and read in another, so its names are known only now.
        while unread := [each for each in self._members() if each[:2] not in self._read]:
            self._read.update(each[:2] for each in unread)
            self.add(unread)
        # Any string in the code that names an environment variable may be read as one.
        if self._names & {"environ", "getenv"}:
            self.add([(name, os.environ[name]) for name in sorted(self._strings & {*os.environ})])

    def members_of(self, module: types.ModuleType) -> dict[str, object]:
        """The members of a module that the model's code may read."""
        anything = not self._names.isdisjoint(_REFLECTION)
        return {
            name: value
            for name, value in sorted(vars(module).items())
            if (anything or name in self._names) and not name.startswith("__")
        }

    def _members(self) -> Iterator[tuple[str, str, object]]:
        for module in list(self._modules.values()):
            yield from ((module.__name__, *each) for each in self.members_of(module).items())

    def parts(self, value: object, names: Names) -> Iterator[object]:
        if isinstance(value, types.ModuleType):
            yield from self._module_parts(value, names)
        elif isinstance(value, types.CodeType):
            yield from (_meaning(value), value.co_varnames, value.co_argcount)
        elif isinstance(value, types.FunctionType | type) and is_standard(package_of(value)):
            yield from (package_of(value), value.__qualname__)
            # A decorator's wrapper holds the user's function.
            yield from [value.__wrapped__] if hasattr(value, "__wrapped__") else ()
        elif isinstance(value, types.FunctionType) and not in_library(value):
            yield from super().parts(value, names)
            yield from self._function_parts(value)
        elif isinstance(value, set | frozenset):
            yield from sorted(value, key=lambda each: without_addresses(repr(each)))
        elif isinstance(value, Formula):  # its graph also holds addresses, and whatever it cached
            yield value.to_numbers()
        elif _is_opaque(value):
            yield from pickled_parts(value)
        else:
            yield from super().parts(value, names)

    def _module_parts(self, module: types.ModuleType, names: Names) -> Iterator[object]:
        if is_local(module) or not (hasattr(module, "__file__") or is_standard(module.__name__)):
            self._modules[module.__name__] = module
            yield module.__name__
        elif is_standard(module.__name__):
            yield module.__name__
        else:
            yield from super().parts(module, names)
            yield self._sources(module.__name__)

    def _function_parts(self, function: types.FunctionType) -> Iterator[object]:
        if not is_local_file(function.__code__.co_filename):
            return
        yield {name: value for name, value in vars(function).items() if not name.startswith("__")}
        codes = list(code_objects(function.__code__))
        names = {name for code in codes for name in code.co_names}
        values = [each for code in codes for each in code.co_consts if each != function.__doc__]
        strings = {x for x in (*values, *globals_used(function).values()) if isinstance(x, str)}
        self._names |= names
        self._strings |= strings
        imported = set(_imports(function))
        if names & _DYNAMIC_IMPORTS:
            # Any string that looks like a module's name may be what is imported.
            imported |= {each for each in strings if all(map(str.isidentifier, each.split(".")))}
        yield [self._imported(name) for name in sorted(imported)]

    def _imported(self, name: str) -> object:
        """The user's own module, or what stands for an installed one, which may be slow to load."""
        top = name.partition(".")[0]
        if is_standard(top) or top in self._by_name:
            return None
        # Whatever stops the import will stop the run too, if it ever comes to that line.
        with contextlib.suppress(Exception):
            if top in sys.modules:
                file = getattr(sys.modules[top], "__file__", None)
            elif spec := importlib.util.find_spec(top):
                file = spec.origin
            else:
                return None
            if file and not is_local_file(file):
                return self._sources(top)
            self.late_modules[name] = importlib.import_module(name)
            return self.late_modules[name]
        return None

    def _sources(self, name: str) -> bytes | None:
        """A digest of an installed package's files, or None for one that goes by its name."""
        top = name.partition(".")[0]
        ours = top == "fkrare" or top in self._by_name
        return None if ours or in_library(types.ModuleType(top)) else _digest_of_package(top)


def _is_opaque(value: object) -> bool:
    """Loggers, locks and the like hold much that changes from run to run, and is not the model."""
    return package_of(type(value)).partition(".")[0] in ("logging", "threading", "pathlib")


@functools.cache
def _digest_of_package(name: str) -> bytes:
    sha = hashlib.sha256()
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(name)
        folders = (spec and spec.submodule_search_locations) or ()
        files = [file for each in folders for file in sorted(Path(each).rglob("*.py"))]
        for file in files or ([Path(spec.origin)] if spec and spec.origin else []):
            sha.update(file.read_bytes())
    return sha.digest()


def _imports(function: types.FunctionType) -> Iterator[str]:
    """The modules that a function may import, with their packages. Some may not be modules."""
    for code in code_objects(function.__code__):
        steps, module = _instructions(code), ""
        for place, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                # The number of leading dots is the constant loaded two instructions earlier.
                relative = "." * steps[place - 2].argval + step.argval
                try:
                    package = function.__globals__.get("__package__")
                    module = importlib.util.resolve_name(relative, package)
                except ImportError:
                    continue
                parts = module.split(".")
                yield from (".".join(parts[: k + 1]) for k in range(len(parts)))
            elif step.opname == "IMPORT_FROM":
                yield f"{module}.{step.argval}"


@functools.lru_cache(maxsize=4096)
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [each for each in dis.get_instructions(code) if each.opname not in _LAYOUT]


def _meaning(code: types.CodeType) -> list[object]:
    """The instructions with their operands' values, since a docstring moves the constants."""
    steps = _instructions(code)
    offsets = [each.offset for each in steps]

    def place(offset: int) -> int:
        return sum(each < offset for each in offsets)

    words, constants = [], list[object]()
    for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        if any(x.opname == "STORE_NAME" and x.argval in _ABOUT_THE_TEXT for x in (step, following)):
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
