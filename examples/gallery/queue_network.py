"""The fraction of time for which a Jackson network with feedback holds 40 jobs or more."""

import numpy as np

import fkrare as fk

service = np.array([4.0, 3.0, 1.5])  # of the front end, the database and the error handler
# After the database, a quarter of the jobs go to the error handler, and then start again.
jumps = [(1, 0, 0), (-1, 1, 0), (0, -1, 0), (0, -1, 1), (1, 0, -1)]


def rates(jobs):
    front, database, handler = service * (jobs > 0)
    return 1.0, front, 0.75 * database, 0.25 * database, handler


network = fk.JumpProcess(jumps, rates, names=["front end", "database", "error handler"])
question = fk.SteadyState(network, start=(0, 0, 0), inside=fk.Above(40, sum))
result = fk.estimate(question, rng=1, trajectories=1)
print(result)
result.plot("queue_network.png", panels=["trajectories"])

# In the long run the queues' lengths are independent and geometric, by Jackson's theorem.
loads = np.array([4 / 3, 4 / 3, 1 / 3]) / service
laws = [(1 - load) * load ** np.arange(200) for load in loads]
answer = np.convolve(np.convolve(*laws[:2]), laws[2])[40:].sum()
print(f"The product form gives {answer:.6e}.")
