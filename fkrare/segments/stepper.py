"""Running segments, one step at a time, in whatever process they have been sent to."""

import contextlib
import ctypes
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.code.sweep import (
    highest_recorded,
    reseed,
    resume_streams,
    start_recording,
    streams_of,
)
from fkrare.compiler.code.workspace import Lanes, address_of
from fkrare.compiler.fallback import watching
from fkrare.compiler.guard import OPENING_CREDIT, Allowance
from fkrare.compiler.objects import current_path
from fkrare.feynman_kac.particles import FAILED, FATE, FIRST_FAULT, REACHED, RUNNING, STATE
from fkrare.functions.descriptions import plain
from fkrare.problems.derived import has_origins, is_taped
from fkrare.problems.problem import Problem
from fkrare.programs.program import Program
from fkrare.programs.recording import compile_program
from fkrare.programs.rules import AtLevel, LaneRule
from fkrare.programs.taping import ADDRESSES
from fkrare.segments import seeding
from fkrare.segments.replays import Replays
from fkrare.segments.simulator import Simulator
from fkrare.segments.snapshots import Body, History, Snapshot
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.taping.streams import CURSOR, SEEDS
from fkrare.stepping.taping.tapes import Playing
from fkrare.typing import Floats, State

# It keeps the GIL, which the sweep's first call to Python would only have to take back.
_SWEEP = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_COPIES_IN_A_TURN = 5
"""A quantum is lengthened by the time of this many copies, so that a slow copy does not fill it."""


@attrs.define(eq=False)
class Segment:
    """One particle on its way to its next stop.

    Attributes
    ----------
    row : array of shape (columns,)
        The particle's columns, and then the rows of the rule that stops it.
    seed : bytes
        What all its draws follow from. That includes any tape, which at the stop is cut to what was
        read.
    steps : int
        Taken so far. It is `done` at its stop, and may be paused before that.
    snapshot : Snapshot or None
        If the state is an object, where it is now. That of a failed path is not kept.
    handle, past, time
        The handle of its new state, and the history and the time that it began with.
    streams : tuple, optional
        At a pause, the state of the generator and that of the lanes' own streams.
    """

    row: Floats
    seed: bytes
    steps: int = 0
    done: bool = False
    snapshot: Snapshot | None = None
    handle: float = 0.0
    past: History | None = None
    time: float = 0.0
    streams: tuple[Mapping[str, Any], NDArray[np.uint64] | None] | None = None


@attrs.frozen
class Quantum:
    """How long a call of `Stepper.run` may go on.

    Attributes
    ----------
    seconds : float
        After that it pauses at the end of a step. A path that could not be resumed goes on.
    most_steps : int
        The steps after which a segment is given back unfinished, as endless.
    settings : sequence of arrays
        The numbers of the twist, if there is one.
    pauses_at_once : bool
        Whether every path pauses after one step.
    hot : bool
        Whether the draws are amplified, so that a failure of the model only ends its path.
    """

    seconds: float
    most_steps: int
    settings: Sequence[Floats] = ()
    pauses_at_once: bool = False
    hot: bool = False


