"""Random draws as nodes that know their law.

A *draw* node has its law's name, and as operands its value, the lanes in which it is made, and
its parameters. The value comes from *variate* nodes, which are standard uniforms, normals and
exponentials, or from a *sample* node, which calls one of `code.samplers`.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.nodes import TOP, Graph, Node
from fkrare.compiler.graph.reductions import count_below
from fkrare.compiler.graph.traced import Traced, assembled, real
from fkrare.typing import Array, Numeric

_FEW_INTEGERS = 2**24
"""Cutting 2**52 cells into this many parts leaves them unequal by one part in 2**28 at most."""
_LARGEST_COUNT = 2.0**52
"""Counts are held as doubles, which are exact for whole numbers up to twice this."""
_UNIT_SUM = math.sqrt(np.finfo(float).eps)
"""How far from 1 NumPy lets probabilities add up."""


def is_scale(x: Numeric) -> Array | bool:
    """Not negative, and not -0.0 either, which NumPy refuses too."""
    return (x >= 0) & (np.copysign(1.0, x) > 0)


@attrs.frozen
class Source:
    """Makes the randomness of draws of one shape, in the lanes in which `when` holds."""

    graph: Graph
    shape: tuple[int, ...] = ()
    when: Array | bool = True

    def variate(self, kind: str) -> Array:
        """Standard variates of one kind: "uniform", "normal" or "exponential".

        The k-th draw on a path is the same node on every branch. That is sound, since a particle
        takes only one branch.
        """
        graph = self.graph
        size = math.prod(self.shape)
        first = self.graph.draws + 1
        graph.draws += size
        steered = kind == "normal" and graph.scope is TOP and graph.normal
        sizes = [size] if size > graph.unroll else [None] * size
        pieces = [
            graph.node("variate", detail=(kind, number), size=n, scope=graph.scope, continuous=True)
            for number, n in enumerate(sizes, start=first)
        ]
        values = assembled(graph, pieces, self.shape)
        if not steered:
            return values
        moved = [steered(number, value) for number, value in enumerate(values.flat, start=first)]
        return np.reshape(Traced.of(graph, moved), self.shape)

    def sample(self, sampler: str, *parameters: Numeric) -> Traced:
        """Draws by one of `code.samplers`, for a law that is no formula of a variate."""
        return self.sampled(sampler, LAWS[sampler].valid(*parameters), *parameters)

    def sampled(self, sampler: str, valid: Array | bool, *parameters: Numeric) -> Traced:
        """The sampler's values. Lanes that are not `valid` are left out, as it might never end."""
        graph = self.graph
        random = sampler in LAWS
        operands = [self.pieces(each) for each in (self.when & valid, *map(real, parameters))]
        pieces = []
        for nodes in zip(*operands, strict=True):
            graph.draws += random
            form: dict[str, Any] = {"size": nodes[0].size, "continuous": sampler == "gamma"}
            detail = sampler, graph.draws * random
            pieces.append(graph.node("sample", *nodes, detail=detail, scope=graph.scope, **form))
        return assembled(graph, pieces, self.shape)

    def pieces(self, value: ArrayLike) -> list[Node]:
        """The nodes of a value that is broadcast to the shape of the draws."""
        return Traced(
            self.graph, np.broadcast_to(Traced.of(self.graph, value).slots, self.shape)
        ).pieces


@attrs.frozen
class Distribution:
    """A family of distributions.

    `sample` takes a `Source` and the parameters, and `valid` takes the parameters alone. A law
    with `standard` parameters may be drawn with none, and is then the variate of its own name.
    """

    sample: Callable[..., Array]
    valid: Callable[..., Array | bool]
    standard: tuple[float, ...] = ()


def _integers(source: Source, count: Numeric) -> Array:
    if isinstance(count, Traced) or np.max(count) > _FEW_INTEGERS:
        return source.sample("integers", count)
    return np.floor(count * source.variate("uniform"))


def _categorical(source: Source, chances: Array) -> Array:
    """By inversion: the number of cumulative chances that are below a uniform point.

    The point is below the last of them, so an option of chance 0 is never the first to cover it.
    """
    edges = np.cumsum(chances)
    return count_below(edges[:-1], source.variate("uniform") * edges[-1], strictly=True)


LAWS = {
    "uniform": Distribution(
        lambda source, low, high: low + (high - low) * source.variate("uniform"),
        lambda low, high: is_scale(high - low) & (high - low < math.inf),
        standard=(0.0, 1.0),
    ),
    "normal": Distribution(
        lambda source, mean, scale: mean + scale * source.variate("normal"),
        lambda mean, scale: is_scale(scale),
        standard=(0.0, 1.0),
    ),
    "exponential": Distribution(
        lambda source, mean: mean * source.variate("exponential"),
        is_scale,
        standard=(1.0,),
    ),
    "gamma": Distribution(
        lambda source, shape, scale: scale * source.sample("gamma", shape),
        lambda shape, scale=1.0: is_scale(shape) & (shape < math.inf) & is_scale(scale),
    ),
    "poisson": Distribution(
        lambda source, mean: source.sample("poisson", mean),
        lambda mean: (mean >= 0) & (mean < _LARGEST_COUNT),
    ),
    "binomial": Distribution(
        lambda source, n, p: source.sample("binomial", n, p),
        lambda n, p: (n >= 0) & (n < _LARGEST_COUNT) & (p >= 0) & (p <= 1),
    ),
    # From 0 up to, but without, a count.
    "integers": Distribution(
        _integers,
        lambda count: (count >= 1) & (count <= _LARGEST_COUNT),
    ),
    # Its one parameter is the vector of chances, whatever the shape of the draw.
    "categorical": Distribution(
        _categorical,
        lambda chances: np.all(chances >= 0) & (abs(np.sum(chances) - 1) <= _UNIT_SUM),
    ),
}


@attrs.frozen(eq=False)
class Draw:
    """Draws of one law. Each parameter is a number, or has the shape of the value."""

    law: str
    value: Traced
    when: Array | bool
    parameters: tuple[Numeric, ...]


def draw(source: Source, law: str, *parameters: Numeric) -> Draw:
    """Make the values, and wrap them in draw nodes, by which later passes find their law."""
    graph = source.graph
    row = LAWS[law]
    value = row.sample(source, *parameters) if parameters else source.variate(law)
    parameters = parameters or row.standard
    when = Traced.of(graph, source.when).node
    pieces = source.pieces(real(value))
    operands = [
        source.pieces(each)
        if np.ndim(each) and law != "categorical"
        else [Traced.of(graph, each).node] * len(pieces)
        for each in parameters
    ]
    nodes = [
        graph.node("draw", it, when, *rest, detail=law, size=it.size, continuous=it.continuous)
        for it, *rest in zip(pieces, *operands, strict=True)
    ]
    return Draw(law, assembled(graph, nodes, source.shape), source.when, parameters)
