"""How the estimate is run, as judged from a tree of the paths that its network twists."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Floats
from fkrare_learning.network import Network
from fkrare_learning.trees import Tree

_MOST_LEVELS = 16
"""The most rows in the result's table of levels. They play no part in the estimate."""
_MOST_STARTS = 4096
"""The most draws of a random start for one path."""
_PATHS, _MOST_PATHS, _REPLICATE_COST = 32, 1024, 2e6
"""A replicate has the first number of paths at a relative variance of 1 or more, and up to the
second, as far as the nominal nanoseconds of the third allow. The more nearly equal the weights are,
the more paths it takes to see the rare ones that differ."""
_LOOKS, _LONGEST_STRIDE = 300, 100
"""How often along a path the window looks at it, and the most steps between two looks."""


@attrs.frozen
class Plan:
    """A replicate has `paths`, each with `starts`, and the window looks every `stride` steps."""

    log_answer: float
    stride: int = attrs.field(converter=int)
    starts: int = attrs.field(converter=int)
    paths: int = attrs.field(converter=int)

    @classmethod
    def of(cls, tree: Tree, step_cost: float, factor: float) -> "Plan":
        """The plan that a tree suggests. One of its steps stood for `factor` of the run's."""
        steps = tree.mean_steps * factor
        shares = np.exp((tree.log_weights + tree.values)[: tree.edges[1]] - tree.expected)
        # This is the starts' number over their effective sample size, so that about one of them is
        # left after roulette.
        starts = min(math.ceil(len(shares) * (shares @ shares) - 1e-9), _MOST_STARTS)
        wanted = np.clip(_PATHS / (tree.variance + 1e-9), _PATHS, _MOST_PATHS)
        paths = np.clip(_REPLICATE_COST / (steps * step_cost + 50 * starts), 1, wanted)
        stride = min(math.ceil(steps / _LOOKS), _LONGEST_STRIDE)
        return cls(tree.log_probability, stride, starts, paths)

    def run(self, twisted: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        from fkrare_learning import window  # numba is slow to import

        centre, levels = self.log_answer - math.log(self.paths), _levels(self.log_answer)
        starts = self.starts * self.paths
        return window.run(twisted, replicates, starts, centre, self.stride, levels, rng)


def frozen(network: Network, tree: Tree, factor: float) -> Network:
    """The network for the estimate: its floor is lower, and its gradient is renewed more often."""
    if factor > 1 and network.horizon:
        # Shorter steps get nearer the horizon than any fit has seen, where the gradient is unsound.
        network = network.having(latest=np.array([network.horizon - tree.step_time]))
    # At most about 3% of paths then have a move that ignores the twist.
    floor = min(0.03 / (tree.mean_steps * factor), 1e-3)
    return attrs.evolve(network, floor=floor, hold=math.ceil(network.hold * factor / 2))


def _levels(log_answer: float) -> Floats:
    """Round values of the learned function, between the answer and 0."""
    gaps = (digit * 10.0**power for power in range(12) for digit in (1, 2, 5))
    gap = next(each for each in gaps if each > 1 and -log_answer < each * _MOST_LEVELS)
    return -gap * np.arange(math.ceil(-log_answer / gap - 0.5) - 1, 0, -1, dtype=float)
