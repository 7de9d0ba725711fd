"""Finding what a simulator does with copies and with random numbers, by a short trial."""

import contextlib
import math
import time

from fkrare.compiler.randomness import (
    GLOBAL_GENERATORS,
    kept_as_they_are,
    only_given_rng,
    state_of,
)
from fkrare.errors import ProblemError
from fkrare.problems.problem import Problem
from fkrare.segments import seeding
from fkrare.segments.habits import Habits, generators_in
from fkrare.segments.simulator import Simulator
from fkrare.typing import State

_TRIAL_STEPS, _TRIAL_SECONDS = 20, 0.1
"""The trial ends at the first of these, so a slow simulator takes only one step in it."""


def simulator_of(problem: Problem) -> Simulator:
    """That of a problem whose states are objects, with its habits known."""
    simulator = Simulator(problem)
    with seeding.exclusively(), kept_as_they_are(GLOBAL_GENERATORS):
        simulator.habits = _try_out(simulator)
    return simulator


def _try_out(simulator: Simulator) -> Habits:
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
        replays = not simulator.can_copy(state)
        own = generators_in(state)
        # A generator in the state that `start` did not seed is harmless only if no step uses it.
        foreign = [each for each, fine in zip(own, held, strict=False) if not fine] if held else own
        seeding.seed_segment(b"a trial's steps.")  # any 16 bytes will do
        before = list(map(state_of, foreign))
        unused = state_of(seeding.generator)
        steps = _step_on(simulator, state, _TRIAL_STEPS, _TRIAL_SECONDS)
    if before != list(map(state_of, foreign)):
        raise ProblemError(
            "The step draws from a generator that is kept in the state, and does not come from "
            "`rng`. No seed could control it, and paths might all have the same future. Draw from "
            "the `rng` argument of the step, or make `start` a function and keep its `rng`."
        )
    draws = state_of(seeding.generator) != unused or any(held) or any(seeded)
    return Habits(replays, any(held), global_generators, draws)


def _seeded_by_start(simulator: Simulator) -> tuple[list[bool], list[bool]]:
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


def _step_on(simulator: Simulator, state: State, most: int, seconds: float) -> int:
    """Take steps until either limit, release the state, and give the number of steps tried."""
    deadline = time.monotonic() + seconds
    steps = 0
    # These steps ignore the sets. If an error matters, the run will report it in its context.
    with contextlib.suppress(ProblemError):
        while steps < most and time.monotonic() <= deadline:
            steps += 1
            state = simulator.step(state, steps - 1.0)
    simulator.release(state)
    return steps
