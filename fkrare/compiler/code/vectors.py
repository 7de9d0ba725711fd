"""LLVM vectors with Python's operators, and a builder with loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from fkrare.compiler.code import elementary

DOUBLE, WORD, BIT, POINTER = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.PointerType()
_INT32 = ir.IntType(32)
Value = Any
"""One of llvmlite's values. It has no annotations."""


class _VolatileStore(ir.instructions.StoreInstr):  # type: ignore[misc]
    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


class Builder(ir.IRBuilder):  # type: ignore[misc]
    """Writes the function `main` of a new module, on vectors of `width` numbers.

    `entry` writes to its first block, which stays open for values that are needed throughout.
    """

    def __init__(self, width: int, arguments: Sequence[Any]) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), arguments), "main")
        self.entry, self._start = (ir.IRBuilder(function.append_basic_block()) for _ in range(2))
        super().__init__(self._start.block)
        self.width, self.arguments = width, function.args
        self.reals, self.words, self.flags = (ir.VectorType(t, width) for t in (DOUBLE, WORD, BIT))

    def finish(self) -> str:
        self.ret_void()
        self.entry.branch(self._start.block)
        return str(self.module)

    def literal(self, number: float) -> "Vector":
        """A bool is a flag, an int a word of bits, and a float a double."""
        kind = {bool: self.flags, int: self.words}.get(type(number), self.reals)
        return Vector(self, ir.Constant(kind, number))

    def splat(self, number: Value, writer: Any = None) -> "Vector":
        writer, blank = (
            writer or self,
            ir.Constant(ir.VectorType(number.type, self.width), ir.Undefined),
        )
        first = writer.insert_element(blank, number, _INT32(0))
        return Vector(
            self, writer.shuffle_vector(first, blank, ir.VectorType(_INT32, self.width)(None))
        )

    def from_lanes(self, number: Callable[[int], Value]) -> "Vector":
        vector = ir.Constant(self.reals, ir.Undefined)
        for lane in range(self.width):
            vector = self.insert_element(vector, number(lane), _INT32(lane))
        return Vector(self, vector)

    def at(self, pointer: Value, index: Any, step: Any = 1) -> Value:
        """The address of word number ``index * step``."""
        if isinstance(index, int) and isinstance(step, int):
            index, step = index * step, 1
        offset = word(index) if step == 1 else self.mul(word(index), word(step))
        return self.gep(pointer, [offset], source_etype=WORD)

    def read(self, pointer: Value, index: Any = 0, kind: Any = WORD) -> Value:
        return self.load(self.at(pointer, index), align=8, typ=kind)

    def write(self, value: Value, pointer: Value, index: Any = 0) -> None:
        self.store(word(value), self.at(pointer, index), align=8)

    def get(self, address: Value, kind: Any = None) -> "Vector":
        return Vector(self, self.load(address, align=8, typ=kind or self.reals))

    def put(self, vector: "Vector", address: Value) -> None:
        # Volatile, or LLVM turns a running maximum into a masked store, which is slow on AMD.
        store = _VolatileStore(self.block, vector.real().value, address)
        store.align = 8
        self._insert(store)

    def call_named(self, name: str, result: Any, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self.call(
            self.module.globals.get(name) or ir.Function(self.module, kind, name), arguments
        )

    def call_address(self, address: Value, *arguments: Value) -> None:
        kind = ir.FunctionType(ir.VoidType(), [word(each).type for each in arguments])
        self.call(self.inttoptr(address, kind.as_pointer()), list(map(word, arguments)))

    def while_(
        self, test: Callable[..., Value], body: Callable[..., Sequence[Value]], *initial: Value
    ) -> list[Value]:
        """``while test(*values): values = body(*values)``, giving the last values."""
        before, (head, inside, after) = self.block, (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        values = [self.phi(each.type) for each in initial]
        self.cbranch(test(*values), inside, after)
        self.position_at_end(inside)
        for value, first, following in zip(values, initial, body(*values), strict=True):
            value.add_incoming(first, before)
            value.add_incoming(following, self.block)
        self.branch(head)
        self.position_at_end(after)
        return values

    def for_(
        self, count: Any, body: Callable[..., Any], *initial: Value, step: int = 1
    ) -> list[Value]:
        """``for k in range(0, count, step): values = body(k, *values)``."""

        def advance(k: Value, *values: Value) -> list[Value]:
            following = body(k, *values) or ()
            return [self.add(k, WORD(step)), *following]

        def within(k: Value, *_: Value) -> Value:
            return self.icmp_signed("<", k, word(count))

        return self.while_(within, advance, WORD(0), *initial)[1:]

    def smaller(self, first: Value, second: Any) -> Value:
        return self.select(self.icmp_signed("<", first, word(second)), first, word(second))


def word(number: Any) -> Value:
    return WORD(number) if isinstance(number, int) else number


def _arithmetic(
    on_reals: str, on_words: str = "", *, swap: bool = False
) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        values = self.value, self.like(other).value
        name = on_words if self.value.type == self.builder.words else on_reals
        return self._new(getattr(self.builder, name)(*(values[::-1] if swap else values)))

    return method


def _comparison(sign: str) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        compare = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return self._new(compare(sign, self.value, self.like(other).value))

    return method


def _logic(name: str) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        builder, other = self.builder, self.like(other)
        if self.value.type == builder.words:
            return self._new(getattr(builder, name)(self.value, other.value))
        mask = getattr(builder, name)(self._mask(), other._mask())
        return Vector(builder, builder.icmp_signed("<", mask, builder.words(None)), mask)

    return method


class Vector:
    """A double, a flag or a word of bits in each lane of a block."""

    def __init__(self, builder: Builder, value: Value, mask: Value = None) -> None:
        self.builder, self.value, self._words = builder, value, mask

    def _new(self, value: Value) -> "Vector":
        return Vector(self.builder, value)

    def like(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return other
        return self.builder.literal(
            float(other) if self.value.type == self.builder.reals else other
        )

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swap=True)
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    fmod = _arithmetic("frem")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))  # type: ignore[assignment]
    __and__, __or__, __xor__ = map(_logic, ("and_", "or_", "xor"))

    def __neg__(self) -> "Vector":
        return self._new(self.builder.fneg(self.value))

    def __invert__(self) -> "Vector":
        return self ^ True

    def _mask(self) -> Value:
        """A flag as whole words. Unless it is hidden behind a fence, LLVM packs and unpacks it."""
        if self._words is not None:
            return self._words
        words = self._new(self.builder.sext(self.value, self.builder.words))
        return words.as_real().intrinsic("arithmetic.fence").as_bits().value

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        builder, values = self.builder, (self.like(each).value for each in (self, *others))
        return self._new(
            builder.call_named(f"llvm.{name}.v{builder.width}f64", builder.reals, *values)
        )

    def where(self, if_true: Any, if_false: Any) -> "Vector":
        sides = (
            x if isinstance(x, Vector) else self.builder.literal(x) for x in (if_true, if_false)
        )
        return self._new(self.builder.select(self.value, *(side.value for side in sides)))

    def real(self) -> "Vector":
        return self.where(1.0, 0.0) if self.value.type == self.builder.flags else self

    def as_bits(self) -> "Vector":
        return self._new(self.builder.bitcast(self.value, self.builder.words))

    def as_real(self) -> "Vector":
        return self._new(self.builder.bitcast(self.value, self.builder.reals))

    def on_integers(self, name: str, other: "Vector") -> "Vector":
        builder = self.builder
        integers = (
            builder.fptosi(x.clipped(-(2.0**62), 2.0**62).value, builder.words)
            for x in (self, other)
        )
        return self._new(builder.sitofp(getattr(builder, name)(*integers), builder.reals))

    def clipped(self, low: Any, high: Any) -> "Vector":
        """NaN becomes `low`."""
        raised = (self > low).where(self, low)
        return (raised < high).where(raised, high)

    def lane(self, lane: int) -> Value:
        return self.builder.extract_element(self.value, _INT32(lane))

    def places(self) -> list[Value]:
        """Each lane's number as an integer. It must be in the range of 32 bits."""
        builder = self.builder
        short = self._new(builder.fptosi(self.value, ir.VectorType(_INT32, builder.width)))
        return [builder.zext(short.lane(lane), WORD) for lane in range(builder.width)]

    def lanes_set(self) -> Value:
        """A word with a bit for each lane in which the flag holds."""
        return self.builder.zext(
            self.builder.bitcast(self.value, ir.IntType(self.builder.width)), WORD
        )

    def any(self) -> Value:
        return self.builder.icmp_unsigned("!=", self.lanes_set(), WORD(0))

    def exp(self) -> "Vector":
        return elementary.exp(self)

    def log(self) -> "Vector":
        return elementary.log(self)


@functools.lru_cache(maxsize=256)
def machine_code(text: str) -> tuple[object, int]:
    """The engine that holds a compiled module, and the address of its function."""
    import llvmlite.binding as llvm

    # Optimising takes time quadratic in the length of a block.
    level = 3 if text.count("\n") < 30_000 else 0
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform reports them
        features = ""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=level, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine, engine.get_function_address("main")
