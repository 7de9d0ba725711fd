"""The backend with no discretisation."""

from typing import ClassVar

import attrs

import fkrare as fk
from fkrare_exact.methods.blocks import Method, Settings
from fkrare_exact.methods.choice import method_for
from fkrare_exact.regions.conditions import Inapplicable


@attrs.frozen
class Exact(fk.PathBackend):
    """Blocks of the continuous path, with every crossing decided exactly by Brownian layers.

    There is no time step, and so no bias from one. It simulates Brownian motion, diffusions on a
    line, and diffusions whose drift is a gradient, each with or without jumps.

    Parameters
    ----------
    block : float, optional
        The length of time that one step draws. By default it follows the drift and the distance to
        the sets. It changes the cost and the variance, but not the expected value.
    locate : bool, optional
        Whether to find when and where in a block the target is entered. By default it does so on a
        line, and for a target that must be entered before a horizon.
    thrifty : bool, optional
        Whether to refuse a problem that it could do only slowly, or by guessing how far paths go.
        By default it does not.
    max_steps : int, optional
        The number of blocks between two levels after which a path counts as endless. By default
        it is as for any `fk.PathBackend`.
    """

    block: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "a fixed length of time; by default it follows the distance to the sets"},
    )
    locate: bool | None = attrs.field(
        default=None,
        metadata={"help": "find where the target is entered; by default on a line or horizon"},
    )
    thrifty: bool | None = attrs.field(
        default=None,
        kw_only=True,
        metadata={"help": "refuse what it could do only slowly, or by guessing how far paths go"},
    )

    taped: ClassVar[bool] = False

    def refusal(self, problem: fk.Problem) -> str | None:
        try:
            self._method(problem)
        except Inapplicable as reason:
            return str(reason)
        return None

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        timed = problem.horizon is not None and not problem.at_horizon
        cheap = problem.state_size == 1
        locate = timed or cheap or problem.reads_hits
        return self if self.locate is not None else attrs.evolve(self, locate=locate)

    def why_hits_are_blurred(self) -> str | None:
        return None if self.locate else "the backend exact finds them only with locate=true"

    def watching(self, levels: tuple[float, ...]) -> fk.PathBackend:
        return Watching(
            self.block, self.locate, levels, max_steps=self.max_steps, thrifty=self.thrifty
        )

    def step(self, here: fk.Position) -> fk.Move:
        return self._method(here.problem).step(here)

    def _settings(self) -> Settings:
        return Settings(self.block, bool(self.locate), (), bool(self.thrifty))

    def _method(self, problem: fk.Problem) -> Method:
        return method_for(problem, self._settings())


@attrs.frozen
class Watching(Exact):
    """The exact backend, also deciding which levels each block reaches before it is absorbed."""

    levels: tuple[float, ...] = ()

    def _settings(self) -> Settings:
        return attrs.evolve(super()._settings(), levels=self.levels)
