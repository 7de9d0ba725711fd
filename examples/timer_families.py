"""Random models with Erlang timers, whose answers `solve` gives from the exponential phases.

python examples/timer_families.py [FIRST [COUNT]]
"""

import sys
import time
import zlib

import numpy as np
from scipy import stats

import fkrare as fk

ERROR, SECONDS = 0.02, 30


def both_forms(erlangs, start):
    """From (jump, phases, mean, running): the process with timers, and that with phases.

    The copies in a first phase are those that run and are in no later one, so starting them needs
    no jump. A timer that can be cancelled must have one copy, as phases do not tell the newest.
    """
    size = len(start)
    timers = [
        fk.Timer(jump, after=stats.gamma(phases, scale=mean / phases), running=running)
        for jump, phases, mean, running in erlangs
    ]
    edges = np.cumsum([size, *(phases - 1 for _, phases, _, _ in erlangs)]).tolist()
    unit = np.eye(edges[-1])
    jumps = []
    for (jump, *_), first, last in zip(erlangs, edges, edges[1:], strict=False):
        places = [0 * unit[0], *unit[first:last]]
        jumps += [*np.diff(places, axis=0), np.pad(jump, (0, len(unit) - size)) - places[-1]]

    def rates(x):
        found = []
        for (_, phases, mean, running), first in zip(erlangs, edges, strict=False):
            later = [x[first + k] for k in range(phases - 1)]
            found += [count * phases / mean for count in (running(x) - sum(later), *later)]
        return found

    def kept(x):
        flags = [1.0] * size
        for _, phases, _, running in erlangs:
            flags += [1.0 * (running(x) > 0)] * (phases - 1)
        return x * np.array(flags)

    cancel = fk.Reset(kept, when=lambda x: np.any(kept(x) != x))
    phased = fk.JumpProcess(jumps, rates, resets=[cancel])
    return (fk.JumpProcess(timers=timers), start), (phased, [*start] + [0] * (len(unit) - size))


def asked(rng, erlangs, start, target, horizon):
    """One of four questions, its answer, and some words for it."""
    kind = rng.choice(["by a time", "at a time", "fraction", "mean time"])

    def question(process, start):
        if kind == "fraction":
            return fk.SteadyState(process, start=start, inside=target)
        if kind == "mean time":
            return fk.FirstPassage(process, start=start, reach=target)
        at = bool(kind == "at a time")
        return fk.Problem(process, start=start, reach=target, horizon=horizon, at_horizon=at)

    timed, phased = (question(*each) for each in both_forms(erlangs, start))
    words = f"{kind}, phases {[int(each[1]) for each in erlangs]}, level {target.level:g}"
    return timed, fk.estimate(phased, "solve", rel_error=1e-4).value, words


def machines(rng):
    count, crews = int(rng.integers(4, 13)), int(rng.integers(1, 4))
    repair = 10 ** rng.uniform(-3, -1.5)
    erlangs = [
        ([1], int(rng.integers(1, 4)), 1.0, lambda x: count - x[0]),
        ([-1], int(rng.integers(2, 5)), repair, lambda x: min(x[0], crews)),
    ]
    down = fk.Above(int(rng.integers(3, min(count, 7) + 1)), lambda x: x[0])
    return asked(rng, erlangs, [0], down, rng.uniform(0.3, 3))


def queue(rng):
    servers, load = int(rng.integers(1, 5)), rng.uniform(0.3, 0.75)
    erlangs = [
        ([1], int(rng.integers(1, 5)), 1 / (load * servers), lambda x: 1),
        ([-1], int(rng.integers(2, 5)), 1.0, lambda x: min(x[0], servers)),
    ]
    long = fk.Above(int(rng.integers(10, 26)), lambda x: x[0])
    return asked(rng, erlangs, [0], long, rng.uniform(10, 40) / servers)


def tandem(rng):
    loads = rng.uniform(0.25, 0.7, 2).tolist()
    erlangs = [
        ([1, 0], int(rng.integers(1, 3)), 1.0, lambda x: 1),
        ([-1, 1], int(rng.integers(1, 4)), loads[0], lambda x: min(x[0], 1)),
        ([0, -1], int(rng.integers(2, 4)), loads[1], lambda x: min(x[1], 1)),
    ]
    score = (lambda x: x[1]) if rng.random() < 0.5 else (lambda x: x[0] + x[1])
    return asked(
        rng, erlangs, [0, 0], fk.Above(int(rng.integers(8, 19)), score), rng.uniform(8, 30)
    )


def timeouts(rng):
    """A reply cancels the time-out. Each time-out leaves a suspicion, which fades."""
    erlangs = [
        ([1, 0], int(rng.integers(1, 4)), rng.uniform(0.5, 2), lambda x: 1 - x[0]),
        ([-1, 0], int(rng.integers(1, 3)), 1.0, lambda x: x[0]),
        ([-1, 1], int(rng.integers(3, 7)), rng.uniform(3, 10), lambda x: x[0]),
        ([0, -1], 2, rng.uniform(1, 6), lambda x: min(x[1], 1)),
    ]
    alarm = fk.Above(int(rng.integers(3, 9)), lambda x: x[1])
    return asked(rng, erlangs, [0, 0], alarm, rng.uniform(20, 100))


def lines(rng):
    count, load = int(rng.integers(8, 21)), rng.uniform(1, 4)
    erlangs = [
        ([1], int(rng.integers(1, 4)), 1 / load, lambda x: 1 * (x[0] < count)),
        ([-1], int(rng.integers(2, 4)), 1.0, lambda x: x[0]),
    ]
    return asked(rng, erlangs, [0], fk.Above(count, lambda x: x[0]), rng.uniform(2, 10))


FAMILIES = {each.__name__: each for each in (machines, queue, tandem, timeouts, lines)}


def drawn(family, number):
    """The family's problem with that number. It is drawn again until it is rare."""
    rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), number])
    while True:
        question, answer, words = family(rng)
        if 1e-30 < (1 / answer if isinstance(question, fk.FirstPassage) else answer) < 1e-5:
            return question, answer, words


if __name__ == "__main__":
    first, count = (*map(int, sys.argv[1:]), *(0, 2)[len(sys.argv) - 1 :])
    for number in range(first, first + count):
        for name, family in FAMILIES.items():
            question, answer, words = drawn(family, number)
            began = time.process_time()
            result = fk.estimate(question, rel_error=ERROR, max_time=SECONDS, workers=1, rng=number)
            miss = (result.value - answer) / result.std_error
            seconds = time.process_time() - began
            print(
                f"{name} {number}: {answer:.1e}, {miss:+.1f} errors off, {seconds:.1f} s; {words}"
            )
