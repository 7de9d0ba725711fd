"""The draws of a step that runs in Python, read from its particle's tape.

They are those of a compiled step: `graph.generator` builds NumPy's methods from a few laws, and
each of those is a quantile. The calls in the user's code are shared out among the tape's last
streams, so that a branch which draws more leaves the other draws where they were.
"""

import ctypes
import dis
import functools
import itertools
import math
import types
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fkrare.compiler.code.emit import sampler_routine
from fkrare.compiler.code.workspace import WIDTH, address_of
from fkrare.compiler.graph.draws import LAWS, Source
from fkrare.compiler.graph.generator import Generator, Size
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.quantiles import LARGEST_SCORE, UNDER_ONE
from fkrare.stepping.taping.draws import heated
from fkrare.stepping.taping.reading import read
from fkrare.stepping.taping.streams import CURSOR, PYTHON_STREAMS, SEEDS
from fkrare.stepping.taping.tapes import Playing
from fkrare.typing import Array, Numeric, Shape

_VARIATES = {"random": "uniform", "normal": "normal", "standard_normal": "normal"}
"""The commonest methods, which have a short cut when they are given no arguments."""
_NUMBERS = frozenset([int, float, np.float64])
_LARGEST, _LARGEST_COUNT = float(np.finfo(float).max), 2.0**62
_SAMPLER = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_judge = np.random.default_rng(0)
"""It is called first, to raise NumPy's own errors and to show the type of a result."""
_places: dict[tuple[int, int], tuple[int, types.CodeType]] = {}
"""By the id of some code and an offset: which stream it reads, and the code, to keep that id."""


class OutOfFuel(BaseException):
    """A hot step has drawn too much, as a loop that rejects every hot draw does.

    It is no `Exception`, so that the loop's own handlers let it pass.
    """


class Reader(Generator):
    """NumPy's methods, on the one tape of a segment. `fuel` is what this step may still read."""

    def __init__(self, playing: Playing) -> None:
        super().__init__(self._drawn, _require)
        self.playing = playing
        self.fuel = playing.fuel
        self._source = _Scored()
        self._read = functools.partial(read, playing.values, playing.keys, playing.spans)
        self._stream = SEEDS
        self._one = np.empty((1, 1))
        self._first = playing.spans.shape[1] - PYTHON_STREAMS

    def next_seed(self) -> bytes:
        """The next number of the stream `SEEDS`, which stays unread until `use_seed`."""
        self._read(SEEDS, self._one)
        self.playing.spans[0, SEEDS, CURSOR] -= 1
        return self._one.tobytes()

    def use_seed(self) -> None:
        self.playing.spans[0, SEEDS, CURSOR] += 1

    def call(
        self, name: str, args: Sequence[Any], keywords: Mapping[str, Any], caller: types.FrameType
    ) -> Any:
        """The method's result. It raises `Untraceable` if no tape serves these arguments."""
        if (site := (id(caller.f_code), caller.f_lasti)) not in _places:
            _places[site] = _number_of_call(caller) % PYTHON_STREAMS, caller.f_code
        self._stream = self._first + _places[site][0]
        if not (args or keywords) and name in _VARIATES:
            return float(self._drawn(_VARIATES[name], ()))
        like = getattr(_judge, name)(*args, **keywords)
        if "dtype" in keywords and np.result_type(like) != np.float32:  # which could round to 1
            keywords = {key: value for key, value in keywords.items() if key != "dtype"}
        try:
            value = getattr(self, name)(*args, **keywords)
        except TypeError as error:
            raise Untraceable("only NumPy's own method has that argument") from error
        return value if name == "choice" else _typed_like(like, value, hot=self.playing.heat > 1)

    def choice(
        self, a: ArrayLike, size: Size = None, replace: bool = True, p: Array | None = None
    ) -> Any:
        """In Python the options may be of any type."""
        options = np.asarray(a)
        index = super().choice(len(options) if options.ndim else options, size, replace, p)
        if options.ndim:
            return options.take(np.asarray(index, int), axis=0)
        return int(index) if size is None else np.asarray(index, int)

    def _of(self, law: str, size: Size, *parameters: Any) -> Array:
        # To broadcast the shapes would take longer than the draw.
        if _NUMBERS.issuperset(map(type, parameters)) and (size is None or type(size) is int):
            return self._drawn(law, () if size is None else (size,), *parameters)
        return super()._of(law, size, *parameters)

    def _drawn(self, law: str, shape: Shape, *parameters: Array) -> Array:
        self.fuel -= (count := math.prod(shape))
        if self.fuel < 0:
            raise OutOfFuel
        numbers = np.empty((1, count)) if shape else self._one
        self._read(self._stream, numbers)
        number: Any = numbers.reshape(shape) if shape else numbers.item()
        source = self._source
        source.score, given = heated(law, self.playing.heat, number, parameters)
        return LAWS[law].sample(cast(Source, source), *given) if given else source.variate(law)


