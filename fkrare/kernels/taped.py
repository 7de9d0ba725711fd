"""Running the paths of some tapes."""

import functools
import math

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import Particles
from fkrare.kernels.engine import Engine
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.problems.derived import starts_differ
from fkrare.programs.taping import ADDRESSES, CLOSENESS
from fkrare.stepping.taping.streams import PYTHON_STREAMS, SEEDS
from fkrare.stepping.taping.tapes import Playing, Tapes, blank
from fkrare.typing import Floats, Indices

_LEAST_FUEL, _USUAL_FUEL = 1e4, 1e6
"""A hot step in Python may read as many numbers as its path may take steps, but at least the first
of these. The second is for a path with no such limit."""


@attrs.frozen(eq=False)
class Played:
    """How the paths of some tapes went.

    Attributes
    ----------
    ends : Particles
        Where each ended, or still ran when it was given up.
    closeness : array
        How near each came to the event, by the importance or by the target's own score.
    extremes : array of shape (tapes, 2, coordinates)
        The least and the most that each coordinate was before the last step. They are 0 for an
        object.
    tapes : Tapes
        The tapes, as far as they were read.
    """

    ends: Particles
    closeness: Floats
    extremes: Floats
    tapes: Tapes


@attrs.frozen(eq=False)
class TapedKernel:
    """The same process as a kernel's, with each path a function of a tape of standard normals.

    At the `heat` s, a draw is the one whose normal score is s times the number on the tape, and the
    gaps between the jumps of each kind are spread out alike. At a heat of 1 the paths of new tapes
    have the process's own law. At a higher one, a path on which the model fails just ends.

    A function that runs in Python reads the tape through its `rng`. What it draws in other ways,
    as by `shuffle` or from a generator that it seeds, follows from the tape but is not amplified.
    What a backend's compiled routine draws in the lanes is not on the tape, and is drawn anew.

    Parameters
    ----------
    kernel : Kernel
        The work counts as this one's. If it is twisted, the paths are those of the plain kernel,
        but they get the log-weights that the twist would have given them.
    """

    _kernel: Kernel = attrs.field(repr=False)
    _taped: Engine = attrs.field(init=False, repr=False)

    @_taped.default
    def _compile(self) -> Engine:
        plain = engine_of(self._kernel)
        return plain.variant(plain.code.taped_problem, plain.backend)

    @functools.cached_property
    def _streams(self) -> int:
        programs = self._taped.code.start, self._taped.code.step
        in_python = any(each.uncompiled for each in programs)
        return max(each.streams for each in programs) + PYTHON_STREAMS * in_python

    def blank(self, count: int, rng: np.random.Generator) -> Tapes:
        """New tapes, whose numbers are independent standard normals.

        Parameters
        ----------
        count : int
            How many to make.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        Tapes
            The tapes.
        """
        return blank(count, self._streams, rng)

    def play(
        self, tapes: Tapes, heat: float = 1.0, steps: float = math.inf, goal: float = math.inf
    ) -> Played:
        """Run the path of each tape to its end.

        Parameters
        ----------
        tapes : Tapes
            The tapes, which are left unchanged.
        heat : float, default 1
            The amplification of the noise, from 1 up.
        steps : float, optional
            A path is given up after this many steps. By default one that does not end is an error.
        goal : float, optional
            A path stops when its closeness gets to this, and reads no more of its tape.

        Returns
        -------
        Played
            The `ends` of the paths, their `closeness` and `extremes`, and the `tapes` as read.
        """
        engine, particles, rng = self._started(tapes, heat, steps, goal)
        # A path is endless only if it would go on after more than `max_steps`.
        count = min(steps, engine.code.max_steps) if steps < math.inf else engine.code.max_steps + 2
        table = engine.step(particles, int(count), rng).table
        size = engine.code.problem.state_size
        extremes = table[:, CLOSENESS - 2 * size : CLOSENESS].reshape(len(table), 2, size)
        extremes = extremes if engine.code.problem.has_numeric_state else np.zeros_like(extremes)
        assert engine.playing is not None
        return Played(self._untaped(table), table[:, CLOSENESS], extremes, engine.playing.tapes)

    def paths(
        self, tapes: Tapes, heat: float = 1.0, steps: float = math.inf, stride: int = 1
    ) -> tuple[Particles, Indices]:
        """Run the path of each tape as `play` does, and keep the states on the way.

        Parameters
        ----------
        tapes, heat, steps
            As for `play`.
        stride : int, default 1
            The steps between two states that are kept. The first and the last always are.

        Returns
        -------
        particles : Particles
            The states, path after path.
        owners : array of int
            For each, the number of its tape.
        """
        from fkrare.kernels.tracks import tracked  # numba is slow to import

        engine, particles, rng = self._started(tapes, heat, steps)
        steps = min(steps, engine.code.max_steps - stride) if steps < math.inf else steps
        table, owners = tracked(engine, particles, stride, steps, rng)
        return self._untaped(table), owners

    def _started(
        self, tapes: Tapes, heat: float, steps: float, goal: float = math.inf
    ) -> tuple[Engine, Particles, np.random.Generator]:
        if not 1 <= heat < math.inf:
            raise OptionError(f"A heat is a number from 1 up, not {heat}.")
        fuel = max(steps, _LEAST_FUEL) if steps < math.inf else _USUAL_FUEL
        playing = Playing.of(tapes, heat, fuel if heat > 1 else math.inf, goal)
        if playing.spans.shape[1] != self._streams:
            raise OptionError("These tapes come from the kernel of another problem.")
        engine = attrs.evolve(self._taped, playing=playing)
        # Only what is not on the tapes is drawn from this, and it too should repeat with them.
        rng = np.random.default_rng(playing.keys[:1])
        if (origins := engine.origins) is None:
            if starts_differ(engine.code.problem) or engine.code.start.streams > SEEDS + 1:
                return engine, engine.start_at(engine.first_coordinates(len(tapes)), rng), rng
            # A start that reads nothing is evaluated once.
            first = attrs.evolve(engine, playing=Playing.of(self.blank(1, rng), heat, fuel))
            particles = first.start(len(tapes), rng)
            particles.table[:, ADDRESSES] = playing.columns
            return engine, particles, rng
        from fkrare.stepping.taping.reading import read  # numba is slow to import

        read(playing.values, playing.keys, playing.spans, SEEDS, seeds := np.empty((len(tapes), 1)))
        chosen = seeds.ravel().view(np.uint64) % len(origins)
        return engine, engine.start_at(origins[chosen], rng), rng

    def _untaped(self, table: Floats) -> Particles:
        columns = engine_of(self._kernel).code.start.columns
        return Particles(np.ascontiguousarray(table[:, :columns]), self._taped.layout)
