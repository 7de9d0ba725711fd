"""Probabilities of rare events of Markov processes."""

from fkrare.errors import (
    FkrareError,
    FkrareWarning,
    OptionError,
    ProblemError,
    SimulationError,
    StorageError,
)
from fkrare.feynman_kac.algorithm import Algorithm, Batch, Stage
from fkrare.feynman_kac.backend import Move, PathBackend, Position
from fkrare.feynman_kac.kernel import Kernel
from fkrare.feynman_kac.model import FeynmanKac, Population, ordered_levels
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.resampler import Resampler
from fkrare.problems.problem import Problem
from fkrare.problems.processes import BrownianMotion, Chain, Diffusion, JumpProcess, Process
from fkrare.problems.regions import Above, Below, Outside, Region
from fkrare.registry.hooks import Register, hookimpl
from fkrare.registry.lookup import algorithm, backend, kernel, model, resampler
from fkrare.results.estimate import Estimate, Interval, Level, load
from fkrare.running.estimate import estimate

__version__ = "0.1.0"
__all__ = [
    "Above",
    "Algorithm",
    "Batch",
    "Below",
    "BrownianMotion",
    "Chain",
    "Diffusion",
    "Estimate",
    "FeynmanKac",
    "FkrareError",
    "FkrareWarning",
    "Interval",
    "JumpProcess",
    "Kernel",
    "Level",
    "Move",
    "OptionError",
    "Outside",
    "Particles",
    "PathBackend",
    "Population",
    "Position",
    "Problem",
    "ProblemError",
    "Process",
    "Region",
    "Register",
    "Resampler",
    "SimulationError",
    "Stage",
    "StorageError",
    "algorithm",
    "backend",
    "estimate",
    "hookimpl",
    "kernel",
    "load",
    "model",
    "ordered_levels",
    "resampler",
]
