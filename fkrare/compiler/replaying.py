"""A stand-in for `numpy.random.Generator` that gives the draws which the lanes made."""

import functools
import math
import threading
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.draws import LAWS
from fkrare.compiler.graph.generator import Generator
from fkrare.typing import Array, Numeric

_local = threading.local()


class OtherDraws(Exception):
    """Python asks for other draws than the lanes made."""


@attrs.frozen
class RecordedDraw:
    """One draw that the lanes made, with the parameters that they gave its law."""

    law: str
    value: Numeric
    parameters: Sequence[ArrayLike]


class ReplayedGenerator:
    """Like a real one, it goes back to an earlier draw when its `bit_generator.state` is set."""

    def __init__(self, draws: Sequence[RecordedDraw]) -> None:
        self._draws, self.bit_generator = draws, self
        self.state: tuple[Sequence[ArrayLike], ...] = ()
        """The parameters that Python gave for each draw so far."""

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name not in vars(Generator):
            raise OtherDraws
        return functools.partial(self._call, name)

    def parameters(self) -> list[ArrayLike]:
        """The parameters of all the draws in order. It raises if Python left some draws unused."""
        if len(self.state) != len(self._draws):
            raise OtherDraws
        return [each for given in self.state for each in given]

    def _call(self, name: str, /, *args: object, **kwargs: object) -> object:
        """NumPy's own method is called too, to judge the arguments and to give the type."""
        if not hasattr(_local, "rng"):
            _local.rng = np.random.default_rng(0)
        real = getattr(_local.rng, name)(*args, **kwargs)
        value = getattr(Generator(self._draw, lambda condition: None), name)(*args, **kwargs)
        if np.shape(value) != np.shape(real):
            raise OtherDraws
        return np.array(value, real.dtype) if isinstance(real, np.ndarray) else type(real)(value)

    def _draw(self, law: str, shape: tuple[int, ...], *parameters: ArrayLike) -> Array:
        following = self._draws[len(self.state) :]
        # A varying number of draws were made one by one.
        count = 1 if following and np.shape(following[0].value) == shape else math.prod(shape)
        draws = following[:count]
        if sum(np.size(each.value) for each in draws if each.law == law) != math.prod(shape):
            raise OtherDraws
        self.state += (parameters or LAWS[law].standard,) * count
        return np.reshape([each.value for each in draws], shape)[()]
