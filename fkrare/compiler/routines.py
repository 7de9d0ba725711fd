"""C functions that the lanes call one by one, for what is not in the graph."""

import ctypes
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrare.compiler.graph.nodes import Graph
from fkrare.compiler.graph.traced import Traced, flag, real
from fkrare.typing import Floats, Numeric


@attrs.frozen(eq=False)
class Routine:
    """A C function that the lanes call one by one, for what cannot be traced.

    Its signature is `void(double *inputs, double *outputs, void *data, bitgen_t *generator)`. Make
    one with `fkrare.compiled.routine` or `fkrare.compiled.routine_of`.

    Attributes
    ----------
    address : int
        The address of its machine code.
    owner : object
        Whatever must be kept alive for that code to stay valid.
    data : array
        The memory that its third argument points to.
    cost : float
        A rough time per call, in nanoseconds.
    draws : bool
        Whether it may draw from its generator. If not, the lanes may call it in any order.
    """

    address: int
    owner: object
    data: NDArray[np.generic]
    cost: float
    draws: bool = True

    def __call__(self, inputs: ArrayLike, outputs: int, rng: np.random.Generator) -> Floats:
        """Call it from Python, for an array of that many outputs."""
        arguments = np.array(inputs, dtype=float)
        results = np.zeros(outputs)
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(self.address)
        memory = (array.ctypes.data for array in (arguments, results, self.data))
        with np.errstate(all="ignore"):
            function(*memory, rng.bit_generator.ctypes.bit_generator)
        return results


def call(
    graph: Graph, routine: Routine, inputs: Sequence[ArrayLike], outputs: int, when: Numeric
) -> Traced:
    """Record a call in the lanes where `when` holds. Elsewhere its outputs are arbitrary."""
    pieces = [piece for each in inputs for piece in Traced.of(graph, real(each)).pieces]
    # The count of nodes makes the detail unique, so that two calls are never merged into one.
    mask = Traced.of(graph, flag(when)).node
    detail = (routine, len(graph.nodes))
    return Traced.of(graph, graph.node("call", mask, *pieces, detail=detail, size=outputs))
