"""Small problems of every kind, each with an answer that fkrare had no part in, and a rough twist.

The events are common, so plain paths, taped ones and twisted ones can all be held to them.
"""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy import integrate, linalg, stats

import fkrare as fk
from answers import ruin


@attrs.frozen(eq=False)
class Solved:
    problem: fk.Problem
    answer: float
    twist: Callable
    backend: str = "auto"
    noisiness: int = 1
    """About how many times the variance is that of plain hits, if there are heavy weights."""

    @property
    def paths(self):
        """Twice as many as give plain paths an error of 1%."""
        return round(2e4 * (1 / self.answer - 1) * self.noisiness)

    @functools.cached_property
    def kernel(self):
        return fk.kernel(self.problem, self.backend)

    @functools.cached_property
    def twisted(self):
        return self.kernel.twisted(self.twist)


def ends_of(kernel, paths, seed=1):
    rng = np.random.default_rng(seed)
    ends = kernel.step(kernel.start(paths, rng), 10**7, rng)
    assert not ends.running.any()
    return ends


def contributions(ends):
    return np.where(ends.reached, np.exp(ends.log_weights), 0.0)


def _two_steps(step, answer, top=4):
    problem = fk.Problem(fk.Chain(step), start=0.0, reach=fk.Above(top), horizon=2, at_horizon=True)
    return Solved(problem, answer, lambda x: 0.4 * (x - top))


def _after_a_loop(x, rng):
    for _ in range(rng.integers(1, 3)):
        x += 1
    return x + rng.normal()


def _in_a_loop(x, rng):
    while rng.random() < 0.5:
        x += rng.exponential()
    return x + rng.exponential()


def _choice_then_normal(x, rng):
    bonus = rng.integers(3) if x > -50 else 0
    return x + bonus + rng.normal()


def _two_branches(x, rng):
    if rng.random() < 0.3:
        return x + rng.normal(2, 1)
    return x + rng.normal(0, 2)


_OPTIONS, _RATES = np.array([0.9, 0.07, 0.03]), np.linspace(0, 0.1, 20)
_LONG_LIST = stats.binom.pmf(np.arange(41), 40, 0.03)

CHAINS = {
    "normal": _two_steps(lambda x, rng: x + rng.normal(0, 2), stats.norm.sf(4, 0, 8**0.5)),
    "many normals": _two_steps(
        lambda x, rng: x + rng.normal(size=20).sum() / 2, stats.norm.sf(4, 0, 10**0.5)
    ),
    "gammas": _two_steps(
        lambda x, rng: x + rng.exponential() + rng.gamma(0.5), stats.gamma.sf(4, 3)
    ),
    "a random shape": _two_steps(
        lambda x, rng: x + rng.gamma(rng.poisson(1)),
        stats.poisson.pmf(np.arange(1, 40), 2) @ stats.gamma.sf(4, np.arange(1, 40)),
    ),
    "many gammas": _two_steps(
        lambda x, rng: x + rng.gamma(0.05, size=20).sum(), stats.gamma.sf(4, 2)
    ),
    "many counts": _two_steps(lambda x, rng: x + rng.poisson(_RATES).sum(), stats.poisson.sf(3, 2)),
    "a count of a count": _two_steps(
        lambda x, rng: x + rng.binomial(rng.poisson(4), 0.25), stats.poisson.sf(3, 2)
    ),
    "binomial": _two_steps(lambda x, rng: x + rng.binomial(6, 0.2), stats.binom.sf(3, 12, 0.2)),
    "uniform": _two_steps(lambda x, rng: x + rng.uniform(0, 2.5), 0.08),
    "integers": _two_steps(lambda x, rng: x + rng.integers(4), 6 / 16),
    "wide integers": _two_steps(lambda x, rng: x + rng.integers(40), 45 / 1600, top=70),
    "many integers": _two_steps(
        lambda x, rng: x + (rng.integers(16, size=20) == 0).sum(), stats.binom.sf(3, 40, 1 / 16)
    ),
    "choice": _two_steps(
        lambda x, rng: x + rng.choice([0, 2, 4], p=_OPTIONS), 1 - 0.97**2 + 0.07**2
    ),
    "a long list": _two_steps(
        lambda x, rng: x + rng.choice(41, p=_LONG_LIST), stats.binom.sf(3, 80, 0.03)
    ),
    # There are too many to try them all, so the last ones go by their scores.
    "many choices": _two_steps(
        lambda x, rng: x + (rng.integers(12, size=10) == 0).sum(), stats.binom.sf(3, 20, 1 / 12)
    ),
    "thresholds": _two_steps(
        lambda x, rng: x + (4 if (u := rng.random()) < 0.05 else 2 if u > 0.8 else 0),
        1 - 0.95**2 + 0.2**2,
    ),
    "a normal's threshold": _two_steps(
        lambda x, rng: x + 2 * (2 * rng.normal() < -1), stats.norm.sf(0.5) ** 2
    ),
    "an exponential's threshold": _two_steps(
        lambda x, rng: x + 2 * (rng.exponential(2) > 2), math.exp(-2)
    ),
    "a random threshold": _two_steps(lambda x, rng: x + 2 * (rng.random() < rng.beta(1, 2)), 1 / 9),
    "a threshold with no spread": _two_steps(
        lambda x, rng: x + 2 * (rng.normal(1 - x, x) > 0), stats.norm.sf(0.5)
    ),
    "two branches": _two_steps(
        _two_branches, stats.norm.sf(4, [4, 2, 0], np.sqrt([2, 5, 8])) @ [0.09, 0.42, 0.49]
    ),
    "a choice in a branch": _two_steps(
        _choice_then_normal, stats.norm.sf(4, range(5), 2**0.5) @ [1, 2, 3, 2, 1] / 9
    ),
    "after a loop": _two_steps(_after_a_loop, stats.norm.sf(4, [2, 3, 3, 4], 2**0.5).mean()),
    # A geometric sum of exponentials is exponential.
    "in a loop": _two_steps(_in_a_loop, stats.gamma.sf(4, 2, scale=2)),
}