class Stepper:
    """A program that calls Python. It is pickled without its machine code, and compiled again."""

    def __init__(
        self,
        problem: Problem,
        backend: PathBackend,
        rule: LaneRule | None,
        simulator: Simulator | None,
        program: Program,
    ) -> None:
        self.problem = problem
        self.backend = backend
        self.rule = rule
        self.simulator = simulator
        self.program = program
        self._keeps_failures = has_origins(problem)  # the next leg of a cycle goes on from there
        self._allowance = Allowance(OPENING_CREDIT)
        self._replays = Replays()
        self._sweep = _SWEEP(program.sweep.address)

    def __reduce__(self) -> tuple[object, ...]:
        return _recompiled, (self.problem, self.backend, self.rule, self.simulator)

    def history_of(self, segment: Segment) -> History | None:
        """The history of the state that the segment has got to."""
        if self.rule is None:
            return History(None, segment.seed)
        return segment.past and History(segment.past, segment.seed, segment.time, segment.steps)

    def run(
        self,
        segments: Sequence[Segment],
        quantum: Quantum,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> list[Segment]:
        """Where the first few of the segments get to in this quantum. The last may be paused."""
        program = self.program
        simulator = self.simulator
        moved = list[Segment]()
        rows = program.columns + (self.rule or AtLevel()).rows
        with (
            simulator.running() if simulator else seeding.exclusively(),
            program.sweep.workspace(rows, seeding.generator, quantum.settings) as (lanes, records),
            np.errstate(all="ignore"),
        ):
            start_recording(lanes, records)
            kind = _TapedLane if is_taped(self.problem) else _Lane
            lane = kind(self, lanes, records, quantum, cancelled)
            token, watched = current_path.set(lane), watching.set(not quantum.hot)
            try:
                for segment in segments:
                    moved.append(lane.run(segment))
                    if lane.is_late:
                        break
                self._allowance.earn(lane.steps * program.sweep.cost)
                if not quantum.hot:
                    program.guard.review(records, highest_recorded(lanes), self._allowance)
            except BaseException:
                self._discard(moved, segments, lane)
                raise
            finally:
                current_path.reset(token)
                watching.reset(watched)
        return moved

    def _discard(self, moved: list[Segment], segments: Sequence[Segment], lane: "_Lane") -> None:
        """After an error, release the states that this quantum made, as no store will get them."""
        pairs = zip(moved, segments, strict=False)
        kept = [new.snapshot for new, old in pairs if new.snapshot is not old.snapshot]
        made = [each.body for each in kept if each]
        for body in filter(None, [*made, lane.body]):
            assert self.simulator is not None
            with contextlib.suppress(Exception):  # the first error is the one to report
                self.simulator.release(body.state)


def _recompiled(
    problem: Problem, backend: PathBackend, rule: LaneRule | None, simulator: Simulator | None
) -> Stepper:
    return Stepper(problem, backend, rule, simulator, compile_program(problem, backend, rule))


class _Lane:
    """The first lane of a workspace, and the object of the path that is in it."""

    def __init__(
        self,
        stepper: Stepper,
        lanes: Lanes,
        records: Floats,
        quantum: Quantum,
        cancelled: Callable[[], bool],
    ) -> None:
        self._stepper = stepper
        self._lanes = lanes
        self._records = records
        self._quantum = quantum
        self._cancelled = cancelled
        self._sweep: Callable[..., None] = stepper._sweep
        self._deadline = time.perf_counter() + quantum.seconds
        self._arguments = address_of(lanes.rows), 1, *map(address_of, (lanes.context, lanes.masks))
        self._column = lanes.rows[:, 0]
        self._stopped = lanes.masks.data
        self._pausable = not (stepper.simulator and stepper.simulator.habits.replays)
        self._segment: Segment
        self.body: Body | None = None
        self.steps = 0
        self.is_late = False

    @functools.cached_property
    def _simulator(self) -> Simulator:
        assert self._stepper.simulator is not None
        return self._stepper.simulator

    def run(self, segment: Segment) -> Segment:
        stepper = self._stepper
        words = self._stepper.program.sweep.seed_words
        self._segment = segment
        self._column[:] = segment.row
        if segment.snapshot is not None and stepper.rule:  # first, as a replay draws too
            asked = time.perf_counter()
            self.body = self._simulator.working_copy(segment.snapshot, self._cancelled)
            if self._pausable and not self.steps:  # each pause costs a copy, so they must be few
                self._deadline += _COPIES_IN_A_TURN * (time.perf_counter() - asked)
        self._seed(segment, words)
        steps = self._step_on(segment.steps)
        done, self._stopped[0], row = bool(self._stopped[0]), 0, self._column.copy()
        fate = float(row[FATE]) if done else RUNNING
        if fate >= FIRST_FAULT:
            known = self.body or (segment.snapshot and segment.snapshot.body)
            names = stepper.problem.dynamics.names
            stepper.program.report(self._records, known.state if known else None, names)
        place = segment.snapshot, segment.handle, segment.past, segment.time
        moved = Segment(row, self._seed_after(done), steps, done, *place)
        if not done:
            own = streams_of(self._lanes) if words else None
            moved.streams = seeding.generator.bit_generator.state, own
        if self.body is not None:
            moved.snapshot = self._kept(moved, self.body, fate)
            self.body = None
        return moved

    def _seed(self, segment: Segment, words: int) -> None:
        """Begin the segment's random streams, or resume them exactly where it was paused."""
        seeding.seed_segment(segment.seed)
        if segment.streams is None:
            if words:
                reseed(self._lanes, seeding.words_of(segment.seed, words))
        else:
            seeding.generator.bit_generator.state, own = segment.streams
            if own is not None:
                resume_streams(self._lanes, own)

    def _seed_after(self, done: bool) -> bytes:
        return self._segment.seed

    def _step_on(self, taken: int) -> int:
        """Step until the path stops or must pause, and give the segment's steps so far."""
        sweep, arguments, stopped = self._sweep, self._arguments, self._stopped
        last = taken + 1 if self._quantum.pauses_at_once else self._quantum.most_steps
        steps = taken
        began = time.perf_counter()
        while True:
            sweep(*arguments)
            steps += 1
            now = time.perf_counter()
            late = now > self._deadline or self._cancelled()
            if stopped[0] or steps >= last or (late and self._pausable):
                break
            if late and self._cancelled():
                raise CancelledError
        self.steps = self.steps + steps - taken
        self.is_late = late
        self._stepper._replays.budget.earned += now - began
        self._stepper._replays.steps += steps - taken
        return steps

    def _kept(self, moved: Segment, body: Body, fate: float) -> Snapshot | None:
        """The snapshot to keep of where a segment got to, after any replay that is due."""
        stepper = self._stepper
        simulator = self._simulator
        replays = self._stepper._replays
        scored = replays.wants_scores() or simulator.is_transient or not moved.done
        sound = not (self._quantum.hot and fate == FAILED)  # else its last step may have raised
        due = bool(sound and moved.past and replays.is_due(moved.past.length + moved.steps))
        kept = sound and (fate != FAILED or stepper._keeps_failures)
        snapshot = None
        if kept or due:
            scores = simulator.scores(body.state) if scored or due else None
            snapshot = Snapshot(body, stepper.history_of(moved), scores)
            if due:
                replays.check(simulator, snapshot, self._cancelled)
            if fate == REACHED and simulator.is_transient:
                snapshot.summary = plain(body.state)
        if not kept:
            self.body = None
            simulator.release(body.state)
        return snapshot if kept else None

    # What the sweep's calls ask of the `CurrentPath`.

    @property
    def state(self) -> State:
        if self.body is not None:
            return self.body.state
        snapshot = self._segment.snapshot  # a start that is only looked at
        assert snapshot is not None
        assert snapshot.body is not None
        return snapshot.body.state

    def start(self) -> float:
        self.body = self._simulator.started(self._segment.seed)
        return self._segment.handle

    def step(self, time: float) -> float:
        assert self.body is not None
        self.body = self._simulator.stepped(self.body, time)
        return self._segment.handle


class _TapedLane(_Lane):
    """A lane whose segments bring their tapes. Addresses are in a row only while it is here."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._addresses = self._column[: self._stepper.program.columns][ADDRESSES]
        self._sweep = self._taped_sweep

    def _seed(self, segment: Segment, words: int) -> None:
        super()._seed(segment, words)
        self._playing = seeding.playing()  # kept, since the lane has only its addresses
        if self._playing and self._stepper.program.streams > SEEDS + 1:
            self._addresses[:] = self._playing.columns[0]

    def _taped_sweep(self, *arguments: int) -> None:
        self._stepper._sweep(*arguments)
        seeding.end_step()

    def _step_on(self, taken: int) -> int:
        steps = super()._step_on(taken)
        stepper = self._stepper
        self._addresses[:] = 0.0
        if self._quantum.hot and stepper.program.excuse_errors():
            # A call that raised has left what the last one gave, which may be another path's.
            state = self._segment.handle if stepper.simulator else math.nan
            self._column[STATE : STATE + stepper.problem.state_size] = state
        return steps

    def _seed_after(self, done: bool) -> bytes:
        seed = self._segment.seed
        now = seeding.playing()
        if not (done and now):
            return seed
        own = seed[: seeding.SEED_BYTES]
        tape = Playing.unpacked(seed[seeding.SEED_BYTES :])
        return own + tape.packed(0, now.spans[0, :, CURSOR].copy())
