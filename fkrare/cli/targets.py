"""From a command's argument to a problem."""

import re
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from fkrare.errors import FkrareError, OptionError, ProblemError, suggest
from fkrare.feynman_kac.question import Asked
from fkrare.problems.problem import Problem
from fkrare.registry.lookup import model

_MODULE = "__fkrare_model__"


def load_problem(target: str) -> Any:
    """A registered model, a file's `question` or else its `problem`, or ``file.py::name``."""
    file, _, name = target.partition("::")
    if mistyped := re.fullmatch(r"([^=]+\.py):(\w+)", target):
        raise OptionError(f"A problem in a file takes two colons: {mistyped[1]}::{mistyped[2]}")
    if not file.endswith(".py"):
        return model(target)
    names = vars(_execute(Path(file)))
    name = name or ("question" if isinstance(names.get("question"), Asked) else "problem")
    problems = [key for key, value in names.items() if isinstance(value, Problem | Asked)]
    if name not in problems:
        advice = suggest(name, problems) if problems else f"Define it: {name} = fk.Problem(...)"
        raise OptionError(f"{file} has no fk.Problem named {name!r}. {advice}")
    return names[name]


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
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, FkrareError) else f"{type(error).__name__}: "
        raise ProblemError(f"{path}{lines[-1] if lines else ''}: {kind}{error}") from error
    return module
