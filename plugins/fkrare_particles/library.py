"""Reaching `particles`, and seeding the global generators that it draws from."""

import contextlib
import functools
import importlib.util
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

import fkrare as fk
from fkrare.typing import Seed

if TYPE_CHECKING:
    import particles

_global_state = threading.RLock()


def require_particles() -> None:
    if importlib.util.find_spec("particles") is None:
        raise fk.OptionError(
            "This needs the particles library: pip install particles. It brings numpy "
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
def _numba_seeder() -> Callable[..., None]:
    """numba has a global generator of its own, which only compiled code can seed."""
    from fkrare.compiled import cached

    return cached(_seed)


def feynman_kac(model: fk.FeynmanKac[fk.Kernel]) -> "particles.FeynmanKac":
    """A model in the form that `particles.SMC` and `particles.multiSMC` take.

    `exp(smc.logLt)` estimates the probability, and is 0 if all particles die. It resamples at every
    level, whatever `ESSrmin`. Its kernel is seeded from NumPy's global generator, as the rest of a
    run is.

    Parameters
    ----------
    model : FeynmanKac
        The model, whose states must be numbers.

    Returns
    -------
    particles.FeynmanKac
        The same model. Its method `view(X)` reads an array of particles as `fk.Particles`.

    Raises
    ------
    OptionError
        If `particles` is not installed, or the states are not numbers.
    """
    require_particles()
    from fkrare_particles.model import Bridged

    return Bridged(model)


def run_smc(
    model: fk.FeynmanKac[fk.Kernel],
    particles: int,
    *,
    rng: Seed = None,
    **options: object,
) -> "particles.SMC":
    """Run `particles.SMC` on a model, so that the result depends on `rng` alone.

    NumPy's global generator is seeded for the run, and is put back afterwards.

    Parameters
    ----------
    model : FeynmanKac
        The model, whose states must be numbers.
    particles : int
        The number of particles.
    rng : int, SeedSequence or Generator, optional
        The source of randomness, or its seed. By default it is seeded afresh.
    **options
        Keywords for `particles.SMC`, such as `collect`.

    Returns
    -------
    particles.SMC
        The finished run, in which `exp(logLt)` estimates the probability.

    Raises
    ------
    OptionError
        If `particles` is not installed, or the states are not numbers.
    """
    bridged = feynman_kac(model)
    from particles import SMC

    with seeded_by(np.random.default_rng(rng)):
        smc = SMC(fk=bridged, N=particles, **options)
        smc.run()
    return smc
