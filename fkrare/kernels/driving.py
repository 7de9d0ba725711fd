"""The two ways to run a program: in the lanes, and as segments if it calls Python."""

import ctypes
import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError

import attrs
import numpy as np

from fkrare.compiler.code.sweep import highest_recorded, start_recording
from fkrare.compiler.code.workspace import LANES, STRIDE, Lanes
from fkrare.compiler.references import data_of, search
from fkrare.errors import SimulationError
from fkrare.feynman_kac.particles import FATE, FIRST_FAULT, IMPORTANCE, RUNNING
from fkrare.kernels import slices
from fkrare.kernels.meter import Meter, effort_of
from fkrare.kernels.slices import Slice
from fkrare.programs.program import Program
from fkrare.programs.rules import AtLevel, LaneRule
from fkrare.programs.taping import ADDRESSES
from fkrare.segments.dispatch import QUANTUM_SECONDS, Work
from fkrare.segments.seeding import SEED_BYTES
from fkrare.segments.stepper import Quantum, Stepper
from fkrare.stepping.taping.streams import PYTHON_STREAMS
from fkrare.stepping.taping.tapes import Playing
from fkrare.typing import Floats

Loop = Callable[[Slice], int]
_SLICE = 2e7
"""Nominal nanoseconds between two looks for an interrupt. Each look costs some microseconds."""
_UNBOUNDED = 2**62
"""A limit on steps that is never met, and still fits the 64-bit integers of the loop."""
_SWEEP = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


class Endless(Exception):
    """A path took too many steps. It has the `row` that its particle had got to."""

    def __init__(self, row: Floats) -> None:
        self.row = row


@attrs.frozen
class InLanes:
    """Runs a program that is machine code throughout. It has no rule if it starts particles."""

    program: Program
    rule: LaneRule | None
    meter: Meter
    max_steps: int
    settings: Sequence[Floats]
    names: Sequence[str] | None
    guarded: bool
    """Whether the guard replays its steps. Hot paths go where round-off is no test of anything."""

    def move(self, table: Floats, level: float, mark: float, rng: np.random.Generator) -> None:
        """Run the rows that are below `level`, in place. `mark` is the rule's first row."""
        from fkrare.kernels.lanes import advance  # numba is slow to import

        data = table, level, mark, np.zeros(1, np.int64)
        self.drive(lambda work: advance(work, data), rng)

    def drive(self, loop: Loop, rng: np.random.Generator) -> None:
        """Call the loop a slice at a time, and let the guard replay steps between slices."""
        # The floor on a step's cost bounds the number of steps in a slice.
        program = self.program
        meter = self.meter
        cost = max(self.program.sweep.cost, 0.5)
        status = slices.PAUSED
        report = np.zeros(slices.REPORT_LENGTH, np.int64)
        effort = 0.0
        # The extra row is the loop's own, for the sweep at which each path began.
        workspace = program.sweep.workspace(_row_count(program, self.rule) + 1, rng, self.settings)
        with workspace as (lanes, records), np.errstate(all="ignore"):
            turn = math.ceil(_SLICE / cost)
            limit = min(self.max_steps, _UNBOUNDED)
            work = Slice(lanes, program.sweep.lanes, turn, limit, report)
            while status == slices.PAUSED:
                if meter.cancelled.is_set():
                    raise CancelledError
                start_recording(lanes, records)
                status = loop(work)
                steps, launches, lane, *_ = report.tolist()
                earlier = effort
                effort = effort_of(steps, cost, launches, program.columns)
                meter.allowance.earn(effort - earlier)
                if self.guarded:
                    program.guard.review(records, highest_recorded(lanes), meter.allowance)
        if status == slices.FAULT:
            program.report(records, None, self.names)
        if status != slices.FINISHED:
            raise Endless(lanes.rows[: program.columns, lane])
        # Starting a particle is not counted as a step.
        meter.work += steps if self.rule else 0
        meter.effort += effort


