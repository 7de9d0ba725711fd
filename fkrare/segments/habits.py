"""What a simulator does with copies and with random numbers."""

import attrs

from fkrare.compiler.randomness import (
    GLOBAL_GENERATORS,
    AnyGenerator,
)
from fkrare.compiler.references import data_of, search
from fkrare.segments import seeding
from fkrare.typing import State


@attrs.frozen
class Habits:
    """How a simulator must be handled.

    Attributes
    ----------
    replays : bool
        Whether its states cannot be copied, and must be made again from their seeds.
    holds_generators : bool
        Whether `start` makes generators of its own from `rng`, and keeps them in the state.
    global_generators : tuple of int
        The places in `GLOBAL_GENERATORS` of those that `start` seeds from `rng`.
    draws : bool
        Whether its steps were seen to draw from anything that we seed.
    """

    replays: bool = False
    holds_generators: bool = False
    global_generators: tuple[int, ...] = ()
    draws: bool = True


def generators_in(state: State) -> list[AnyGenerator]:
    """The generators that are the state's own, in an order that its copies share."""
    found: list[AnyGenerator] = search([state], AnyGenerator, data_of)
    others = seeding.generator, *GLOBAL_GENERATORS
    return [each for each in found if not any(each is other for other in others)]
