"""A question with some of its numbers changed."""

from collections.abc import Mapping
from typing import Any, TypeVar

import attrs

from fkrare.contracts.question import Asked, problem_of
from fkrare.errors import OptionError, suggest
from fkrare.problems.problem import Problem
from fkrare.registry.lookup import named

Subject = TypeVar("Subject", bound=Problem | Asked)


def changed(question: Subject, **fields: Any) -> Subject:
    """A copy with other fields, which keeps its model's name."""
    return named(question, problem_of(question).name, **fields)


def require_parameter(question: Problem | Asked, name: object) -> Any:
    """The value of one of its `parameters`."""
    parameters = problem_of(question).parameters
    if not isinstance(name, str) or name not in parameters:
        raise OptionError(
            f"{name!r} is not among the question's `parameters`. {suggest(str(name), parameters)}"
        )
    return parameters[name]


def with_parameters(question: Subject, values: Mapping[str, Any]) -> Subject:
    """A copy in which every problem and question has these values for its `parameters`."""
    for name in values:
        require_parameter(question, name)
    fields: dict[str, Any] = {}
    for field in (each for each in attrs.fields(type(question)) if each.init):  # type: ignore[arg-type]
        held = getattr(question, field.name)
        if field.name == "parameters" and held:
            fields[field.alias] = {name: values.get(name, x) for name, x in held.items()}
        elif isinstance(held, Problem | Asked):
            own = {name: values[name] for name in values if name in problem_of(held).parameters}
            fields[field.alias] = with_parameters(held, own)
    if values and not fields:
        raise OptionError(f"A {type(question).__name__} has no field that holds its parameters.")
    return attrs.evolve(question, **fields)  # type: ignore[misc]