@attrs.frozen
class InSegments:
    """Runs a program that calls Python. Its methods do what those of `InLanes` do.

    A kernel that is `recording` keeps a copy of every object that a path has been.
    """

    stepper: Stepper
    meter: Meter
    max_steps: int
    settings: Sequence[Floats]
    recording: bool
    playing: Playing | None

    def move(self, table: Floats, level: float, mark: float, rng: np.random.Generator) -> None:
        (going,) = np.nonzero((table[:, FATE] == RUNNING) & ~(table[:, IMPORTANCE] >= level))
        columns = table.shape[1]
        rows = np.zeros((len(going), _row_count(self.stepper.program, self.stepper.rule)))
        rows[:, :columns], rows[:, columns] = table[going], mark
        if self.meter.store is not None:
            self.meter.store.collect([table])
        self._run(rows, rng)
        table[going] = rows[:, :columns]

    def drive(self, loop: Loop, rng: np.random.Generator) -> None:
        """The loop gets lanes whose sweep takes each of them all the way to its next stop."""
        program = self.stepper.program
        store = self.meter.store
        errors = list[BaseException]()
        rows = np.zeros((_row_count(program, self.stepper.rule) + 1, STRIDE))
        masks = np.zeros(LANES // 64, np.uint64)

        def sweep(rows_address: int, active: int, context: int, masks_address: int) -> None:
            try:
                if store is not None and store.collects:  # the loop has handles in its own tables
                    tables = search([loop], np.ndarray, lambda x: () if x is store else data_of(x))
                    store.collect([rows[:, :active], *(x for x in tables if x.dtype == float)])
                moving = rows[:-1, :active].T.copy()
                # The last row is the sweep at which a path began, and so gives its age in steps.
                rows[-1, :active] -= self._run(moving, rng) - 1
                rows[:-1, :active] = moving.T
            except BaseException as error:  # ctypes would print it and carry on
                errors.append(error)
                rows[FATE, :active] = FIRST_FAULT
            # Every active lane has come to a stop, so all their bits are set.
            masks[:] = np.packbits(np.arange(LANES) < active, bitorder="little").view("<u8")

        callback = _SWEEP(sweep)
        report = np.zeros(slices.REPORT_LENGTH, np.int64)
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        lanes = Lanes(address, rows, np.zeros(1, np.uint64), masks, np.empty(LANES, np.int64))
        work = Slice(lanes, LANES, 1, min(self.max_steps, _UNBOUNDED), report)
        status = slices.PAUSED
        while status == slices.PAUSED and not errors:
            status = loop(work)
        if errors:
            raise errors[0]
        if status != slices.FINISHED:
            raise Endless(rows[: program.columns, report[slices.CULPRIT]])

    def _run(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """Take each row to its next stop, in place. It gives the steps of each."""
        stepper = self.stepper
        meter = self.meter
        program = self.stepper.program
        playing = self.playing
        sent = rows.copy()
        packed = list[bytes]()
        addresses = rows[:, : program.columns][:, ADDRESSES].copy()
        if playing:
            if playing.spans.shape[1] < program.streams + PYTHON_STREAMS:
                raise SimulationError("A function has left the lanes since these tapes were made.")
            # Addresses mean nothing to a worker or a journal, so the tapes go in their place.
            tapes, packed = playing.lend(addresses)
            sent[:, : program.columns][:, ADDRESSES] = 0.0
        hot = bool(playing and playing.heat > 1)
        quantum = Quantum(QUANTUM_SECONDS, self.max_steps + 1, self.settings, hot=hot)
        work = Work(stepper, sent, quantum, meter.store, meter.cancelled, rng, packed)
        if self.recording and meter.store is not None:
            work.run_keeping_every_state()
        elif self.recording or work.only_looks:
            work.run_all_here()
        else:
            meter.dispatcher.run(work)
        if work.endless:
            raise Endless(work.endless.row[: program.columns])
        if stepper.simulator and stepper.rule and not playing:  # paths on one tape should be alike
            work.compare_siblings()
        steps = np.array([each.steps for each in work.segments], dtype=float)
        rows[:] = np.reshape([each.row for each in work.segments], rows.shape)
        if playing:
            playing.take_back(tapes, [each.seed[SEED_BYTES:] for each in work.segments])
            rows[:, : program.columns][:, ADDRESSES] = addresses
        total = int(steps.sum()) + work.replayed
        meter.work += total if stepper.rule else 0
        meter.effort += effort_of(total, program.sweep.cost, len(rows), program.columns)
        return steps


def _row_count(program: Program, rule: LaneRule | None) -> int:
    return program.columns + (rule or AtLevel()).rows
