"""A model in JANI (Budde, Dehnert, Hahn, Hartmanns, Junges and Turrini 2017)."""

import collections
import functools

from fkrare_jani.jani_properties import query_of
from fkrare_jani.json_values import Value
from fkrare_jani.source import (
    Assignment,
    Automaton,
    Branch,
    Declared,
    Definition,
    Edge,
    Source,
    Term,
    declare,
    is_continuous,
)

_LOCATION = "@location"
"""No identifier of a file is like this."""


def source_of(model: Value) -> Source:
    if model.at("jani-version").of(int) != 1:
        raise model.at("jani-version").refusal("Only version 1 of JANI can be read.")
    continuous = is_continuous(model.text("type"), model.at("type").place)
    known = dict[str, Value]()
    for each in model.each("automata"):
        declare(known, each.text("name"), each, each.place)
    system = model.at("system")
    automata = []
    copies = collections.Counter[str]()
    for element in system.each("elements"):
        if (name := element.text("automaton")) not in known:
            raise element.refusal(f"There is no automaton {name}.")
        if element.each("input-enable", []):
            raise element.refusal("input-enable is not supported. Add those edges themselves.")
        copies[name] += 1
        label = name if copies[name] == 1 else f"{name}#{copies[name]}"
        automata.append(_automaton(known[name], label, continuous))
    main = Automaton(
        "",
        variables=_declared(model, "variables", "initial-value"),
        functions=_functions(model),
        restrictions=[model.at("restrict-initial", {"exp": True}).at("exp").stated],
    )
    constants = _declared(model, "constants", "value")
    source = Source(continuous, main, automata, _syncs(system, automata), constants)
    for each in model.each("properties", []):
        reader = functools.partial(query_of, each)
        declare(source.properties, each.text("name"), reader, each.place)
    return source


def _syncs(system: Value, automata: list[Automaton]) -> list[dict[int, str]]:
    found = []
    for sync in system.each("syncs", []):
        actions = sync.each("synchronise")
        if len(actions) != len(automata):
            raise sync.refusal("This must have an action, or null, for each of the elements.")
        found.append({k: each.of(str) for k, each in enumerate(actions) if each.data is not None})
    if len(automata) == 1 and not found:  # as in Storm, a lone automaton waits for nothing
        own = dict.fromkeys(each.action for each in automata[0].edges)
        return [{0: action} for action in own if action is not None]
    return list(filter(None, found))


def _declared(owner: Value, key: str, value: str) -> dict[str, Declared]:
    found = dict[str, Declared]()
    for each in owner.each(key, []):
        given = each.at("type")
        bounds = [None, None]
        if isinstance(given.data, dict) and given.text("kind") == "bounded":
            bounds = [given.at(f"{side}-bound", None).data for side in ("lower", "upper")]
            given = given.at("base")
        if given.data in ("clock", "continuous"):
            raise given.refusal("The model has clocks, which are not supported.")
        if given.data not in ("bool", "int", "real"):
            raise given.refusal("Only the types bool, int and real are supported.")
        is_transient = each.at("transient", False).of(bool)
        first = each.at(value) if is_transient else each.at(value, None)
        declared = Declared(given.data, each.place, first.data, bounds[0], bounds[1], is_transient)
        declare(found, each.text("name"), declared, each.place)
    return found


def _functions(owner: Value) -> dict[str, Definition]:
    found = dict[str, Definition]()
    for each in owner.each("functions", []):
        parameters = tuple(x.text("name") for x in each.each("parameters"))
        definition = Definition(parameters, each.at("body").stated)
        declare(found, each.text("name"), definition, each.place)
    return found


def _automaton(given: Value, label: str, continuous: bool) -> Automaton:
    numbers = dict[str, int]()
    for each in given.each("locations"):
        if each.wrapped("time-progress", True) is not True:
            raise each.refusal("The model has clocks, which are not supported.")
        declare(numbers, each.text("name"), len(numbers), each.place)

    def number(name: Value) -> int:
        if name.of(str) not in numbers:
            raise name.refusal(f"There is no location {name.data}.")
        return numbers[name.data]

    def is_at(name: Value) -> Term:
        return {"op": "=", "left": _LOCATION if len(numbers) > 1 else 0, "right": number(name)}

    firsts = {number(each) for each in given.each("initial-locations")}
    if len(firsts) != 1:
        many = "several initial states" if firsts else "no initial state"
        raise given.at("initial-locations").refusal(f"The model has {many}. It must have one.")
    variables = _declared(given, "variables", "initial-value")
    if len(numbers) > 1:
        variables[_LOCATION] = Declared("int", given.place, min(firsts), 0, len(numbers) - 1)
    edges = []
    for edge in given.each("edges"):
        if "rate" in edge and not continuous:
            raise edge.refusal("An edge of a dtmc has no rate.")
        branches = []
        for each in edge.each("destinations"):
            moved = [Assignment(_LOCATION, number(each.at("location")))] * (len(numbers) > 1)
            assignments = (*_assignments(edge), *_assignments(each), *moved)
            branches.append(Branch(each.wrapped("probability", 1), assignments))
        guard = {
            "op": "∧",
            "left": is_at(edge.at("location")),
            "right": edge.wrapped("guard", True),
        }
        action = edge.text("action") if "action" in edge else None
        edges.append(Edge(action, guard, edge.wrapped("rate", 1), tuple(branches), edge.place))
    return Automaton(
        label,
        edges,
        variables,
        aliases={name: f"{label}.{name.removeprefix('@')}" for name in variables},
        functions=_functions(given),
        transients=[
            (each.text("ref"), is_at(location.at("name")), each.at("value").stated)
            for location in given.each("locations")
            for each in location.each("transient-values", [])
        ],
        restrictions=[given.at("restrict-initial", {"exp": True}).at("exp").stated],
    )


def _assignments(owner: Value) -> list[Assignment]:
    return [
        Assignment(each.text("ref"), each.at("value").data, each.at("index", 0).of(int))
        for each in owner.each("assignments", [])
    ]