def _queue(arrivals, top=5):
    """The generator of a queue that is served at the rate 1, and stays at `top`."""
    rates = np.diag(np.full(top, arrivals), 1) + np.diag(np.append(np.ones(top - 1), 0), -1)
    return rates - np.diag(rates.sum(axis=1))


def _tide(t):
    return 1 + 0.9 * np.sin(3 * t)


def _tidal_answer():
    solution = integrate.solve_ivp(
        lambda t, law: law @ _queue(_tide(t)), (0, 3), np.eye(6)[1], rtol=1e-9, atol=1e-12
    )
    return solution.y[-1, -1]


def _halved_answer():
    halving = stats.binom.pmf(np.arange(6), np.arange(6)[:, np.newaxis], 0.5)
    halving[-1] = np.eye(6)[-1]
    return (linalg.expm(_queue(1.5) * 1.2) @ halving @ linalg.expm(_queue(1.5) * 1.8))[1, -1]


def _knocked_back_answer():
    """Half of the paths that come to 4 are put back to 0."""
    rates = _queue(1.5)
    rates[3, [0, 4]] = 0.75
    return linalg.expm(rates * 3)[1, -1]


def _served(arrivals, **options):
    return fk.JumpProcess([1, -1], lambda x: (arrivals, 1.0 * (x > 0)), **options)


def _fills(process, answer, start=1):
    problem = fk.Problem(process, start=start, reach=fk.Above(5), horizon=3)
    return Solved(problem, answer, lambda x, t: (0.3 + 0.1 * t) * (x - 5) - 0.3 * t)


def _ruined(horizon=None):
    walk = fk.JumpProcess([1, -1], lambda x: (1.0, 1.5))
    return fk.Problem(walk, start=1, reach=fk.Above(5), before=fk.Below(0), horizon=horizon)


