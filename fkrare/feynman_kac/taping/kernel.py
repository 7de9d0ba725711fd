"""Running the paths of some tapes."""

import functools
import math

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.kernel import Kernel
from fkrare.feynman_kac.particles import Indices, Particles
from fkrare.feynman_kac.programs import starts_differ
from fkrare.feynman_kac.rules import Countdown
from fkrare.feynman_kac.taping.columns import ADDRESSES, CLOSENESS
from fkrare.feynman_kac.taping.tapes import PYTHON_STREAMS, SEEDS, Playing, Tapes, blank
from fkrare.problems.numbers import Floats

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
    """Runs paths that are functions of their tapes. `Kernel.taped` makes one.

    At the `heat` s, a draw is the one whose normal score is s times the number on the tape, and the
    gaps between the jumps of each kind are spread out alike. At a heat of 1 the paths of new tapes
    have the process's own law. At a higher one, a path on which the model fails just ends.

    A function that runs in Python reads the tape through its `rng`. What it draws in other ways,
    as by `shuffle` or from a generator that it seeds, follows from the tape but is not amplified.
    What a backend's compiled routine draws in the lanes is not on the tape, and is drawn anew.
    """

    _taped: Kernel = attrs.field(repr=False)
    _plain: Kernel = attrs.field(repr=False)

    @functools.cached_property
    def _streams(self) -> int:
        programs = [self._taped._program(rule) for rule in (None, Countdown())]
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
        kernel, particles, rng = self._started(tapes, heat, steps, goal)
        # A path is endless only if it would go on after more than `max_steps`.
        count = min(steps, kernel.max_steps) if steps < math.inf else kernel.max_steps + 2
        table, size = kernel.step(particles, int(count), rng).table, kernel.problem.state_size
        extremes = table[:, CLOSENESS - 2 * size : CLOSENESS].reshape(len(table), 2, size)
        extremes = extremes if kernel.problem.has_numeric_state else np.zeros_like(extremes)
        assert kernel._playing is not None
        return Played(self._untaped(table), table[:, CLOSENESS], extremes, kernel._playing.tapes)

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
        from fkrare.feynman_kac.taping.tracks import tracked  # numba is slow to import

        kernel, particles, rng = self._started(tapes, heat, steps)
        steps = min(steps, kernel.max_steps - stride) if steps < math.inf else steps
        table, owners = tracked(kernel, particles, stride, steps, rng)
        return self._untaped(table), owners

    def _started(
        self, tapes: Tapes, heat: float, steps: float, goal: float = math.inf
    ) -> tuple[Kernel, Particles, np.random.Generator]:
        if not 1 <= heat < math.inf:
            raise OptionError(f"A heat is a number from 1 up, not {heat}.")
        fuel = max(steps, _LEAST_FUEL) if steps < math.inf else _USUAL_FUEL
        playing = Playing.of(tapes, heat, fuel if heat > 1 else math.inf, goal)
        if playing.spans.shape[1] != self._streams:
            raise OptionError("These tapes come from the kernel of another problem.")
        kernel = attrs.evolve(self._taped, playing=playing)
        # Only what is not on the tapes is drawn from this, and it too should repeat with them.
        rng = np.random.default_rng(playing.keys[:1])
        if (origins := kernel._origins) is None:
            if starts_differ(kernel.problem) or kernel._program(None).streams > SEEDS + 1:
                return kernel, kernel._start_at(kernel._first_coordinates(len(tapes)), rng), rng
            # A start that reads nothing is evaluated once.
            first = attrs.evolve(kernel, playing=Playing.of(self.blank(1, rng), heat, fuel))
            particles = first.start(len(tapes), rng)
            particles.table[:, ADDRESSES] = playing.columns
            return kernel, particles, rng
        from fkrare.feynman_kac.taping.reading import read  # numba is slow to import

        read(playing.values, playing.keys, playing.spans, SEEDS, seeds := np.empty((len(tapes), 1)))
        chosen = seeds.ravel().view(np.uint64) % len(origins)
        return kernel, kernel._start_at(origins[chosen], rng), rng

    def _untaped(self, table: Floats) -> Particles:
        columns = self._plain._program(None).columns
        return Particles(np.ascontiguousarray(table[:, :columns]), self._taped._layout)
