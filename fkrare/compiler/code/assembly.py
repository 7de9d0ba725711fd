"""LLVM's assembly language, written as text, and its compilation.

llvmlite's own builder takes several times as long to write a sweep, which a short run would feel.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

DOUBLE, WORD, POINTER = "double", "i64", "ptr"
_LONGEST_OPTIMISED = 30_000
"""Code with a block of more lines is not optimised, as that takes time quadratic in its length."""


class SSAValue(NamedTuple):
    """An LLVM value: its type, and its name or literal."""

    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


Word = SSAValue | int


def word(number: Word) -> SSAValue:
    return number if isinstance(number, SSAValue) else SSAValue(WORD, str(number))


class Assembler:
    """Writes the function `main` of a module. Memory is addressed in words of 8 bytes."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.arguments = [SSAValue(kind.split()[0], f"%a{k}") for k, kind in enumerate(arguments)]
        self._head = ", ".join(f"{kind} %a{k}" for k, kind in enumerate(arguments))
        self._entry: list[str] = []
        self._lines = ["start:"]
        self._declarations: dict[str, str] = {}
        self._block = "start"
        self._count = 0

    def finish(self, *first: str) -> str:
        """The module's text. `first` are instructions to put before all others."""
        body = "\n".join([*first, *self._entry, "br label %start", *self._lines, "ret void"])
        return "\n".join(
            [f"define void @main({self._head}) {{", body, "}", *self._declarations.values()]
        )

    def emit(self, kind: str, instruction: str) -> SSAValue:
        self._lines.append(f"%{(name := self._name())} = {instruction}")
        return SSAValue(kind, f"%{name}")

    @contextlib.contextmanager
    def at_entry(self) -> Iterator[None]:
        """What is written here is computed once, at the start, and can be used anywhere."""
        lines, self._lines = self._lines, self._entry
        yield
        self._lines = lines

    def binary(self, operation: str, left: Word, right: Word) -> SSAValue:
        left = word(left)
        return self.emit(left.type, f"{operation} {left}, {word(right).name}")

    add = functools.partialmethod(binary, "add")
    sub = functools.partialmethod(binary, "sub")
    mul = functools.partialmethod(binary, "mul")

    def compare(self, predicate: str, left: Word, right: Word) -> SSAValue:
        """Compare two integers. The predicate is LLVM's, as "slt" for signed and less than."""
        return self.emit("i1", f"icmp {predicate} {word(left)}, {word(right).name}")

    def select(self, test: SSAValue, if_true: Word, if_false: Word) -> SSAValue:
        return self.emit(word(if_true).type, f"select {test}, {word(if_true)}, {word(if_false)}")

    def smaller(self, first: Word, second: Word) -> SSAValue:
        return self.select(self.compare("slt", first, second), first, second)

    def cast(self, operation: str, value: SSAValue, kind: str) -> SSAValue:
        return self.emit(kind, f"{operation} {value} to {kind}")

    def at(self, pointer: SSAValue, index: Word, step: Word = 1) -> SSAValue:
        """The address of word number ``index * step``."""
        if isinstance(index, int) and isinstance(step, int):
            index *= step
        elif step != 1:
            index = self.mul(index, step)
        return (
            self.emit(POINTER, f"getelementptr i64, {pointer}, {word(index)}")
            if index != 0
            else pointer
        )

    def read(self, pointer: SSAValue, index: Word = 0, kind: str = WORD) -> SSAValue:
        return self.emit(kind, f"load {kind}, {self.at(pointer, index)}, align 8")

    def write(
        self, value: Word, pointer: SSAValue, index: Word = 0, *, volatile: bool = False
    ) -> None:
        address = self.at(pointer, index)
        self._lines.append(f"store {'volatile ' * volatile}{word(value)}, {address}, align 8")

    def call_named(self, name: str, kind: str, *arguments: SSAValue) -> SSAValue:
        self._declarations[name] = (
            f"declare {kind} @{name}({', '.join(each.type for each in arguments)})"
        )
        return self.emit(kind, f"call {kind} @{name}({', '.join(map(str, arguments))})")

    def call_address(self, function: SSAValue, *arguments: Word) -> None:
        self._lines.append(
            f"call void {function.name}({', '.join(str(word(each)) for each in arguments)})"
        )

    @contextlib.contextmanager
    def if_(self, test: SSAValue, *, rare: bool = False) -> Iterator[None]:
        inside, after = self._name(), self._name()
        # The weights tell LLVM to lay out a rare branch away from the usual path.
        weights = ', !prof !{!"branch_weights", i32 1, i32 200}' * rare
        self._lines.append(f"br {test}, label %{inside}, label %{after}{weights}")
        self._begin(inside)
        yield
        self._lines.append(f"br label %{after}")
        self._begin(after)

    def while_(
        self,
        test: Callable[..., SSAValue],
        body: Callable[..., Sequence[SSAValue]],
        *initial: SSAValue,
    ) -> list[SSAValue]:
        """``while test(*values): values = body(*values)``, giving the last values."""
        before = self._block
        head, inside, after = (self._name() for _ in range(3))
        self._lines.append(f"br label %{head}")
        self._begin(head)
        # Each carried value is a phi node. Its second source is known only once the body is
        # written, and is then appended to its line.
        first_line = len(self._lines)
        values = [
            self.emit(each.type, f"phi {each.type} [{each.name}, %{before}]") for each in initial
        ]
        self._lines.append(f"br {test(*values)}, label %{inside}, label %{after}")
        self._begin(inside)
        for line, following in enumerate(body(*values), start=first_line):
            self._lines[line] += f", [{following.name}, %{self._block}]"
        self._lines.append(f"br label %{head}")
        self._begin(after)
        return values

    def for_(
        self,
        count: Word,
        body: Callable[..., Sequence[SSAValue] | None],
        *initial: SSAValue,
        step: int = 1,
    ) -> list[SSAValue]:
        """``for k in range(0, count, step): values = body(k, *values)``."""

        def advance(k: SSAValue, *values: SSAValue) -> list[SSAValue]:
            following = body(k, *values) or ()
            return [self.add(k, step), *following]

        return self.while_(lambda k, *_: self.compare("slt", k, count), advance, word(0), *initial)[
            1:
        ]

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _begin(self, block: str) -> None:
        self._block = block
        self._lines.append(f"{block}:")


@functools.cache
def _host_features() -> str:
    import llvmlite.binding as llvm

    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # not every platform reports them
        return ""


def has_avx512() -> bool:
    return "+avx512vl" in _host_features()


@functools.lru_cache(maxsize=256)
def machine_code(text: str, *, hot: bool = True) -> tuple[object, int]:
    """The engine that holds a compiled module, and the address of its function."""
    import llvmlite.binding as llvm

    longest = max(block.count("\n") for block in text.split(":\n"))
    level = 3 if hot and longest < _LONGEST_OPTIMISED else 0
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_host_features(), opt=level, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine, engine.get_function_address("main")
