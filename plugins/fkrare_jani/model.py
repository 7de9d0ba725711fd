"""A model from a file, and the questions that its properties ask."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

import fkrare as fk
from fkrare.typing import FilePath
from fkrare_jani import jani
from fkrare_jani.json_values import Value
from fkrare_jani.network import Network
from fkrare_jani.questions import question_of
from fkrare_jani.scopes import checked_values, nearest
from fkrare_jani.source import Query, Source, about

_MOST_JANI, _MOST_PRISM = 64_000_000, 4_000_000
"""The size of a file. JANI takes some twenty times the room to say the same."""
_WORDS = {
    "probability": "a probability",
    "fraction": "a steady-state probability",
    "time": "an expected time",
    "steps": "an expected number of steps",
}


def load(
    path: FilePath,
    *,
    properties: FilePath | None = None,
    values: Mapping[str, float] | None = None,
) -> "Model":
    """Read a Markov chain in JANI if the name ends with `.jani`, and else in PRISM's language.

    Parameters
    ----------
    path : str or path
        The file, of at most 64 MB in JANI or 4 MB in PRISM's language.
    properties : str or path, optional
        A file of properties in PRISM's notation.
    values : dict, optional
        By name, the values of constants. Only those that a question needs must be given.

    Returns
    -------
    Model
        The model, of which questions can be asked.

    Raises
    ------
    fkrare.ProblemError
        If a file is not valid, or has something that is not supported. The message gives the place.
    fkrare.OptionError
        If `values` does not fit the model.
    fkrare.StorageError
        If a file cannot be read.
    """
    from fkrare_jani import prism, prism_properties  # lark is slow to import

    if not isinstance(values, Mapping | None):
        raise fk.OptionError(f"values must be a dict of names and numbers, not {values!r}.")
    with about(file := str(path)):
        if file.lower().endswith(".jani"):
            source = jani.source_of(Value.parsed(_content(path, _MOST_JANI, mode="rb"), file))
        else:
            source = prism.source_of(_text(path), file)
    if properties is not None:
        with about(str(properties)):
            prism_properties.add_properties(source, _text(properties), str(properties))
    return Model(file, source, checked_values(source, values or {}))


def _text(path: FilePath) -> str:
    """A byte that is not UTF-8 does no harm in a comment, and is a syntax error elsewhere."""
    text: str = _content(path, _MOST_PRISM, encoding="utf-8-sig", errors="replace")
    return text


def _content(path: FilePath, most: int, **how: Any) -> Any:
    try:
        with Path(path).open(**how) as file:
            content = file.read(most + 1)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise fk.StorageError(f"Cannot read {path}: {reason}.") from error
    if len(content) > most:
        raise fk.ProblemError(f"It is larger than {most / 1e6:g} MB.")
    return content


@attrs.frozen(eq=False, repr=False)
class Model:
    """A Markov chain and its properties, as `load` gives them."""

    _file: str
    _source: Source
    _values: Mapping[str, float]

    @property
    def properties(self) -> dict[str, str]:
        """By name, what each property asks, or why it cannot be answered."""
        found = {}
        for name, read in self._source.properties.items():
            try:
                found[name] = self._described(read())
            except fk.ProblemError as error:
                found[name] = (
                    "not answered. " + str(error).partition(", which fkrare")[0].rstrip(".") + "."
                )
        return found

    def _described(self, query: Query) -> str:
        if query.earliest is not None and query.bound is None:
            return "not answered, unless its lower bound on the time is 0"
        return _WORDS[query.kind]

    def question(self, wanted: str) -> fk.Problem | fk.Question:
        """Make the question that a property asks.

        Parameters
        ----------
        wanted : str
            The name of a property, or one in PRISM's notation, such as `P=? [ F<=10 x=5 ]`.

        Returns
        -------
        fkrare.Problem or fkrare.Question
            The question, for `fkrare.estimate`. Its state has the model's variables by `names`.

        Raises
        ------
        fkrare.ProblemError
            If the property cannot be answered, or a constant that it needs has no value.
        fkrare.OptionError
            If no property has that name.
        """
        from fkrare_jani.prism_properties import query_of  # lark is slow to import

        known = self._source.properties
        if not isinstance(wanted, str) or not (wanted in known or re.search(r"[\[(]", wanted)):
            advice = nearest(str(wanted), list(known)) or f" It has: {', '.join(known) or 'none'}."
            raise fk.OptionError(f"The model has no property {wanted!r}.{advice}")
        with about(self._file):
            query = known[wanted]() if wanted in known else query_of(wanted, "the property")
            return question_of(Network(self._source, self._values), query)

    def __repr__(self) -> str:
        kind = "ctmc" if self._source.is_continuous else "dtmc"
        return f"<{kind} from {self._file}, with {len(self._source.properties)} properties>"
