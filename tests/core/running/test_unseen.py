"""The share of an answer that is in replicates which a run was too short to meet."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats

import fkrare as fk
from answers import assert_close, ruin

WALK = fk.model("gamblers-ruin:top=3")
NORMAL = fk.Problem(
    fk.Chain(lambda x, rng: x + rng.normal()), start=0.0, reach=fk.Above(1), horizon=1
)
QUEUE = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)))
PATHS = 400
"""In a replicate."""


@attrs.frozen
class Blind(fk.Algorithm):
    """Plain Monte Carlo, with a `share` of the answer moved to replicates too rare to be met."""

    share: float = 0.2
    audited: bool = True

    def run(self, kernel, replicates, rng):
        found = fk.algorithm("monte-carlo").run(kernel, PATHS * replicates, rng).hits
        weights = found.log_weights + math.log((1 - self.share) / PATHS)
        hits = fk.Population(found.particles, found.replicate // PATHS, weights)
        audit = np.where(np.arange(100) < round(100 * self.share), math.inf, 1.0)
        return fk.Batch(
            hits.log_totals(replicates), hits=hits, audit=audit if self.audited else None
        )


def run(question=WALK, share=0.2, audited=True, **options):
    options = {"replicates": 200, "rng": 1, "workers": 1} | options
    return fk.estimate(question, Blind(share, audited), **options)


def ends(result):
    interval = result.confidence_interval()
    return interval.low, interval.high


def test_it_raises_the_upper_end_alone():
    result, plain = run(), run(audited=False)
    assert (result.unseen, plain.unseen) == (pytest.approx(0.2), None)
    assert result.rel_error == pytest.approx(math.hypot(plain.rel_error, math.log(0.8)))
    assert result.effective_sample_size == pytest.approx(plain.effective_sample_size)
    assert ends(result)[0] == pytest.approx(ends(plain)[0])
    assert ends(plain)[1] < ruin(0.25, 3) < ends(result)[1]


def test_it_never_narrows_an_interval_that_rests_on_few_replicates():
    plain = attrs.evolve(run(audited=False), rel_error=0.1, largest_share=0.17)
    audited = attrs.evolve(plain, rel_error=math.hypot(0.1, math.log(0.9)), unseen=0.1)
    assert ends(audited)[0] == pytest.approx(ends(plain)[0])
    assert ends(audited)[1] > ends(plain)[1]


def test_the_summary_says_so_when_it_matters():
    assert "about 20% of the probability is on paths that the run was too" in str(run())
    assert "unseen" not in str(run(share=0.01, replicates=20)) + str(run(share=0))


def test_a_merge_does_not_average_it_out():
    sizes = {(0.1, 1): 100, (0.3, 2): 300}
    merged, plain = (
        fk.merge(*(run(WALK, x, audited, rng=k, replicates=n) for (x, k), n in sizes.items()))
        for audited in (True, False)
    )
    assert merged.unseen == pytest.approx(0.25)
    assert merged.rel_error == pytest.approx(math.hypot(plain.rel_error, math.log(0.75)))
    assert_close(merged.probability, plain.std_error, (1 - merged.unseen) * ruin(0.25, 3), 0.02)


@pytest.mark.parametrize(
    ("question", "truth", "side"),
    [
        (WALK, ruin(0.25, 3), 1),
        (fk.SteadyState(QUEUE, start=0, inside=fk.Above(7)), 2.0**-7, 1),
        (fk.FirstPassage(QUEUE, start=0, reach=fk.Above(7)), 2**8 - 9, 0),
        (fk.Quantile(NORMAL, 0.05), stats.norm.isf(0.05), 1),
    ],
    ids=["problem", "steady-state", "first-passage", "quantile"],
)
class TestEveryQuestion:
    def test_the_interval_widens_toward_the_truth_even_in_a_merge(self, question, truth, side):
        both = [[run(question, 0.3, audited, rng=k) for k in (1, 2)] for audited in (True, False)]
        for result, plain in [(x[0] for x in both), (fk.merge(*x) for x in both)]:
            assert result.unseen == pytest.approx(0.3, abs=0.02)
            assert result.rel_error > -math.log1p(-result.unseen)
            assert "unseen" in str(result)
            assert plain.unseen is None
            assert not ends(plain)[0] < truth < ends(plain)[1]
            assert ends(result)[0] < truth < ends(result)[1]
            near, before = (abs(ends(x)[1 - side] - x.value) for x in (result, plain))
            if isinstance(question, fk.Quantile):  # its slope is less sure too, on both sides
                assert near < abs(ends(result)[side] - result.value) / 5
            else:
                assert near == pytest.approx(before, rel=0.1)

    def test_files_and_checkpoints_keep_it(self, question, truth, side, tmp_path):
        result = run(question, checkpoint=(path := tmp_path / "run.json"))
        result.save(tmp_path / "result.json")
        for again in (
            fk.load(tmp_path / "result.json"),
            fk.load(path),
            run(question, checkpoint=path),
        ):
            assert again == result
            assert (again.unseen, ends(again)) == (result.unseen, ends(result))
        assert run(question, checkpoint=path, replicates=300).unseen > 0.15


def test_a_run_goes_on_until_it_meets_what_the_audit_foresaw():
    class Rare(fk.Algorithm):
        """A replicate is about 0.1, but one in 10,000 has as much as all the others."""

        def run(self, kernel, replicates, rng):
            sizes = rng.uniform(0.9, 1.1, replicates) + 1e4 * (rng.random(replicates) < 1e-4)
            return fk.Batch(np.log(sizes / 10), audit=np.array([0.5, 5e3]))

    result = fk.estimate(WALK, Rare(), rel_error=0.05, rng=1, workers=1)
    assert_close(result.probability, result.std_error, 0.2, 0.05)


@pytest.mark.parametrize("audit", [[], [1.0, math.nan]])
def test_an_unsound_audit_is_refused(audit):
    class Unsound(fk.Algorithm):
        def run(self, kernel, replicates, rng):
            return fk.Batch(np.zeros(replicates), audit=np.array(audit))

    with pytest.raises(fk.OptionError, match="audit from Unsound"):
        fk.estimate(WALK, Unsound(), replicates=10, rng=1)


def test_a_run_that_cannot_meet_it_ends_with_a_warning():
    with pytest.warns(fk.FkrareWarning, match="The audit found paths"):
        result = run(replicates=None, rel_error=0.05)
    assert result.stopped_by == "audit"
    assert result.probability < ruin(0.25, 3) < ends(result)[1]
