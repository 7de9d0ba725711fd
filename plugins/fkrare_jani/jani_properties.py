"""A property in JANI."""

import attrs

from fkrare_jani.json_values import Value
from fkrare_jani.source import Query, unanswered

_COMPARISONS = {"<": "<", "≤": "<=", ">": ">", "≥": ">="}
_MIRRORED = str.maketrans("<>", "><")
_OF_ONE_STATE = "values", "min", "max", "sum", "avg", "∀", "∃"
"""The filters that give the value itself, if they are over one state."""
_OPERATORS = tuple(f"{name}{side}" for name in "PSE" for side in ("min", "max"))
_PATHS = {"G": "globally", "W": "a weak until", "R": "a release"}


def query_of(given: Value) -> Query:
    body = given.at("expression")
    if _operator(body) == "filter":
        if _operator(body.at("states")) != "initial" or body.text("fun") not in _OF_ONE_STATE:
            raise unanswered(body.place, "a filter over other states than the initial one")
        body = body.at("values")
    if (comparison := _COMPARISONS.get(_operator(body))) is None:
        return _asked(body)
    left, right = body.at("left"), body.at("right")
    if _operator(right) in _OPERATORS:
        left, right, comparison = right, left, comparison.translate(_MIRRORED)
    return attrs.evolve(_asked(left), threshold=(comparison, right.data))


def _operator(value: Value) -> str:
    return str(value.data.get("op")) if isinstance(value.data, dict) else ""


def _asked(body: Value) -> Query:
    if (operator := _operator(body)) not in _OPERATORS:
        raise unanswered(body.place, "nested properties, or none at all")
    inner = body.at("exp")
    if operator.startswith("P"):
        return _probability(inner)
    if operator.startswith("S"):
        if "accumulate" in body:
            raise unanswered(body.place, "rewards")
        return Query("fraction", inner.data, body.place)
    counted = body.at("accumulate", []).data
    is_plain = not {"time-instant", "step-instant", "reward-instants"} & body.data.keys()
    if not (is_plain and "reach" in body and inner.data == 1 and counted in (["time"], ["steps"])):
        raise unanswered(body.place, "rewards")
    return Query(counted[0], body.at("reach").data, body.place)


def _probability(path: Value) -> Query:
    operator = _operator(path)
    if operator not in ("U", "F"):
        raise unanswered(path.place, _PATHS.get(operator, "no until or eventually"))
    if path.each("reward-bounds", []):
        raise unanswered(path.place, "a bound on rewards")
    query = Query("probability", path.at("right" if operator == "U" else "exp").data, path.place)
    query = attrs.evolve(query, staying=path.at("left").data) if operator == "U" else query
    given = [key for key in ("time-bounds", "step-bounds") if key in path]
    if len(given) > 1:
        raise unanswered(path.place, "bounds on both time and steps")
    if not given:
        return query
    bounds = path.at(given[0])
    if bounds.at("lower-exclusive", False).of(bool):
        raise unanswered(bounds.place, "a lower bound on the time")
    return attrs.evolve(
        query,
        bound=bounds.at("upper", None).data,
        earliest=bounds.at("lower", None).data,
        is_strict=bounds.at("upper-exclusive", False).of(bool),
        counts_steps=given == ["step-bounds"],
    )
