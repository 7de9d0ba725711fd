"""`ou-escape:n=20` in pyREVS, an optional peer: `pip install pyrevs`.

One run is too slow to repeat, so its variance is not measured. It is given the least that adaptive
splitting can have, -log(p) / N, and the time to 1% error is therefore a lower bound.
"""

import contextlib
import math
import tempfile
import time
from pathlib import Path

import numpy as np

TRAJECTORIES, ANSWER = 24, 5.24e-4
SETTINGS = f"""
sampler.strategy = "ams"
ams = {{ntrajectories = {TRAJECTORIES}, nsplititer = 100000, variant = "tams", end_time = 800.0}}
trajectory = {{step_size = 1.0, end_time = 800.0, targetscore = 1.0}}
runner = {{type = "asyncio", nworkers = 1}}
runtime = {{loglevel = "ERROR", walltime = 3000.0}}
"""


def escape_model():
    from pyrevs.core import ForwardModelBaseClass

    global Escape  # its workers find the class by name

    class Escape(ForwardModelBaseClass):
        def _init_model(self, m_id, params):
            self.x, self.rng = 0.0, np.random.default_rng()

        def _advance(self, step, time, dt, noise, need_end_state):
            self.x += (noise - self.x) / 20
            return dt

        def get_current_state(self):
            return self.x

        def set_current_state(self, state):
            self.x = state

        def score(self):
            return max(self.x / 0.75, -self.x)

        def make_noise(self):
            return self.rng.standard_normal()

    return Escape


def one_run():
    """Its seconds, and its estimate."""
    from pyrevs.sampler import build_sampler

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(SETTINGS)
        began, sampler = time.perf_counter(), build_sampler(escape_model(), [])
        sampler.run()
        return time.perf_counter() - began, sampler.database.get_event_probability()


def least_seconds_to(rel_error):
    seconds, estimate = one_run()
    print(f"pyREVS: one run of {TRAJECTORIES} trajectories gave {estimate:.2g} in {seconds:.1f} s")
    return seconds * -math.log(ANSWER) / TRAJECTORIES / rel_error**2
