"""`numpy.random.Generator`'s methods, made from the laws that the graph knows.

The definitions are those of NumPy's manual. They are plain NumPy, so the guard runs the same ones
on the numbers that the lanes drew. Below, U, Z and E are standard uniform, normal and exponential.
"""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.draws import is_scale
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, graph_of, real, where
from fkrare.typing import Array, Shape

Size = int | Shape | None
INTEGER_METHODS = (
    *("integers", "poisson", "binomial", "geometric", "negative_binomial", "multinomial"),
)


class Generator:
    """A stand-in for NumPy's generator, whose parameters keep NumPy's names.

    ``draw(law, shape, *parameters)`` makes the draws, and `require` checks their arguments.
    """

    def __init__(self, draw: Callable[..., Array], require: Callable[[Array | bool], None]) -> None:
        self._draw = draw
        self._require = require

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable(f"it draws with rng.{name}", "Build the draw from commoner ones.")

    def _of(self, law: str, size: Size, *parameters: ArrayLike) -> Array:
        return self._draw(law, _shape(size, *parameters), *map(_numbers, parameters))

    def _positive(self, *parameters: ArrayLike) -> list[Array]:
        numbers = list(map(_numbers, parameters))
        for each in numbers:
            self._require(each > 0)
        return numbers

    def _checked_scale(self, scale: ArrayLike) -> Array:
        self._require(is_scale(_numbers(scale)))
        return _numbers(scale)

    def random(self, size: Size = None) -> Array:
        return self._of("uniform", size)

    def standard_normal(self, size: Size = None) -> Array:
        return self._of("normal", size)

    def standard_exponential(self, size: Size = None) -> Array:
        return self._of("exponential", size)

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Array:
        return self._of("uniform", size, low, high)

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        return self._of("normal", size, loc, scale)

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        return self._of("exponential", size, scale)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        return self._of("gamma", size, shape, scale)

    def standard_gamma(self, shape: ArrayLike, size: Size = None) -> Array:
        return self.gamma(shape, 1.0, size)

    def poisson(self, lam: ArrayLike = 1.0, size: Size = None) -> Array:
        return self._of("poisson", size, lam)

    def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Array:
        return self._of("binomial", size, np.trunc(_numbers(n)), p)

    def integers(
        self,
        low: ArrayLike,
        high: ArrayLike | None = None,
        size: Size = None,
        *,
        endpoint: bool = False,
    ) -> Array:
        ends = [_numbers(end) for end in ((0, low) if high is None else (low, high))]
        for end in ends:
            # Below 2**52, both ends and their difference are exact as doubles.
            self._require((np.trunc(end) == end) & (abs(end) < 2.0**52))
        return ends[0] + self._of("integers", size, ends[1] + bool(endpoint) - ends[0])

    def choice(
        self, a: ArrayLike, size: Size = None, replace: bool = True, p: Array | None = None
    ) -> Array:
        options = _numbers(a)
        shape = _shape(size)
        if not replace and shape:
            raise Untraceable("it calls rng.choice with replace=False")
        count = len(options) if np.ndim(options) else options
        if p is None:
            index = self.integers(count, size=size)
        else:
            self._require(count == np.size(_numbers(p)))
            index = self._draw("categorical", shape, np.reshape(_numbers(p), len(p)))
        if not np.ndim(options):
            return index
        if graph_of(index) is None:
            chosen: Array = options[np.asarray(index, int)]
            return chosen
        # A traced index can only look up a flat table, so a chosen row is read element by element.
        width = math.prod(options.shape[1:])
        places = np.expand_dims(index * width if width > 1 else index, -1) + np.arange(width)
        return np.reshape(take(np.ravel(options), places), (*shape, *options.shape[1:]))

    def lognormal(self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: Size = None) -> Array:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(self, mean: ArrayLike, cov: ArrayLike, size: Size = None) -> Array:
        mean, cov = _numbers(mean), _numbers(cov)
        if isinstance(cov, Traced):
            raise Untraceable(
                "it draws with a covariance that varies",
                "Multiply rng.standard_normal by a square root of the covariance.",
            )
        # Unlike Cholesky's factor, this square root exists for a singular covariance too.
        # It gives back the covariance only if that is symmetric and positive semidefinite.
        values, axes = np.linalg.eigh(cov)
        root = axes * np.sqrt(np.maximum(values, 0))
        self._require(np.allclose(root @ root.T, cov, 1e-8, 1e-8 * abs(cov).max()))
        self._require(np.shape(mean) == values.shape)
        normals = self.standard_normal((math.prod(_shape(size)), len(cov)))
        return mean + np.reshape(normals @ root.T, (*_shape(size), len(cov)))

    def multinomial(self, n: ArrayLike, pvals: ArrayLike, size: Size = None) -> Array:
        """Each count is binomial, given those before it."""
        left = np.trunc(_numbers(n))
        chances = _numbers(pvals)
        counts = []
        rest = 1.0
        if np.ndim(chances) != 1:
            raise Untraceable("it gives rng.multinomial a table of chances")
        self._require((chances >= 0) & (chances <= 1))
        # NumPy allows the same round-off, and gives the last option whatever chance is left.
        self._require((np.sum(chances[:-1]) <= 1 + 1e-12) & (left >= 0))
        for chance in chances[:-1]:
            share = where(rest > chance, np.divide(chance, rest), 1.0)
            counts.append(self.binomial(left, share, size))
            left = left - counts[-1]
            rest = rest - chance
        return np.stack([*counts, np.broadcast_to(left, _shape(size, n))], axis=-1)

    def geometric(self, p: ArrayLike, size: Size = None) -> Array:
        """By inversion: the whole part of E / -log(1 - p) counts the failures."""
        (p,) = self._positive(p)
        self._require(p <= 1)
        return np.floor(self.standard_exponential(_shape(size, p)) / -np.log1p(-p)) + 1

    def negative_binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Array:
        """A Poisson count whose mean has a gamma law."""
        n, p = self._positive(n, p)
        return self.poisson(self.gamma(n, (1 - p) / p, size))

    def chisquare(self, df: ArrayLike, size: Size = None) -> Array:
        return self.gamma(self._positive(df)[0] / 2, 2.0, size)

    def noncentral_chisquare(self, df: ArrayLike, nonc: ArrayLike, size: Size = None) -> Array:
        """A Poisson mixture of central chi-squared laws."""
        (df,) = self._positive(df)
        return self.chisquare(df + 2 * self.poisson(_numbers(nonc) / 2, _shape(size, df, nonc)))

    def standard_t(self, df: ArrayLike, size: Size = None) -> Array:
        normal = self.standard_normal(_shape(size, df))
        return normal * np.sqrt(_numbers(df) / self.chisquare(df, size))

    def f(self, dfnum: ArrayLike, dfden: ArrayLike, size: Size = None) -> Array:
        size = _shape(size, dfnum, dfden)
        above, below = (self.chisquare(df, size) / _numbers(df) for df in (dfnum, dfden))
        return above / below

    def _log_gamma(self, shape: ArrayLike, size: Shape) -> Array:
        """The log of a gamma variate, which for a small shape would itself underflow.

        It uses that Gamma(a) has the law of Gamma(a + 1) * U**(1 / a), and that -log U is E.
        """
        (shape,) = self._positive(shape)
        return np.log(self.gamma(shape + 1, 1.0, size)) - self.standard_exponential(size) / shape

    def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> Array:
        """X / (X + Y) for gamma variates X and Y, computed from their logs."""
        first, second = (self._log_gamma(shape, _shape(size, a, b)) for shape in (a, b))
        share: Array = 1 / (1 + np.exp(second - first))
        return share

    def dirichlet(self, alpha: Array, size: Size = None) -> Array:
        """Gamma variates over their sum, scaled by the largest so that the sum cannot be 0."""
        logs = self._log_gamma(alpha, (*_shape(size), len(alpha)))
        weights = np.exp(logs - np.max(logs, axis=-1, keepdims=True))
        shares: Array = weights / np.sum(weights, axis=-1, keepdims=True)
        return shares

    def standard_cauchy(self, size: Size = None) -> Array:
        return self.standard_normal(size) / self.standard_normal(size)

    def laplace(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        first, second = (self.standard_exponential(_shape(size, loc, scale)) for _ in range(2))
        drawn: Array = _numbers(loc) + self._checked_scale(scale) * (first - second)
        return drawn

    def logistic(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        uniform = self.random(_shape(size, loc, scale))
        drawn: Array = _numbers(loc) + self._checked_scale(scale) * np.log(uniform / (1 - uniform))
        return drawn

    def gumbel(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        log = np.log(self.standard_exponential(_shape(size, loc, scale)))
        drawn: Array = _numbers(loc) - self._checked_scale(scale) * log
        return drawn

    def rayleigh(self, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        checked = self._checked_scale(scale)
        drawn: Array = checked * np.sqrt(2 * self.standard_exponential(_shape(size, scale)))
        return drawn

    def pareto(self, a: ArrayLike, size: Size = None) -> Array:
        """NumPy's Pareto law starts at 0, and is also called Lomax's: exp(E / a) - 1."""
        return np.expm1(self.exponential(1 / self._positive(a)[0], size))

    def power(self, a: ArrayLike, size: Size = None) -> Array:
        return np.exp(-self.exponential(1 / self._positive(a)[0], size))

    def weibull(self, a: ArrayLike, size: Size = None) -> Array:
        return np.exp(np.log(self.standard_exponential(_shape(size, a))) / self._positive(a)[0])

    def triangular(
        self, left: ArrayLike, mode: ArrayLike, right: ArrayLike, size: Size = None
    ) -> Array:
        """By inversion of the distribution function, a parabola on each side of the mode."""
        uniform = self.random(_shape(size, left, mode, right))
        left, mode, right = map(_numbers, (left, mode, right))
        self._require((left <= mode) & (mode <= right) & (left < right))
        rising = left + np.sqrt(uniform * (right - left) * (mode - left))
        falling = right - np.sqrt((1 - uniform) * (right - left) * (right - mode))
        return where(uniform * (right - left) <= mode - left, rising, falling)

    def wald(self, mean: ArrayLike, scale: ArrayLike, size: Size = None) -> Array:
        """By Michael, Schucany and Haas (1976), with the root in the form that does not cancel."""
        size = _shape(size, mean, scale)
        mean, scale = self._positive(mean, scale)
        half = mean * np.square(self.standard_normal(size)) / (2 * scale)
        ratio = 1 + half + np.sqrt(half * (half + 2))
        # The two roots are mean / ratio and mean * ratio, with odds of ratio to 1.
        return where(self.random(size) * (1 + ratio) <= ratio, mean / ratio, mean * ratio)


def _numbers(value: ArrayLike) -> Array:
    """A parameter as doubles, which are traced only if they vary."""
    if (graph := graph_of(value)) is not None:
        value = real(Traced.of(graph, value).plain())
    # A copy, since the caller may go on to change its array, and the guard reads this one later.
    return value.copy() if isinstance(value, Traced) else np.array(value, dtype=float)[()]


def _shape(size: Size, *parameters: ArrayLike) -> Shape:
    """The shape of a draw: `size` if it is given, and otherwise that of the parameters."""
    shapes = [np.shape(_numbers(each)) for each in parameters]
    if size is None:
        return np.broadcast_shapes(*shapes)
    shape = np.broadcast_shapes(size)
    if np.broadcast_shapes(shape, *shapes) != shape:
        raise ValueError(f"the parameters of a draw do not fit its size, {size}")
    return shape
