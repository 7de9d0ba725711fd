"""C functions that the lanes call one by one, for what is not in the graph."""

import ctypes
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Graph
from fkrare.compiler.graph.traced import Traced, flag, real


@attrs.frozen(eq=False)
class Routine:
    """A C function that the lanes call one by one, for what cannot be traced.

    Its signature is ``void(double *inputs, double *outputs, void *data, bitgen_t *generator)``.
    `owner` keeps its code alive, and `cost` is a rough time per call in nanoseconds.
    """

    address: int
    owner: object
    data: np.ndarray[Any, Any]
    cost: float

    def __call__(self, inputs: Any, outputs: int, rng: np.random.Generator) -> Any:
        """Call it from Python, for an array of that many outputs."""
        arguments, results = np.array(inputs, dtype=float), np.zeros(outputs)
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(self.address)
        memory = (array.ctypes.data for array in (arguments, results, self.data))
        with np.errstate(all="ignore"):
            function(*memory, rng.bit_generator.ctypes.bit_generator)
        return results


def call(graph: Graph, routine: Routine, inputs: list[Any], outputs: int, when: Any) -> Traced:
    """Record a call in the lanes where `when` holds. Elsewhere its outputs are arbitrary."""
    pieces = [piece for each in inputs for piece in Traced.of(graph, real(each)).pieces]
    mask, detail = Traced.of(graph, flag(when)).node, (routine, len(graph.nodes))
    return Traced.of(graph, graph.node("call", mask, *pieces, detail=detail, size=outputs))
