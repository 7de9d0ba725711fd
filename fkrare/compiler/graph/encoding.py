"""A graph of single numbers as a flat array, which can be saved as plain numbers.

Each node is the checksum of its operation's name, a count, and that many numbers: the places of
its operands on the tape, or else the value of a constant or the number of an input. The tape ends
with the results, as one more node.
"""

import math
import zlib
from collections.abc import Collection, Sequence

import numpy as np

from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import Graph, Node, needed_for
from fkrare.compiler.graph.operations import OPERATIONS
from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, apply
from fkrare.typing import Floats, Numeric

_OTHERS = ("input", "number", "table", "nan", "take", "results")
# A checksum of the name stays the same when operations are added, so old tapes remain readable.
_CODES = {name: zlib.crc32(name.encode()) for name in (*OPERATIONS, *_OTHERS)}
_NAMES = {code: name for name, code in _CODES.items()}


def written(results: Sequence[Node]) -> Floats:
    """The tape of some results, with every node that they depend on."""
    places = {node: place for place, node in enumerate(needed_for(results))}
    entries = [_entry(node, places) for node in places]
    entries.append(("results", [places[node] for node in results]))
    return np.array([x for name, rest in entries for x in (_CODES[name], len(rest), *rest)], float)


def _entry(node: Node, places: dict[Node, int]) -> tuple[str, Collection[float]]:
    if node.operands:
        return node.operation, [places[each] for each in node.operands]
    if not node.is_constant:
        return "input", [node.detail]
    # A tape holds no NaN: a table has 0 in its place, and a single one has a code of its own.
    if node.size is not None:
        return "table", np.where(node.detail == node.detail, node.detail, 0.0)
    return ("nan", []) if math.isnan(node.detail) else ("number", [node.detail])


def read(tape: Floats, variables: int) -> Traced:
    """The results, in a new graph. A damaged tape raises `ValueError`."""
    graph = Graph(unroll=math.inf)
    values = list[Numeric]()
    first = 0
    try:
        while True:
            name = _NAMES[int(tape[first])]
            last = first + 2 + abs(int(tape[first + 1]))
            rest = tape[first + 2 : last]
            first = last
            if name in ("number", "table", "nan"):
                values.append(rest if name == "table" else float(next(iter(rest), math.nan)))
            elif name == "input":
                # Indexing the range refuses an input that the formula does not have.
                values.append(inputs(graph, range(variables)[int(rest[0])]))
            else:
                operands = [Traced.of(graph, values[int(place)]) for place in rest]
                if name == "results":
                    return Traced.of(graph, operands)
                values.append(take(*operands) if name == "take" else apply(name, *operands))
    except (LookupError, TypeError, OverflowError) as error:
        raise ValueError("these numbers are not those of a formula") from error
