"""The loop that lists the outcomes of states' steps, and looks up the states that they lead to."""

import math
from typing import NamedTuple

import numpy as np

from fkrare.compiled import (
    ARMED,
    CHANCE,
    CHOICES,
    FAILED,
    FATE,
    FAULT,
    FINISHED,
    FLOOR,
    IMPORTANCE,
    LOST,
    MORE,
    PAUSED,
    REACHED,
    SLACK,
    STATE,
    STEPS,
    TIME,
    TOTAL,
    UNTIL,
    Branching,
    Slice,
    cached,
    helper,
    inlined,
    sweep,
)
from fkrare.typing import Array, Floats, Indices

UNARMED, RUNNING, IN_REACH, IN_BEFORE, ALL_LOST, ALL_EXPIRED = range(6)
"""The last number of a state's key. Each of the last two has one key, whose coordinates are 0."""
STATES, ROWS, LAST_ROW, EDGES, WAITING, ACTIVE, SWEPT, LUMPS = range(8)
"""Counters: the keys; the rows begun, and the row to stop at; the edges; the heap's entries; the
lanes in use; whether those hold outcomes that are not yet read; and the lumped outcomes."""
WORST_SLACK, LEAST_FAULT = range(2)
"""Extremes: the round-off in a chance, and the cost of an outcome at which the model failed."""
CHUNK = 2**19
"""No further row is begun once there are this many edges."""
_RULE_ROWS = Branching.rows
_MIXER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_LARGEST_SHORT = 2**15 - 1
"""Keys are 16-bit integers until a coordinate does not fit one, and then floats."""
_SPREAD = 4.0
"""The lanes take no state whose cost is this much above that of another in them."""
_LEAST_COST = 0.01
"""That of a certain move, so that a path which never turns does not take all the rows."""


class States(NamedTuple):
    """A hash table of states. `slots` has their numbers, or -1.

    Attributes
    ----------
    keys : array of shape (room, size + 1)
    costs : array
        About minus the log of the chance of getting there.
    heights, depths, rows : arrays
        The importance; the fewest steps from the start; and the state's row, or -1.
    """

    keys: Array
    costs: Floats
    heights: Floats
    depths: Indices
    rows: Indices
    slots: Indices


class Listing(NamedTuple):
    """One pass over some rows. If it `grows`, they are new ones, from the heap.

    Attributes
    ----------
    heap_costs, heap : arrays
        A binary heap of states that have no row.
    sources, lane_rows : arrays
        For each lane, the state whose outcomes it lists, and that state's row.
    origin : array
        The key of the source -1, from which the start is listed. It is empty for any other step.
    deepest : int
        States beyond this depth get no row.
    """

    heap_costs: Floats
    heap: Indices
    edge_rows: Indices
    edge_ends: Indices
    edge_weights: Floats
    sources: Indices
    lane_rows: Indices
    origin: Floats
    counters: Indices
    extremes: Floats
    time: float
    until: float
    floor: float
    deepest: int
    grows: bool
    keeps_failures: bool
    is_strict: bool


@helper
def _slot(key: Floats, keys: Array, slots: Indices) -> int:
    """The slot that holds a key, or else the empty one where it belongs."""
    mixed = np.uint64(0)
    for number in key:
        mixed = (mixed ^ np.float64(number + 0.0).view(np.uint64)) * _MIXER
        mixed ^= mixed >> _HALF
    slot = np.int64((mixed * _MIXER) >> _HALF) & (len(slots) - 1)
    while slots[slot] >= 0:
        k = 0
        while k < len(key) and keys[slots[slot], k] == key[k]:
            k += 1
        if k == len(key):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@cached
def rehashed(keys: Array, count: int, size: int) -> Indices:
    """So many slots, a power of 2, for the first keys."""
    slots = np.full(size, -1, np.int32)
    key = np.empty(keys.shape[1])
    for state in range(count):
        for k in range(len(key)):
            key[k] = keys[state, k]
        slots[_slot(key, keys, slots)] = state
    return slots


