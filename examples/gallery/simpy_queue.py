"""A SimPy shop holds ten customers at once before it first empties."""

import simpy

import fkrare as fk


class Shop:
    """Customers arrive at rate 1 and are served at rate 2."""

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
    result, answer = fk.estimate(problem, rel_error=0.12, rng=1), 1 / (2**10 - 1)
    print(result)
    print(f"The gambler's ruin formula gives {answer:.3e}.")
    result.plot("simpy_queue.png", panels=["convergence", "levels"])
