"""The kernel that a search runs on."""

import fkrare as fk


def searcher(kernel: fk.Pilot) -> fk.Pilot:
    """The kernel to search on. It may take longer steps, as their bias cannot enter an estimate.

    Parameters
    ----------
    kernel : Kernel
        The problem's kernel.

    Returns
    -------
    Kernel
        One of the same problem whose backend is `taped`. Its work counts as the given one's.
    """
    problem, backend = kernel.problem, kernel.backend
    if not backend.taped:
        backend = fk.backend("euler-adaptive", max_steps=backend.max_steps).resolve(problem)
    coarse = backend.coarsened(problem)[0]
    return kernel if coarse is kernel.backend else kernel.using(coarse)


def step_of(kernel: fk.Kernel) -> float:
    """The length of the kernel's steps in time, or 1 if it does not discretise time.

    Parameters
    ----------
    kernel : Kernel
        The problem's kernel.

    Returns
    -------
    float
        The length. What is counted in steps on one kernel is scaled by it for another.
    """
    found = kernel.backend.discretisation(kernel.problem)
    return found.dt if found else 1.0
