"""In an enzymatic futile cycle, read from SBML, the product S5 falls from 50 molecules to 25."""

from pathlib import Path

import numpy as np

import fkrare as fk
import fkrare_sbml

network = fkrare_sbml.load(Path(__file__).with_name("futile_cycle.xml"))
problem = network.problem(reach="S5 <= 25", horizon=100)
result = fk.estimate(problem, rel_error=0.02, rng=1, trajectories=5)
print(result)
answer = 1.7381531e-7
print(f"The chemical master equation gives {answer:.6e}.")

figure = fk.new_figure()
(axes,) = figure.axes
times = np.linspace(0, 100, 400)
plain = axes.plot(times, network.simulate(times, paths=30, rng=2)["S5"].T, "0.7", linewidth=0.6)
for path in result.trajectories:
    rare = axes.plot(path.times, path.states[:, result.names.index("S5")], "C3", linewidth=0.9)
axes.axhline(25, color="black", linestyle="--")
axes.legend([plain[0], rare[0]], ["plain paths", "paths to the event"], loc="upper left", ncols=2)
axes.set(xlabel="time", ylabel="molecules of S5")
fk.save_figure(figure, "reaction_network.png")
