"""The chance that an insurer is ever ruined, against the capital that it starts with."""

import math

import numpy as np

import fkrare as fk

# Claims of mean 1 come at rate 1, and premiums at rate 1.25. A step goes from claim to claim.
surplus = fk.Chain(lambda x, rng: x + 1.25 * rng.exponential() - rng.exponential())


def formula(capital):
    """Cramér and Lundberg's, which is exact for exponential claims."""
    return np.exp(-(1 - 1 / 1.25) * capital) / 1.25


figure = fk.new_figure()
(axes,) = figure.axes
for seed, capital in enumerate((25.0, 50.0, 100.0, 150.0)):
    problem = fk.Problem(surplus, start=capital, reach=fk.Below(0), horizon=math.inf)
    result, answer = fk.estimate(problem, rng=seed), formula(capital)
    print(f"From {capital:3.0f}: {result.value:.2e} ± {result.rel_error:.1%}, exactly {answer:.2e}")
    points = axes.semilogy(capital, result.value, "C0o", zorder=3)
line = axes.semilogy([0, 160], formula(np.array([0, 160])), "black", linewidth=1)
axes.legend([points[0], line[0]], ["fkrare", "the formula"])
axes.set(xlabel="initial capital", ylabel="probability of ruin")
fk.save_figure(figure, "insurance_ruin.png")
