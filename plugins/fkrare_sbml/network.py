"""A reaction network, and the questions that can be asked of it."""

import contextlib
import math
import numbers
from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import FilePath, Floats, Function
from fkrare_expressions import vectorised
from fkrare_expressions.expressions import below, is_whole
from fkrare_expressions.vectorised import VectorProgram
from fkrare_sbml import conditions, documents
from fkrare_sbml.events import Events
from fkrare_sbml.reactions import Reaction, checks_of, constraints_of, reactions_of
from fkrare_sbml.symbols import Symbols

_BLOCK = 2**22
"""The most numbers, 32 MB of them, that are held at once to evaluate a formula along paths."""


def load(
    path: FilePath,
    *,
    values: Mapping[str, float] | None = None,
    molecules_per_unit: float | None = None,
) -> "Network":
    """Read an SBML file of Level 2 or 3, or an Antimony file whose name ends with `.ant`.

    Parameters
    ----------
    path : str or path
        The file, of at most 50 MB.
    values : dict, optional
        By name, other values for parameters and compartments, and other amounts for species to
        start with. A local parameter is named `reaction.parameter`. By default all are the model's
        own.
    molecules_per_unit : float, optional
        How many molecules the model's unit of amount is. It is needed if the model declares a unit
        such as the mole. Conditions, results and `values` count molecules. By default it is 1.

    Returns
    -------
    Network
        The model as a jump process, of which questions can be asked.

    Raises
    ------
    fkrare.ProblemError
        If the model is not valid, or has something that would change the process and is not
        supported.
    fkrare.OptionError
        If `values` does not fit the model, or a package that is needed is not installed.
    fkrare.StorageError
        If the file cannot be read.
    """
    try:
        with Path(path).open("rb") as file:
            source = file.read(documents.MOST_BYTES + 1)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise fk.StorageError(f"Cannot read {path}: {reason}.") from error
    with _about(str(path), source):
        if Path(path).suffix.lower() != ".ant":
            return _network(source, values, molecules_per_unit)
        return _network(
            documents.from_antimony(source.decode("utf-8-sig", "replace")),
            values,
            molecules_per_unit,
        )


def loads(
    text: str, *, values: Mapping[str, float] | None = None, molecules_per_unit: float | None = None
) -> "Network":
    """Read a model from its text, as `load` does from a file.

    Parameters
    ----------
    text : str
        The model. It is SBML if it begins with "<", and otherwise Antimony.
    values : dict, optional
        By name, other values for parameters and compartments, and other amounts for species to
        start with. A local parameter is named `reaction.parameter`. By default all are the model's
        own.
    molecules_per_unit : float, optional
        How many molecules the model's unit of amount is. It is needed if the model declares a unit
        such as the mole. Conditions, results and `values` count molecules. By default it is 1.

    Returns
    -------
    Network
        The model as a jump process, of which questions can be asked.

    Raises
    ------
    fkrare.ProblemError
        If the model is not valid, or has something that would change the process and is not
        supported.
    fkrare.OptionError
        If `values` does not fit the model, or a package that is needed is not installed.

    Examples
    --------
    Molecules are made at the rate 2, so their count at time 1 is Poisson, and P(X >= 8) is 0.0011.

    >>> import fkrare as fk
    >>> import fkrare_sbml
    >>> network = fkrare_sbml.loads("birth: => X; k; X = 0; k = 1", values={"k": 2})
    >>> network.reactions
    ('birth',)
    >>> problem = network.problem(reach="X >= 8", horizon=1)
    >>> round(fk.estimate(problem, "monte-carlo", rel_error=0.05, rng=1).value, 3)
    0.001
    """
    if not isinstance(text, str):
        raise fk.OptionError(f"loads takes text, not {type(text).__name__}. For a file, use load.")
    with _about("the model", text):
        text = text.removeprefix("\ufeff")
        is_sbml = text.lstrip().startswith("<")
        return _network(
            text.lstrip() if is_sbml else documents.from_antimony(text), values, molecules_per_unit
        )


