"""Digests of functions that are the same in every process, and change when their meaning does."""

import collections
import functools
import hashlib
import numbers
import random
import secrets
import types
from collections.abc import Container, Iterator, Mapping

import numpy as np

from fkrare.compiler.references import (
    globals_used,
    in_library,
    names_used,
    package_of,
    undecorated,
)
from fkrare.problems.functions import ADDED, DERIVED

_PLAIN = (types.NoneType, types.EllipsisType, numbers.Number, str, bytes, np.dtype)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAX_VISITS, _DEEPEST_SET = 2_000_000, 20
"""Limits on the objects in one walk and on the nesting of sets, so that a walk always ends."""


Names = tuple[str, ...]
"""The names in the code of the function through which a value was reached."""


def digest(value: object, *, by_name: Container[str] = ()) -> str:
    """A hash of code and of all that it refers to, but not of where either is written.

    Libraries go by name, so a key that must follow their versions adds those. So does
    the code, but not the values, of the packages in `by_name`.
    """
    digester = Digester(by_name)
    digester.add(value)
    return digester.hexdigest()


class Digester:
    """Walks from values to their `parts`. Saved files hold its digests, so it must not change."""

    def __init__(self, by_name: Container[str] = (), most_visits: int = _MAX_VISITS) -> None:
        self._by_name, self._sha, self._most = by_name, hashlib.sha256(), most_visits
        self._seen: dict[tuple[int, Names], tuple[int, object]] = {}
        self._depth, self.visits = 0, 0

    @property
    def is_complete(self) -> bool:
        return self.visits < self._most

    def hexdigest(self) -> str:
        """The digest. If the value was too large to read, it is random and so matches nothing."""
        return self._sha.hexdigest() if self.is_complete else secrets.token_hex(32)

    def parts(self, value: object, names: Names) -> Iterator[object]:
        if isinstance(value, set | frozenset):
            return iter(sorted(map(self._member_digest, value)))
        return _parts(value, names)

    def _member_digest(self, member: object) -> str:
        """A set has no order, so each member is read by itself. One may lead back to the set."""
        inner = Digester(most_visits=(self._most - self.visits) * (self._depth < _DEEPEST_SET))
        inner._depth = self._depth + 1
        inner.add(member)
        self.visits = self.visits + inner.visits if inner.is_complete else self._most
        return inner.hexdigest()

    def add(self, value: object) -> None:
        """Hash a value and its parts, depth first. A stack takes the place of recursion."""
        seen = self._seen
        pending: list[tuple[object, Names]] = [(value, ())]
        while pending and self.is_complete:
            item, names = pending.pop()
            item = item.item() if isinstance(item, np.generic) else undecorated(item)
            # A module's parts depend on which names are read, so it may be visited again.
            key = (id(item), names if isinstance(item, types.ModuleType) else ())
            if isinstance(item, _PLAIN):
                label = f"{type(item).__name__} {item!r}"
            elif key in seen:
                # An object met before goes by its place in the walk, which also ends cycles.
                label = f"again {seen[key][0]}"
            else:
                if not isinstance(item, tuple):  # whether two equal tuples are one is an accident
                    seen[key], self.visits = (len(seen), item), self.visits + 1
                parts = self._parts_by_name(item) or list(self.parts(item, names))
                label = f"{type(item).__name__} {len(parts)}"
                if isinstance(item, types.FunctionType):
                    names = tuple(names_used(item.__code__))
                pending += [(part, names) for part in parts]
            self._sha.update(label.encode(errors="backslashreplace") + b"\0")

    def _parts_by_name(self, value: object) -> list[object]:
        if not isinstance(value, types.FunctionType):
            return []
        named = package_of(value).partition(".")[0] in self._by_name
        return [value.__qualname__, *map(_contents, value.__closure__ or ())] if named else []


def _parts(value: object, names: tuple[str, ...]) -> Iterator[object]:
    if isinstance(value, types.ModuleType):
        yield value.__name__
        if not in_library(value):
            yield from ((name, vars(value)[name]) for name in names if name in vars(value))
    elif isinstance(value, np.ufunc):
        yield value.__name__
    elif isinstance(value, types.FunctionType | type) and in_library(value):
        yield from (package_of(value), value.__name__)
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__, globals_used(value))
        yield from (_contents(cell) for cell in value.__closure__ or ())
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, np.ndarray):
        yield from (value.dtype, value.shape)
        yield value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple | collections.deque):
        yield from value
    else:
        yield from _object_parts(value)


def _object_parts(value: object) -> Iterator[object]:
    if isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        yield from (value.__qualname__, value.__bases__)
        if not package_of(value).startswith("fkrare"):
            yield {name: v for name, v in vars(value).items() if _is_member(name, v)}
    elif isinstance(value, property | staticmethod | classmethod):
        yield value.fget if isinstance(value, property) else value.__func__
    elif type(value).__name__ == "_Intrinsic":  # of numba's, whose other attributes are random
        yield getattr(value, "__wrapped__", None) or str(value)
    elif package_of(type(value)).startswith(("numba.", "llvmlite.")):
        yield str(value)
    elif callable(value) and hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    elif isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        yield from (value.__name__, value.__self__)
    elif isinstance(value, _GENERATORS):
        yield type(value)
    elif in_library(type(value)) or not any(hasattr(value, x) for x in ("__dict__", "__slots__")):
        yield from pickled_parts(value)
    else:
        slots = (name for base in type(value).__mro__ for name in vars(base).get("__slots__", ()))
        fields = {name: getattr(value, name, None) for name in slots}
        fields |= getattr(value, "__dict__", {})
        # Without what is None, an option that is added later leaves the digest as it was.
        declared = getattr(value, "__attrs_attrs__", ())
        derived = {x.name for x in declared if x.metadata == DERIVED}
        derived |= {x.name for x in declared if x.metadata == ADDED and not fields.get(x.name)}
        fields = {k: item for k, item in fields.items() if item is not None and k not in derived}
        yield type(value)
        yield {k: v for k, v in fields.items() if not k.startswith("__") and not _is_lazy(value, k)}


def pickled_parts(value: object) -> Iterator[object]:
    """What an object that hides its fields would be made again from."""
    yield type(value)
    try:
        # In pickle's protocol, items 1 to 4 are the arguments, the state and the contents.
        recipe = value.__reduce_ex__(2)
    except Exception:  # a lock or a file, say, which is no part of a model
        return
    for part in [recipe] if isinstance(recipe, str) else recipe[1:5]:
        yield list(part) if isinstance(part, Iterator) else part


def _is_lazy(value: object, name: str) -> bool:
    return isinstance(getattr(type(value), name, None), functools.cached_property)


def _is_member(name: str, value: object) -> bool:
    return isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not yet assigned
        return None
