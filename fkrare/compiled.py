"""For plugins that bring compiled code of their own. Importing it imports numba.

A backend makes a `routine` for a part of its step that cannot be traced. An algorithm makes a
`lane_loop` to decide what happens at each stop without returning to Python.
"""

from fkrare.compiler.code.jit import (
    cached,
    call_at,
    generator_at,
    helper,
    inlined,
    routine,
    scratch,
    table_at,
)
from fkrare.compiler.formulas import routine_of
from fkrare.feynman_kac.particles import (
    FAILED,
    FATE,
    IMPORTANCE,
    PEAK,
    REACHED,
    RUNNING,
    STATE,
    TIME,
)
from fkrare.kernels.lanes import lane_loop, load_lane, store_lane, sweep
from fkrare.kernels.slices import CULPRIT, ENDLESS, FAULT, FINISHED, MOVES, PAUSED, STEPS, Slice
from fkrare.programs.branching.rule import (
    ARMED,
    CHANCE,
    CHOICES,
    FLOOR,
    LOST,
    MORE,
    SLACK,
    TOTAL,
    UNTIL,
    Branching,
)
from fkrare.programs.rules import Countdown

__all__ = [
    "ARMED",
    "CHANCE",
    "CHOICES",
    "CULPRIT",
    "ENDLESS",
    "FAILED",
    "FATE",
    "FAULT",
    "FINISHED",
    "FLOOR",
    "IMPORTANCE",
    "LOST",
    "MORE",
    "MOVES",
    "PAUSED",
    "PEAK",
    "REACHED",
    "RUNNING",
    "SLACK",
    "STATE",
    "STEPS",
    "TIME",
    "TOTAL",
    "UNTIL",
    "Branching",
    "Countdown",
    "Slice",
    "cached",
    "call_at",
    "generator_at",
    "helper",
    "inlined",
    "lane_loop",
    "load_lane",
    "routine",
    "routine_of",
    "scratch",
    "store_lane",
    "sweep",
    "table_at",
]
