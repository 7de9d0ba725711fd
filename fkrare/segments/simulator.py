"""A chain whose states are objects: starting, stepping, copying, replaying and releasing them."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError

import numpy as np

from fkrare.compiler.randomness import GLOBAL_GENERATORS, kept_as_they_are
from fkrare.errors import ProblemError
from fkrare.functions.descriptions import format_state
from fkrare.functions.user_function import UserFunction
from fkrare.problems.derived import source_of
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.segments import seeding
from fkrare.segments.habits import Habits, generators_in
from fkrare.segments.siblings import Siblings
from fkrare.segments.snapshots import Body, History, Snapshot
from fkrare.typing import State

_TOLERANCE = 1e-6
"""The relative gap allowed between equal scores, as machines round differently along a path."""


def _never() -> bool:
    return False


class Simulator:
    """All that is done to the states of one chain of objects.

    `simulator_of` makes one. It can be pickled with its problem. Call its methods inside `running`.
    """

    def __init__(self, problem: Problem) -> None:
        problem = source_of(problem)
        process, self._start = problem.process, problem.start
        step = next(iter(process.functions().values()))
        self._step = problem.bound(step)
        self.has_random_start = callable(problem.start)
        self.random_functions = [self._step]
        if self.has_random_start:
            self.random_functions.append(problem.bound(problem.start))
        self._copy = problem.dynamics.copy
        self._release = problem.dynamics.release
        self._scores = _scores_of(problem)
        self.habits = Habits()
        self.siblings = Siblings()

    @property
    def releases(self) -> bool:
        return self._release is not None

    @property
    def has_own_copy(self) -> bool:
        return self._copy is not None

    @property
    def is_transient(self) -> bool:
        """Whether its states cannot outlive a run, or leave the process that made them."""
        return self.releases or self.habits.replays

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Hold the shared generator, and afterwards restore any global one that was seeded."""
        seeded = [GLOBAL_GENERATORS[k] for k in self.habits.global_generators]
        with seeding.exclusively(), kept_as_they_are(seeded):
            yield

    def fixed_start(self) -> Snapshot:
        """A snapshot of the start. For a random start it is one draw, to serve as an example."""
        history = History(None, bytes(seeding.SEED_BYTES))
        if self.has_random_start:
            return Snapshot(None, history)
        return Snapshot(
            Body(self._start), history, self.scores(self._start), owned=False, lent=True
        )

    def first_state(self, seed: bytes) -> State:
        """A start that is ours to change."""
        if self.has_random_start:
            seeding.seed_segment(seed)
            return self.random_functions[1].run(None, 0.0, seeding.generator)
        try:
            return self._copied(Body(self._start)).state
        except _CannotCopy as failure:
            raise self._uncopyable(failure) from failure.__cause__

    def started(self, seed: bytes) -> Body:
        return self._with_generators(self.first_state(seed))

    def step(self, state: State, time: float) -> State:
        return self._step.run(state, time, seeding.generator)

    def stepped(self, body: Body, time: float) -> Body:
        """The step owns the state, and may change it in place."""
        # Copies of a state have copies of its generators, and would otherwise draw alike.
        for each in body.generators:
            seeding.reseed(each)
        for place in self.habits.global_generators:
            seeding.reseed(GLOBAL_GENERATORS[place])
        state = self.step(body.state, time)
        return body if state is body.state else Body(state, body.generators)

    def scores(self, state: State) -> tuple[float, ...]:
        """The values of the problem's scores, which stand for the state in every check.

        States themselves cannot be compared, as they may hold serial numbers or file names.
        """
        try:
            return tuple(each.numbers(state, 0.0, None, ())[0] for each in self._scores)
        except ProblemError:  # if it matters, the run will report it in its context
            return ()

    def can_copy(self, state: State) -> bool:
        try:
            if self._copy is None:
                self._copied(Body(state))
        except _CannotCopy:
            return False
        return True

    def release(self, state: State) -> None:
        if self._release is not None:
            _called(self._release, state, "release")

    def working_copy(self, snapshot: Snapshot, cancelled: Callable[[], bool] = _never) -> Body:
        """A state like the snapshot's that a segment may change."""
        if snapshot.body is not None and self.is_intact(snapshot):
            try:
                if not self.habits.replays:
                    return self._copied(snapshot.body)
            except _CannotCopy as failure:
                if not self.has_random_start or snapshot.history is None:
                    raise self._uncopyable(failure) from failure.__cause__
            if not snapshot.lent:  # the first segment takes the object, and later ones replay
                body = snapshot.body
                snapshot.body = None
                return body
        return self.rebuilt(snapshot, cancelled)

    def is_intact(self, snapshot: Snapshot) -> bool:
        """False if a restored state has lost its files. It raises if any other has changed."""
        assert snapshot.body is not None
        if snapshot.scores is None:
            return True
        now = self.scores(snapshot.body.state)
        if snapshot.restored or _agree(now, snapshot.scores):
            return _agree(now, snapshot.scores)
        raise ProblemError(
            "Copies of a state share their future: stepping one changed the scores of another, "
            f"{format_state(snapshot.body.state)}, from {_text(snapshot.scores)} to {_text(now)}. "
            "They must have a file, a process or a closure in common, and the estimate would be "
            "wrong. Give fk.Chain a function copy=... that makes an independent copy. If a state "
            "means something only in the process that made it, run with one worker."
        )

    def rebuilt(self, snapshot: Snapshot, cancelled: Callable[[], bool] = _never) -> Body:
        """The snapshot's state, made again from its seeds with no copy on the way."""
        if snapshot.history is None:
            raise ProblemError(
                "A state could not be copied or sent to a worker, though the first ones could. "
                "Give fk.Chain a function copy=..., or run with one worker."
            )
        (seed, _, _), *segments = snapshot.history.pieces()
        body = self.started(seed)
        try:
            for seed, time, steps in segments:
                seeding.seed_segment(seed)
                for step in range(steps):
                    if cancelled():
                        raise CancelledError
                    with np.errstate(all="ignore"):  # as it was the first time
                        body = self.stepped(body, time + step)
                    seeding.end_step()
            then = snapshot.scores
            if then is not None and not _agree(now := self.scores(body.state), then):
                raise self._unrepeatable(then, now)
        except BaseException:
            self.release(body.state)
            raise
        return body

    def _copied(self, body: Body) -> Body:
        if self._copy is not None:
            made = _called(self._copy, body.state, "copy")
            if made is None:
                raise ProblemError("The copy function returned None. It must return the new state.")
            return self._with_generators(made)
        try:
            return copy.deepcopy(body) if body.generators else Body(copy.deepcopy(body.state))
        except Exception as error:
            raise _CannotCopy from error

    def _with_generators(self, state: State) -> Body:
        return Body(state, tuple(generators_in(state)) if self.habits.holds_generators else ())

    def _uncopyable(self, failure: "_CannotCopy") -> ProblemError:
        error = failure.__cause__
        return ProblemError(
            f"Each path needs its own state, but copy.deepcopy raised {type(error).__name__}: "
            f"{error}. Make `start` a function of `rng` that builds a new one, or give fk.Chain a "
            "function copy=..."
        )

    def _unrepeatable(self, then: tuple[float, ...], now: tuple[float, ...]) -> ProblemError:
        copier = "the copy function" if self._copy else "copy.deepcopy"
        return ProblemError(
            f"{self._step.subject} depends on something outside the state: a path had the scores "
            f"{_text(then)}, but {_text(now)} when it was run again from its start with "
            "the same draws. The estimate would be wrong. Keep all that changes in the state, and "
            "not in a global, a closure or a shared file; take all randomness from `rng`; and "
            f"check that {copier} makes a whole copy."
        )


class _CannotCopy(Exception):
    """Its cause is what `copy.deepcopy` raised."""


def _scores_of(problem: Problem) -> list[UserFunction]:
    """The distinct functions that the problem's sets and importance are made of."""
    sets = (x.score if isinstance(x, Region) else x for x in (problem.reach, problem.before))
    distinct = {id(each): each for each in (*sets, *problem.importance_parts()[0]) if each}
    return [problem.bound(each) for each in distinct.values()]


def _called(function: Callable[[State], State], state: State, role: str) -> State:
    try:
        return function(state)
    except Exception as error:
        raise ProblemError(
            f"The {role} function raised {type(error).__name__} at the state "
            f"{format_state(state)}: {error}"
        ) from error


def _agree(left: tuple[float, ...], right: tuple[float, ...]) -> bool:
    return left == right or (
        len(left) == len(right)
        and all(
            math.isclose(a, b, rel_tol=_TOLERANCE) or (math.isnan(a) and math.isnan(b))
            for a, b in zip(left, right, strict=True)
        )
    )


def _text(scores: tuple[float, ...]) -> str:
    return ", ".join(f"{each:.8g}" for each in scores) or "an error"
