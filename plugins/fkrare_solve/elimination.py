"""Elimination without subtraction (Grassmann, Taksar and Heyman 1985), front by front.

To eliminate a state is to send each move into it on to where it leads. Its chance of being left is
summed from its ways out, and is never taken as 1 less that of staying. A *front* is a dense matrix
of one block of states and their border. Its last columns are the chance of an exit, and the
sources.

Numbers are floats, or their logs if the arithmetic is `wide`.
"""

import math

import attrs
import numpy as np
from scipy import sparse

from fkrare.compiled import cached, helper, inlined
from fkrare.typing import Floats, Indices
from fkrare_solve.budget import Budget
from fkrare_solve.dissection import Fronts, dissected, fronts_of
from fkrare_solve.logs import log

_PANEL = 32
"""The rows that are kept in the cache while they are added to all the others."""
_PRODUCT, _WIDE_PRODUCT, _ENTRY = 0.15, 12.0, 1.5
"""The nominal nanoseconds of a product, of one in logs, and of an entry of a front."""
_SLICE = 5e7
"""Nominal nanoseconds between two looks for an interrupt."""
_Graph = tuple[Indices, Indices, Floats]


def ordering_effort(size: int, count: int) -> float:
    return 1e6 + 8.0 * size * math.log2(count + 2)


@attrs.frozen(eq=False)
class Elimination:
    """For the chances of the moves among some states, none of which is to its own."""

    places: Indices
    moves: sparse.csr_array
    fronts: Fronts

    @classmethod
    def of(cls, moves: sparse.csr_array, effort: float) -> "Elimination | None":
        """None if it would clearly take more than that effort."""
        widest = (3 * min(effort, 1e18) / _PRODUCT) ** (1 / 3)
        places, firsts = dissected(*_arrays(moves + moves.T)[:2], widest)
        if not len(firsts):
            return None
        entries = moves.tocoo()
        moves = sparse.csr_array(
            (entries.data, (places[entries.row], places[entries.col])), moves.shape
        )
        fronts = fronts_of(*_arrays(moves + moves.T)[:2], firsts, widest)
        return cls(places, moves, fronts) if len(fronts.edges) else None

    @property
    def _sizes(self) -> tuple[Indices, Indices]:
        return np.diff(self.fronts.edges), np.diff(self.fronts.offsets)

    def efforts(self, columns: int, *, wide: bool) -> Floats:
        """Of each block."""
        pivots, borders = self._sizes
        whole = pivots + borders + 1.0 * columns
        products = pivots * (whole * (borders + columns) + pivots * pivots / 3)
        return np.asarray(products * (_WIDE_PRODUCT if wide else _PRODUCT) + _ENTRY * whole**2)

    def memory(self, columns: int) -> float:
        """In bytes. The stack holds about as much as three fronts."""
        pivots, borders = self._sizes
        whole = pivots + borders + 1.0 * columns
        return float(8 * (pivots @ whole + 4 * whole.max() ** 2) + 60 * self.moves.nnz)

    def solved(self, log_columns: Floats, budget: Budget, *, wide: bool) -> Floats:
        """The logs of the totals. The columns have the chance of an exit, and then the sources."""
        count = log_columns.shape[1]
        pivots, borders = self._sizes
        columns = np.empty_like(log_columns)
        columns[self.places] = log_columns if wide else np.exp(log_columns)
        moves = self.moves.copy()
        moves.data = log(moves.data) if wide else moves.data
        graphs = _arrays(moves), _arrays(moves.T.tocsr())
        stored = np.append(0, np.cumsum(pivots * (pivots + borders + count)))
        rows, front = np.empty(stored[-1]), np.empty((np.max(pivots + borders) + count) ** 2)
        stack = np.empty(_stack_size(self.fronts.children, borders * (borders + count)))
        marks = np.zeros(len(pivots) + 1, np.int64), np.zeros(len(columns), np.int64)
        efforts = np.cumsum(self.efforts(count, wide=wide))
        first = 0
        depth = np.zeros(2, np.int64)
        while first < len(efforts):
            done = efforts[first - 1] if first else 0.0
            last = max(int(np.searchsorted(efforts, done + _SLICE)), first + 1)
            budget.spend(efforts[last - 1] - done)
            _eliminate(
                self.fronts,
                *graphs,
                columns,
                stored,
                rows,
                front,
                stack,
                *marks,
                depth,
                first,
                last,
                wide,
            )
            first = last
        totals = _substituted(self.fronts, stored, rows, count, wide)[self.places]
        return totals if wide else log(totals)


def _arrays(matrix: sparse.csr_array) -> _Graph:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


@cached
def _stack_size(children: Indices, sizes: Indices) -> int:
    tops = np.zeros(len(sizes) + 1, np.int64)
    depth = 0
    most = 0
    for block in range(len(sizes)):
        depth += 1 - children[block]
        tops[depth] = tops[depth - 1] + sizes[block]
        most = max(most, tops[depth])
    return most


@inlined
def _plus(first: float, second: float, wide: bool) -> float:
    return float(np.logaddexp(first, second)) if wide else first + second


