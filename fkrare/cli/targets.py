"""From a command's argument to a problem."""

import inspect
import numbers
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
from fkrare.questions.changes import require_parameter, with_parameters
from fkrare.registry.catalogue import Entry, catalogue
from fkrare.registry.lookup import model, named
from fkrare.registry.numerals import parse_number

_TRUTHS = {"true": 1.0, "false": 0.0}
_MODULE = "__fkrare_model__"
_NEXT_NAME = re.compile(r",(?=\s*\w+\s*=)")
"""PRISM's users give several constants at once, as in a=1,b=2."""
_ONE_OR_TWO = re.compile(r"[-+]?(\d+,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d*)?)%?")
"""A number with a decimal comma, or with commas between its thousands."""


def _given(asking: Asking) -> dict[str, object]:
    lists = settings_of(asking)
    for name in (each for each in lists if len(lists[each]) > 1):
        raise OptionError(f"--set gives {name} several values, which only `fkrare run` can scan.")
    found = asking._asdict() | {"values": {name: lists[name][0] for name in lists} or None}
    return {name: x for name, x in found.items() if x is not None and x is not False}


def _flag(name: str) -> str:
    return "--set" if name == "values" else f"--{name.replace('_', '-')}"


def load_problem(target: str, asking: Asking | None = None) -> Any:
    """From a registered model, a file that a reader claims, or a Python file.

    The last gives its `question` or else its `problem`, or what `file.py::name` names.
    """
    given: dict[str, Any] = _given(asking) if asking else {}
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
    values = given.pop("values", {})
    if given:
        raise OptionError(
            f"{_flag(next(iter(given)))} is for a file that ends with {', '.join(endings)}. A "
            "registered model takes options as in tandem-queue:n=50, and a Python file asks its "
            "own question."
        )
    if not file.lower().endswith(".py"):
        return model(target, **{k: _whole_if_so(x) for k, x in values.items()})
    names = vars(_execute(Path(file)))
    name = name or ("question" if isinstance(names.get("question"), Asked) else "problem")
    problems = [key for key, value in names.items() if isinstance(value, Problem | Asked)]
    if name not in problems:
        advice = suggest(name, problems) if problems else f"Define it: {name} = fk.Problem(...)"
        raise OptionError(f"{file} has no fk.Problem named {name!r}. {advice}")
    if not values:
        return names[name]
    # A parameter that the file gives as an integer stays one, as it may be an index or a count.
    for key, value in values.items():
        if isinstance(require_parameter(names[name], key), numbers.Integral):
            values[key] = _whole_if_so(value)
    return with_parameters(names[name], values)


def _whole_if_so(value: float) -> float:
    return int(value) if value.is_integer() else value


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


def settings_of(asking: Asking) -> dict[str, list[float]]:
    """By name, the one or more numbers that `--set` gives."""
    found: dict[str, list[float]] = {}
    for setting in (x for each in asking.values or () for x in _NEXT_NAME.split(each)):
        name, _, text = (each.strip() for each in setting.rpartition("="))
        if name in found:
            raise OptionError(f"--set gives {name} twice.")
        if _ONE_OR_TWO.fullmatch(text):
            raise OptionError(
                f"--set {setting} may be one number or two. Write one with a point and no comma, "
                f"or a list as {name}=[{text}]."
            )
        try:
            listed = text.lower().removeprefix("[").removesuffix("]").split(",") if name else [""]
            items = [each.strip() for each in listed]
            found[name] = [_TRUTHS[x] if x in _TRUTHS else parse_number(x) for x in items]
        except ValueError:
            raise OptionError(
                f"--set takes a name and a number or a list, as in k1=0.5, not {setting!r}."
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
