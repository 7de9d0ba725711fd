"""The mean time until a system with spare parts fails, and what makes it fail."""

import numpy as np

import fkrare as fk

names = ["pumps", "valves", "controllers"]
parts = np.array([4, 3, 3])  # the system is down once all the parts of one kind are
failure, repair = np.array([4e-4, 1e-5, 2e-5]), np.array([0.5, 0.1, 0.5])  # in an hour


def rates(down):
    return np.append(failure * (parts - down), repair * (down > 0))


system = fk.JumpProcess([*np.eye(3), *-np.eye(3)], rates, names=names)
outage = fk.Above(0, lambda down: np.max(down - parts))
result = fk.estimate(fk.FirstPassage(system, start=(0, 0, 0), reach=outage), rng=1)
print(result)
shares = [result.hits.mean(lambda down, time, k=k: down[k] == parts[k]) for k in range(3)]

# Each kind is a birth-death chain, whose time to fail is exponential to many digits.
hazards = []
for count, fails, mends in zip(parts, failure, repair, strict=True):
    climbs = [0.0]  # the mean time from one number of failed parts to the next
    for working in range(count, 0, -1):
        climbs.append((1 + mends * climbs[-1]) / (fails * working))
    hazards.append(1 / sum(climbs))
answer = 1 / sum(hazards)
print(f"The birth-death formula gives {answer:.6e} hours.")

figure = fk.new_figure()
(axes,) = figure.axes
errors = [1.96 * share.std_error for share in shares]
axes.bar(names, [share.value for share in shares], yerr=errors, alpha=0.6, label="fkrare")
axes.plot(names, answer * np.array(hazards), "ko", label="exact")
axes.set_ylabel("share of the outages")
axes.legend()
fk.save_figure(figure, "dependable_system.png")
