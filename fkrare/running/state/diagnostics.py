"""Reasons to doubt an estimate, each with what to do about it."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs

from fkrare.results.readout import Readout
from fkrare.running.state.tally import DOMINANT_SHARE, Tally

_FEW_NONZERO = 20
"""With fewer nonzero replicates than this, their variance is too poorly known."""
_RARE_PASS = 5e-4
"""A level that a smaller share of particles get to is too far above the one before."""
_COLLAPSE = 50
"""The variance may be this many times what independent particles would give."""
_HEAVY_TAIL = 0.6
"""The variance is infinite from 0.5, and the index has a standard error of about 0.05."""
_FEW_EFFECTIVE = 50
"""An effective sample size below this is warned of, if there are over 1000 nonzero weights."""
_LATE_SHARE = 0.02
"""The part of the estimate that may come from paths which survived Russian roulette."""


@attrs.frozen
class Doubt:
    """A warning. One that is `of_sample` may pass with more replicates, so `merge` drops it."""

    text: str
    of_sample: bool = False


TOO_SMALL = Doubt("The probability is too small for a float. Read log_probability instead.", True)


def warning_fields(doubts: Iterable[Doubt]) -> dict[str, Any]:
    """What a result keeps of them, with no text twice."""
    distinct = {each.text: each for each in doubts}
    passing = (text for text, each in distinct.items() if each.of_sample)
    return {"warnings": tuple(distinct), "sample_warnings": tuple(passing)}


def tally_warnings(tally: Tally, *, certain: bool, weighted: bool) -> Iterator[Doubt]:
    if not tally.nonzero:
        yield Doubt(_no_success(tally, certain), of_sample=not certain)
        return
    if certain:
        return
    if weighted:
        yield from map(Doubt, _weight_warnings(tally))
    if tally.nonzero < _FEW_NONZERO:
        yield Doubt(
            f"Only {tally.nonzero} of {tally.replicates:,} replicates got to the event, and the "
            f"error can be trusted only from {_FEW_NONZERO} such. Let the run go on for longer.",
            of_sample=True,
        )
    elif tally.largest_share > DOMINANT_SHARE:
        yield Doubt(
            f"One replicate gives {tally.largest_share:.0%} of the estimate, so the error may be "
            "far larger than shown. Let the run go on for longer.",
            of_sample=True,
        )
    elif tally.audit is None:  # an audit measures what these only guess at
        yield from _level_warnings(tally)
    if tally.log_late is not None:
        share = math.exp(tally.log_late - tally.log_mean) / tally.replicates
        if share > max(tally.rel_error / 2, _LATE_SHARE):
            yield Doubt(
                f"{share:.0%} of the estimate comes from paths so long that most like them were "
                "dropped, as they must be with an infinite `horizon`. Still longer ones may have "
                "been missed, so the estimate may be too low, whatever its error. Give a finite "
                "`horizon`, or the backend a max_steps that few paths to the target exceed."
            )
    if tally.log_mean < math.log(sys.float_info.min):
        yield TOO_SMALL


def answer_warnings(reading: Readout, tallies: Sequence[Tally]) -> Iterator[str]:
    """The warnings about an answer, beyond those about its parts as estimates."""
    index = max((each.tail_index or 0 for each in tallies if each.moments), default=0)
    if index > _HEAVY_TAIL + 0.2:
        yield (
            f"A few of the times that were averaged are far longer than the rest (a tail index of "
            f"{index:.2f}). Their mean may be infinite, and the error far larger than shown. Check "
            "that the process is stable, or ask for a probability by a `horizon`."
        )
    log_size = reading.centre if reading.log_unit is None else reading.log_unit
    if not reading.level and -math.log(sys.float_info.min) < abs(log_size) < math.inf:
        yield "The answer is beyond the range of floats. Read log_value instead."


def _level_warnings(tally: Tally) -> Iterator[Doubt]:
    stages = [stage for stage in tally.stages if stage.survived]
    hardest = min(stages, key=lambda stage: stage.survived / stage.launched, default=None)
    if hardest is None or len(stages) < 2:
        return
    if hardest.survived < _RARE_PASS * hardest.launched:
        yield Doubt(
            f"Only {hardest.survived:,} of {hardest.launched:,} paths got to "
            f"{_name(hardest.level)}. Give an `importance` that grows on the way there, or use the "
            "algorithm learned.",
            of_sample=True,
        )
    # Were all particles at a level alike, the error would be that of the counts alone.
    ideal = sum(max(1 - stage.survived / stage.launched, 0.1) / stage.survived for stage in stages)
    if (inflation := tally.rel_error**2 / ideal) > _COLLAPSE:
        yield Doubt(
            f"The paths that got to the target are copies of so few that the variance is "
            f"{inflation:.0f} times what it should be. Your `importance`, or else the score of "
            "`reach`, ranks states badly and may hide a whole route, so the estimate may be too "
            "low. Confirm it with the algorithm learned.",
            of_sample=True,
        )
    elif (tally.tail_index or 0) > _HEAVY_TAIL + 0.2:
        yield Doubt(
            "A few replicates count for far more than the rest (a tail index of "
            f"{tally.tail_index:.2f}). Larger ones are to be expected, so the estimate may be too "
            "low. Confirm it with the algorithm learned."
        )


def _name(level: float) -> str:
    return "the target" if math.isinf(level) else f"the level {level:g}"


def _weight_warnings(tally: Tally) -> Iterator[str]:
    index = tally.tail_index
    # Kish's effective sample size: the squared sum of the weights over the sum of their squares.
    effective = tally.total**2 / (tally.squares + tally.total**2 / tally.replicates)
    advice = "The estimate and its error may both be far too small. Use the algorithm learned."
    if index is not None and index > _HEAVY_TAIL:
        yield f"A few paths count for far more than others (a tail index of {index:.2f}). {advice}"
    elif effective < _FEW_EFFECTIVE < tally.nonzero / 20:
        yield f"Of {tally.nonzero:,} paths to the event, only some {effective:.0f} count. {advice}"


def _no_success(tally: Tally, certain: bool) -> str:
    if certain:
        return (
            "Every path fails at once, so the estimate is 0: the start is inside `before`, or the "
            "horizon is 0. To ask about a return, give excursion=True."
        )
    barrier = next((stage.level for stage in tally.stages if not stage.survived), math.inf)
    return (
        f"No path got to {_name(barrier)} in any of {tally.replicates:,} replicates, so 0 "
        "is only a lower bound. If the target can be entered, it is too rare for this run: let it "
        "go on for longer, or use the algorithm learned."
    )