@contextlib.contextmanager
def _about(name: str, source: bytes | str) -> Iterator[None]:
    try:
        if len(source) > documents.MOST_BYTES:
            raise fk.ProblemError(f"It is larger than {documents.MOST_BYTES / 1e6:g} MB.")
        yield
    except fk.ProblemError as error:
        raise fk.ProblemError(f"Cannot use {name}. {error}") from None
    except RecursionError:
        raise fk.ProblemError(f"Cannot use {name}. Its rules are nested too deep.") from None


def _network(
    source: bytes | str, values: Mapping[str, float] | None, molecules_per_unit: float | None
) -> "Network":
    if not isinstance(values, Mapping | None):
        raise fk.OptionError(f"values must be a dict of names and numbers, not {values!r}.")
    is_number = isinstance(molecules_per_unit, numbers.Real)
    if not (molecules_per_unit is None or (is_number and 0 < molecules_per_unit < math.inf)):
        raise fk.OptionError(
            f"molecules_per_unit must be a positive number, not {molecules_per_unit!r}."
        )
    document = documents.document_of(source)
    model = document.sbml.getModel()
    symbols = Symbols(document, values or {}, molecules_per_unit)
    reactions = list(reactions_of(model, symbols))
    if not any(any(each.changes.values()) for each in reactions):
        raise fk.ProblemError("It has no reaction that changes a species.")
    events = Events.of(model, symbols)
    size = len(symbols.places) + len(events.memory)
    documents.check_entries(len(reactions), size)
    jumps = np.zeros((len(reactions), size))
    for row, reaction in zip(jumps, reactions, strict=True):
        row[list(reaction.changes)] = list(reaction.changes.values())
    amounts = [symbols.quantity(key, start=True).detail for key in symbols.places]
    checks = [check for each in reactions for check in checks_of(each, symbols)]
    checks += constraints_of(model, symbols)
    process = fk.JumpProcess(
        jumps,
        vectorised.checked([each.rate for each in reactions], checks, size),
        timers=events.timers,
        resets=events.resets,
        names=[*(symbols.labels[key] for key in symbols.places), *events.memory],
        notes=_notes(reactions, symbols),
    )
    start = np.array([*amounts, *events.memory.values()])
    return Network(process, start, tuple(each.name for each in reactions), symbols)


def _notes(reactions: list[Reaction], symbols: Symbols) -> Iterator[str]:
    if symbols.molecules != 1:
        yield (
            f"A unit of amount was taken as {symbols.molecules:.9g} molecules, and the amounts "
            "that the file gives were rounded to whole ones."
        )
    if split := [each.name for each in reactions if each.is_split]:
        yield (
            "The net rate of each of these reversible reactions was split into a forward and a "
            f"reverse rate: {', '.join(split)}."
        )


