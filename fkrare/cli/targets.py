"""From a command's argument to a problem."""

import inspect
import os
import re
import shlex
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from fkrare.cli.flags import Asking
from fkrare.contracts.question import Asked
from fkrare.errors import FkrareError, OptionError, ProblemError, suggest
from fkrare.functions.data_files import runs_model
from fkrare.problems.problem import Problem
from fkrare.registry.catalogue import Entry, catalogue
from fkrare.registry.lookup import model, named
from fkrare.registry.numerals import parse_number

_MODULE = "__fkrare_model__"


def _given(asking: Asking) -> dict[str, object]:
    found = asking._asdict() | {"values": _values(asking.values) if asking.values else None}
    return {name: x for name, x in found.items() if x is not None and x is not False}


def _flag(name: str) -> str:
    return "--set" if name == "values" else f"--{name.replace('_', '-')}"


def load_problem(target: str, asking: Asking | None = None) -> Any:
    """From a registered model, a file that a reader claims, or a Python file.

    The last gives its `question` or else its `problem`, or what `file.py::name` names.
    """
    given = _given(asking) if asking else {}
    endings = _model_endings()
    is_model = target.partition(":")[0] in {each.name for each in catalogue().entries("model")}
    if not is_model and (claims := [x for x in endings if target.lower().endswith(x.lower())]):
        if asking is None:
            raise OptionError(f"This command asks no question of {target}. Use run or compare.")
        return _read(Path(target), catalogue().find("reader", max(claims, key=len)), given)
    file, _, name = target.partition("::")
    if mistyped := re.fullmatch(r"([^=]+\.py):(\w+)", target):
        raise OptionError(f"A problem in a file takes two colons: {mistyped[1]}::{mistyped[2]}")
    if not (is_model or file.lower().endswith(".py")) and os.path.isfile(target):
        advice = " ".join(
            [f"Files may end with {', '.join(['.py', *endings])}.", *catalogue().failures]
        )
        raise OptionError(f"No installed plugin reads {target}. {advice}")
    if given:
        raise OptionError(
            f"{_flag(next(iter(given)))} is for a file that ends with {', '.join(endings)}. A "
            "registered model takes options as in tandem-queue:n=50, and a Python file asks its "
            "own question."
        )
    if not file.lower().endswith(".py"):
        return model(target)
    names = vars(_execute(Path(file)))
    name = name or ("question" if isinstance(names.get("question"), Asked) else "problem")
    problems = [key for key, value in names.items() if isinstance(value, Problem | Asked)]
    if name not in problems:
        advice = suggest(name, problems) if problems else f"Define it: {name} = fk.Problem(...)"
        raise OptionError(f"{file} has no fk.Problem named {name!r}. {advice}")
    return names[name]


def _model_endings() -> list[str]:
    """Of the files that plugins read."""
    return [each.name for each in catalogue().entries("reader")]


@runs_model
def _read(path: Path, reader: Entry, given: dict[str, Any]) -> Problem | Asked:
    _, *parameters = inspect.signature(reader.factory).parameters.values()
    names = {each.name for each in parameters}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        for name in (each for each in given if each not in names):
            raise OptionError(f"The reader of {reader.name} files does not take {_flag(name)}.")
    for wanted in parameters:
        is_named = wanted.kind not in (wanted.VAR_KEYWORD, wanted.VAR_POSITIONAL)
        if is_named and wanted.default is wanted.empty and wanted.name not in given:
            raise OptionError(f"The reader of {reader.name} files needs {_flag(wanted.name)}.")
    made = reader.factory(path, **given)
    if not isinstance(made, Problem | Asked):
        raise OptionError(f"The reader of {reader.name} files gave {made!r}, not a Problem.")
    words = [path.name]
    for name, value in given.items():
        each = [f"{k}={v}" for k, v in value.items()] if name == "values" else [value]
        words += [x for one in each for x in (_flag(name), str(one))[: 1 if one is True else 2]]
    return named(made, shlex.join(words))


def _values(settings: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for setting in settings:
        name, _, value = (each.strip() for each in setting.rpartition("="))
        if name in found:
            raise OptionError(f"--set gives {name} twice.")
        try:
            found[name] = parse_number(value if name else "")
        except ValueError:
            raise OptionError(
                f"--set takes a name and a number, as in k1=0.5, not {setting!r}."
            ) from None
    return found


@runs_model
def _execute(path: Path) -> types.ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from error
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))  # as for a script: it may import its neighbours
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SystemExit as error:
        raise ProblemError(
            f"{path} exits while it is being read, with the status {error.code!r}. Put what it "
            'does as a script under `if __name__ == "__main__":`.'
        ) from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, FkrareError) else f"{type(error).__name__}: "
        raise ProblemError(f"{path}{lines[-1] if lines else ''}: {kind}{error}") from error
    return module
