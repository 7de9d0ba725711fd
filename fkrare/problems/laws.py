"""SciPy's laws as functions of standard normals, which the compiler can read.

A draw is the quantile of a normal score, from a table. So it runs in the lanes, and heat and twists
act on it as they do on any normal draw, whatever its tails.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.problems.marginals import Continuous, Discrete, name_of
from fkrare.typing import Array, Floats

Transform = Callable[[Array], Array]


@attrs.frozen(eq=False)
class Inputs:
    """Independent blocks of inputs, each a transform of so many normal scores."""

    blocks: tuple[tuple[Transform, int], ...]
    is_number: bool

    def __call__(self, rng: np.random.Generator) -> Any:
        values = np.concatenate([each(rng.standard_normal(size)) for each, size in self.blocks])
        return values[0] if self.is_number else values


def inputs_of(laws: object) -> Inputs:
    """From one frozen law, or from a list of independent ones."""
    listed: list[Any] = list(laws) if isinstance(laws, Sequence | np.ndarray) else [laws]
    if not listed:
        raise ProblemError("inputs is empty. Give at least one law.")
    blocks: list[tuple[Transform, int]] = []
    for law, run in itertools.groupby(each for given in listed for each in _components(given)):
        count = len(list(run))
        # Copies of one marginal law share its table.
        blocks += [(_marginal(law), count)] if _is_marginal(law) else [_joint(law)] * count
    first = listed[0]
    is_number = first is laws and blocks[0][1] == len(blocks) == 1 and _is_marginal(first)
    return Inputs(tuple(blocks), is_number)


def _is_marginal(law: object) -> bool:
    return all(hasattr(law, name) for name in ("dist", "args", "kwds"))


def _components(law: Any) -> Iterator[Any]:
    """A marginal law with arrays for parameters stands for one law for each element."""
    if not (_is_marginal(law) and np.ndim(law.support()[0])):
        yield law
        return
    for numbers in np.broadcast(*law.args, *law.kwds.values(), 0):
        keywords = zip(law.kwds, numbers[len(law.args) :], strict=False)
        yield law.dist(*numbers[: len(law.args)], **dict(keywords))


@attrs.frozen(eq=False)
class _Affine:
    """A normal law. `factor` is a number or a matrix."""

    mean: Floats
    factor: Floats

    def __call__(self, scores: Array) -> Array:
        return self.mean + (self.factor @ scores if self.factor.ndim else self.factor * scores)


@attrs.frozen(eq=False)
class _Student:
    """The last score gives the chi-square over its degrees of freedom, which the others share."""

    centre: Floats
    factor: Floats
    variance: Transform

    def __call__(self, scores: Array) -> Array:
        values: Array = self.factor @ scores[:-1] / np.sqrt(self.variance(scores[-1:]))
        return self.centre + values


def _joint(law: Any) -> tuple[Transform, int]:
    from scipy import stats  # slow to import

    if isinstance(law, type(stats.multivariate_normal())):
        return _Affine(law.mean, _root(law.cov)), law.dim
    if isinstance(law, type(stats.multivariate_t())):
        variance = _marginal(stats.chi2(law.df, scale=1 / law.df))
        return _Student(law.loc, _root(law.shape), variance), law.dim + 1
    raise ProblemError(
        "inputs must be a function of rng, or frozen laws of scipy.stats such as stats.norm(0, 1), "
        f"multivariate_normal or multivariate_t, not {law!r}."
    )


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _marginal(law: Any) -> Transform:
    if np.isnan(law.support()).any():
        raise ProblemError(f"The law {name_of(law)} has a parameter that is out of its range.")
    if law.dist.name == "norm":
        return _Affine(np.array(law.mean()), np.array(law.std()))
    # SciPy warns of the quantiles that it cannot find, and those are tested and left out.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return Discrete.of(law) if hasattr(law.dist, "pmf") else Continuous.of(law)
