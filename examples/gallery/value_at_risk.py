"""The value at risk of a portfolio at 99.99%, and the mean loss beyond it."""

import numpy as np
from scipy import stats

import fkrare as fk

# Three daily returns with Student's heavy tails, and the sums that are held in each.
shape = 1e-4 * np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.3], [0.2, 0.3, 4.0]])
returns, held = stats.multivariate_t(shape=shape, df=5), np.array([500.0, 300.0, 200.0])
loss = fk.Problem.static(returns, reach=fk.Above(50, lambda x: -held @ x))

result = fk.estimate(fk.Shortfall(loss, 1e-4), rel_error=0.02, rng=1)
print(f"Value at risk {result.quantities['quantile']}, expected shortfall {result.headline}")
result.plot("value_at_risk.png", panels="curve")

exact = stats.t(5, scale=np.sqrt(held @ shape @ held))  # the loss is itself Student's
answer = exact.expect(lb=exact.isf(1e-4), conditional=True)
print(f"Exactly {exact.isf(1e-4):.1f} and {answer:.1f}")
