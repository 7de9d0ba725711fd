"""What a simulator does with copies and with random numbers, as a short trial shows."""

import contextlib
import math
import time
from typing import TYPE_CHECKING

import attrs

from fkrare.compiler.randomness import (
    GLOBAL_GENERATORS,
    AnyGenerator,
    only_given_rng,
    state_of,
)
from fkrare.compiler.references import data_of, search
from fkrare.errors import ProblemError
from fkrare.feynman_kac.segments import seeding
from fkrare.problems.numbers import State

if TYPE_CHECKING:
    from fkrare.feynman_kac.segments.simulator import Simulator

_TRIAL_STEPS, _TRIAL_SECONDS = 20, 0.1
"""The trial ends at the first of these, so a slow simulator takes only one step in it."""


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


def try_out(simulator: "Simulator") -> Habits:
    """Find a simulator's habits, or raise if it has randomness that no seed of ours controls."""
    held, seeded = _seeded_by_start(simulator)
    global_generators = tuple(k for k in range(len(GLOBAL_GENERATORS)) if seeded[k])

    steps = 0

    def again(seed: int) -> None:
        state = simulator.first_state(bytes(seeding.SEED_BYTES))
        seeding.seed_segment(seed.to_bytes(seeding.SEED_BYTES))
        _step_on(simulator, state, steps, math.inf)

    with contextlib.ExitStack() as checks:
        if not global_generators:
            for function in simulator.random_functions:
                checks.enter_context(only_given_rng(function, again, seeding.generator))
        state = simulator.first_state(bytes(seeding.SEED_BYTES))
        replays, own = not simulator.can_copy(state), generators_in(state)
        # A generator in the state that `start` did not seed is harmless only if no step uses it.
        foreign = [each for each, fine in zip(own, held, strict=False) if not fine] if held else own
        seeding.seed_segment(b"a trial's steps.")  # any 16 bytes will do
        before, unused = list(map(state_of, foreign)), state_of(seeding.generator)
        steps = _step_on(simulator, state, _TRIAL_STEPS, _TRIAL_SECONDS)
    if before != list(map(state_of, foreign)):
        raise ProblemError(
            "The step draws from a generator that is kept in the state, and does not come from "
            "`rng`. No seed could control it, and paths might all have the same future. Draw from "
            "the `rng` argument of the step, or make `start` a function and keep its `rng`."
        )
    draws = state_of(seeding.generator) != unused or any(held) or any(seeded)
    return Habits(replays, any(held), global_generators, draws)


def _seeded_by_start(simulator: "Simulator") -> tuple[list[bool], list[bool]]:
    """Whether `start` seeds each of the state's own generators, and each global one, from `rng`.

    It does if one seed leaves a generator the same twice, and another seed leaves it different.
    """

    def after_start(seed: int) -> tuple[list[object], list[object]]:
        state = simulator.first_state(seed.to_bytes(seeding.SEED_BYTES))
        found = list(map(state_of, generators_in(state))), list(map(state_of, GLOBAL_GENERATORS))
        simulator.release(state)
        return found

    untouched = list[object](), list(map(state_of, GLOBAL_GENERATORS))
    if not simulator.has_random_start or (first := after_start(0)) == untouched:
        return [], [False] * len(GLOBAL_GENERATORS)
    other, again = after_start(1), after_start(0)
    held, seeded = (
        [a == b != c for a, b, c in zip(*each, strict=False)]
        for each in zip(first, again, other, strict=True)
    )
    return held, seeded


def _step_on(simulator: "Simulator", state: State, most: int, seconds: float) -> int:
    """Take steps until either limit, release the state, and give the number of steps tried."""
    deadline, steps = time.monotonic() + seconds, 0
    # These steps ignore the sets. If an error matters, the run will report it in its context.
    with contextlib.suppress(ProblemError):
        while steps < most and time.monotonic() <= deadline:
            steps += 1
            state = simulator.step(state, steps - 1.0)
    simulator.release(state)
    return steps
