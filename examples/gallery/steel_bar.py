"""The chance that a steel bar yields under its greatest load, and the inputs when it does."""

import numpy as np
from scipy import stats

import fkrare as fk

# The yield stress in MPa, the diameter in mm, and the load in N.
stress, diameter = stats.lognorm(0.07, scale=400), stats.lognorm(0.02, scale=20)
load = stats.gumbel_r(40_000, 4_000)
yields = fk.Below(0, lambda x: x[0] * np.pi * x[1] ** 2 / 4 - x[2])

result = fk.estimate(fk.Problem.static([stress, diameter, load], reach=yields), rng=1)
states, weights = result.hits.states, result.hits.weights
print(result.headline, "with the mean inputs", np.average(states, 0, weights).round(1).tolist())
figure = fk.new_figure()
figure.axes[0].scatter(states[:, 0], states[:, 2] / 1000, s=8 * weights / weights.mean(), alpha=0.5)
figure.axes[0].set(xlabel="yield stress at failure (MPa)", ylabel="load at failure (kN)")
fk.save_figure(figure, "steel_bar.png")

strength = stats.lognorm(np.hypot(0.07, 2 * 0.02), scale=400 * np.pi * 20**2 / 4)
answer = strength.expect(load.sf, lb=5e4, ub=2e5, epsabs=0)
print(f"By quadrature: {answer:.2e}")
