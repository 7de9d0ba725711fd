"""Between records and what JSON can hold, by cattrs. A value of the wrong type is never coerced."""

import math
import reprlib
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import cattrs
import numpy as np
from cattrs.gen import make_dict_structure_fn, override
from numpy.typing import NDArray

from fkrare.functions.descriptions import plain

Record = TypeVar("Record")
_converter = cattrs.Converter()


def as_json(record: object) -> dict[str, Any]:
    """Of a record, or of a dict of its fields."""
    return typing.cast(dict[str, Any], _unstructured(record))


def from_json(fields: Mapping[str, object], kind: type[Record]) -> Record:
    """It raises `ValueError`, which names the field that is at fault."""
    try:
        return _converter.structure(fields, kind)
    except cattrs.BaseValidationError as error:
        fault, _, path = cattrs.transform_error(error, "", _describe)[0].rpartition(" @ ")
        raise ValueError(f"{path.lstrip('.') or 'it'} {fault}") from error


def _describe(error: BaseException, kind: type | None) -> str:
    return "is missing" if isinstance(error, KeyError) else str(error)


def _keys(kind: type[attrs.AttrsInstance]) -> dict[str, str | None]:
    """For each field, its key in a file, or None if it is not stored."""
    return {x.name: x.metadata.get("stored", x.alias) or None for x in attrs.fields(kind)}


def _unstructured(value: object) -> object:
    """By the values' own types, since NumPy's numbers stand where Python's are declared."""
    if attrs.has(kind := type(value)):
        value = {key: getattr(value, name) for name, key in _keys(kind).items() if key}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": [plain(state) for state in value]}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _unstructured(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_unstructured(item) for item in value]
    return repr(value) if isinstance(value, float) and math.isinf(value) else value


def _record(kind: type[attrs.AttrsInstance]) -> Callable[..., object]:
    changes = {
        name: override(rename=key) if key else override(omit=True)
        for name, key in _keys(kind).items()
    }
    return make_dict_structure_fn(kind, _converter, **changes)  # type: ignore[arg-type]


def _exactly(value: object, kind: type) -> object:
    if type(value) is not kind:
        raise _unfit(value)
    return value


def _number(value: object, kind: type) -> float:
    if value in ("inf", "-inf") or (type(value) in (int, float) and value == value):
        return float(typing.cast(float, value))
    raise _unfit(value)


def _is_array(kind: object) -> bool:
    origin = typing.get_origin(kind)
    return np.ndarray in (kind, origin, typing.get_origin(getattr(origin, "__value__", None)))


def _array(value: object, kind: type) -> NDArray[np.generic]:
    if isinstance(value, dict) and isinstance(value.get("objects"), list):
        return np.fromiter(value["objects"], dtype=object)
    if isinstance(value, list) and not np.isnan(array := np.array(value, dtype=float)).any():
        return array
    raise _unfit(value)


def _unfit(value: object) -> ValueError:
    return ValueError(f"cannot be {reprlib.repr(value)}")


for _kind in (bool, int, str):
    _converter.register_structure_hook(_kind, _exactly)
_converter.register_structure_hook(float, _number)
_converter.register_structure_hook_func(_is_array, _array)
_converter.register_structure_hook_factory(attrs.has, _record)
