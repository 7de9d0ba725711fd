"""A reaction network, and the questions that can be asked of it."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare_sbml import conditions, documents, tapes
from fkrare_sbml.events import resets_of
from fkrare_sbml.expressions import below
from fkrare_sbml.reactions import checks_of, reactions_of
from fkrare_sbml.symbols import Symbols
from fkrare_sbml.tapes import Floats, Function, Tape

_MOST_ENTRIES = 25_000_000
"""Reactions times coordinates. The table of jumps then takes 200 MB."""
_KEEPING_WHOLE = ("add", "subtract", "multiply", "negative", "absolute", "minimum", "maximum")
_BLOCK = 2**22
"""Numbers that a formula along some paths may hold at once."""


def load(path: str | os.PathLike[str], *, values: Mapping[str, float] | None = None) -> "Network":
    """Read an SBML file of Level 2 or 3, or an Antimony file whose name ends with ``.ant``.

    Parameters
    ----------
    path : str or path
    values : dict, optional
        By name, other values for parameters and compartments, and other amounts for species to
        start with. A local parameter is named ``reaction.parameter``.

    Raises
    ------
    fkrare.ProblemError
        If the file is not valid, or has something that would change the law and is not supported.
    """
    try:
        with Path(path).open("rb") as file:
            source = file.read(documents.MOST_BYTES + 1)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise fk.StorageError(f"Cannot read {path}: {reason}.") from error
    with _about(str(path), source):
        if Path(path).suffix.lower() != ".ant":
            return _network(source, values)
        return _network(documents.from_antimony(source.decode("utf-8-sig", "replace")), values)


def loads(text: str, *, values: Mapping[str, float] | None = None) -> "Network":
    """As `load`, from the text of a model. It is SBML if it begins with "<", and else Antimony."""
    if not isinstance(text, str):
        raise fk.OptionError(f"loads takes text, not {type(text).__name__}. For a file, use load.")
    with _about("the model", text):
        text = text.removeprefix("\ufeff")
        is_sbml = text.lstrip().startswith("<")
        return _network(text.lstrip() if is_sbml else documents.from_antimony(text), values)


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


def _network(source: bytes | str, values: Mapping[str, float] | None) -> "Network":
    if not isinstance(values, Mapping | None):
        raise fk.OptionError(f"values must be a dict of names and numbers, not {values!r}.")
    document = documents.document_of(source)
    model = document.getModel()
    symbols = Symbols(document, values or {})
    reactions, size = list(reactions_of(model, symbols)), len(symbols.places)
    if not any(any(each.changes.values()) for each in reactions):
        raise fk.ProblemError("It has no reaction that changes a species.")
    if len(reactions) * size > _MOST_ENTRIES:
        raise fk.ProblemError(f"Its reactions times its species are over {_MOST_ENTRIES:,}.")
    jumps = np.zeros((len(reactions), size))
    for row, reaction in zip(jumps, reactions, strict=True):
        row[list(reaction.changes)] = list(reaction.changes.values())
    start = np.array([symbols.quantity(key, start=True).detail for key in symbols.places])
    checks = [check for each in reactions for check in checks_of(each, symbols)]
    process = fk.JumpProcess(
        jumps,
        tapes.checked([each.rate for each in reactions], checks, size),
        resets=list(resets_of(model, symbols)),
        names=[symbols.labels[key] for key in symbols.places],
    )
    return Network(process, start, tuple(each.name for each in reactions), symbols)


@attrs.frozen(eq=False, repr=False)
class Network:
    """What `load` gives. Each kinetic law is a propensity, and each amount a number of molecules.

    A *condition* is text such as ``"A + B >= 40 and t < 5"``. In it a species stands for its
    amount, and ``[A]`` for its concentration. A name with spaces or signs goes in quotes.

    Attributes
    ----------
    process : fkrare.JumpProcess
        Its state has what reactions and events change, in the order of ``process.names``.
    start : array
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
        """Plain paths at some times, as by `fkrare.simulate`.

        Returns
        -------
        mapping
            The amounts of every species by its name, each in the shape (paths, times). It also
            answers to the id of a species, a parameter or a compartment.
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
        """The `fkrare.Problem` of these arguments, where `reach` and `before` are conditions."""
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
        """The question of the long-run fraction of time for which a condition holds."""
        return fk.SteadyState(self.process, start=self.start, inside=self._region(inside))

    def first_passage(self, *, reach: str) -> fk.FirstPassage:
        """The question of the mean time until a condition holds."""
        return fk.FirstPassage(self.process, start=self.start, reach=self._region(reach))

    def _region(self, text: str) -> fk.Region | Function:
        symbols, condition = self._symbols, conditions.parse(text, self._symbols)
        counts = set(map(symbols.pool.state, symbols.counts))
        is_whole = all(
            x in counts
            or x.operation in _KEEPING_WHOLE
            or (x.value is not None and x.value % 1 == 0)
            for x in below(condition.operands[:1])
        )
        return tapes.region(condition, len(self.start), of_counts=is_whole)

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
        tape, blocks = (
            Tape.of([formula], size),
            1 + paths * count * (size + len(below([formula]))) // _BLOCK,
        )
        states, times = self._states.reshape(-1, size), np.tile(self._times, paths)
        pairs = zip(np.array_split(states, blocks), np.array_split(times, blocks), strict=True)
        return np.concatenate([tape.along(x.T, t)[0] for x, t in pairs]).reshape(paths, count)

    def __iter__(self) -> Iterator[str]:
        return (self._symbols.labels[key] for key in self._symbols.species)

    def __len__(self) -> int:
        return len(self._symbols.species)

    def __repr__(self) -> str:
        return f"<amounts of {', '.join(self)}, each of the shape {self._states.shape[:2]}>"


class _Missing(fk.OptionError, KeyError):
    """A mapping must raise `KeyError`, whose text would be in quotes."""

    __str__ = Exception.__str__
