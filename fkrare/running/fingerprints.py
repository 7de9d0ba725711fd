"""How a saved run knows its problem again."""

import functools
from collections.abc import Callable
from importlib import metadata

import attrs

from fkrare.compiler.dependence import Dependence
from fkrare.compiler.digests import Digester, digest
from fkrare.feynman_kac.question import Asked
from fkrare.problems.problem import Problem

_LENGTH = 24
"""Hexadecimal digits, and so 96 bits."""
_EXTRA_VISITS = 10_000
"""How many more objects the older fingerprint may visit. They take some tens of milliseconds."""


@attrs.frozen
class Identity:
    """Two digests of a problem or a question.

    Attributes
    ----------
    fingerprint : str
        That of release 0.1.0, which is all that its files have. It misses some edits to modules,
        and changes with a docstring.
    digest : str or None
        It changes with all that the model reads, and with nothing else.
    """

    fingerprint: str
    digest: str | None

    def matches(self, other: "Identity") -> bool:
        if self.digest and other.digest:
            return self.digest == other.digest
        return self.fingerprint == other.fingerprint


def identity_of(question: Problem | Asked) -> Identity:
    reads = dependence_of(question)
    whole = reads.hexdigest()[:_LENGTH]

    def fingerprint(parts: object) -> str:
        # It may stray far into the standard library, and then meant nothing in any file either.
        old = Digester(_own_packages(), most_visits=2 * reads.visits + _EXTRA_VISITS)
        old.add(parts)
        return old.hexdigest()[:_LENGTH] if old.is_complete else whole

    if isinstance(question, Problem):
        return Identity(fingerprint(_fields(question)), whole)
    return Identity(fingerprint(_all(question, lambda each: fingerprint(_fields(each)))), whole)


def digest_of(value: object) -> str:
    return digest(value, by_name=_own_packages())[:_LENGTH]


def dependence_of(question: Problem | Asked) -> Dependence:
    given = _fields(question) if isinstance(question, Problem) else _all(question)
    return Dependence(given, by_name=_own_packages())


def _fields(problem: Problem) -> dict[str, object]:
    given = (field.name for field in attrs.fields(Problem) if field.init)
    parts = {name: getattr(problem, name) for name in given}
    parts["excursion"] = problem.excursion or None  # as in files from before there was one
    return {name: part for name, part in parts.items() if part is not None}


def _all(question: Asked, read: Callable[[Problem], object] = _fields) -> list[object]:
    fields = attrs.fields(type(question))  # type: ignore[arg-type]
    given = (getattr(question, field.name) for field in fields if field.init)
    parts = [read(each) if isinstance(each, Problem) else each for each in given]
    return [type(question).__name__, read(question.problem), parts]  # type: ignore[attr-defined]


@functools.cache
def _own_packages() -> set[str]:
    """The bundled packages. Their code goes by name, so that a later release can resume a run."""
    points = metadata.distribution("fkrare").entry_points
    return {point.module.partition(".")[0] for point in points}
