"""Records as versioned, strict JSON. An infinite number is the string "inf" or "-inf"."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from typing import Any

import attrs

from fkrare.errors import StorageError
from fkrare.typing import FilePath

FORMAT = 1
NOT_STORED = {"stored": False}
"""The metadata of a field that has its default once it is read back."""
_NUMBERS = re.compile(r"""\[\n(?:[-+\d.e,\s\[\]]|"-?inf")*\]""")
"""A list of numbers, which is written on one line."""
_KIND = re.compile(rb'\{\s*"format":\s*\d+,\s*"kind":\s*"([a-z ]+)"')
_HEAD_BYTES, _QUICK_BYTES = 256, 2**24
"""Parsing takes up to thirty times a file's size in memory. So one of over 16 MB is read only if it
begins as we write it."""


def stored_as(key: str) -> dict[str, str]:
    """The metadata of a field that files know by another name."""
    return {"stored": key}


def dumps(kind: str, fields: object, *, seal: bool = False) -> str:
    """Of a record, or of a dict of fields. With `seal`, any later change to a value will show."""
    from fkrare.storage.conversion import as_json  # cattrs takes 30 ms to import

    record = {"format": FORMAT, "kind": kind} | as_json(fields)
    text = json.dumps(
        record | ({"checksum": _checksum(record)} if seal else {}), indent=1, allow_nan=False
    )
    return _NUMBERS.sub(lambda match: "".join(match[0].split()), text) + "\n"


def _checksum(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def fields_of(record: attrs.AttrsInstance) -> dict[str, Any]:
    """Those that are stored, by the names of the arguments that set them."""
    stored = (field for field in attrs.fields(type(record)) if field.metadata != NOT_STORED)
    return {field.alias: getattr(record, field.name) for field in stored}


def kind_of(path: FilePath) -> str | None:
    """Of a file that fkrare saved, from its first lines. It is None for any other."""
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return None
    # The words are ASCII, which an editor's UTF-16 only pads with zeros.
    found = _KIND.search(head.replace(b"\0", b""))
    return found[1].decode() if found else None


def _contents(path: FilePath) -> bytes:
    with open(path, "rb") as file:
        contents = file.read(_QUICK_BYTES + 1)
        if len(contents) <= _QUICK_BYTES:
            return contents
        if kind_of(path) is None:
            raise StorageError(
                f"{path} was not saved by fkrare: it does not begin with its format."
            )
        if 3 * os.fstat(file.fileno()).st_size > (free := _free_memory()):
            raise MemoryError
        contents += file.read()
    # About what CPython takes for the text, for each item in a list, and for each list or dict.
    containers = contents.count(b"[") + contents.count(b"{")
    if 2 * len(contents) + 40 * contents.count(b",") + 120 * containers > free:
        raise MemoryError
    return contents


def _free_memory() -> int:
    import psutil

    free = int(psutil.virtual_memory().available)
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    return free if limit < 0 else min(free, int(limit - process.memory_info().vms))


def read(path: FilePath, records: Mapping[str, type]) -> Any:
    """The record in a file, whose kind must be one of these."""
    try:
        fields = json.loads(_contents(path))  # from bytes, so a byte-order mark is read
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from error
    except MemoryError:
        raise StorageError(f"{path} is too large for the memory that is free.") from None
    except (ValueError, RecursionError) as error:
        raise StorageError(f"{path} is not JSON, or is damaged: {error}.") from error
    version = fields.get("format") if isinstance(fields, dict) else None
    if not isinstance(version, int) or version < 1:
        raise StorageError(f"{path} was not saved by fkrare: it has no format version.")
    if version > FORMAT:
        raise StorageError(f"{path} has the newer format {version}. Upgrade fkrare to read it.")
    kind = fields.get("kind")
    if not isinstance(kind, str) or kind not in records:
        raise StorageError(f"{path} is of the kind {kind!r}, not {' or '.join(records)}.")
    if kind.endswith("checkpoint") and fields.pop("checksum", None) != _checksum(fields):
        raise StorageError(f"{path} is damaged: its contents no longer match their checksum.")
    from fkrare.storage.conversion import from_json

    try:
        return from_json(fields, records[kind])
    except ValueError as error:
        raise StorageError(f"{path} is damaged: {error}.") from error
