"""What paths gather until they end, by whichever of elimination and iteration is quicker."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy import sparse

from fkrare.typing import Floats, Indices
from fkrare_solve.budget import Budget, TooDear
from fkrare_solve.elimination import Elimination, ordering_effort
from fkrare_solve.iteration import Iteration
from fkrare_solve.logs import ROUND_OFF, UNDERFLOW, log
from fkrare_solve.rates import Rates

_FEW = 3000
"""Up to this many states, elimination is tried first."""
_LONG = 200
"""Iteration is given up if after so many passes it is not on course."""


@attrs.frozen(eq=False)
class Totals:
    """The logs of bounds, each of the shape (rows, columns), and their relative round-off."""

    low: Floats
    high: Floats
    slack: float


def totals(
    rates: Rates,
    log_sources: Sequence[Floats] | Floats,
    watched: tuple[Indices, Floats],
    budget: Budget,
    against: list[int] | None = None,
) -> Totals:
    """From each row, the expected integral of each source until the path ends, as it must.

    Parameters
    ----------
    log_sources : arrays
        The log of what is gathered in a unit of time, or in a step, at each row.
    watched : tuple of two arrays
        Some states and their weights. Only their weighted totals need be precise.
    against : list of int, optional
        For each column, that beside which its error must be small. By default it is itself.
    """
    against = against or list(range(len(log_sources)))
    if not len(rates):
        return Totals(np.zeros((0, len(against))), np.zeros((0, len(against))), 0.0)
    watched = watched[0][watched[0] < len(rates)], watched[1][watched[0] < len(rates)]
    # A state with no move at all is taken to end its path after a unit of time.
    is_stuck = rates.leaving == 0
    columns = np.column_stack([log(rates.exits.sum(axis=1) + is_stuck), *log_sources])
    columns -= log(rates.leaving + is_stuck)[:, np.newaxis]
    iteration = Iteration(rates, columns, watched, against) if len(rates) > _FEW else None
    ordering = ordering_effort(rates.size, len(rates))

    def iterated(effort: float) -> Totals | None:
        if not (iteration and iteration.run(budget, min(effort, budget.left))):
            return None
        low, high = (np.empty((len(rates), len(against))) for _ in range(2))
        for k in range(len(against)):
            low[:, k], high[:, k] = map(log, iteration.bounds(k))
        found = Totals(low, high, 4 * ROUND_OFF * (iteration.passes + len(rates) ** 0.5))
        return None if _may_underflow(low, columns, watched, against, 0.0) else found

    def on_course(effort: float) -> Totals | None:
        """Iterate for as long as that seems to take less effort."""
        while iteration:
            earlier, each = iteration.passes, iteration.pass_effort
            is_early = earlier < _LONG and earlier * each < effort / 4
            if not is_early and (iteration.needed - earlier) * each > min(effort, budget.left):
                break
            if (found := iterated((earlier / 2 + 10) * each)) or iteration.passes == earlier:
                return found
        return None

    if found := iterated(ordering / 2) or on_course(2 * ordering):
        return found
    budget.spend(ordering)
    elimination = Elimination.of(_chances(rates), budget.left)
    count = columns.shape[1] + 1
    effort = math.inf
    if elimination and elimination.memory(count) <= budget.room:
        effort = elimination.efforts(count, wide=False).sum()
    if found := on_course(effort):
        return found
    if elimination is None:
        raise TooDear(
            f"its {len(rates):,} states are too closely joined to eliminate, and mix too slowly "
            "to iterate"
        )
    budget.hold(elimination.memory(count))
    iteration = None  # to free its memory
    return _eliminated(elimination, columns, watched, against, budget)


def _eliminated(
    elimination: Elimination,
    columns: Floats,
    watched: tuple[Indices, Floats],
    against: list[int],
    budget: Budget,
) -> Totals:
    """In floats, and then in logs if those may not have been enough."""
    # One more column counts the steps, at each of which an underflow may lose a little.
    counted = np.column_stack([columns, np.zeros(len(columns))])
    for wide in (False, True):
        budget.require(elimination.efforts(counted.shape[1], wide=wide).sum())
        found = elimination.solved(counted, budget, wide=wide)
        logs = found[:, :-1]
        log_steps = found[:, -1].max()
        if log_steps < -UNDERFLOW and not _may_underflow(
            logs, columns, watched, against, log_steps
        ):
            break
    size = abs(logs[watched[0]][:, against])
    slack = 4 * ROUND_OFF * len(columns) * (1 + wide * size[size < math.inf].max(initial=0.0))
    return Totals(logs, logs, slack)


def _may_underflow(
    logs: Floats,
    columns: Floats,
    watched: tuple[Indices, Floats],
    against: list[int],
    log_steps: float,
) -> bool:
    """Whether a total that must be precise is too small to be so, though it has a source."""
    rows, weights = watched
    found = np.logaddexp.reduce(logs[rows] + log(weights)[:, np.newaxis], initial=-math.inf)
    has_source = columns[:, 1:].max(axis=0) > -math.inf
    return bool(len(rows) and (has_source & ~(found > UNDERFLOW + log_steps))[against].any())


def _chances(rates: Rates) -> sparse.csr_array:
    """Those of the moves from each row to the others."""
    entries = rates.matrix().tocoo()
    kept = (entries.col < len(rates)) & (entries.col != entries.row)
    rows = entries.row[kept]
    columns = entries.col[kept]
    chances = np.maximum(entries.data[kept] / rates.leaving[rows], np.finfo(float).tiny)
    return sparse.csr_array((chances, (rows, columns)), (len(rates),) * 2)
