"""Random draws as nodes that know their law, and the pass that changes it.

A *draw* node has its law's name, and as operands its value, the lanes in which it is made, and
its parameters. The value comes from *variate* nodes, which are standard uniforms, normals and
exponentials, or from a *sample* node, which calls one of `code.samplers`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.evaluation import as_traced, evaluate
from fkrare.compiler.graph.nodes import TOP, Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.reductions import count_below, take, traced
from fkrare.compiler.graph.traced import Traced, apply, assembled, real, where

_FEW_INTEGERS = 2**24
"""Cutting 2**52 cells into this many parts leaves them unequal by one part in 2**28 at most."""
_LARGEST_COUNT = 2.0**52
_UNIT_SUM = math.sqrt(np.finfo(float).eps)
"""How far from 1 NumPy lets probabilities add up."""


def is_scale(x: Any) -> Any:
    """Not negative, and not -0.0 either, which NumPy refuses too."""
    return (x >= 0) & (np.copysign(1.0, x) > 0)


@attrs.frozen
class Source:
    """Makes the randomness of draws of one shape, in the lanes in which `when` holds."""

    graph: Graph
    shape: tuple[int, ...] = ()
    when: Any = True

    def variate(self, kind: str) -> Any:
        """The k-th is the same node on every branch. That is sound, as a particle takes one."""
        graph, size, first = self.graph, math.prod(self.shape), self.graph.draws + 1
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

    def sample(self, sampler: str, *parameters: Any) -> Traced:
        graph, valid = self.graph, LAWS[sampler].valid(*parameters)
        operands = [self.pieces(each) for each in (self.when & valid, *map(real, parameters))]
        pieces = []
        for nodes in zip(*operands, strict=True):
            graph.draws += 1
            form: dict[str, Any] = {"size": nodes[0].size, "continuous": sampler == "gamma"}
            detail = sampler, graph.draws
            pieces.append(graph.node("sample", *nodes, detail=detail, scope=graph.scope, **form))
        return assembled(graph, pieces, self.shape)

    def pieces(self, value: Any) -> list[Node]:
        return Traced(
            self.graph, np.broadcast_to(Traced.of(self.graph, value).slots, self.shape)
        ).pieces


@attrs.frozen
class Law:
    """`sample` takes a `Source` and the parameters, and `log_density` a value and them.

    With no parameters, a law that has `standard` ones is that variate itself.
    """

    sample: Callable[..., Any]
    valid: Callable[..., Any]
    log_density: Callable[..., Any]
    standard: tuple[float, ...] = ()


def _log_factorial(k: Any) -> Any:
    return apply("gammaln", k + 1.0)


def _times_log(k: Any, log: Any) -> Any:
    return where(k == 0, 0.0, k * log)


def _integers(source: Source, count: Any) -> Any:
    if isinstance(count, Traced) or np.max(count) > _FEW_INTEGERS:
        return source.sample("integers", count)
    return np.floor(count * source.variate("uniform"))


def _categorical(source: Source, chances: Any) -> Any:
    """The mark is below the last edge, so an option of chance 0 is never the first to cover it."""
    edges = np.cumsum(chances)
    return count_below(edges[:-1], source.variate("uniform") * edges[-1], strictly=True)


def _binomial_density(k: Any, n: Any, p: Any) -> Any:
    ways = _log_factorial(n) - _log_factorial(k) - _log_factorial(n - k)
    return ways + _times_log(k, np.log(p)) + _times_log(n - k, np.log1p(-p))


LAWS = {
    "uniform": Law(
        lambda source, low, high: low + (high - low) * source.variate("uniform"),
        lambda low, high: is_scale(high - low) & (high - low < math.inf),
        lambda x, low, high: where((low <= x) & (x <= high), -np.log(high - low), -math.inf),
        standard=(0.0, 1.0),
    ),
    "normal": Law(
        lambda source, mean, spread: mean + spread * source.variate("normal"),
        lambda mean, spread: is_scale(spread),
        lambda x, mean, spread: (
            -np.square((x - mean) / spread) / 2 - np.log(spread * math.sqrt(2 * math.pi))
        ),
        standard=(0.0, 1.0),
    ),
    "exponential": Law(
        lambda source, mean: mean * source.variate("exponential"),
        is_scale,
        lambda x, mean: -x / mean - np.log(mean),
        standard=(1.0,),
    ),
    "gamma": Law(
        lambda source, shape, scale: scale * source.sample("gamma", shape),
        lambda shape, scale=1.0: is_scale(shape) & (shape < math.inf) & is_scale(scale),
        lambda x, shape, scale: (
            (shape - 1) * np.log(x / scale) - x / scale - np.log(scale) - apply("gammaln", shape)
        ),
    ),
    "poisson": Law(
        lambda source, mean: source.sample("poisson", mean),
        lambda mean: (mean >= 0) & (mean < _LARGEST_COUNT),
        lambda k, mean: _times_log(k, np.log(mean)) - mean - _log_factorial(k),
    ),
    "binomial": Law(
        lambda source, n, p: source.sample("binomial", n, p),
        lambda n, p: (n >= 0) & (n < _LARGEST_COUNT) & (p >= 0) & (p <= 1),
        _binomial_density,
    ),
    # From 0 up to, but without, a count.
    "integers": Law(
        _integers,
        lambda count: (count >= 1) & (count <= _LARGEST_COUNT),
        lambda k, count: where(k < count, -np.log(count), -math.inf),
    ),
    # Its one parameter is the vector of chances, whatever the shape of the draw.
    "categorical": Law(
        _categorical,
        lambda chances: np.all(chances >= 0) & (abs(np.sum(chances) - 1) <= _UNIT_SUM),
        lambda k, chances: np.log(take(*traced(chances, k))),
    ),
}


@attrs.frozen(eq=False)
class Draw:
    """Draws of one law. Each parameter is a number, or has the shape of the value."""

    law: str
    value: Traced
    when: Any
    parameters: tuple[Any, ...]


def draw(source: Source, law: str, *parameters: Any) -> Draw:
    graph, row = source.graph, LAWS[law]
    value = row.sample(source, *parameters) if parameters else source.variate(law)
    parameters, when = parameters or row.standard, Traced.of(graph, source.when).node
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


def change_laws(
    results: Sequence[Traced], change: Callable[[Draw], Sequence[Any] | None]
) -> tuple[list[Any], Any]:
    """The results with other parameters for their draws, and the log of the old law over the new.

    `change` gives the new parameters of a draw, or None to leave it. It sees the draws in order,
    each with the parameters that the earlier changes have led to.
    """
    graph, log_ratio = results[0].graph, [0.0]
    nodes = needed_for(node for result in results for node in result.sources)
    if any(node.operation in ("loop", "call") for node in nodes):
        raise Untraceable("the law of a draw cannot be changed in a loop or in a called function")

    def redrawn(node: Node, *operands: Any) -> Any:
        if node.operation != "draw":
            return as_traced(graph, node, operands)
        value, when, *old = operands
        source, density = Source(graph, np.shape(value), when), LAWS[node.detail].log_density
        new = change(Draw(node.detail, value, when, tuple(old)))
        if new is None:
            return as_traced(graph, node, operands)
        value = draw(source, node.detail, *new).value
        log_ratio[0] += where(when, np.sum(density(value, *old) - density(value, *new)), 0.0)
        return value

    return evaluate(results, redrawn), log_ratio[0]
