"""LLVM's vectors, with Python's operators and the elementary functions."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Union

from fkrare.compiler.code.assembly import WORD, Assembler, SSAValue, has_avx512
from fkrare.compiler.code.series import log_series, turn_series

Operand = Union["Vector", float]
ONE = 0x3FF << 52
"""The bits of 1.0."""
_SQRT_HALF = 0x3FE6A09E667F3BCD
"""The bits of sqrt(1/2)."""
_TWO_TO_52 = 0x433 << 52
"""The bits of 2**52. The low bits of 2**52 + n are the integer n, which converts either way."""
_MANTISSA = (1 << 52) - 1
# Cody and Waite's split of log 2: the head has so few bits that a multiple of it is exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469058e-4


class Builder(Assembler):
    """Writes a function on vectors of `width` numbers."""

    def __init__(self, width: int, arguments: Sequence[str]) -> None:
        super().__init__(arguments)
        self.width = width
        self.has_mask_registers = has_avx512()
        self.reals, self.words, self.flags = map(self.vector_of, ("double", "i64", "i1"))

    def vector_of(self, kind: str) -> str:
        return f"<{self.width} x {kind}>"

    def literal(self, number: float) -> "Vector":
        """A bool is a flag, an int a word of bits, and a float a double."""
        if isinstance(number, int):
            kind = "i1" if isinstance(number, bool) else WORD
            text = str(int(number))
        else:
            # LLVM reads a double exactly from its bits in hexadecimal.
            kind = "double"
            text = "0x" + struct.pack(">d", number).hex()
        return Vector(self, SSAValue(self.vector_of(kind), f"splat ({kind} {text})"))

    def splat(self, number: SSAValue) -> "Vector":
        """The same number in every lane."""
        kind, order = self.vector_of(number.type), self.vector_of("i32")
        first = self.emit(kind, f"insertelement {kind} poison, {number}, i64 0")
        return Vector(
            self, self.emit(kind, f"shufflevector {first}, {kind} poison, {order} zeroinitializer")
        )

    def from_lanes(self, number: Callable[[int], SSAValue]) -> "Vector":
        vector = SSAValue(self.reals, "poison")
        for lane in range(self.width):
            vector = self.emit(self.reals, f"insertelement {vector}, {number(lane)}, i64 {lane}")
        return Vector(self, vector)

    def first_lanes(self, count: SSAValue) -> "Vector":
        """A flag that holds in the first `count` lanes."""
        numbers = ", ".join(f"i64 {lane}" for lane in range(self.width))
        return Vector(
            self, self.emit(self.flags, f"icmp sgt {self.splat(count).value}, <{numbers}>")
        )

    def get(self, address: SSAValue, kind: str | None = None) -> "Vector":
        return Vector(self, self.read(address, 0, kind or self.reals))

    def put(self, vector: "Vector", address: SSAValue) -> None:
        # Volatile, or LLVM turns a running maximum into a masked store, which is slow on AMD.
        self.write(vector.real().value, address, volatile=True)


def _arithmetic(
    on_reals: str, on_words: str = "", *, swap: bool = False
) -> Callable[["Vector", Operand], "Vector"]:
    def method(self: "Vector", other: Operand) -> "Vector":
        values = self.value, self.like(other).value
        name = on_words if self.value.type == self.code.words else on_reals
        return Vector(self.code, self.code.binary(name, *(values[::-1] if swap else values)))

    return method


def _comparison(predicate: str) -> Callable[["Vector", Operand], "Vector"]:
    def method(self: "Vector", other: Operand) -> "Vector":
        instruction = f"fcmp {predicate} {self.value}, {self.like(other).value.name}"
        return Vector(self.code, self.code.emit(self.code.flags, instruction))

    return method


def _logic(name: str) -> Callable[["Vector", Operand], "Vector"]:
    def method(self: "Vector", other: Operand) -> "Vector":
        code = self.code
        second = self.like(other)
        if self.value.type == code.words or code.has_mask_registers:
            return Vector(code, code.binary(name, self.value, second.value))
        mask = code.binary(name, self.mask(), second.mask())
        return Vector(code, code.emit(code.flags, f"icmp slt {mask}, zeroinitializer"), mask)

    return method


class Vector:
    """A double, a flag or a word of bits in each lane of a block."""

    def __init__(self, code: Builder, value: SSAValue, mask: SSAValue | None = None) -> None:
        self.code = code
        self.value = value
        self._mask = mask

    def like(self, other: Operand) -> "Vector":
        """The operand as a vector. A plain number becomes a double if this vector holds doubles."""
        if isinstance(other, Vector):
            return other
        return self.code.literal(float(other) if self.value.type == self.code.reals else other)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__ = _arithmetic("fsub")
    __rsub__ = _arithmetic("fsub", swap=True)
    __truediv__ = _arithmetic("fdiv")
    __rtruediv__ = _arithmetic("fdiv", swap=True)
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "lshr")
    # As in Python, a comparison with NaN is false (LLVM's "ordered"), but for `!=`.
    __lt__ = _comparison("olt")
    __le__ = _comparison("ole")
    __gt__ = _comparison("ogt")
    __ge__ = _comparison("oge")
    __eq__ = _comparison("oeq")  # type: ignore[assignment]
    __ne__ = _comparison("une")  # type: ignore[assignment]
    __and__ = _logic("and")
    __or__ = _logic("or")
    __xor__ = _logic("xor")

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.emit(self.code.reals, f"fneg {self.value}"))

    def __invert__(self) -> "Vector":
        return self ^ True

    def _cast(self, operation: str, kind: str) -> "Vector":
        return Vector(self.code, self.code.cast(operation, self.value, kind))

    def mask(self) -> SSAValue:
        """A flag as whole words of ones or zeros.

        Without AVX-512, LLVM would pack the flag and unpack it again. The fence prevents that.
        """
        if self._mask is not None:
            return self._mask
        words = self._cast("sext", self.code.words)
        if not self.value.name.startswith("%"):
            return words.value
        return words.as_real().intrinsic("arithmetic.fence").as_bits().value

    def intrinsic(self, name: str, *others: Operand) -> "Vector":
        code = self.code
        values = (self.like(each).value for each in (self, *others))
        return Vector(code, code.call_named(f"llvm.{name}.v{code.width}f64", code.reals, *values))

    def where(self, if_true: Operand, if_false: Operand) -> "Vector":
        sides = (x if isinstance(x, Vector) else self.code.literal(x) for x in (if_true, if_false))
        return Vector(self.code, self.code.select(self.value, *(side.value for side in sides)))

    def real(self) -> "Vector":
        return self.where(1.0, 0.0) if self.value.type == self.code.flags else self

    def as_bits(self) -> "Vector":
        return self._cast("bitcast", self.code.words)

    def as_real(self) -> "Vector":
        return self._cast("bitcast", self.code.reals)

    def fmod(self, other: "Vector") -> "Vector":
        """C's `fmod`. One fused operation is exact for a quotient below 2**53. C does the rest."""
        code = self.code
        quotient = (self / other).intrinsic("trunc")
        rest = (-quotient).intrinsic("fma", other, self)
        overshot = (rest != 0) & ((rest < 0) ^ (self < 0))  # the quotient was rounded up
        rest = overshot.where(rest + other.intrinsic("copysign", self), rest).intrinsic(
            "copysign", self
        )
        hard = ~((quotient.intrinsic("fabs") < 2.0**53) & (other.intrinsic("fabs") < math.inf))

        # This loop runs at most once. It serves as an `if` that gives a value.
        def by_library(*_: SSAValue) -> list[SSAValue]:
            return [SSAValue("i1", "false"), code.binary("frem", self.value, other.value)]

        return Vector(
            code, code.while_(lambda needed, _: needed, by_library, hard.any(), rest.value)[1]
        )

    def on_integers(self, name: str, other: "Vector") -> "Vector":
        """An integer instruction on doubles, which are clipped so that they convert safely."""
        code = self.code
        integers = (
            x.clipped(-(2.0**62), 2.0**62)._cast("fptosi", code.words) for x in (self, other)
        )
        return Vector(code, code.binary(name, *(each.value for each in integers)))._cast(
            "sitofp", code.reals
        )

    def clipped(self, low: float, high: float) -> "Vector":
        """Each number moved into [low, high]. NaN becomes `low`."""
        raised = (self > low).where(self, low)
        return (raised < high).where(raised, high)

    def lane(self, lane: int) -> SSAValue:
        kind = self.value.type.split()[-1].rstrip(">")
        return self.code.emit(kind, f"extractelement {self.value}, i64 {lane}")

    def places(self) -> list[SSAValue]:
        """Each lane's number as an integer. It must be in the range of 32 bits."""
        short = self._cast("fptosi", self.code.vector_of("i32"))
        return [self.code.cast("zext", short.lane(lane), WORD) for lane in range(self.code.width)]

    def lanes_set(self) -> SSAValue:
        """A word with a bit for each lane in which the flag holds."""
        return self.code.cast(
            "zext", self.code.cast("bitcast", self.value, f"i{self.code.width}"), WORD
        )

    def any(self) -> SSAValue:
        return self.code.compare("ne", self.lanes_set(), 0)

    def exp(self) -> "Vector":
        return _exp(self)

    def log(self) -> "Vector":
        return _log(self)


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The sum of ``coefficients[k] * x**k``, by Horner's rule on the even and odd terms at once."""
    square = x * x
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        total: Vector | float = half[-1]
        for coefficient in reversed(half[:-1]):
            total = square.intrinsic("fmuladd", total, coefficient)
        halves.append(total)
    return x.intrinsic("fmuladd", halves[1], halves[0])


