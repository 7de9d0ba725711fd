"""Properties in PRISM's notation.

A file is first cut into statements, and a property is parsed only when it is asked for. So one that
uses more of the notation than fkrare knows does not stop the others.
"""

import functools
import re
from collections.abc import Iterator

import attrs
import lark

from fkrare_jani.grammar import property_tree
from fkrare_jani.prism import Tree, define
from fkrare_jani.source import Query, Source, declare, refusal, unanswered

_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_TOKEN = re.compile(r'"[^"\n]*"|[][(){};\n]')
_NAMED = re.compile(r'\s*"([^"\n]*)"\s*:')
_OPERATOR = (
    r"\b(?:[PSTR](?:min|max)*|LRA)\s*(?:\{[^{}]{0,80}\}\s*(?:min|max)?\s*)?"
    r"(?:=\s*\?\s*|[<>]=?[^][&|=\n]{0,80})\["
)
_BEGINNING = re.compile(rf'[ \t]*(?:(?:const|label|formula|filter)\b|"[^"\n]*"\s*:|{_OPERATOR})')
"""A line that begins so is a new statement, since old files have no semicolons."""
_DEFINITION = re.compile(r"\s*(const|label|formula)\b")
_BEYOND = {
    "rewards": r"\bR(min|max)?\s*(\{|=\s*\?|[<>][^][]*\[)|\^\s*\{",
    "nested properties": rf"(?s){_OPERATOR}.*{_OPERATOR}|\b[AE]\s*\[|(?s:\]\s*[-+*/&|=])",
    "globally": r"\[\s*G\b",
    "a next step": r"\[\s*X\b",
    "a weak until or a release": r"[\w)\"]\s+[WR]\b\s*[\w(\"!<>[]",
}
_KINDS = {"P": "probability", "S": "fraction", "LRA": "fraction", "T": "time"}
_OF_ONE_STATE = "state", "first", "min", "max", "sum", "avg", "forall", "exists", "print"


def add_properties(source: Source, text: str, file: str) -> None:
    """With their constants, formulas and labels. One that has no name is known by its number."""
    text = _COMMENT.sub(lambda found: found[1] or "", text)
    number = 0
    for line, statement in _statements(text):
        if _DEFINITION.match(statement):
            define(source, property_tree("\n" * line + statement, file), file)
            continue
        number += 1
        name = str(number)
        if named := _NAMED.match(statement):
            name = named[1]
            statement = re.sub(".", " ", named[0]) + statement[named.end() :]
        reader = functools.partial(query_of, statement, file, line)
        declare(source.properties, name, reader, f"{file}, line {line + 1}")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with the number of lines before it."""
    depth = begun = line = 0
    for found in _TOKEN.finditer(text + ";"):
        depth += (found[0] in "[({") - (found[0] in "])}")
        statement = text[begun : found.start()] if found[0] in ";\n" else ""
        is_whole = depth <= 0 and not _NAMED.fullmatch(statement.rstrip())
        if found[0] == ";" or (
            found[0] == "\n" and is_whole and _BEGINNING.match(text, found.end())
        ):
            if statement.strip():
                yield line, statement
            line += text.count("\n", begun, found.end())
            depth, begun = 0, found.end()


def query_of(text: str, file: str, line: int = 0) -> Query:
    """From a property that has so many lines before it."""
    line += text[: len(text) - len(text.lstrip())].count("\n")
    text = text.lstrip("\n")
    place = f"{file}, line {line + 1}"
    bare = re.sub(r'"[^"\n]*"', '"label"', text)
    for what, pattern in _BEYOND.items():
        if re.search(pattern, bare):
            raise unanswered(place, what)
    tree = property_tree("\n" * line + text.rstrip().removesuffix(";"), file)
    if tree.data == "filtered":
        how, tree, states = tree.children
        if how not in _OF_ONE_STATE or states != '"init"':
            raise unanswered(place, "a filter over other states than the initial one")
    if tree.data != "query":
        raise refusal(place, "This is no property. One is like P=? [ F x=5 ].")
    operator, comparison, *threshold, inner = tree.children
    query = _asked(re.sub("min$|max$", "", operator), inner, place)
    return attrs.evolve(query, threshold=(str(comparison), threshold[0])) if threshold else query


def _asked(operator: str, inner: Tree, place: str) -> Query:
    is_path = isinstance(inner, lark.Tree)
    if operator not in _KINDS or is_path == (_KINDS[operator] == "fraction"):
        raise refusal(
            place, "A property is like P=? [ F a ], P=? [ a U b ], S=? [ a ] or T=? [ F a ]."
        )
    if not is_path:
        return Query("fraction", inner, place)
    staying, word, bound, target = inner.children
    if (staying is None) != (word == "F"):
        raise refusal(place, "F has one condition, after it, and U has one on each side.")
    if operator == "T":
        if staying is not None or bound:
            raise refusal(place, "An expected time is like T=? [ F a ], with no bound.")
        return Query("time", target, place)
    query = Query("probability", target, place, True if staying is None else staying)
    if bound is None:
        return query
    first, last = bound.children
    if not (isinstance(first, lark.Token) and first.type in ("COMPARISON", "EQUAL")):
        return attrs.evolve(query, earliest=first, bound=last)
    if first.startswith(">"):
        return attrs.evolve(query, earliest=last if first == ">=" else 1)
    return attrs.evolve(
        query, bound=last, earliest=last if first == "=" else None, is_strict=first == "<"
    )
