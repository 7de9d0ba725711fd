"""The level-stopping Markov kernel."""

from abc import ABC, abstractmethod

import numpy as np

from fkrare.feynman_kac.particles import Particles


class MarkovKernel(ABC):
    """The law of the start, and the kernel that runs a path until it gets to a level.

    It is all that a `FeynmanKac` model knows of a process. `fk.Kernel` is the compiled one.
    """

    __slots__ = ()

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> Particles:
        """Start independent particles at time 0.

        Parameters
        ----------
        count : int
            How many to start.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            The particles, of which some may be absorbed already.
        """

    @abstractmethod
    def advance(self, particles: Particles, level: float, rng: np.random.Generator) -> Particles:
        """Run each particle until its importance is first at least a level.

        One that is absorbed stops there instead, and one that is at the level already does not
        move.

        Parameters
        ----------
        particles : Particles
            The particles to move, which are left unchanged.
        level : float
            The importance to stop at. Infinity runs every path to its end.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Particles
            Where each stopped, in the same order.

        Raises
        ------
        SimulationError
            If a path takes more steps than the backend's `max_steps`.
        """
