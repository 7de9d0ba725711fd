"""Machine code for a graph, and the memory that it runs on."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler import fallback
from fkrare.compiler.emit import Outputs, emit
from fkrare.compiler.graph import Graph, Routine
from fkrare.compiler.templates import LANES, POINTERS, STRIDE
from fkrare.problems.numbers import Floats

_CACHE_LINE = 64
_MAX_OPTIMISED_LINES = 30_000


class Lanes(NamedTuple):
    """A sweep's workspace, in a form that numba takes. `rows` has a column per lane."""

    address: int
    rows: Floats
    context: NDArray[np.uint64]
    masks: NDArray[np.uint64]
    stopped: NDArray[np.int64]


@attrs.frozen(eq=False)
class Sweep:
    """Compiled code that takes each active lane through a graph once."""

    address: int
    cost: float
    """A rough time per lane in nanoseconds. It is the same on every machine and every run."""
    _engine: object
    _constants: Floats
    _routines: tuple[Routine, ...]

    @classmethod
    def compile(cls, graph: Graph, outputs: Outputs) -> "Sweep":
        module = emit(graph, outputs)
        engine, address = machine_code(module.text)
        return cls(address, module.cost, engine, np.array(module.constants), tuple(graph.routines))

    @contextlib.contextmanager
    def lanes(self, rows: int, rng: np.random.Generator) -> Iterator[Lanes]:
        """A fresh workspace, whose streams are seeded from `rng`."""
        generator = _address_of(rng) if self._routines else 0
        pointers = [self._constants.ctypes.data, generator]
        for routine in self._routines:
            pointers += [routine.address, routine.data.ctypes.data]
        context = _aligned(POINTERS + len(pointers), np.uint64)
        context[:POINTERS] = rng.integers(2**64, size=POINTERS, dtype=np.uint64)
        context[POINTERS:] = pointers
        table = _aligned(rows * STRIDE, np.float64).reshape(rows, STRIDE)
        masks, stopped = np.zeros(LANES // 64, np.uint64), np.empty(LANES, np.int64)
        fallback.generators[generator] = rng
        try:
            yield Lanes(self.address, table, context, masks, stopped)
        finally:
            fallback.generators.pop(generator, None)


def _address_of(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.ctypes.bit_generator.value)


def _aligned(size: int, dtype: type[np.generic]) -> NDArray[Any]:
    """Zeros that begin on a cache line, so that no vector load straddles two."""
    memory = np.zeros(size + _CACHE_LINE // 8, dtype)
    return memory[-memory.ctypes.data % _CACHE_LINE // 8 :][:size]


@functools.lru_cache(maxsize=256)
def machine_code(text: str) -> tuple[object, int]:
    """The engine that holds the compiled text, and the address of its sweep."""
    import llvmlite.binding as llvm

    # Optimising takes time quadratic in the length of a block.
    effort = 3 if text.count("\n") < _MAX_OPTIMISED_LINES else 0
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_host_features(llvm), opt=effort, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine, engine.get_function_address("sweep")


def _host_features(llvm: Any) -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # not every platform reports them
        return ""
