"""Reaching `particles`, and seeding the global generators that it draws from."""

import contextlib
import functools
import importlib.util
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

import fkrare as fk

_global_state = threading.RLock()


def require_particles() -> None:
    if importlib.util.find_spec("particles") is None:
        raise fk.OptionError(
            "This needs the particles library: pip install 'fkrare[particles]'. It brings numpy "
            "below 2, so give it an environment of its own."
        )


@contextlib.contextmanager
def seeded_by(rng: np.random.Generator) -> Iterator[None]:
    """Seed NumPy's global generator, and numba's, and afterwards put NumPy's back as it was."""
    with _global_state:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        _numba_seeder()(rng.integers(2**32))
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def _seed(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002


@functools.cache
def _numba_seeder() -> Any:
    from fkrare.compiled import cached

    return cached(_seed)


def feynman_kac(model: fk.FeynmanKac) -> Any:
    """The model as a `particles.FeynmanKac`, for `particles.SMC` and `particles.multiSMC`.

    ``exp(smc.logLt)`` estimates the probability, and is 0 if all particles die. It resamples at
    every level, whatever `ESSrmin`. Its kernel is seeded from NumPy's global generator, as the
    rest of a run is. ``model.view(X)`` reads an array of particles as `fk.Particles`.
    """
    require_particles()
    from fkrare_particles.model import Bridged

    return Bridged(model)


def run_smc(model: fk.FeynmanKac, particles: int, *, rng: Any = None, **options: Any) -> Any:
    """A finished `particles.SMC`, which depends on `rng` alone. Other keywords go to it."""
    bridged = feynman_kac(model)
    from particles import SMC

    with seeded_by(np.random.default_rng(rng)):
        smc = SMC(fk=bridged, N=particles, **options)
        smc.run()
    return smc