def log_of_normal(x: Vector, factor: float = 1.0) -> Vector:
    """`factor` times the logarithm of a number that is positive, finite and not subnormal."""
    # Write x = m * 2**e with m in [sqrt(1/2), sqrt(2)). The shift carries into the exponent's bits
    # just when the usual mantissa is at least sqrt(2), and 1023 is the exponent's bias.
    shifted = x.as_bits() + (ONE - _SQRT_HALF)
    mantissa = ((shifted & _MANTISSA) + _SQRT_HALF).as_real()
    exponent = ((shifted >> 52) | _TWO_TO_52).as_real() - (2.0**52 + 1023)
    # log m = 2 artanh(s) for s = (m - 1) / (m + 1).
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [factor * term for term in log_series()])
    return exponent.intrinsic("fmuladd", factor * math.log(2), ratio * series)


def _log(x: Vector) -> Vector:
    # A subnormal number is first scaled by 2**54, which makes it normal.
    tiny = x < 2.0**-1022
    value = log_of_normal(tiny.where(x * 2.0**54, x)) - tiny.where(54 * math.log(2), 0.0)
    special = (x == 0.0).where(-math.inf, (x > 0.0).where(math.inf, math.nan))
    return ((x > 0.0) & (x < math.inf)).where(value, special)


