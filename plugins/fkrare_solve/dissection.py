"""An order of elimination that makes few new moves: nested dissection (George 1973).

A set of states is cut in two by one level of a breadth-first search. Each half is ordered in the
same way, and the cut comes after both.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fkrare.compiled import cached, helper
from fkrare.typing import Indices

_LEAF, _WIDEST = 12, 256
"""A set of up to the first size is not cut. A cut is eliminated in blocks of up to the second."""
_HUB = 8
"""A state with over this many times the usual neighbours would leave a search with few levels."""


class Fronts(NamedTuple):
    """Blocks of places in the order, which are eliminated one after another.

    Attributes
    ----------
    edges : array
        Where each block begins, and where the last ends.
    children : array
        How many of the latest updates each block takes from the stack.
    offsets, borders : arrays
        For each block, the later places that it is joined to by then, in order.
    """

    edges: Indices
    children: Indices
    offsets: Indices
    borders: Indices


@helper
def _searched(
    starts: Indices,
    ends: Indices,
    places: Indices,
    low: int,
    high: int,
    queue: Indices,
    levels: Indices,
    earlier: int,
) -> int:
    """Search from the queue's first state, among the places from `low` to `high`.

    The states that it meets fill the queue. Their levels are counted on from an `earlier` one.
    """
    levels[queue[0]], head, count = earlier + 1, 0, 1
    while head < count:
        state = queue[head]
        head += 1
        for k in range(starts[state], starts[state + 1]):
            other = ends[k]
            if levels[other] <= earlier and low <= places[other] < high:
                levels[other], queue[count] = levels[state] + 1, other
                count += 1
    return count


@cached
def dissected(starts: Indices, ends: Indices, widest: float) -> tuple[Indices, Indices]:
    """For a symmetric graph: each state's place, and where the set begins that each block ends.

    The second has an entry for each place, which is -1 where no block begins. It is empty if a cut
    would be over the `widest`.
    """
    count = len(starts) - 1
    order = np.empty(count, np.int32)
    places = np.empty(count, np.int32)
    firsts = np.full(count, -1, np.int32)
    ordinary = 0
    hubs = count
    for state in range(count):
        is_hub = starts[state + 1] - starts[state] > _HUB * (2 + len(ends) / count)
        ordinary = ordinary + (not is_hub)
        hubs = hubs - is_hub
        places[state] = hubs if is_hub else ordinary - 1
        order[places[state]] = state
    firsts[hubs::_WIDEST] = 0
    queue = np.empty(count, np.int32)
    levels = np.zeros(count, np.int64)
    level = 0
    pending = [(0, hubs)]
    while pending:
        low, high = pending.pop()
        if high - low <= _LEAF:
            firsts[low : min(low + 1, high)] = low
            continue
        queue[0], met = order[low], 1
        for _ in range(2):  # the second begins where the first ended, and so has more levels
            queue[0] = queue[met - 1]
            met = _searched(starts, ends, places, low, high, queue, levels, level)
            level = levels[queue[met - 1]]
        begin = 0
        end = met
        best = np.inf
        first = 0
        for k in range(1, met if met == high - low else 0):
            if levels[queue[k]] > levels[queue[k - 1]]:
                merit = (k - first) / min(first, met - k) if first else np.inf
                if merit < best:
                    begin, end, best = first, k, merit
                first = k
        for k in range(met):
            place = low + (k if k < begin else k - (end - begin) if k >= end else k + met - end)
            state = queue[k]
            other = order[place]
            order[places[state]], places[other] = other, places[state]
            order[place], places[state] = state, place
        if met < high - low:  # it was not connected
            pending += [(low, low + met), (low + met, high)]
        elif end - begin > widest:
            return places, firsts[:0]
        else:
            firsts[high - (end - begin) : high : _WIDEST] = low
            pending += [(low, low + begin), (low + begin, high - (end - begin))]
    return places, firsts


def fronts_of(starts: Indices, ends: Indices, firsts: Indices, widest: float) -> Fronts:
    """For the graph in its new order. It has no `edges` if a border is over the `widest`."""
    edges = np.append(np.flatnonzero(firsts >= 0), len(firsts))
    children, offsets = np.zeros(len(edges) - 1, np.int64), np.zeros(len(edges), np.int64)
    borders = _borders(starts, ends, firsts, widest, edges, children, offsets)
    if not len(borders):
        return Fronts(edges[:0], children, offsets, borders)
    # SciPy sorts each border, since numba would take seconds to compile that.
    used = np.ones(offsets[-1], bool), borders[: offsets[-1]], offsets
    rows = sparse.csr_array(used, (len(children), len(firsts))).sorted_indices()
    return Fronts(edges, children, offsets, rows.indices.astype(np.int32))


@cached
def _borders(
    starts: Indices,
    ends: Indices,
    firsts: Indices,
    widest: float,
    edges: Indices,
    children: Indices,
    offsets: Indices,
) -> Indices:
    """It fills in the last two. The result is empty if a border is too wide."""
    count = len(firsts)
    borders = np.empty(count, np.int32)
    seen = np.full(count, -1)
    found = np.empty(count, np.int32)
    stack = np.empty(len(edges), np.int64)
    depth = 0
    for block in range(len(children)):
        size = 0
        last = edges[block + 1]
        near = ends[starts[edges[block]] : starts[last]]
        while True:
            for place in near:
                if place >= last and seen[place] != block:
                    seen[place], found[size] = block, place
                    size += 1
            if not depth or edges[stack[depth - 1]] < firsts[edges[block]]:
                break
            depth = depth - 1
            children[block] = children[block] + 1
            near = borders[offsets[stack[depth]] : offsets[stack[depth] + 1]]
        if size > widest:
            return borders[:0]
        offsets[block + 1] = offsets[block] + size
        if offsets[block + 1] > len(borders):
            shorter = borders
            borders = np.empty(2 * len(borders), np.int32)
            for k in range(offsets[block]):
                borders[k] = shorter[k]
        for k in range(size):
            borders[offsets[block] + k] = found[k]
        stack[depth], depth = block, depth + 1
    return borders
