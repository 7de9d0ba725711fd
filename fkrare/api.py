"""The public names, which the package itself hands out when one is first asked for."""

from fkrare.compiler.differentiation import differentiate
from fkrare.compiler.formulas import Formula
from fkrare.compiler.routines import Routine
from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Question
from fkrare.contracts.solution import Solution, even_times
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
    TimeLimitError,
)
from fkrare.feynman_kac.batch import Batch, Stage
from fkrare.feynman_kac.model import FeynmanKac, ordered_levels
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.population import Population
from fkrare.feynman_kac.resampler import Resampler
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import Pilot
from fkrare.kernels.taped import TapedKernel
from fkrare.problems.chains import Chain
from fkrare.problems.diffusions import BrownianMotion, Diffusion, JumpDiffusion
from fkrare.problems.dynamics import DiffusionTerm, Dynamics, JumpTerm, ShockTerm, TimerTerm
from fkrare.problems.jump_processes import JumpProcess
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Process
from fkrare.problems.reflected import ReflectedBrownianMotion
from fkrare.problems.regions import Above, Below, Outside, Region
from fkrare.problems.resets import Reset
from fkrare.problems.subsolutions import Subsolution
from fkrare.problems.timers import Timer
from fkrare.programs.rules import LaneRule
from fkrare.questions.expectation import Expectation
from fkrare.questions.long_run import FirstPassage, SteadyState
from fkrare.questions.quantile import Quantile
from fkrare.questions.sensitivity import Sensitivity
from fkrare.questions.shortfall import Shortfall
from fkrare.questions.tail import Tail
from fkrare.registry.catalogue import register
from fkrare.registry.hooks import Register, hookimpl
from fkrare.registry.lookup import algorithm, backend, kernel, model, resampler
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate, Level
from fkrare.results.figures import axes_for, new_figure, save_figure
from fkrare.results.hits import Hits
from fkrare.results.portrait import Portrait
from fkrare.results.scan import Scan
from fkrare.results.trajectories import Trajectory
from fkrare.results.uncertainty import Interval, Measurement
from fkrare.running.check import Check, check
from fkrare.running.checkpoints.loading import load
from fkrare.running.compare import compare
from fkrare.running.estimate import estimate
from fkrare.running.interrupts import Interrupted
from fkrare.running.merging import merge
from fkrare.running.scan import scan
from fkrare.running.simulate import simulate
from fkrare.stepping.backend import Discretisation, PathBackend
from fkrare.stepping.position import Move, Position
from fkrare.stepping.taping.tapes import Tapes
from fkrare.twisting.ages import age_summaries
from fkrare.twisting.mixtures import NormalMixture
from fkrare.twisting.twist import Twist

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
    "DiffusionTerm",
    "Discretisation",
    "Dynamics",
    "Estimate",
    "Expectation",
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
    "JumpTerm",
    "Kernel",
    "LaneRule",
    "Level",
    "Measurement",
    "Move",
    "NormalMixture",
    "OptionError",
    "Outside",
    "Particles",
    "PathBackend",
    "Pilot",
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
    "Scan",
    "Sensitivity",
    "ShockTerm",
    "Shortfall",
    "SimulationError",
    "Solution",
    "Stage",
    "SteadyState",
    "StorageError",
    "Subsolution",
    "Tail",
    "TapedKernel",
    "Tapes",
    "TimeLimitError",
    "Timer",
    "TimerTerm",
    "Trajectory",
    "Twist",
    "age_summaries",
    "algorithm",
    "axes_for",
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
    "scan",
    "simulate",
]
