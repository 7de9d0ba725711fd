"""A model as bytes, with the user's own modules, for a worker in another process."""

import contextlib
import contextvars
import functools
import io
import pickle
import secrets
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import attrs
import cloudpickle

from fkrare.compiler.digests import Digest
from fkrare.compiler.fallback import one_at_a_time
from fkrare.compiler.references import is_local, package_of
from fkrare.errors import OptionError
from fkrare.functions import data_files
from fkrare.problems.problem import Problem

Cargo = TypeVar("Cargo")
_KEPT_OPEN = 16
"""Parcels that a worker keeps compiled. A long-run question has about ten programs."""
_CACHED = type(functools.cache(abs))
_registering, _header = threading.Lock(), threading.Lock()
_classes: contextvars.ContextVar[Mapping[str, type]] = contextvars.ContextVar("classes")


@attrs.frozen(eq=False)
class Codec:
    """Pickles states and results. A class that came with the model goes by its name.

    Sent by value, it would arrive as another class, or overwrite the methods of the original.
    """

    classes: Mapping[str, type] = attrs.Factory(dict)

    def dumps(self, value: object) -> bytes:
        _ByName(file := io.BytesIO(), self.classes).dump(value)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        token = _classes.set(self.classes)
        try:
            return pickle.loads(data)
        finally:
            _classes.reset(token)


@attrs.frozen(eq=False)
class Parcel(Generic[Cargo]):
    """`data` is what is sent with each task, and `codec` is for what comes back."""

    data: bytes
    codec: Codec


def pack(cargo: Cargo, problem: Problem) -> Parcel[Cargo]:
    """With lambdas, and with the code of any module of the problem's that a worker may not have."""
    reads = Digest(problem)
    late = {name: reads.members_of(module) for name, module in reads.late_modules.items()}
    for name in late:  # the worker puts a package's modules back into it
        package, _, member = name.rpartition(".")
        late.get(package, {}).pop(member, None)
    pickler = _ByValue(file := io.BytesIO())
    try:
        with _local_modules_by_value():
            for part in (late, cargo, pickler.classes):
                pickler.dump(part)
    except Exception as error:
        raise OptionError(
            f"The problem cannot be sent to other processes ({type(error).__name__}: {error}). "
            "Keep open files, locks and the like out of reach of its functions."
        ) from error
    # A worker keeps what it has compiled by these bytes. Another run's may be the same, and yet
    # its model may read a file that has changed since.
    return Parcel(file.getvalue() + secrets.token_bytes(16), Codec(pickler.classes))


@contextlib.contextmanager
def opened(data: bytes) -> Iterator[tuple[Any, Codec, set[str]]]:
    """On a worker: the cargo of a parcel, whose late imports will work inside the block.

    The set gets the paths of the files that the model reads there.
    """
    with _header:
        modules, cargo, codec = _unpacked(data)
    with _installed(modules), data_files.recording() as paths:
        yield cargo, codec, paths


@functools.lru_cache(maxsize=_KEPT_OPEN)
def _unpacked(data: bytes) -> tuple[dict[str, types.ModuleType], object, Codec]:
    """Kept, so that a worker compiles once for all its tasks."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    modules = dict[str, types.ModuleType]()
    for name, members in sorted(unpickler.load().items()):
        package, _, member = name.rpartition(".")
        vars(modules.setdefault(name, types.ModuleType(name))).update(members, __path__=[])
        if package in modules:
            setattr(modules[package], member, modules[name])
    with _installed(modules):  # compiling calls the user's functions
        return modules, unpickler.load(), Codec(unpickler.load())


@contextlib.contextmanager
def _installed(modules: Mapping[str, types.ModuleType]) -> Iterator[None]:
    """Only for a while, as the worker may next get another version of them."""
    with one_at_a_time if modules else contextlib.nullcontext():
        earlier = {name: sys.modules[name] for name in modules if name in sys.modules}
        sys.modules.update(modules)
        try:
            yield
        finally:
            for name in modules:
                sys.modules.pop(name, None)
            sys.modules.update(earlier)


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    """It notes the `classes` whose definitions it has had to include."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: dict[str, type] = {}

    def reducer_override(self, value: Any) -> object:
        # By its name, a worker would find its own copy of a cached function, which may be old.
        if type(value) is _CACHED and not package_of(value).startswith("fkrare"):
            module = sys.modules.get(package_of(value))
            if module is None or is_local(module) or not hasattr(module, "__file__"):
                return _cached, (value.__wrapped__, value.cache_parameters())
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented:
            name = f"{value.__module__}.{value.__qualname__}"
            while self.classes.setdefault(name, value) is not value:
                name += "'"
        return recipe


class _ByName(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, classes: Mapping[str, type]) -> None:
        super().__init__(file)
        self._names = {id(each): name for name, each in classes.items()}

    def reducer_override(self, value: object) -> object:
        if id(value) in self._names:
            return _class_named, (self._names[id(value)],)
        return super().reducer_override(value)


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _class_named(name: str) -> type:
    return _classes.get()[name]


@contextlib.contextmanager
def _local_modules_by_value() -> Iterator[None]:
    with _registering:
        registered = cloudpickle.list_registry_pickle_by_value()
        local = [
            module
            for name, module in list(sys.modules.items())
            if isinstance(module, types.ModuleType)
            and vars(module).get("__name__") == name
            and name not in registered
            and is_local(module)
        ]
        for module in local:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in local:
                cloudpickle.unregister_pickle_by_value(module)
