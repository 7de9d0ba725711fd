"""python simpy_queue.py [REL_ERROR]: a SimPy model, as it is, under splitting.

A SimPy environment cannot be copied, so fkrare makes a copy by replaying a path from its seeds.
Customers arrive at rate 1 and are served at rate 2. The event is that ten are in the shop at once
before it first empties, and its probability is 1 / (2**10 - 1).
"""

import sys

import simpy

import fkrare as fk


class Shop:
    def __init__(self, rng):
        self.rng, self.env, self.customers = rng, simpy.Environment(), 0
        self.counter = simpy.Resource(self.env)
        self.env.process(self.arrivals())

    def arrivals(self):
        while True:
            self.customers += 1
            self.env.process(self.visit())
            yield self.env.timeout(self.rng.exponential(1.0))

    def visit(self):
        with self.counter.request() as turn:
            yield turn
            yield self.env.timeout(self.rng.exponential(0.5))
        self.customers -= 1

    def advance(self):
        """One step is all the events up to the next arrival or departure."""
        before = self.customers
        while self.customers == before:
            self.env.step()


def open_shop(rng):
    shop = Shop(rng)
    shop.advance()  # the first customer comes in
    return shop


def customers(shop):
    return shop.customers


problem = fk.Problem(
    fk.Chain(Shop.advance),
    start=open_shop,
    reach=fk.Above(10, customers),
    before=fk.Below(0, customers),
)

if __name__ == "__main__":
    print(fk.estimate(problem, rel_error=float(sys.argv[1]) if sys.argv[1:] else 0.1, rng=1))
    print(f"The answer is {1 / (2**10 - 1):.3e}.")