def _exp(x: Vector) -> Vector:
    """By exp(x) = 2**n * exp(r), with n the integer that leaves |r| <= log(2) / 2."""
    # Beyond these limits the result is 0 or infinity in any case.
    x = (x < -750.0).where(-750.0, (x > 710.0).where(710.0, x))
    exponent = (x * math.log2(math.e)).intrinsic("rint")
    rest = exponent.intrinsic("fmuladd", -_LOG2_HEAD, x)
    rest = exponent.intrinsic("fmuladd", -_LOG2_TAIL, rest)
    # The first term left out, r**14 / 14!, is below 5e-18.
    series = polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # In two factors, so that results that overflow or are subnormal come out right.
    half = (exponent * 0.5).intrinsic("floor")
    return series * _power_of_two(half) * _power_of_two(exponent - half)


def _power_of_two(exponent: Vector) -> Vector:
    return ((exponent + (2.0**52 + 1023)).as_bits() << 52).as_real()


def sine_and_cosine(half_turns: Vector) -> tuple[Vector, Vector]:
    """The sine and the cosine of pi times a number between -1/2 and 1/2."""
    square = half_turns * half_turns
    sine = half_turns * polynomial(square, turn_series(1, 8))
    return sine, polynomial(square, turn_series(0, 9))
