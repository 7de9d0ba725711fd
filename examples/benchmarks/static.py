"""Ten static problems, beside the subset sampling of OpenTURNS (pip install openturns).

    python examples/benchmarks/static.py [seeds]

Each fails where its limit state is at most 0, and has an answer by formula or by quadrature. Both
tools run on one thread. OpenTURNS has 10,000 points on each level and a symbolic limit state, and
its time and calls are scaled to 5% by the error that it reports. fkrare runs to 5%, once with the
limit state compiled, and for a few seeds with it left in Python to count the calls.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openturns as ot
from scipy import integrate, stats

import fkrare as fk

ERROR, IN_PYTHON = 0.05, 2
NORMAL = stats.norm(), ot.Normal()
Q = stats.norm.sf
ROOT = math.sqrt(2)


class Case(NamedTuple):
    laws: list  # each is a pair: SciPy's, and OpenTURNS's
    margin: Callable
    formula: str
    answer: float


def over_normal(chance, edges=()):
    return integrate.quad(
        lambda v: stats.norm.pdf(v) * chance(v), -12, 12, points=edges, epsabs=0, limit=200
    )[0]


def total(size, term="x{}"):
    return "(" + "+".join(term.format(k) for k in range(size)) + ")"


def branches(x):
    u, v = (x[0] + x[1]) / ROOT, (x[0] - x[1]) / ROOT
    return min(5 + 0.2 * v**2 - abs(u), 5.2 - abs(v))


STRENGTH, LOAD = stats.weibull_min(20, scale=400), stats.lognorm(0.15, scale=150)
CASES = {
    "a plane in 50 dimensions": Case(
        [NORMAL] * 50, lambda x: 5.5 - x.sum() / 50**0.5, f"5.5-{total(50)}/sqrt(50)", Q(5.5)
    ),
    "four branches": Case(
        [NORMAL] * 2,
        branches,
        "min(5+0.1*(x0-x1)^2-abs(x0+x1)/sqrt(2), 5.2-abs(x0-x1)/sqrt(2))",
        over_normal(lambda v: 1 if abs(v) > 5.2 else 2 * Q(5 + 0.2 * v**2), (-5.2, 5.2)),
    ),
    "a concave parabola": Case(
        [NORMAL] * 2,
        lambda x: 9 - x[1] - 0.4 * (x[0] - 0.1) ** 2,
        "9-x1-0.4*(x0-0.1)^2",
        over_normal(lambda v: Q(9 - 0.4 * (v - 0.1) ** 2)),
    ),
    "a convex parabola": Case(
        [NORMAL] * 2,
        lambda x: 4.5 - x[1] + 2 * x[0] ** 2,
        "4.5-x1+2*x0^2",
        over_normal(lambda v: Q(4.5 + 2 * v**2), (0,)),
    ),
    "a sum of 20 exponentials": Case(
        [(stats.expon(), ot.Exponential())] * 20,
        lambda x: x.sum() - 5,
        f"{total(20)}-5",
        stats.gamma.cdf(5, 20),
    ),
    "a strength and a load": Case(
        [(STRENGTH, ot.WeibullMin(400, 20)), (LOAD, ot.LogNormal(math.log(150), 0.15))],
        lambda x: x[0] - x[1],
        "x0-x1",
        over_normal(lambda v: STRENGTH.cdf(150 * math.exp(0.15 * v))),
    ),
    "a sphere in 5 dimensions": Case(
        [NORMAL] * 5, lambda x: 36 - x @ x, f"36-{total(5, 'x{}^2')}", stats.chi2.sf(36, 5)
    ),
    "a product": Case(
        [NORMAL] * 2,
        lambda x: 12 - x[0] * x[1],
        "12-x0*x1",
        over_normal(lambda v: Q(12 / abs(v)), (0,)),
    ),
    "five parts in parallel": Case(
        [NORMAL] * 5, lambda x: 1.7 - x.min(), "1.7-min(x0,x1,x2,x3,x4)", Q(1.7) ** 5
    ),
    "a wavy edge": Case(
        [NORMAL] * 2,
        lambda x: 5.5 + np.sin(3 * x[0]) - x[1],
        "5.5+sin(3*x0)-x1",
        over_normal(lambda v: Q(5.5 + math.sin(3 * v))),
    ),
}


def subset(case, seed):
    """The seconds and the calls to 5%, and whether the interval covers."""
    ot.RandomGenerator.SetSeed(seed)
    margin = ot.SymbolicFunction([f"x{k}" for k in range(len(case.laws))], [case.formula])
    inputs = ot.RandomVector(ot.JointDistribution([law for _, law in case.laws]))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, inputs), ot.LessOrEqual(), 0)
    sampling = ot.SubsetSampling(event)
    sampling.setMaximumOuterSampling(10)
    sampling.setBlockSize(1000)
    began = time.perf_counter()
    sampling.run()
    seconds = time.perf_counter() - began
    result = sampling.getResult()
    factor = (result.getCoefficientOfVariation() / ERROR) ** 2
    miss = abs(result.getProbabilityEstimate() - case.answer)
    covers = miss <= 1.96 * result.getStandardDeviation()
    return factor * seconds, factor * 10_000 * sampling.getStepsNumber(), covers


def ours(case, seed, *, compiled):
    calls = []

    def counted(x):
        calls.append(None)  # this keeps it in Python
        return case.margin(x)

    failure = fk.Below(0, case.margin if compiled else counted)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs uncompiled")
        problem = fk.Problem.static([law for law, _ in case.laws], reach=failure)
        result = fk.estimate(problem, rel_error=ERROR, workers=1, rng=seed)
    seconds = time.perf_counter() - began
    interval = result.confidence_interval()
    return seconds, len(calls), interval.low <= case.answer <= interval.high


def main(seeds):
    ot.TBB.SetThreadsNumber(1)
    print("| Problem | Answer | Seconds | OpenTURNS | Calls | OpenTURNS | Covered | OpenTURNS |")
    print("|---" * 8 + "|")
    for name, case in CASES.items():
        theirs = np.array([subset(case, seed) for seed in range(seeds)])
        quick = np.array([ours(case, seed, compiled=True) for seed in range(seeds)])
        calls = [ours(case, seeds + k, compiled=False)[1] for k in range(IN_PYTHON)]
        cells = [f"{np.median(each[:, 0]):.2f}" for each in (quick, theirs)]
        cells += [f"{round(np.median(each), -3):,.0f}" for each in (calls, theirs[:, 1])]
        cells += [f"{each[:, 2].sum():.0f} of {seeds}" for each in (quick, theirs)]
        print("|", " | ".join([name, f"{case.answer:.1e}", *cells]), "|", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
