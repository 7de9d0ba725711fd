"""A year's chance that 10+4 disks lose their data, against the time that a rebuild takes."""

import math

import numpy as np
from scipy import stats

import fkrare as fk

# Times are in hours. A disk wears out, and 2% of new ones fail in their first year.
life = stats.weibull_min(1.2, scale=226_000)
failure = fk.Timer(1, after=life, running=lambda down: 14 - down)
repair = fk.Timer(-1, after=lambda rebuild: rebuild, running=lambda down: down)
disks = fk.JumpProcess(timers=[failure, repair])
loss = fk.Problem(disks, start=0, reach=fk.Above(5), horizon=8760, parameters={"rebuild": 24})

found = fk.scan(loss, {"rebuild": [6, 12, 24, 48, 96]}, rng=1)
print(found)
found.plot("storage.png")

# Nearly, a disk fails at its hazard while four of the other 13 have failed within a rebuild.
result, hours = found.estimates[2], np.arange(0.5, 8760)
hazard = life.pdf(hours) / life.sf(hours)
answer = np.sum(14 * hazard * math.comb(13, 4) * (24 * hazard) ** 4)
print(f"By quadrature, for 24 hours: {answer:.2e}")