@inlined
def _push(costs: Floats, heap: Indices, size: int, cost: float, state: int) -> None:
    place = size
    while place and costs[(place - 1) // 2] > cost:
        costs[place], heap[place] = costs[(place - 1) // 2], heap[(place - 1) // 2]
        place = (place - 1) // 2
    costs[place], heap[place] = cost, state


@inlined
def _pop(costs: Floats, heap: Indices, last: int) -> None:
    place = 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and costs[child + 1] < costs[child]
        if costs[child] >= costs[last]:
            break
        costs[place], heap[place] = costs[child], heap[child]
        place = child
    costs[place], heap[place] = costs[last], heap[last]


@cached
def explore(work: Slice, states: States, listing: Listing) -> int:
    """Run one slice. It pauses if a table is full, or a coordinate outgrows the keys' type."""
    keys, costs, heights, depths, rows, slots = states
    heap_costs, heap, edge_rows, edge_ends, edge_weights, sources, lane_rows = listing[:7]
    lanes = work.lanes.rows
    counters = listing.counters
    origin = listing.origin
    own = len(lanes) - 1 - _RULE_ROWS
    size = keys.shape[1] - 1
    key = np.empty(size + 1)
    steps = 0
    while True:
        active = counters[ACTIVE]
        is_full = counters[STATES] + work.width > min(len(keys), len(slots) // 2)
        is_full |= counters[EDGES] + work.width > len(edge_rows)
        if is_full or counters[WAITING] + work.width > len(heap) or steps > work.steps:
            return PAUSED
        if not counters[SWEPT]:
            bar = math.inf
            for lane in range(active * listing.grows):
                bar = min(bar, costs[sources[lane]] + _SPREAD)
            while (
                active < work.width
                and counters[ROWS] < counters[LAST_ROW]
                and counters[EDGES] < CHUNK
            ):
                source = -1 if len(origin) else counters[ROWS]
                if listing.grows:
                    if not counters[WAITING] or heap_costs[0] > bar:
                        break
                    source = heap[0]
                    counters[WAITING] -= 1
                    _pop(heap_costs, heap, counters[WAITING])
                    if rows[source] >= 0:  # it was pushed again at a lower cost
                        continue
                    rows[source], bar = counters[ROWS], min(bar, costs[source] + _SPREAD)
                sources[active], lane_rows[active] = source, counters[ROWS]
                for k in range(CHOICES, _RULE_ROWS):
                    lanes[own + k, active] = -math.inf
                counters[ROWS] += 1
                active += 1
            if not active:
                return FINISHED
            for lane in range(active):
                source = sources[lane]
                for k in range(size):
                    lanes[STATE + k, lane] = origin[k] if source < 0 else keys[source, k]
                lanes[own + ARMED, lane] = 0 if source < 0 else keys[source, size]
                lanes[TIME, lane], lanes[own + UNTIL, lane] = listing.time, listing.until
                lanes[own + FLOOR, lane] = listing.floor
            sweep(work.lanes, active)
            counters[ACTIVE], counters[SWEPT], steps = active, 1, steps + active
            work.report[STEPS] += active
        for k in range(size if keys.itemsize < 8 else 0):
            for lane in range(active):
                number = lanes[STATE + k, lane]
                fits = abs(number) <= _LARGEST_SHORT and number == np.floor(number)
                if not fits and lanes[FATE, lane] <= FAILED:
                    return PAUSED
        counters[SWEPT] = 0
        # From the last lane down, so that one which is done can be filled from the end.
        for lane in range(active - 1, -1, -1):
            source = sources[lane]
            fate = lanes[FATE, lane]
            weight = lanes[own + CHANCE, lane]
            has_more = lanes[own + MORE, lane] > 0
            is_faulty = fate > FAILED
            if is_faulty and not 0 < weight < math.inf:
                weight, has_more = 1.0, False
            if weight > 0:
                cost = _LEAST_COST + (0.0 if source < 0 else costs[source])
                cost -= (
                    math.log(weight / lanes[own + TOTAL, lane])
                    if weight < lanes[own + TOTAL, lane]
                    else 0.0
                )
                status = int(lanes[own + ARMED, lane])
                if is_faulty or lanes[own + LOST, lane]:
                    status = ALL_LOST
                    counters[LUMPS] += not is_faulty
                elif fate == REACHED:
                    status = IN_REACH
                elif fate == FAILED:
                    status = IN_BEFORE if listing.keeps_failures else ALL_EXPIRED
                if is_faulty and cost <= listing.extremes[LEAST_FAULT]:
                    listing.extremes[LEAST_FAULT] = cost
                    if listing.is_strict:
                        return FAULT
                if status < ALL_LOST and lanes[own + SLACK, lane] > listing.extremes[WORST_SLACK]:
                    listing.extremes[WORST_SLACK] = lanes[own + SLACK, lane]
                for k in range(size):
                    key[k] = lanes[STATE + k, lane] if status < ALL_LOST else 0.0
                key[size], depth = status, 0 if source < 0 else depths[source] + 1
                slot = _slot(key, keys, slots)
                is_new = slots[slot] < 0
                if is_new:
                    slots[slot] = counters[STATES]
                state = slots[slot]
                if is_new:
                    counters[STATES] += 1
                    for k in range(size + 1):
                        keys[state, k] = key[k]
                    costs[state], heights[state] = math.inf, lanes[IMPORTANCE, lane]
                    depths[state], rows[state] = depth, -1
                if rows[state] < 0 and (cost < costs[state] or depth < depths[state]):
                    costs[state], depths[state] = min(cost, costs[state]), min(depth, depths[state])
                    if listing.grows and status <= RUNNING and depths[state] <= listing.deepest:
                        _push(heap_costs, heap, counters[WAITING], costs[state], state)
                        counters[WAITING] += 1
                edge = counters[EDGES]
                edge_rows[edge], edge_ends[edge], edge_weights[edge] = (
                    lane_rows[lane],
                    state,
                    weight,
                )
                counters[EDGES] += 1
            if not has_more:
                active -= 1
                sources[lane], lane_rows[lane] = sources[active], lane_rows[active]
                for k in range(CHOICES, _RULE_ROWS):
                    lanes[own + k, lane] = lanes[own + k, active]
        counters[ACTIVE] = active


@cached
def spread(
    starts: Indices,
    ends: Indices,
    weights: Floats,
    totals: Floats,
    mass: Floats,
    depths: Indices,
    passes: int,
) -> Floats:
    """Push some mass along the rows, and give how much passed each. It also mends `depths`."""
    visits = np.zeros(len(totals))
    for _ in range(passes):
        for row in range(len(totals)):
            share = mass[row] / totals[row]
            visits[row] = visits[row] + mass[row]
            mass[row] = 0.0
            for k in range(starts[row], starts[row + 1]):
                depths[ends[k]] = min(depths[ends[k]], depths[row] + 1)
                if ends[k] != row and 1e-280 < share < math.inf:
                    mass[ends[k]] += share * weights[k]
    return visits