JUMPS = {
    "no horizon": Solved(_ruined(), ruin(0.4, 5), lambda x: 0.3 * (x - 5)),
    "roulette": Solved(_ruined(math.inf), ruin(0.4, 5), lambda x: x / 5, "direct:max_steps=5", 4),
    "a horizon": _fills(_served(1.0), linalg.expm(_queue(1.0) * 3)[1, -1]),
    "a random start": _fills(
        _served(1.0),
        stats.binom.pmf(range(6), 5, 0.3) @ linalg.expm(_queue(1.0) * 3)[:, -1],
        lambda rng: rng.binomial(5, 0.3),
    ),
    "timed rates": _fills(
        fk.JumpProcess([1, -1], lambda x, t: (_tide(t), 1.0 * (x > 0))), _tidal_answer()
    ),
    "a reset at a time": _fills(
        _served(1.5, resets=fk.Reset(lambda x, rng: rng.binomial(x, 0.5), at=1.2)),
        _halved_answer(),
    ),
    "a reset at a level": _fills(
        _served(1.5, resets=fk.Reset(lambda x, rng: x * (rng.random() < 0.5), when=fk.Above(4))),
        _knocked_back_answer(),
    ),
}


def _claims_answer(top):
    """Kou and Wang (2003), for the drift -3, unit noise, and jumps of mean 1/2 at the rate 2."""
    low, high = sorted(np.roots([0.5, -4, 4]))  # of t / 2 - 3 + 2 / (2 - t)
    return ((2 - low) * high * math.exp(-low * top) + (high - 2) * low * math.exp(-high * top)) / (
        2 * (high - low)
    )


def _claims(backend):
    process = fk.JumpDiffusion(-3.0, 1.0, rate=2.0, jump=lambda x, rng: x + rng.exponential(0.5))
    problem = fk.Problem(process, start=0.0, reach=fk.Above(1), before=fk.Below(-8))
    return Solved(problem, _claims_answer(1), lambda x: 0.7 * (x - 1), backend)


def _killed(answer, backend):
    """The first jump ends the path, so a hit often comes in a step that a candidate cuts short."""
    process = fk.JumpDiffusion(0.0, 1.0, rate=2.0, jump=lambda x, rng: x - 100)
    problem = fk.Problem(process, start=0.0, reach=fk.Above(0.5), before=fk.Below(-50))
    return Solved(problem, answer, lambda x: 0.3 * x, backend, 8)


def _tidal_jumps():
    process = fk.JumpDiffusion(
        0.0, 1.0, rate=lambda x, t: _tide(t), jump=lambda x, rng: x + rng.normal(0.5, 1)
    )
    problem = fk.Problem(process, start=0.0, reach=fk.Above(2), horizon=1, at_horizon=True)
    counts, mean = np.arange(40), integrate.quad(_tide, 0, 1)[0]
    answer = stats.poisson.pmf(counts, mean) @ stats.norm.sf(2, counts / 2, np.sqrt(1 + counts))
    return Solved(problem, answer, lambda x: 0.4 * (x - 2), "euler-adaptive:dt=0.1,tolerance=0.03")


def _relaxing():
    """Euler's steps make it an autoregression, whose last state is normal."""
    process = fk.Diffusion(lambda x: -x, 1.0)
    start, event = (lambda rng: rng.normal(0, 2)), {"horizon": 1, "at_horizon": True}
    problem = fk.Problem(process, start=start, reach=fk.Above(1), **event)
    variance = 4 * 0.81**10 + 0.1 * (1 - 0.81**10) / 0.19
    return Solved(problem, stats.norm.sf(variance**-0.5), lambda x: x / 2, "euler:dt=0.1")


def _wandering(backend):
    problem = fk.Problem(fk.BrownianMotion(), start=0.0, reach=fk.Above(1.5), horizon=1)
    return Solved(problem, 2 * stats.norm.sf(1.5), lambda x: x - 1.5, backend)


DIFFUSIONS = {
    "euler": _relaxing(),
    "a bridge": _wandering("euler-bridge:dt=0.1"),
    "adaptive steps": _wandering("euler-adaptive:dt=0.1,tolerance=0.03"),
    "claims": _claims("euler-bridge:dt=0.5"),
    # At an exponential time, Brownian motion has Laplace's law, and its maximum an exponential one.
    "killed at a step's end": _killed(math.exp(-1) / 2, "euler:dt=1000"),
    "killed after a bridge": _killed(math.exp(-1), "euler-bridge:dt=1000"),
    "jumps at a timed rate": _tidal_jumps(),
}
SOLVED = CHAINS | JUMPS | DIFFUSIONS
UNTAPED = {"exact claims": _claims("exact"), "killed exactly": _killed(math.exp(-1), "exact")}
