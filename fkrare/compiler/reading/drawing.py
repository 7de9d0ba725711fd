"""A user's calls to its `rng`."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph import draws
from fkrare.compiler.graph.generator import INTEGER_METHODS, Generator
from fkrare.compiler.graph.nodes import TOP, Untraceable
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.reading import plain
from fkrare.compiler.reading.attributes import BoundMethod
from fkrare.compiler.reading.indexing import as_integer
from fkrare.compiler.reading.iteration import Native
from fkrare.compiler.reading.state import Reading, Site
from fkrare.compiler.reading.values import Opaque, is_known, is_number, known, leaves, raw, types_of
from fkrare.typing import Numeric


class Rng(Opaque):
    """What the function is given as its `rng`."""

    what = "the random generator"


@attrs.define(eq=False)
class VaryingDraws(Opaque):
    """A varying number of draws. They are made when their sum is asked for, which is done once."""

    count: object
    draw: Native | None
    zero: np.int64 | np.float64
    what = "a varying number of draws"

    def total(self, reading: Reading) -> object:
        draw = self.draw
        self.draw = None
        if draw is None:
            raise Untraceable(f"it uses {self.what} twice", "Draw them one by one in a loop.")
        return reading.call(plain.sum_of_draws, self.count, draw, self.zero)


def call_rng(
    reading: Reading, method: BoundMethod, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Record the draws of a method of `np.random.Generator`, with the types that NumPy gives."""
    name = method.name
    generator = Generator(functools.partial(_draw, reading), reading.require)
    given = inspect.signature(getattr(generator, name)).bind(*args, **kwargs).arguments
    size = given.pop("size", None)
    if not is_known(size):
        if not all(map(is_number, [size, *given.values()])):
            raise Untraceable("it draws arrays of a size that varies", "Draw one by one in a loop.")
        count = reading.value(as_integer(reading, size), (int,))
        zero = np.int64(0) if name in INTEGER_METHODS else np.float64(0)
        return VaryingDraws(count, Native(lambda: reading.call(method, **given)), zero)
    kinds: tuple[type, ...] = (np.int64 if name in INTEGER_METHODS else np.float64,)
    if name == "choice":
        given["a"] = list(given["a"]) if isinstance(given["a"], range) else given["a"]
        if is_number(given["a"]):
            as_integer(reading, given["a"])
        kinds = (
            (np.int64,) if is_number(given["a"]) else types_of(reading.call(np.array, given["a"]))
        )
    value = getattr(generator, name)(**raw(given), size=known(size))
    array = size is not None or np.ndim(value) > 0
    # A single draw is a Python number, except from `integers` and from a choice among items.
    if not array and name != "integers" and (name != "choice" or is_number(given["a"])):
        kinds = (int if kinds == (np.int64,) else float,)
    # These are rough nanoseconds to replay a call to the rng, and for each number that it is given.
    reading.cost += 60_000 + 50 * len(list(leaves(given)))
    return reading.value(Traced.of(reading.graph, value).copy(), kinds, array)


def _draw(reading: Reading, law: str, shape: tuple[int, ...], *parameters: Numeric) -> Traced:
    """Make draws of one law in the active lanes, and record them for the guard."""
    graph = reading.graph
    if parameters:
        reading.require(draws.LAWS[law].valid(*parameters))
    when = np.logical_and(reading.when, reading.active)
    made = draws.draw(draws.Source(graph, shape, Traced.of(graph, when)), law, *parameters)
    order = len(reading.sites)
    note = None
    # In a loop each round overwrites the last one's draw, so a note node logs them all.
    if graph.scope is not TOP:
        pieces = [piece for each in logged(made) for piece in each.pieces]
        note = graph.node("note", *pieces, detail=len(graph.nodes), scope=graph.scope)
        order = reading.first_in_loop
    reading.sites.append(Site(made, order, note))
    return made.value


def logged(draw: draws.Draw) -> list[Traced]:
    """What the guard needs to replay a draw: whether it was made, its value, and its parameters."""
    given = (Traced.of(draw.value.graph, each) for each in draw.parameters)
    when = cast(Traced, draw.when)  # `_draw` made it one.
    return [when, draw.value, *(each for each in given if isinstance(each.plain(), Traced))]
