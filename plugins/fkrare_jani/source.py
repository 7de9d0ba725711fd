"""What a file says, in the one form that both languages are read into.

A *term* is an expression as JANI writes it: a number, a truth value, a name, or a dict with an
"op". A *place* says where in its file something stands.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import attrs

import fkrare as fk

Term = Any
Kind = Literal["bool", "int", "real"]
_UNSUPPORTED = {
    "nondeterminism": ("mdp", "nondeterministic", "ma", "ctmdp", "lts", "smg", "pomdp", "imdp"),
    "clocks": ("ta", "pta", "sta", "popta", "ha", "pha", "sha"),
}
_TYPES = {"dtmc": False, "probabilistic": False, "ctmc": True, "stochastic": True}


class Placed(fk.ProblemError):
    """An error that already says where it is."""


def refusal(place: str, reason: str) -> Placed:
    return Placed(f"{place}: {reason}")


@contextlib.contextmanager
def about(place: str) -> Iterator[None]:
    """Give an error that has no place this one."""
    try:
        yield
    except Placed:
        raise
    except fk.ProblemError as error:
        raise refusal(place, str(error)) from None
    except RecursionError:
        raise refusal(place, "A formula is nested too deep.") from None


def is_continuous(model_type: str, place: str) -> bool:
    """Whether the chain's time is. Other types of model are refused."""
    if model_type in _TYPES:
        return _TYPES[model_type]
    found = [f"has {what}" for what, types in _UNSUPPORTED.items() if model_type in types]
    raise refusal(
        place,
        f"A model of the type {model_type} {(*found, 'is unknown')[0]}. Only the types dtmc and "
        "ctmc can be read.",
    )


@attrs.frozen
class Stated:
    term: Term
    place: str


@attrs.frozen
class Declared:
    """A constant or a variable. `value` is the latter's first, and any term may be None."""

    kind: Kind
    place: str
    value: Term = None
    low: Term = None
    high: Term = None
    is_transient: bool = False


@attrs.frozen
class Definition:
    parameters: tuple[str, ...]
    body: Stated


@attrs.frozen
class Assignment:
    """Those of a higher `index` are made later, and read what the earlier ones wrote."""

    name: str
    value: Term
    index: int = 0


@attrs.frozen
class Branch:
    chance: Term
    assignments: tuple[Assignment, ...]


@attrs.frozen
class Edge:
    """A command. Its automaton's location, if that has several, is a variable like any other."""

    action: str | None
    guard: Term
    rate: Term
    branches: tuple[Branch, ...]
    place: str


@attrs.frozen(eq=False)
class Automaton:
    """A module.

    Attributes
    ----------
    aliases : mapping
        What the whole model knows some of its names by. They are local, or have been renamed.
    transients : sequence
        For transient variables: the name, the condition on the location, and the value there.
    """

    name: str
    edges: Sequence[Edge] = ()
    variables: Mapping[str, Declared] = attrs.Factory(dict)
    aliases: Mapping[str, str] = attrs.Factory(dict)
    functions: Mapping[str, Definition] = attrs.Factory(dict)
    transients: Sequence[tuple[str, Term, Stated]] = ()
    restrictions: Sequence[Stated] = ()


@attrs.frozen
class Query:
    """A property that can be answered.

    Attributes
    ----------
    kind : str
        A "probability" that `staying` holds until `target` does, a long-run "fraction" in the
        target, or the mean "time" or "steps" until it.
    bound : term or None
        The last time that counts, which is left out if it `is_strict`. `earliest` is the first.
    threshold : pair or None
        A comparison, and the term that the answer is compared with.
    """

    kind: Literal["probability", "fraction", "time", "steps"]
    target: Term
    place: str
    staying: Term = True
    bound: Term = None
    earliest: Term = None
    is_strict: bool = False
    counts_steps: bool = False
    threshold: tuple[str, Term] | None = None


@attrs.define
class Source:
    """A model, and its properties.

    Attributes
    ----------
    main : Automaton
        What is global. It has no edges.
    syncs : list
        For each way to move together, the number and the action of each automaton that does.
    formulas : dict
        Names for terms, which mean what they would if written out. Labels keep their quotes.
    properties : dict
        By name, what reads each or refuses it, so that one does not stop the others.
    """

    is_continuous: bool
    main: Automaton
    automata: list[Automaton]
    syncs: list[dict[int, str]]
    constants: dict[str, Declared]
    formulas: dict[str, Stated] = attrs.Factory(dict)
    properties: dict[str, Callable[[], Query]] = attrs.Factory(dict)


def declare(known: dict[str, Any], name: str, value: object, place: str) -> None:
    if name in known:
        raise refusal(place, f"{name} is declared twice.")
    known[name] = value


def unanswered(place: str, what: str) -> Placed:
    return refusal(
        place,
        f"The property has {what}, which fkrare does not answer. It answers eventually and until, "
        "the steady state, and the expected time.",
    )
