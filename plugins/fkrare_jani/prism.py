"""A model in PRISM's language."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import lark

from fkrare_jani.grammar import model_tree
from fkrare_jani.source import (
    Assignment,
    Automaton,
    Branch,
    Declared,
    Edge,
    Kind,
    Source,
    Stated,
    declare,
    is_continuous,
    refusal,
)

_KINDS: dict[str | None, Kind] = {None: "int", "int": "int", "bool": "bool"}
_BEYOND = re.compile(
    r'//.*|"[^"\n]*"|\b(mdp|nondeterministic|ma|pta|pomdp|popta|smg|lts|clock|invariant|system)\b'
    r"(?=\s*(?:[;\w(/]|$))"
)
"""Words of other kinds of model, which are looked for first, to be refused by name."""
Tree = Any
"""One of lark's, whose children are tokens, trees and terms."""


def source_of(text: str, file: str) -> Source:
    _check_words(text, file)
    items = model_tree(text, file).children
    types = [each for each in items if isinstance(each, lark.Token)]
    if len(types) != 1:
        raise refusal(
            file,
            "It must say once whether it is a dtmc or a ctmc. With no type, a model in PRISM's "
            "language has nondeterminism, which is not supported.",
        )
    continuous = is_continuous(types[0], file)
    trees: dict[str, list[Tree]] = {}
    for each in (each for each in items if isinstance(each, lark.Tree)):
        trees.setdefault(each.data, []).append(each)
    starts = [
        Stated(x.children[1], place_of(x.children[0], file)) for x in trees.get("initial", ())
    ]
    modules = dict[str, Automaton]()
    for tree in trees.get("module", ()):
        name, *parts = tree.children
        variables = _variables(parts, file, is_open=bool(starts))
        edges = [
            x for part in parts if part.data == "command" for x in _edges(part, file, continuous)
        ]
        declare(modules, name, Automaton(str(name), edges, variables), place_of(name, file))
    originals = dict(modules)
    for tree in trees.get("copy", ()):
        name = tree.children[0]
        declare(modules, name, _copied(tree, originals, file), place_of(name, file))
    shared = _variables(trees.get("variable", ()), file, is_open=bool(starts))
    automata = list(modules.values())
    _check_writes(automata, shared)
    main = Automaton("", variables=shared, restrictions=starts)
    source = Source(continuous, main, automata, _syncs(automata), {})
    for tree in (*trees.get("constant", ()), *trees.get("formula", ())):
        define(source, tree, file)
    return source


def place_of(token: Any, file: str) -> str:
    return f"{file}, line {token.line}"


def define(source: Source, tree: Tree, file: str) -> None:
    """Add a constant, a formula or a label."""
    if tree.data == "constant":
        kind, name, _, value = tree.children
        declared = Declared(_KINDS.get(kind, "real"), place_of(name, file), value)
        declare(source.constants, str(name), declared, declared.place)
    else:
        name, _, term = tree.children
        stated = Stated(term, place_of(name, file))
        declare(source.formulas, str(name), stated, stated.place)


def _check_words(text: str, file: str) -> None:
    for found in _BEYOND.finditer(text):
        if word := found[1]:
            place = f"{file}, line {text.count(chr(10), 0, found.start()) + 1}"
            if word == "system":
                raise refusal(place, "A system block is not supported. Rename the actions instead.")
            if word in ("clock", "invariant"):
                raise refusal(place, "The model has clocks, which are not supported.")
            is_continuous(word, place)


def _variables(trees: Iterable[Tree], file: str, *, is_open: bool) -> dict[str, Declared]:
    """If it `is_open`, an init block says where they start."""
    found = dict[str, Declared]()
    for name, given, value in (each.children for each in trees if each.data == "variable"):
        place = place_of(name, file)
        low, high = given.children if isinstance(given, lark.Tree) else (None, None)
        if low is None and given not in ("int", "bool"):
            raise refusal(place, f"A variable has a range, or the type int or bool, not {given}.")
        if is_open and value is not None:
            raise refusal(place, "With an init block, no variable has its own initial value.")
        if value is None and not is_open:
            value = False if given == "bool" else 0 if low is None else low
        declared = Declared("bool" if given == "bool" else "int", place, value, low, high)
        declare(found, str(name), declared, place)
    return found


def _edges(command: Tree, file: str, continuous: bool) -> list[Edge]:
    """In continuous time each update has a rate, and so is an edge of its own."""
    bracket, action, guard, *rest = command.children
    branches = []
    for each in (each for each in rest if isinstance(each, lark.Tree)):
        weight, update = each.children if each.data == "weighted" else (1, each)
        made: list[Tree] = [x.children for x in update.children if isinstance(x, lark.Tree)]
        assignments = tuple(Assignment(name[:-1].strip(), value) for name, _, value in made)
        branches.append(Branch(weight, assignments))
    edge = Edge(action and str(action), guard, 1, tuple(branches), place_of(bracket, file))
    if not continuous:
        return [edge]
    return [
        attrs.evolve(edge, rate=x.chance, branches=(Branch(1, x.assignments),)) for x in branches
    ]


def _copied(tree: Tree, originals: Mapping[str, Automaton], file: str) -> Automaton:
    name, _, base, *renamings = tree.children
    place = place_of(name, file)
    if base not in originals:
        raise refusal(place, f"{base} is not a module that is written out, so it cannot be copied.")
    aliases = dict[str, str]()
    for old, _, new in (each.children for each in renamings):
        declare(aliases, str(old), str(new), place)
    original = originals[base]
    if kept := [each for each in original.variables if each not in aliases]:
        raise refusal(place, f"The copy {name} must give the variable {kept[0]} another name.")
    edges = [
        attrs.evolve(x, action=x.action and aliases.get(x.action, x.action)) for x in original.edges
    ]
    return Automaton(str(name), edges, original.variables, aliases)


def _check_writes(automata: list[Automaton], shared: Mapping[str, Declared]) -> None:
    for automaton in automata:
        for edge in automaton.edges:
            for name in (x.name for each in edge.branches for x in each.assignments):
                if (
                    name not in automaton.variables
                    and automaton.aliases.get(name, name) not in shared
                ):
                    raise refusal(
                        edge.place, f"{name} is neither this module's variable nor global."
                    )


def _syncs(automata: list[Automaton]) -> list[dict[int, str]]:
    """Each action is taken by all the modules that have it."""
    found = dict[str, dict[int, str]]()
    for number, automaton in enumerate(automata):
        for action in filter(None, (each.action for each in automaton.edges)):
            found.setdefault(action, {})[number] = action
    return list(found.values())
