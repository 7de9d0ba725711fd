"""The stand-in for `numpy.random.Generator` while a function is traced."""

import math
from typing import Any, NoReturn

import numpy as np

from fkrare.compiler.graph import Graph, Kind
from fkrare.compiler.values import Traced, boxed, is_traced, wrap

_MAX_CHOICES = 64
# Cutting 2**52 cells into this many parts leaves them unequal by one part in 2**28 at most.
_MAX_INTEGER_RANGE = 2**24


class TracedGenerator:
    """The Generator's commonest methods, drawn from the lanes' own streams.

    Any other method ends the trace, and the function then gets a real Generator. Where NumPy
    would reject an argument the result is NaN, which the check on the next state reports.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._graph.refuse(f"it draws with rng.{name}")

    def _draw(self, sampler: str, size: Any, *arguments: Any) -> Any:
        if size is None:
            size = np.broadcast_shapes(*(boxed(argument).shape for argument in arguments))
        draws = np.empty(size, dtype=object)
        for index in np.ndindex(draws.shape):
            node = self._graph.node("draw", Kind.REAL, detail=(sampler, self._graph.next_draw()))
            draws[index] = Traced(self._graph, node)
            if sampler == "normal" and self._graph.normal:
                draws[index] = self._graph.normal(self._graph.draws, draws[index])
        return wrap(draws)

    def _valid(self, condition: Any, value: Any) -> Any:
        if is_traced(condition):
            return np.where(condition, value, math.nan)
        if not np.all(condition):
            self._graph.refuse("it passes rng an argument that cannot be traced")
        return value

    def random(self, size: Any = None) -> Any:
        return self._draw("uniform", size)

    def standard_normal(self, size: Any = None) -> Any:
        return self._draw("normal", size)

    def standard_exponential(self, size: Any = None) -> Any:
        return self._draw("exponential", size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = _number(low), _number(high)
        return low + self._valid(high >= low, high - low) * self._draw("uniform", size, low, high)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        loc, scale = _number(loc), _number(scale)
        return loc + self._valid(scale >= 0, scale) * self._draw("normal", size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        scale = _number(scale)
        return self._valid(scale >= 0, scale) * self._draw("exponential", size, scale)

    def integers(self, low: Any, high: Any = None, size: Any = None, endpoint: bool = False) -> Any:
        low, high = (0, low) if high is None else (low, high)
        if not all(isinstance(end, int | np.integer) for end in (low, high)):
            self._graph.refuse("it draws integers from a range that is not fixed")
        count = self._valid(0 < high + endpoint - low <= _MAX_INTEGER_RANGE, high + endpoint - low)
        return low + np.floor(count * self._draw("uniform", size))

    def choice(self, a: Any, size: Any = None, *, p: Any = None) -> Any:
        options = boxed(range(a) if isinstance(a, int) else a)
        if size is not None or options.ndim == 0 or not 0 < len(options) <= _MAX_CHOICES:
            self._graph.refuse("it calls rng.choice with a size, or with many options")
        chances = _number(np.full(len(options), 1 / len(options)) if p is None else p)
        if chances.shape != (len(options),):
            self._graph.refuse("it gives rng.choice probabilities of the wrong length")
        edges = np.cumsum(chances)
        draw = self._draw("uniform", None)
        chosen = wrap(options[-1])
        for option, edge in zip(options[-2::-1], edges[-2::-1], strict=True):
            chosen = np.where(draw < edge, option, chosen)
        return self._valid(np.all(chances >= 0) & (abs(edges[-1] - 1) < 1e-8), chosen)


def _number(value: Any) -> Any:
    return wrap(boxed(value)) if is_traced(value) else np.asarray(value, dtype=float)[()]
