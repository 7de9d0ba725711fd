"""A walk on a landscape goes from one well to another, and has two routes to choose from."""

import numpy as np

import fkrare as fk

moves = [(1, 0), (-1, 0), (0, 1), (0, -1)]


def potential(i, j):
    x, y = i / 8, j / 8
    bumps = (3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)
    hills = sum(height * np.exp(-((x - a) ** 2) - (y - b) ** 2) for height, a, b in bumps)
    return hills + (x**4 + (y - 1 / 3) ** 4) / 5


def rates(site, beta):
    rises = [potential(site[0] + i, site[1] + j) - potential(*site) for i, j in moves]
    return np.exp(-beta / 2 * np.array(rises))


def well(centre):
    return fk.Below(0.5, lambda site: np.hypot(site[0] - centre, site[1]))


walk = fk.JumpProcess(moves, rates, names=["i", "j"])
problem = fk.Problem(walk, start=(-7, 0), reach=well(8), before=well(-8), parameters={"beta": 6})
result = fk.estimate(problem, "learned", rel_error=0.02, rng=1)
print(result)
result.importance.plot("two_wells.png")
answer = 2.6487e-7
print(f"A linear solve on the lattice gives {answer:.3e}.")