@attrs.frozen(eq=False, repr=False)
class Network:
    """A reaction network, as `load` and `loads` give it.

    Each kinetic law is a propensity, and each amount is a number of molecules.

    A *condition* is text such as `"A + B >= 40 and t < 5"`. In it a species stands for its
    amount, and `[A]` for its concentration. A name with spaces or signs goes in quotes.

    Attributes
    ----------
    process : fkrare.JumpProcess
        Its state has what reactions and events change, in the order of `process.names`. After those
        comes what events must remember, if they have delays or affect one another.
    start : array
        The state at time 0.
    reactions : tuple of str
        The name of each jump. A reversible reaction that was split has two.
    """

    process: fk.JumpProcess
    start: Floats
    reactions: tuple[str, ...]
    _symbols: Symbols

    def simulate(
        self, times: ArrayLike, *, paths: int = 1, rng: int | np.random.Generator | None = None
    ) -> Mapping[str, Floats]:
        """Simulate plain paths and read them at some times, as `fkrare.simulate` does.

        Parameters
        ----------
        times : array_like
            The times at which to read the paths.
        paths : int, default 1
            The number of independent paths.
        rng : int or numpy.random.Generator, optional
            The seed or the source of randomness. By default it is fresh.

        Returns
        -------
        mapping
            The amounts of every species by its name, each in the shape (paths, times). It also
            takes the id of a species, a parameter or a compartment as a key.
        """
        states = fk.simulate(self.process, start=self.start, times=times, paths=paths, rng=rng)
        return _Amounts(self._symbols, states, np.asarray(times, float))

    def problem(
        self,
        *,
        reach: str,
        before: str | None = None,
        horizon: float | None = None,
        at_horizon: bool = False,
        excursion: bool = False,
    ) -> fk.Problem:
        """Ask for the probability that a condition comes to hold.

        Parameters
        ----------
        reach : str
            The condition of the event.
        before : str, optional
            A condition at which a path fails. By default there is none.
        horizon : float, optional
            The time at which a path ends. By default there is none.
        at_horizon : bool, default False
            Whether `reach` counts only at the horizon.
        excursion : bool, default False
            Whether `before` counts only once the path has left it.

        Returns
        -------
        fkrare.Problem
            The problem, from the network's start.
        """
        return fk.Problem(
            self.process,
            start=self.start,
            reach=self._region(reach),
            before=None if before is None else self._region(before),
            horizon=horizon,
            at_horizon=at_horizon,
            excursion=excursion,
        )

    def steady_state(self, *, inside: str) -> fk.SteadyState:
        """Ask for the long-run fraction of time for which a condition holds.

        Parameters
        ----------
        inside : str
            The condition.

        Returns
        -------
        fkrare.SteadyState
            The question, for `fkrare.estimate`.
        """
        return fk.SteadyState(self.process, start=self.start, inside=self._region(inside))

    def first_passage(self, *, reach: str) -> fk.FirstPassage:
        """Ask for the mean time until a condition holds.

        Parameters
        ----------
        reach : str
            The condition.

        Returns
        -------
        fkrare.FirstPassage
            The question, for `fkrare.estimate`.
        """
        return fk.FirstPassage(self.process, start=self.start, reach=self._region(reach))

    def _region(self, text: str) -> fk.Region | Function:
        symbols = self._symbols
        condition = conditions.parse(text, self._symbols)
        # If the left side is always whole, X > 4 is the threshold X >= 5, which has levels.
        of_counts = all(is_whole(each, symbols.counts) for each in condition.operands[:1])
        return vectorised.region(condition, len(self.start), of_counts=of_counts)

    def __repr__(self) -> str:
        return (
            f"<network of {len(self._symbols.species)} species and {len(self.reactions)} reactions>"
        )


@attrs.frozen(eq=False, repr=False)
class _Amounts(Mapping[str, Floats]):
    _symbols: Symbols
    _states: Floats
    _times: Floats

    def __getitem__(self, name: str) -> Floats:
        try:
            key = self._symbols.find(str(name))
        except fk.OptionError as error:
            raise _Missing(error) from None
        paths, count, size = self._states.shape
        if key in self._symbols.places:
            return self._states[:, :, self._symbols.places[key]]
        formula = self._symbols.quantity(key)
        program = VectorProgram.of([formula], size)
        blocks = 1 + paths * count * (size + len(below([formula]))) // _BLOCK
        states = self._states.reshape(-1, size)
        times = np.tile(self._times, paths)
        pairs = zip(np.array_split(states, blocks), np.array_split(times, blocks), strict=True)
        return np.concatenate([program.along(x.T, t)[0] for x, t in pairs]).reshape(paths, count)

    def __iter__(self) -> Iterator[str]:
        return (self._symbols.labels[key] for key in self._symbols.species)

    def __len__(self) -> int:
        return len(self._symbols.species)

    def __repr__(self) -> str:
        return f"<amounts of {', '.join(self)}, each of the shape {self._states.shape[:2]}>"


class _Missing(fk.OptionError, KeyError):
    """A mapping must raise `KeyError`, whose text would be in quotes."""

    __str__ = Exception.__str__