@cached
def _eliminate(
    fronts: Fronts,
    outward: _Graph,
    inward: _Graph,
    columns: Floats,
    stored: Indices,
    rows: Floats,
    front: Floats,
    stack: Floats,
    waiting: Indices,
    local: Indices,
    depth: Indices,
    first_block: int,
    last_block: int,
    wide: bool,
) -> None:
    """`depth` has the number of blocks that are `waiting` on the stack, and of their entries."""
    edges, children, offsets, borders = fronts
    extra = columns.shape[1]
    zero = -math.inf if wide else 0.0
    for block in range(first_block, last_block):
        first = edges[block]
        pivots = edges[block + 1] - edges[block]
        height = pivots + offsets[block + 1] - offsets[block]
        width = height + extra
        for k in range(height * width):
            front[k] = zero
        for k in range(height):
            local[first + k if k < pivots else borders[offsets[block] + k - pivots]] = k
        for i in range(pivots):
            for k in range(outward[0][first + i], outward[0][first + i + 1]):
                if outward[1][k] >= first:
                    front[i * width + local[outward[1][k]]] = outward[2][k]
            for k in range(inward[0][first + i], inward[0][first + i + 1]):
                if inward[1][k] >= first + pivots:
                    front[local[inward[1][k]] * width + i] = inward[2][k]
            for k in range(extra):
                front[i * width + height + k] = columns[first + i, k]
        for _ in range(children[block]):
            depth[0] -= 1
            border = local[borders[offsets[waiting[depth[0]]] : offsets[waiting[depth[0]] + 1]]]
            depth[1] -= len(border) * (len(border) + extra)
            source = depth[1]
            for i in border:
                for k in range(len(border) + extra):
                    place = i * width + (border[k] if k < len(border) else height + k - len(border))
                    front[place] = _plus(front[place], stack[source + k], wide)
                source += len(border) + extra
        _reduce(front, pivots, height, width, wide)
        for k in range(pivots * width):
            rows[stored[block] + k] = front[k]
        for i in range(pivots, height):
            for k in range(width - pivots):
                stack[depth[1] + k] = front[i * width + pivots + k]
            depth[1] += width - pivots
        waiting[depth[0]] = block
        depth[0] += 1


@inlined
def _add_row(
    front: Floats, row: int, pivot: int, width: int, begin: int, end: int, wide: bool
) -> None:
    """Send a row's move into the pivot on to the pivot's columns from `begin` to `end`."""
    share = front[row * width + pivot]
    into, source = np.uint64(row * width), np.uint64(pivot * width)
    if wide and share > -math.inf:
        for k in range(np.uint64(begin), np.uint64(end)):
            front[into + k] = np.logaddexp(front[into + k], share + front[source + k])
    elif share > 0 and not wide:
        for k in range(np.uint64(begin), np.uint64(end)):
            front[into + k] += share * front[source + k]


@helper
def _reduce(front: Floats, pivots: int, height: int, width: int, wide: bool) -> None:
    """Eliminate a front's first rows. Each is left with the chances of where it leads."""
    for begin in range(0, pivots, _PANEL):
        end = min(begin + _PANEL, pivots)
        for row in range(begin, height):
            last = min(row, end)
            pivot = begin
            for each in range(begin, last):
                _add_row(front, row, each, width, each + 1, end, wide)
            # Four at a time, so that the row is read and written a quarter as often.
            while pivot + 4 <= last and not wide:
                own = row * width + pivot
                a, b, c, d = front[own], front[own + 1], front[own + 2], front[own + 3]
                into = front[row * width + end : (row + 1) * width]
                first, step = np.uint64(pivot * width + end), np.uint64(width)
                for k in range(np.uint64(len(into) if a + b + c + d else 0)):
                    near = first + k
                    far = first + k + step + step
                    into[k] += (a * front[near] + b * front[near + step]) + (
                        c * front[far] + d * front[far + step]
                    )
                pivot += 4
            for each in range(pivot, last):
                _add_row(front, row, each, width, end, width, wide)
            if row < end:
                leaving = -math.inf if wide else 0.0
                for k in range(row * width + row + 1, row * width + height + 1):
                    leaving = _plus(leaving, front[k], wide)
                for k in range(row * width + row + 1, (row + 1) * width):
                    front[k] = front[k] - leaving if wide else front[k] / leaving


@cached
def _substituted(fronts: Fronts, stored: Indices, rows: Floats, extra: int, wide: bool) -> Floats:
    edges, _, offsets, borders = fronts
    totals = np.empty((edges[-1], extra - 1))
    for block in range(len(edges) - 2, -1, -1):
        first = edges[block]
        pivots = edges[block + 1] - edges[block]
        height = pivots + offsets[block + 1] - offsets[block]
        for i in range(pivots - 1, -1, -1):
            row = stored[block] + i * (height + extra)
            for column in range(extra - 1):
                total = rows[row + height + 1 + column]
                for k in range(i + 1, height):
                    value = totals[
                        first + k if k < pivots else borders[offsets[block] + k - pivots], column
                    ]
                    total = _plus(
                        total, rows[row + k] + value if wide else rows[row + k] * value, wide
                    )
                totals[first + i, column] = total
    return totals
