"""Reasons to doubt an estimate, each with what to do about it."""

import math
import sys
from collections.abc import Iterator

from fkrare.running.stopping import MIN_NONZERO, StoppingRule
from fkrare.running.tally import Tally

_FEW_NONZERO = 20
_DOMINANT_SHARE = 0.2
_HEAVY_TAIL = 0.5
_FEW_EFFECTIVE = 50


def doubts(tally: Tally, rule: StoppingRule, stopped_by: str, *, settled: bool, weighted: bool) -> Iterator[str]:
    if not tally.nonzero:
        yield _no_success(tally, settled)
        return
    if settled:
        return
    if weighted:
        yield from _weight_doubts(tally)
    if tally.nonzero < _FEW_NONZERO:
        yield (
            f"Only {tally.nonzero} of {tally.replicates:,} replicates are nonzero, too few for "
            "the error to be trusted. Run more."
        )
    elif tally.largest_share > _DOMINANT_SHARE:
        yield (
            f"One replicate gives {tally.largest_share:.0%} of the estimate, so the error may be "
            "far larger than shown. Use more particles, or a better importance function."
        )
    if rule.rel_error is not None and stopped_by != "rel_error":
        yield (
            f"The run stopped on {stopped_by}, before it had rel_error={rule.rel_error:g} from "
            f"at least {MIN_NONZERO} nonzero replicates."
        )
    if tally.log_mean < math.log(sys.float_info.min):
        yield "The probability is too small for a float. Read log_probability instead."


def _weight_doubts(tally: Tally) -> Iterator[str]:
    index, effective = tally.tail_index, tally.total**2 / (tally.squares + tally.total**2 / tally.replicates)
    advice = "The estimate and its error may both be far too small. Change the measure, or use restart."
    if index is not None and index > _HEAVY_TAIL:
        yield f"The weights have a tail index of {index:.2f}, so their variance looks infinite. {advice}"
    elif effective < _FEW_EFFECTIVE < tally.nonzero / 20:
        yield f"The {tally.nonzero:,} nonzero weights are worth only {effective:.0f} equal ones. {advice}"


def _no_success(tally: Tally, settled: bool) -> str:
    if settled:
        return (
            "Every path fails at once, so the estimate is 0: the start is inside `before`, or the "
            "horizon is 0. To ask about a return, start just outside `before`."
        )
    barrier = next((stage.level for stage in tally.stages if not stage.survived), math.inf)
    where = "the target" if math.isinf(barrier) else f"the level {barrier:g}"
    return (
        f"All particles died before {where} in all {tally.replicates:,} replicates, so 0 is only "
        "a lower bound. The target is unreachable, or too rare for these settings: use splitting "
        "with more particles or closer levels, or run more replicates."
    )
