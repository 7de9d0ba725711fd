"""What an output may take the place of. Nothing is replaced that would be missed."""

import json
import os
from pathlib import Path
from typing import Any

from fkrare.errors import StorageError
from fkrare.functions import data_files
from fkrare.registry.catalogue import catalogue
from fkrare.storage import files, records
from fkrare.typing import FilePath


def write(path: FilePath, contents: str | bytes) -> None:
    """Write a table or a figure."""
    _refuse(path, irreplaceable(path))
    files.write(path, contents)


def save(path: FilePath, text: str, *, finished: bool) -> None:
    """Write a result."""
    _refuse(path, irreplaceable(path, by_result=True))
    if not finished and holds_finished_result(path):
        _refuse(path, "the result of a run that was not interrupted")
    files.write(path, text)


def _refuse(path: FilePath, what: str | None) -> None:
    if what:
        raise StorageError(refusal(path, what))


def refusal(path: FilePath, what: str) -> str:
    return f"{path} is {what}, and would be lost. Give another name, or remove it first."


def irreplaceable(path: FilePath, *, by_result: bool = False) -> str | None:
    """What the file is, if no output should take its place."""
    if not is_occupied(path):
        return None
    endings = [each.name.lower() for each in catalogue().entries("reader")]
    if os.path.realpath(path).lower().endswith((".py", *endings)):
        return "a model or a program"
    kind = records.kind_of(path)
    if kind and kind.endswith("checkpoint"):
        return "a checkpoint"
    if data_files.was_read(path):
        return "a file that the model read"
    # A script may have read it before fkrare could see that. A damaged result is no loss.
    is_data = by_result and not kind and (Path(path).suffix.lower() != ".json" or _parsed(path))
    return "not an earlier result" if is_data else None


def is_occupied(path: FilePath) -> bool:
    """Whether it is an ordinary file with something in it."""
    return os.path.isfile(path) and not files.is_stream(path) and os.path.getsize(path) > 0


def holds_finished_result(path: FilePath) -> bool:
    saved = _parsed(path) if is_occupied(path) and records.kind_of(path) else None
    runs = saved.get("estimates", [saved]) if isinstance(saved, dict) else []
    return bool(runs) and all(each.get("stopped_by") != "interrupt" for each in runs)


def _parsed(path: FilePath) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
