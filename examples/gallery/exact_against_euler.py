"""What a time step does to the chance that an Ornstein-Uhlenbeck process gets from 1 to 3."""

from scipy.special import erfi

import fkrare as fk

process = fk.Diffusion(drift=lambda x: -x, noise=1.0)
problem = fk.Problem(process, start=1.0, reach=fk.Above(3), before=fk.Below(0))
steps = [f"{scheme}:dt={dt}" for scheme in ("euler", "euler-bridge") for dt in (0.1, 0.01)]
comparison = fk.compare(problem, backends=["exact", *steps], rng=1)
print(comparison)
comparison.plot("exact_against_euler.png")

result, answer = comparison.estimates[0], erfi(1) / erfi(3)
print(f"The scale function gives {answer:.3e}.")
