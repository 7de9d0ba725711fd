"""Plain paths of a G/G/c queue beside SimPy's, on one core. An event is an arrival or a departure.

python examples/benchmarks/timers.py
"""

import random
import time

import simpy
from scipy import stats

import fkrare as fk

LOAD, SHAPE, SPREAD = 0.8, 2, 0.5
"""Gaps between arrivals are gamma, and services are lognormal with the mean 1."""
PATHS, CUSTOMERS = 1024, 30_000


def queue(servers):
    gaps = stats.gamma(SHAPE, scale=1 / (SHAPE * LOAD * servers))
    service = stats.lognorm(SPREAD, scale=1 / stats.lognorm(SPREAD).mean())
    busy = fk.Timer(-1, after=service, running=lambda x: min(x, servers))
    return fk.JumpProcess(timers=[fk.Timer(1, after=gaps), busy])


def in_simpy(servers, until, draws):
    """The number of customers that are there at that time."""
    world = simpy.Environment()
    desks = simpy.Resource(world, servers)

    def customer():
        with desks.request() as turn:
            yield turn
            yield world.timeout(draws.lognormvariate(-(SPREAD**2) / 2, SPREAD))

    def door():
        while True:
            yield world.timeout(draws.gammavariate(SHAPE, 1 / (SHAPE * LOAD * servers)))
            world.process(customer())

    world.process(door())
    world.run(until)
    return desks.count + len(desks.queue)


def seconds(run, *arguments, **options):
    times = []
    for _ in range(3):
        began = time.process_time()
        run(*arguments, **options)
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    print("| Servers | Nanoseconds an event | SimPy | Ratio |\n|---|---|---|---|")
    for servers in (1, 4, 16, 64, 256):
        until = CUSTOMERS / LOAD / servers
        paths = PATHS // max(servers // 8, 1)
        ours = seconds(fk.simulate, queue(servers), start=0, times=[until], paths=paths, rng=1)
        ours *= 1e9 / (2 * CUSTOMERS * paths)
        theirs = seconds(in_simpy, servers, until, random.Random(1)) * 1e9 / (2 * CUSTOMERS)
        print(f"| {servers} | {ours:.0f} | {theirs:,.0f} | {theirs / ours:.0f} |", flush=True)
