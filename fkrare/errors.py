"""The errors and warnings that users meet."""

import difflib
from collections.abc import Iterable


class FkrareError(Exception):
    """The base class of every error that a user's input can cause."""


class OptionError(FkrareError, ValueError):
    """A name, an option or a combination of them is not valid."""


class ProblemError(FkrareError, ValueError):
    """A process or event is ill defined, or one of its functions failed."""


class SimulationError(FkrareError, RuntimeError):
    """A run met a limit, and going on would have cost too much or biased the answer."""


class ExplosionError(SimulationError):
    """A branching population grew beyond its limit."""


class TimeLimitError(SimulationError):
    """`max_time` ran out before there was anything to report."""


class StorageError(FkrareError):
    """A file cannot be read or written."""


class FkrareWarning(UserWarning):
    """A reason to doubt a result, or to expect a slow run."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, and lists them all."""
    names = sorted(choices)
    if not names:
        return "There are none."
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names)}."
