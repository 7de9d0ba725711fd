"""The contracts of algorithms, backends and models, judged by the estimates that they give."""

import itertools
import warnings
from typing import Any

import cloudpickle

from fkrare.contracts.algorithm import Algorithm
from fkrare.errors import FkrareWarning
from fkrare.identity.fingerprints import fingerprint_of
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.estimate import Estimate
from fkrare.running.estimate import estimate
from fkrare.stepping.backend import PathBackend
from fkrare.testing.common import ConformanceError, check_pickling, check_seeding, require
from fkrare.testing.known import Case, diffusion_cases, discrete_cases


def check_algorithm(algorithm: str | Algorithm, *, rel_error: float = 0.01) -> None:
    """Check that an algorithm is unbiased, follows its seed, and can be pickled.

    It is run on each of a few problems with known answers that it accepts.

    Parameters
    ----------
    algorithm : str or Algorithm
        The algorithm, or its registered name with any options.
    rel_error : float, default 0.01
        The relative error of each run. A bias of about 5 times this is seen.

    Raises
    ------
    ConformanceError
        If a check fails, or the algorithm refuses all the problems.
    """
    chosen = lookup.algorithm(algorithm)
    direct = lookup.backend("direct")
    check_pickling(chosen)
    cases = [case for case in discrete_cases() if chosen.refusal(case[1], direct) is None]
    _check_cases(chosen, cases, chosen, direct, rel_error, 0.0)


def check_backend(
    backend: str | PathBackend, *, rel_error: float = 0.005, bias: float = 0.0
) -> None:
    """Check that a backend gives the known answers, follows its seed, and can be pickled.

    It is run with fixed effort, on each of a few problems that it accepts.

    Parameters
    ----------
    backend : str or PathBackend
        The backend, or its registered name with any options.
    rel_error : float, default 0.005
        The relative error of each run. A bias of about 5 times this is seen.
    bias : float, default 0
        The relative error that is allowed to its discretisation. By default it must be exact.

    Raises
    ------
    ConformanceError
        If a check fails, or the backend refuses all the problems.
    """
    chosen = lookup.backend(backend)
    check_pickling(chosen)
    require(
        chosen.discretised or not bias, f"{chosen!r} needs a bias, so it must be `discretised`."
    )
    known = itertools.chain(discrete_cases(), diffusion_cases())
    cases = [case for case in known if chosen.refusal(case[1]) is None]
    _check_cases(chosen, cases, "fixed-effort", chosen, rel_error, bias)


def check_model(
    model: str | Problem, probability: float, *, rel_error: float = 0.02, **options: Any
) -> None:
    """Check that a model has a known answer, and can be sent to a worker.

    Parameters
    ----------
    model : str or Problem
        The problem, or the registered name of a model with any options. A name must give the same
        problem each time.
    probability : float
        The true probability, or for another question its true value.
    rel_error : float, default 0.02
        The relative error of the run. The estimate must be within four standard errors.
    **options
        Other keywords, which go to `fk.estimate`.

    Raises
    ------
    ConformanceError
        If a check fails.
    """
    problem = lookup.model(model) if isinstance(model, str) else model
    if isinstance(model, str):
        same = fingerprint_of(lookup.model(model)) == fingerprint_of(problem)
        require(same, f"The model {model} is not the same problem each time that it is made.")
    try:
        cloudpickle.loads(cloudpickle.dumps(problem))
    except Exception as error:
        raise ConformanceError(f"The model cannot be pickled for a worker: {error}") from error
    result = _quietly(problem, rel_error=rel_error, rng=1, **options)
    _require_close(f"The model {model}", result, probability, 0.0)


def _check_cases(
    plugin: Algorithm | PathBackend,
    cases: list[Case],
    algorithm: str | Algorithm,
    backend: PathBackend,
    rel_error: float,
    bias: float,
) -> None:
    require(cases, f"{plugin!r} refuses every known problem. Use check_model on one that it takes.")
    first = cases[0][1]

    def run(seed: int) -> tuple[float, int]:
        result = _quietly(first, algorithm, backend, replicates=50, rng=seed, workers=2)
        return result.log_probability, result.work

    check_seeding(plugin, run)
    for name, problem, answer in cases:
        result = _quietly(problem, algorithm, backend, rel_error=rel_error, rng=1)
        _require_close(f"{plugin!r} on {name}", result, answer, bias)


def _require_close(subject: str, result: Estimate, answer: float, bias: float) -> None:
    # A normal estimate misses by four standard errors about once in 16,000 runs.
    allowed = 4 * result.std_error + (bias + 1e-12) * answer
    close = result.nonzero and abs(result.value - answer) <= allowed
    require(close, f"{subject} is biased: it gives {result.headline}, not {answer:.6g}.")


def _quietly(
    problem: Problem,
    algorithm: str | Algorithm = "auto",
    backend: str | PathBackend = "auto",
    **options: Any,
) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FkrareWarning)
        return estimate(problem, algorithm, backend, progress=False, **options)
