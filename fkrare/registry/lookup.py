"""From a name and options to a plugin, and back."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import attrs

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked, problem_of
from fkrare.errors import FkrareError, OptionError, suggest
from fkrare.feynman_kac.resampler import Resampler
from fkrare.kernels.forks import compile_for_user
from fkrare.kernels.pilot import Pilot
from fkrare.problems.derived import as_simulated
from fkrare.problems.problem import Problem
from fkrare.registry.catalogue import catalogue
from fkrare.registry.options import conform, describe_type, options_of
from fkrare.registry.specs import format_spec, parse_spec
from fkrare.stepping.backend import PathBackend

Made = TypeVar("Made")
Plugin = TypeVar("Plugin", Algorithm, PathBackend)
_BASES: dict[str, type] = {
    "model": Problem,
    "algorithm": Algorithm,
    "backend": PathBackend,
    "resampler": Resampler,
}


def model(spec: str, /, **options: object) -> Any:
    """Make a registered model.

    The command `fkrare list models` shows them all, with their options.

    Parameters
    ----------
    spec : str
        The model's name, with or without options, as in `"tandem-queue:n=50"`.
    **options
        More options, by name. Those that are left out have the model's defaults.

    Returns
    -------
    Problem or Question
        The model's problem, unless it asks another kind of question.

    Raises
    ------
    OptionError
        If the name or an option is unknown, or a value is not valid.

    Examples
    --------
    >>> import fkrare as fk
    >>> queue = fk.model("tandem-queue", n=50)
    >>> queue.reach.level
    50.0
    >>> queue.name == fk.model("tandem-queue:n=50").name
    True
    """
    return _make("model", spec, options)


def algorithm(spec: str | Algorithm, /, **options: object) -> Algorithm:
    """Make a registered algorithm.

    The command `fkrare list algorithms` shows them all, with their options.

    Parameters
    ----------
    spec : str or Algorithm
        The algorithm's name, with or without options, as in `"splitting:ratio=4"`. An `Algorithm`
        is returned as it is.
    **options
        More options, by name. Those that are left out have the algorithm's defaults.

    Returns
    -------
    Algorithm
        The algorithm, to pass to `fk.estimate`.

    Raises
    ------
    OptionError
        If the name or an option is unknown, or a value is not valid.

    Examples
    --------
    >>> import fkrare as fk
    >>> fk.algorithm("splitting", ratio=4) == fk.algorithm("splitting:ratio=4")
    True
    """
    made: Algorithm = _make("algorithm", spec, options)
    return made


def backend(spec: str | PathBackend, /, **options: object) -> PathBackend:
    """Make a registered path backend, which is a way to simulate a process.

    The command `fkrare list backends` shows them all, with their options.

    Parameters
    ----------
    spec : str or PathBackend
        The backend's name, with or without options, as in `"euler:dt=0.01"`. A `PathBackend` is
        returned as it is.
    **options
        More options, by name. Those that are left out have the backend's defaults.

    Returns
    -------
    PathBackend
        The backend, to pass to `fk.estimate` or `fk.simulate`.

    Raises
    ------
    OptionError
        If the name or an option is unknown, or a value is not valid.

    Examples
    --------
    >>> import fkrare as fk
    >>> euler = fk.backend("euler", dt=0.01)
    >>> euler.dt, euler.discretised
    (0.01, True)
    """
    made: PathBackend = _make("backend", spec, options)
    return made


def resampler(spec: str | Resampler, /, **options: object) -> Resampler:
    """Make a registered resampling scheme.

    The command `fkrare list resamplers` shows them all.

    Parameters
    ----------
    spec : str or Resampler
        The scheme's name, as in `"systematic"`, with any options after a colon. A `Resampler` is
        returned as it is.
    **options
        More options, by name. Those that are left out have the scheme's defaults.

    Returns
    -------
    Resampler
        The scheme.

    Raises
    ------
    OptionError
        If the name or an option is unknown, or a value is not valid.
    """
    made: Resampler = _make("resampler", spec, options)
    return made


def kernel(problem: Problem, backend: str | PathBackend = "auto") -> Pilot:
    """Compile a problem's kernel, which runs particles until they reach a level or end.

    Algorithms are built on it. Use it directly to write or to try out one of your own.

    Parameters
    ----------
    problem : Problem
        The process and the event.
    backend : str or PathBackend, default "auto"
        How to simulate the process. By default one is chosen to suit the problem.

    Returns
    -------
    Pilot
        The compiled kernel.

    Raises
    ------
    OptionError
        If the backend cannot run the problem.

    Examples
    --------
    A third of the walks from 1 get to the level 2 before they fail.

    >>> import numpy as np
    >>> import fkrare as fk
    >>> walk = fk.Chain(lambda x, rng: x + (1 if rng.random() < 1 / 3 else -1))
    >>> kernel = fk.kernel(fk.Problem(walk, start=1, reach=fk.Above(15), before=fk.Below(0)))
    >>> rng = np.random.default_rng(1)
    >>> particles = kernel.advance(kernel.start(100_000, rng), 2, rng)
    >>> print(f"{particles.running.mean():.1f}")
    0.3
    """
    return compile_for_user(problem, resolve_backend(problem, backend))


def require_problem(problem: object) -> Problem:
    if isinstance(problem, Asked):
        raise OptionError(
            f"This takes an fk.Problem. A {type(problem).__name__} goes to fk.estimate."
        )
    if not isinstance(problem, Problem):
        raise OptionError(f"Expected an fk.Problem, or fk.model(name), but got {problem!r}.")
    return problem


def resolve_backend(
    problem: Problem, spec: str | PathBackend, estimator: str | Algorithm | None = None
) -> PathBackend:
    """The backend with every option decided for this problem. It raises if the backend refuses."""
    require_problem(problem)
    chosen = backend(spec)
    problem = as_simulated(problem)
    chosen = chosen if estimator is None else algorithm(estimator).backend_for(problem, chosen)
    motion = problem.dynamics.diffusion
    walled = motion is not None and motion.walls is not None

    def refusal(each: PathBackend) -> str | None:
        if problem.dynamics.resets and not each.resets:
            return "it makes no resets"
        return "it has no walls" if walled and not each.reflects else each.refusal(problem)

    _refuse_unless_accepted("backend", chosen, refusal)
    return chosen.resolve(problem)


def resolve_algorithm(problem: Problem, spec: str | Algorithm, paths: PathBackend) -> Algorithm:
    chosen = algorithm(spec)
    problem = as_simulated(problem)
    _refuse_unless_accepted("algorithm", chosen, lambda each: each.refusal(problem, paths))
    return chosen


def _refuse_unless_accepted(
    kind: str, plugin: Plugin, refusal: Callable[[Plugin], str | None]
) -> None:
    """Raise if the plugin declines, naming the registered ones that would not."""
    reason = refusal(plugin)
    if reason is None:
        return
    willing = []
    for entry in catalogue().entries(kind):
        try:
            if refusal(entry.factory()) is None:
                willing.append(entry.name)
        except Exception:  # one that needs options, or is broken, is simply not offered
            continue
    name = spec_of(plugin).partition(":")[0]
    willing = [f"{each} without those options" if each == name else each for each in willing]
    advice = f"Use {' or '.join(willing)}." if willing else f"No installed {kind} can."
    raise OptionError(f"The {kind} {name} cannot run this problem: {reason}. {advice}")


def spec_of(plugin: attrs.AttrsInstance) -> str:
    """The text that makes this plugin again. One that is not registered goes by its class."""
    kind = next(kind for kind, base in _BASES.items() if isinstance(plugin, base))
    names = (entry.name for entry in catalogue().entries(kind) if entry.factory is type(plugin))
    fields = (field for field in attrs.fields(type(plugin)) if field.init)
    options = {field.alias: getattr(plugin, field.name) for field in fields}
    defaults = options_of(type(plugin))
    given = {
        key: spec_of(value) if isinstance(value, Algorithm | PathBackend | Resampler) else value
        for key, value in options.items()
        if value is not None or defaults[key].default is not None
    }
    return format_spec(next(names, type(plugin).__name__), given)


def _make(kind: str, spec: object, keywords: dict[str, object]) -> Any:
    if isinstance(spec, _BASES[kind]) and not keywords:
        return spec
    if not isinstance(spec, str):
        raise OptionError(f"Give the {kind} by name, or as fk.{kind}(name) does, not as {spec!r}.")
    name, written = parse_spec(spec)
    entry = catalogue().find(kind, name)
    subject = f"the {kind} {name}"
    for key in written.keys() & keywords.keys():
        raise OptionError(f"The option {key!r} of {subject} is given twice.")
    options = _checked(entry.factory, written | keywords, subject)
    try:
        made = entry.factory(**options)
    except FkrareError:
        raise
    except (ValueError, ZeroDivisionError) as error:
        raise OptionError(f"Bad option for {subject}: {error.args[0]}") from error
    if not (isinstance(made, _BASES[kind]) or (kind == "model" and isinstance(made, Asked))):
        raise OptionError(f"The {kind} {name} gave {made!r}, not a {_BASES[kind].__name__}.")
    if kind == "model":
        defaults = {key: option.default for key, option in options_of(entry.factory).items()}
        return named(made, format_spec(name, defaults | options))
    return made


def named(problem: Made, name: str | None, /, **fields: Any) -> Made:
    """A copy of a problem or a question with any other fields, whose results bear this name."""
    made = attrs.evolve(problem, **fields)  # type: ignore[misc]
    object.__setattr__(problem_of(made), "name", name)
    return made


def require_options(spec: str, names: Iterable[str]) -> None:
    """Refuse names that cannot be given to a model as further options."""
    name, written = parse_spec(spec)
    known = options_of(catalogue().find("model", name).factory).keys() - written.keys()
    for key in (each for each in names if each not in known):
        raise OptionError(f"{key!r} is not an open option of {spec}. {suggest(key, known)}")


def _checked(
    factory: Callable[..., object], given: dict[str, object], subject: str
) -> dict[str, object]:
    known = options_of(factory)
    options = {}
    for key, value in given.items():
        if key not in known:
            raise OptionError(f"{key!r} is not an option of {subject}. {suggest(key, known)}")
        try:
            options[key] = conform(value, known[key].annotation)
        except TypeError:
            expected = describe_type(known[key].annotation)
            raise OptionError(
                f"The option {key} of {subject} must be {expected}, not {value!r}."
            ) from None
    for option in known.values():
        if option.required and option.name not in options:
            raise OptionError(f"Give {subject} its option {option.name}.")
    return options
