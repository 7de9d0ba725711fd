"""`merge`: independent runs of one problem, as one."""

import functools
import math
from typing import Any, cast

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.results.answer import Answer, answer_of, reading_of
from fkrare.results.estimate import Estimate, are_of_one_problem, shortfall
from fkrare.results.readout import pooled
from fkrare.results.reference import family_of
from fkrare.running.checkpoints.upgrades import are_one_model, lasting_warnings, was_picked
from fkrare.running.state.diagnostics import Doubt, tally_warnings, warning_fields
from fkrare.running.state.tally import Tally


def merge(*results: Estimate) -> Estimate:
    """Pool the replicates of runs with different seeds, as from a job array.

    Stop each run on `replicates`, for the result to be exactly unbiased.

    Parameters
    ----------
    *results : Estimate
        The runs. They must be of the same problem and backend, and of one algorithm or all from
        `auto`, though each may have had its own pilot.

    Returns
    -------
    Estimate
        One result for them all. The values of `Answer`s are averaged, weighted by their work.
        If any was solved, the result is the most precise of those.

    Raises
    ------
    OptionError
        If the runs are not of the same kind, or two of them share a seed.

    Examples
    --------
    >>> import fkrare as fk
    >>> queue = fk.model("tandem-queue", n=10)
    >>> runs = [fk.estimate(queue, "fixed-effort", replicates=50, rng=seed) for seed in (1, 2)]
    >>> merged = fk.merge(*runs)
    >>> merged.replicates, merged.merged_seeds
    (100, (1, 2))
    """
    for number, each in enumerate(results or [None], start=1):
        if not isinstance(each, Estimate):
            raise OptionError(
                f"merge takes estimates, each as its own argument, but number {number} is a "
                f"{type(each).__name__}."
            )
    first = results[0]
    for number, other in enumerate(results[1:], start=2):
        if reason := _mismatch(first, other):
            raise OptionError(f"Results 1 and {number} cannot be merged: {reason}.")
    seeds = [seed for each in results for seed in each.merged_seeds or (each.seed,)]
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise OptionError(
                f"Two of the runs share the seed {seed}, so they are not independent."
            )
    totals: dict[str, Any] = {
        "pilot_work": sum(each.pilot_work for each in results),
        "seconds": sum(each.seconds for each in results),
        "stopped_by": "merge",
        "merged_seeds": tuple(seeds),
    }
    if solved := [each for each in results if each.solved]:  # no replicates could add to it
        return attrs.evolve(min(solved, key=lambda each: each.rel_error), **totals)
    if isinstance(first, Answer):
        return _merged_answers(cast(tuple[Answer, ...], results), totals)
    tally = functools.reduce(Tally.followed_by, map(Tally.of_estimate, results))
    certain = all(each.rel_error == 0 for each in results)
    summary = tally.summary(certain=certain)
    indices = [each.tail_index for each in results if each.tail_index is not None]
    summary["tail_index"] = max(indices, default=None)
    if first.step_bias is not None:  # it does not average out, though the noise in it does
        bias = sum((x.step_bias or 0) * x.replicates for x in results) / tally.replicates
        summary |= {"step_bias": bias, "rel_error": math.hypot(summary["rel_error"], bias)}
    if any(each.unseen is not None for each in results):  # nor does this
        shares = [(x.unseen or 0.0, x.replicates) for x in results if x.nonzero]
        unseen = sum(share * count for share, count in shares) / sum(n for _, n in shares)
        error = math.hypot(summary["rel_error"], shortfall(unseen))
        summary |= {"unseen": unseen, "rel_error": error}
    kept = _lasting_doubts(results)
    found = tally_warnings(tally, certain=certain, weighted=False)
    return attrs.evolve(
        first,
        **summary,
        **totals,
        **warning_fields([*kept, *found]),
        why_no_hits=None if tally.hits else first.why_no_hits,
    )


def _merged_answers(results: tuple[Answer, ...], totals: dict[str, Any]) -> Answer:
    """Average the values, since each answer has cycles or levels of its own.

    They are weighted by their work. Weighting by their errors would favour those that happen to be
    low.
    """
    readings = list(map(reading_of, results))
    works = np.array([x.work + 1.0 for x in results])
    readings = [each.in_units(readings[0].log_unit or 0.0) for each in readings]
    ends = range(1, len(results) + 1)
    so_far = [pooled(readings[:end], works[:end] / works[:end].sum()) for end in ends]
    history = np.column_stack([works.cumsum(), [(x.centre, x.spread) for x in so_far]])
    return answer_of(
        results[0],
        so_far[-1],
        history[np.isfinite(history).all(axis=1)],
        **totals,
        **{
            name: sum(getattr(x, name) for x in results)
            for name in ("work", "replicates", "nonzero")
        },
        **warning_fields(_lasting_doubts(results)),
    )


def _mismatch(first: Estimate, other: Estimate) -> str | None:
    """Why two results cannot be merged, as a clause, or None if they can."""
    upgraded = first.versions != other.versions
    # A model's name does not say what other question was asked of it.
    by_name = upgraded and not any(isinstance(each, Answer) for each in (first, other))
    if not (are_of_one_problem(first, other) or (by_name and are_one_model(first, other))):
        cause = "an edit or an upgrade" if upgraded else "an edit"
        return f"they are of different problems, or of one before and after {cause}"
    # Runs that measure the bias of their steps refine them as each finds best.
    measured = first.step_bias is not None and other.step_bias is not None
    if len({family_of(each) if measured else each.backend for each in (first, other)}) > 1:
        return f"their backends are {first.backend} and {other.backend}"
    names = [each.algorithm.partition(":")[0] for each in (first, other)]
    # Where the choice was left open, the seed may decide it. Every replicate is unbiased anyway.
    picked = was_picked(first) and was_picked(other)
    picked = picked or isinstance(first, Answer)  # its survey may find plain paths enough
    return None if picked or names[0] == names[1] else f"their algorithms are {' and '.join(names)}"


def _lasting_doubts(results: tuple[Estimate, ...]) -> list[Doubt]:
    return [Doubt(text) for each in results for text in lasting_warnings(each)]
