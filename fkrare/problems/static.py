"""A problem with no process, as a chain whose one step draws the inputs."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.functions.user_function import UserFunction
from fkrare.problems.chains import Chain
from fkrare.problems.laws import inputs_of
from fkrare.typing import Function, State


@attrs.define(eq=False, slots=False)
class _Drawing:
    """The step. It takes those of the problem's parameters that are `named`."""

    inputs: Function
    named: tuple[str, ...]

    def __attrs_post_init__(self) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = "_state", "rng", *self.named
        self.__signature__ = inspect.Signature([inspect.Parameter(x, kind) for x in names])

    def __call__(self, _state: State, rng: np.random.Generator, **parameters: Any) -> State:
        return self.inputs(rng, **parameters)


def drawing(
    inputs: Any, parameters: Mapping[str, Any], names: Sequence[str] | None
) -> tuple[Chain, State]:
    """The chain, and a start. That is a fixed draw, so that the limit state has a value there."""
    is_function = callable(inputs) and not hasattr(inputs, "rvs")
    function = inputs if is_function else inputs_of(inputs)
    bound = UserFunction.inspect(function, "inputs", parameters, offered=(), rng_first=True)
    start = bound.run(None, 0.0, np.random.default_rng(0))
    return Chain(_Drawing(function, tuple(bound.parameters)), names=names), start
