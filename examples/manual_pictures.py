"""python manual_pictures.py FOLDER: draws the pictures of the README and the page of concepts."""

import sys
from pathlib import Path

import numpy as np

import fkrare as fk

UP = 0.3
"""The chance that the walk of the page of concepts steps up. It starts at 1 and stops at 0."""
ODDS = (1 - UP) / UP


def chance(start, top):
    return (ODDS**start - 1) / (ODDS**top - 1)


def walk(start, top, rng, up=lambda height: UP):
    path = [start]
    while 0 < path[-1] < top:
        path.append(path[-1] + (1 if rng.random() < up(path[-1]) else -1))
    return np.array(path)


def draw(axes, path, rng, since=0, **style):
    # Paths on a lattice would hide each other without a little jitter.
    return axes.plot(since + np.arange(len(path)), path + rng.normal(0, 0.05), **style)[0]


def new_axes(top):
    (axes,) = fk.new_figure().axes
    axes.axhline(top, color="black", linestyle="--")
    axes.set(xlabel="step", ylabel="height", ylim=(-0.4, top + 0.6), yticks=range(0, top + 1, 2))
    return axes


def plain(rng, top=12):
    axes = new_axes(top)
    for _ in range(1000):
        draw(axes, walk(1, top, rng), rng, color="0.4", linewidth=0.5, alpha=0.4)
    axes.set_title("A thousand plain paths, and the target")
    return axes.figure


def splitting(rng, top=12, particles=40):
    axes, starts, shares = new_axes(top), [(0, 1)] * particles, []
    for stage, level in enumerate(range(2, top + 1, 2)):
        survivors = []
        for since, height in starts:
            path = walk(height, level, rng)
            won = path[-1] == level
            style = {"linewidth": 1.1, "zorder": 3} if won else {"linewidth": 0.5, "alpha": 0.2}
            draw(axes, path, rng, since, color=f"C{stage}", **style)
            survivors += [(since + len(path) - 1, level)] * int(won)
        axes.axhline(level, color="0.5", linewidth=0.6)
        shares.append(f"{len(survivors)}/{particles}")
        starts = [survivors[k] for k in rng.integers(len(survivors), size=particles)]
    axes.set_title(" \N{MULTIPLICATION SIGN} ".join(shares))
    return axes.figure


def twisting(rng, top=12):
    axes = new_axes(top)
    for _ in range(12):
        path = walk(1, top, rng, up=lambda x: UP * chance(x + 1, top) / chance(x, top))
        draw(axes, path, rng, linewidth=1)
    axes.set_title("Twelve paths twisted by h: none fails")
    return axes.figure


def intervals(rng, top=12):
    step = fk.Chain(lambda x, rng: x + (1 if rng.random() < UP else -1))
    problem = fk.Problem(step, start=1, reach=fk.Above(top), before=fk.Below(0))
    (axes,) = fk.new_figure().axes
    for seed in range(60):
        result = fk.estimate(problem, "auto:solve=false", rng=seed)
        interval = result.confidence_interval()
        colour = "C0" if interval.low <= chance(1, top) <= interval.high else "C3"
        axes.plot([seed, seed], [interval.low, interval.high], colour, seed, result.value, "k.")
    axes.axhline(chance(1, top), color="black", linewidth=1)
    axes.set(xlabel="seed", ylabel="probability", title="The 95% intervals of sixty runs")
    return axes.figure


def crossing(rng, every=100):
    times = np.linspace(0, 1, 10 * every + 1)
    path = np.append(0, np.cumsum(rng.normal(0, np.sqrt(times[1]), 10 * every)))
    path += 3 * np.sin(np.pi * times)  # a drift, which puts the peak in the middle
    barrier = (path.max() + path[::every].max()) / 2
    (axes,) = fk.new_figure().axes
    axes.plot(times, path, "0.5", linewidth=0.7, label="the path")
    axes.plot(times[::every], path[::every], "C0o-", label="its time steps")
    axes.axhline(barrier, color="C3", linestyle="--", label="the barrier")
    axes.set(xlabel="time", ylabel="position", title="A crossing that the steps do not see")
    axes.legend()
    return axes.figure


def importance(rng, algorithm="auto"):
    """The README's example."""
    queues = fk.JumpProcess(
        jumps=[(1, 0), (-1, 1), (0, -1)],
        rates=lambda x: (1.0, 2.0 * (x[0] > 0), 3.0 * (x[1] > 0)),
        names=["first queue", "second queue"],
    )
    problem = fk.Problem(queues, start=(1, 0), reach=fk.Above(20, min), before=fk.Below(0, sum))
    return fk.estimate(problem, algorithm, rel_error=0.01, rng=1).importance.plot()


def learned(rng):
    return importance(rng, "learned")


if __name__ == "__main__":
    for picture in plain, splitting, twisting, intervals, crossing, importance, learned:
        file = Path(sys.argv[1], f"{picture.__name__}.png")
        fk.save_figure(picture(np.random.default_rng(1)), file)
        print(file)