class _Scored:
    """What `quantiles.Scored` is to a graph, this is to plain numbers."""

    score: Any = 0.0

    def variate(self, kind: str) -> Any:
        if kind == "normal":
            return self.score
        score = _clipped(self.score, -LARGEST_SCORE, LARGEST_SCORE)
        if kind == "exponential":
            return -special.log_ndtr(-score)
        return _clipped(special.ndtr(score), 0.0, UNDER_ONE)

    def sample(self, sampler: str, *parameters: Numeric) -> Any:
        # One of very many integers is a seed more often than not, and needs all its bits.
        _require(sampler != "integers" and LAWS[sampler].valid(*parameters))
        score = _clipped(self.score, -LARGEST_SCORE, LARGEST_SCORE)
        if sampler != "gamma":
            return _counts(sampler, *parameters, score, -special.log_ndtr(-abs(score)))
        (shape,) = parameters
        tail = special.ndtr(-abs(score))
        # Each inverse returns 0 at once for the chance that it is given on the other side.
        below = special.gammaincinv(shape, np.where(score > 0, 0.0, tail))
        above = special.gammainccinv(shape, np.where(score > 0, tail, 1.0))
        return np.where(shape > 0, below + above, 0.0)[()]


def _counts(law: str, *operands: Any) -> Any:
    """A law of counts' quantiles, by the lanes' own code. The last operand has their shape."""
    routine = sampler_routine(f"{law}_quantile", len(operands))
    shape = np.shape(operands[-1])
    size = math.prod(shape)
    rows = 1 + len(operands)
    table = np.zeros((rows, -(-size // WIDTH) * WIDTH))
    for row, each in zip(table, (1.0, *operands), strict=True):
        row[:size].reshape(shape)[...] = each
    blocks = np.ascontiguousarray(table.reshape(rows, -1, WIDTH).swapaxes(0, 1))
    function = _SAMPLER(routine.address)
    first = address_of(blocks)
    data = address_of(routine.data)
    for block in range(first, first + blocks.nbytes, 8 * rows * WIDTH):
        function(block, block, data, None)
    return blocks[:, 0].ravel()[:size].reshape(shape)[()]


def _require(condition: Array | bool) -> None:
    if condition is not True and not np.asarray(condition).all():
        raise Untraceable("the arguments are beyond the laws that the graph knows")


def _clipped(value: Any, low: float, high: float) -> Any:
    if isinstance(value, float):
        return low if value < low else high if value > high else value
    return np.minimum(np.maximum(value, low), high)


def _typed_like(like: Any, value: Array, *, hot: bool) -> Any:
    """A value in the type of NumPy's own. No heat makes it overflow that type."""
    is_array = isinstance(like, np.ndarray)
    if not (like.dtype == float if is_array else isinstance(like, float)):
        value = _clipped(value, -_LARGEST_COUNT, _LARGEST_COUNT)
    elif hot:
        value = _clipped(value, -_LARGEST, _LARGEST)
    return np.asarray(value, like.dtype) if is_array else type(like)(value)


def _number_of_call(caller: types.FrameType) -> int:
    """A number that is the same in every process, and differs among a function's nearby calls.

    The offset itself would not do, as it moves within a call when Python specialises the code.
    """
    steps = list(dis.get_instructions(caller.f_code))
    earlier = (x for x, then in itertools.pairwise(steps) if then.offset <= caller.f_lasti)
    return len(steps) + sum(each.opname.startswith("CALL") for each in earlier)
