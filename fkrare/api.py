"""The public names, which the package itself hands out when one is first asked for."""

from fkrare.compiler.differentiation import differentiate
from fkrare.compiler.formulas import Formula
from fkrare.compiler.routines import Routine
from fkrare.deviations.derivation import derive_subsolution
from fkrare.deviations.hamiltonians import hamiltonian
from fkrare.errors import (
    ExplosionError,
    FkrareError,
    FkrareWarning,
    OptionError,
    ProblemError,
    SimulationError,
    StorageError,
)
from fkrare.feynman_kac.algorithm import Algorithm, Batch, Stage
from fkrare.feynman_kac.backend import Discretisation, PathBackend
from fkrare.feynman_kac.kernel import Kernel
from fkrare.feynman_kac.model import FeynmanKac, ordered_levels
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.population import Population
from fkrare.feynman_kac.position import Move, Position
from fkrare.feynman_kac.question import Question
from fkrare.feynman_kac.resampler import Resampler
from fkrare.feynman_kac.rules import LaneRule
from fkrare.feynman_kac.solution import Solution, even_times
from fkrare.feynman_kac.taping.kernel import TapedKernel
from fkrare.feynman_kac.taping.tapes import Tapes
from fkrare.feynman_kac.twisting.mixtures import Mixture
from fkrare.feynman_kac.twisting.twist import Twist
from fkrare.problems.diffusions import BrownianMotion, Diffusion, JumpDiffusion
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Chain, JumpProcess, Process, Reset
from fkrare.problems.reflected import ReflectedBrownianMotion
from fkrare.problems.regions import Above, Below, Outside, Region
from fkrare.problems.subsolutions import Subsolution
from fkrare.questions.long_run import FirstPassage, SteadyState
from fkrare.questions.quantile import Quantile
from fkrare.registry.catalogue import register
from fkrare.registry.hooks import Register, hookimpl
from fkrare.registry.lookup import algorithm, backend, kernel, model, resampler
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate, Level
from fkrare.results.figures import new_figure, save_figure
from fkrare.results.hits import Hits
from fkrare.results.portrait import Portrait
from fkrare.results.trajectories import Trajectory
from fkrare.results.uncertainty import Interval, Measurement
from fkrare.running.check import Check, check
from fkrare.running.checkpoints import load
from fkrare.running.compare import compare
from fkrare.running.estimate import estimate
from fkrare.running.interrupts import Interrupted
from fkrare.running.merging import merge
from fkrare.running.simulate import simulate

__all__ = [
    "Above",
    "Algorithm",
    "Answer",
    "Batch",
    "Below",
    "BrownianMotion",
    "Chain",
    "Check",
    "Comparison",
    "Diffusion",
    "Discretisation",
    "Estimate",
    "ExplosionError",
    "FeynmanKac",
    "FirstPassage",
    "FkrareError",
    "FkrareWarning",
    "Formula",
    "Hits",
    "Interrupted",
    "Interval",
    "JumpDiffusion",
    "JumpProcess",
    "Kernel",
    "LaneRule",
    "Level",
    "Measurement",
    "Mixture",
    "Move",
    "OptionError",
    "Outside",
    "Particles",
    "PathBackend",
    "Population",
    "Portrait",
    "Position",
    "Problem",
    "ProblemError",
    "Process",
    "Quantile",
    "Question",
    "ReflectedBrownianMotion",
    "Region",
    "Register",
    "Resampler",
    "Reset",
    "Routine",
    "SimulationError",
    "Solution",
    "Stage",
    "SteadyState",
    "StorageError",
    "Subsolution",
    "TapedKernel",
    "Tapes",
    "Trajectory",
    "Twist",
    "algorithm",
    "backend",
    "check",
    "compare",
    "derive_subsolution",
    "differentiate",
    "estimate",
    "even_times",
    "hamiltonian",
    "hookimpl",
    "kernel",
    "load",
    "merge",
    "model",
    "new_figure",
    "ordered_levels",
    "register",
    "resampler",
    "save_figure",
    "simulate",
]
