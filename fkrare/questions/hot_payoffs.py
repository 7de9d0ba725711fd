"""The payoffs of paths with amplified noise, and how rare they are without it.

If a set of tapes is the outside of a convex one, cooling makes it rarer at least as fast as it does
a half-space (Latala and Oleszkiewicz 1999). So a set that has the chance Q(z) at the heat h has at
most about Q(h z) at the heat 1, where Q is the normal tail. For other sets that is only a guide.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import Particles
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.taped import TapedKernel
from fkrare.typing import Floats

_PATHS, _UNCOMPILED_PATHS, _STEPS = 2000, 32, 10_000
"""The paths at each heat, and the steps after which one is given up."""
_COOLEST, _HOTTEST, _HEATS = 1.5, 6.0, 4
"""The range of the heats, which is wider for an event that is more deviations out than that."""


def hot_sizes(
    payoffs: Callable[[Particles], Floats],
    log_chance: float,
    kernel: Kernel,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Sizes in order, and for each about the most that the log of its chance can be.

    `log_chance` is that of the event.
    """
    from scipy import special  # slow to import

    if not kernel.backend.taped:
        return np.zeros(0), np.zeros(0)
    taped = TapedKernel(kernel)
    count = _UNCOMPILED_PATHS if kernel.execution == "uncompiled" else _PATHS
    hottest = max(_HOTTEST, -special.ndtri_exp(min(log_chance, -1.0)))
    found = dict[float, Floats]()
    for heat in np.geomspace(_COOLEST, hottest, _HEATS).tolist():
        with contextlib.suppress(ProblemError):  # a hot state may be beyond the model's range
            ends = taped.play(taped.blank(count, rng), heat, _STEPS).ends
            found[heat] = np.sort(abs(payoffs(ends[ends.reached])))
    sizes = np.unique(np.concatenate([[], *found.values()]))
    bounds = [np.zeros(len(sizes))]
    for heat, seen in found.items():
        beyond = len(seen) - np.searchsorted(seen, sizes)
        share = np.minimum((np.sqrt(beyond) + 1.7) ** 2 / count, 1.0)  # an upper 95% limit
        bounds.append(special.log_ndtr(heat * special.ndtri(share)))
    return sizes, np.min(bounds, axis=0)
