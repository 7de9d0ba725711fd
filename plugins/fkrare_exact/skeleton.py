"""Epsilon-strong paths: a chain of boxes that surely hold the path."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

import fkrare as fk
from fkrare.typing import FilePath, Floats, Seed
from fkrare_exact import skeleton_plots
from fkrare_exact.layers import tightening
from fkrare_exact.layers.operations import END, MAX_HIGH, MAX_LOW, MIN_HIGH, MIN_LOW, SIZE, START
from fkrare_exact.methods.blocks import Bridges, Settings
from fkrare_exact.methods.charts import Chart
from fkrare_exact.methods.choice import method_for
from fkrare_exact.methods.paths import pieces_of
from fkrare_exact.regions import crossing, fates
from fkrare_exact.regions.conditions import Bind, Inapplicable, condition_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Set = fk.Region | Callable[..., Any]
_Decide = Callable[[float, float, Floats], tuple[float, float, Floats, Floats]]
_MAX_LAYERS = 20_000_000
"""At 48 bytes each, these are about a gigabyte."""


class Skeleton:
    """One path of a process, which reveals more of itself on demand.

    This is an epsilon-strong simulation: the path is a chain of segments, each with a box that
    surely holds it. Every answer is drawn given all the earlier ones, so bounds only ever shrink.
    `first + second` joins two paths, and `len` counts the segments.

    Parameters
    ----------
    start : float or vector
        The state at time 0.
    duration : float
        The time at which the path ends.
    end : float or vector, optional
        The state at that time, which makes the path a bridge. It is for Brownian motion only. By
        default the end is free.
    rng : int, SeedSequence or Generator, optional
        The source of randomness, or its seed. By default it is seeded afresh.
    process : BrownianMotion, Diffusion or JumpDiffusion, optional
        Any process that the backend `exact` simulates. By default it is standard Brownian motion.
    parameters : dict, optional
        Values that the process's functions take by name.
    until : Region or function, optional
        The path ends early, just after it first enters this set. By default it never does.

    Raises
    ------
    ProblemError
        If the process cannot be simulated exactly.

    Examples
    --------
    >>> import fkrare as fk
    >>> from fkrare_exact import Skeleton
    >>> bridge = Skeleton(start=0.0, duration=1.0, end=2.0, rng=1)
    >>> bridge.tighten(0.2)
    >>> bridge.tolerance <= 0.2
    True
    >>> float(bridge.at(1.0))
    2.0
    >>> bridge.enters(fk.Above(1.5))
    True
    """

    def __init__(
        self,
        start: ArrayLike,
        duration: float,
        *,
        end: ArrayLike | None = None,
        rng: Seed = None,
        process: fk.Process | None = None,
        parameters: Mapping[str, object] | None = None,
        until: Set | None = None,
    ) -> None:
        self._rng = np.random.default_rng(rng)
        self._shape = np.shape(start)
        if (
            callable(start)
            or len(self._shape) > 1
            or not np.size(start)
            or not 0 < duration < math.inf
        ):
            raise fk.OptionError("start must be a number or a vector, and duration positive.")
        if not np.isfinite(start).all():
            raise fk.OptionError(f"start must be a finite number or vector, not {start!r}.")
        # As a problem with no target, the path gets the checks and the methods of any other.
        problem = fk.Problem(
            fk.BrownianMotion() if process is None else process,
            start=start,
            reach=lambda x: False,
            before=until,
            horizon=duration,
            parameters=parameters,
        )
        if problem.contains(until, problem.example_state()):
            raise fk.OptionError(f"The start {start!r} is in `until` already.")
        try:
            method = method_for(problem, Settings(None, False, ()))
        except Inapplicable as reason:
            raise fk.ProblemError(f"The process cannot be simulated exactly: {reason}.") from None
        chart = method.chart
        self._charts = [(0.0, chart)]
        self._noisy = chart.frame.noisy
        pieces: Iterable[Bridges] = pieces_of(problem, method, self._rng)
        if end is not None:
            pieces = [(np.array([duration]), _bridge(problem, chart, end))]
        if until is not None:
            pieces = self._cut_short(pieces, self._decider(chart, until, None, problem.bound, True))
        times, layers = zip(*pieces, strict=True)
        # The layers have the shape (segments, variables, 6), in the variables of their chart.
        self._times = np.concatenate([[0.0], *times])
        self._layers = np.concatenate(layers)
        self._narrow()

    def __len__(self) -> int:
        """The number of segments."""
        return len(self._layers)

    def __repr__(self) -> str:
        return f"<Skeleton of {len(self):,} segments, tolerance {self.tolerance:.3g}>"

    @property
    def times(self) -> Floats:
        """The ends of the segments, from 0."""
        return self._times.copy()

    @property
    def values(self) -> Floats:
        """The path at `times`. At a jump it is the state after it."""
        starts, ends = (self._mapped(Chart.states, column) for column in (START, END))
        return self._shaped(np.vstack([starts, ends[-1:]]))

    @property
    def lower(self) -> Floats:
        """For each segment, a bound below the path."""
        return self._shaped(self._mapped(Chart.box, MIN_LOW, MAX_HIGH)[0])

    @property
    def upper(self) -> Floats:
        """For each segment, a bound above the path."""
        return self._shaped(self._mapped(Chart.box, MIN_LOW, MAX_HIGH)[1])

    @property
    def tolerance(self) -> float:
        """How far any coordinate can be from the middle of its bounds."""
        return float((self.upper - self.lower).max() / 2)

    def tighten(self, tolerance: float, *, between: tuple[float, float] | None = None) -> None:
        """Bisect segments until the path is known to a tolerance.

        Halving the tolerance takes about four times as many segments.

        Parameters
        ----------
        tolerance : float
            How far any coordinate may be from the middle of its bounds.
        between : pair of float, optional
            The first and the last time at which that must hold. By default it is the whole path.

        Raises
        ------
        OptionError
            If it would take more than 20 million layers, or times too close for floats.
        """
        first, last = (0.0, self._times[-1]) if between is None else between
        if not (tolerance > 0 and 0 <= first < last <= self._times[-1]):
            raise fk.OptionError(
                f"Give a positive tolerance, and increasing times from 0 to {self._times[-1]:g}."
            )
        while True:
            self._narrow()
            low, high = self._mapped(Chart.box, MIN_LOW, MAX_HIGH)
            excess = (high - low).max(axis=1) / 2 / tolerance
            wanted = (excess > 1) & (self._times[1:] > first) & (self._times[:-1] < last)
            if not len(segments := np.flatnonzero(wanted)):
                return
            starts, ends = self._times[segments], self._times[segments + 1]
            shares = (np.minimum(ends, last) - np.maximum(starts, first)) / (ends - starts)
            # A Brownian segment's width goes as the square root of its duration.
            parts = np.minimum(excess[segments], 1e100) ** (2 if self._noisy else 1)
            layers = shares @ parts * self._layers.shape[1]
            if layers > _MAX_LAYERS or np.any((ends - starts) / parts < 1e-12 * ends):
                raise fk.OptionError(
                    f"A tolerance of {tolerance:g} would take about {layers:.1g} layers, or times "
                    "too close for floats. Loosen it, or tighten only `between` two times."
                )
            self._bisect(segments, (starts + ends) / 2)

    def at(self, time: float) -> float | Floats:
        """Draw the path at a time, which becomes one of `times`.

        Parameters
        ----------
        time : float
            A time from 0 to the end of the path.

        Returns
        -------
        float or ndarray
            The state then. Asking again gives the same one.
        """
        if not 0 <= time <= self._times[-1]:
            raise fk.OptionError(f"time must be from 0 to {self._times[-1]:g}, not {time}.")
        index = int(np.searchsorted(self._times, time))
        if self._times[index] != time:
            self._bisect(np.array([index - 1]), np.array([float(time)]))
        state: float | Floats = self.values[index]
        return state

    def enters(self, region: Set) -> bool:
        """Decide whether the path is ever in a set.

        Parameters
        ----------
        region : Region or function
            The set, as a region or as a predicate in plain arithmetic.

        Returns
        -------
        bool
            Whether the continuous path enters it.
        """
        return self.first_entry(region, None) is not None

    def first_entry(self, reach: Set, before: Set | None) -> Literal["reach", "before"] | None:
        """Decide which of two disjoint sets the path enters first.

        Parameters
        ----------
        reach : Region or function
            One set, as a region or as a predicate in plain arithmetic.
        before : Region, function or None
            The other set, or None if there is only one.

        Returns
        -------
        str or None
            `"reach"` or `"before"`, or None if the path enters neither.

        Raises
        ------
        ProblemError
            If a set cannot be bounded over a box.
        """
        times = [self._times[:1]]
        layers = []
        fate: float = fates.NEITHER
        for chart, run in self._runs():
            decide = self._decider(chart, reach, before, lambda function: function, False)
            for index in range(run.start, run.stop):
                known = self._layers[index]
                span = self._times[index : index + 2]
                ends = span[1:]
                parts = known[np.newaxis]
                if fate == fates.NEITHER:
                    fate, _, ends, parts = decide(span[0], span[1], known)
                # What the decision drew is kept, so that later answers agree with this one.
                times.append(ends)
                layers.append(parts)
        self._times = np.concatenate(times)
        self._layers = np.concatenate(layers)
        return None if fate == fates.NEITHER else "reach" if fate == fates.REACHED else "before"

    def __add__(self, later: "Skeleton") -> "Skeleton":
        """This path and then another, which must start where this one ends."""
        if not isinstance(later, Skeleton):
            return NotImplemented
        if self._noisy != later._noisy and self._shape == later._shape:
            raise fk.OptionError("The two paths must have noise in as many directions.")
        round_off = 1e-10 * max(self.tolerance, np.abs(self.values[-1]).max())
        if (
            self._shape != later._shape
            or np.abs(self.values[-1] - later.values[0]).max() > round_off
        ):
            raise fk.OptionError(
                f"The second path starts at {later.values[0]}, but the first ends at "
                f"{self.values[-1]}. Start it from `first.values[-1]`."
            )
        joined = object.__new__(Skeleton)
        joined._rng = self._rng
        joined._shape = self._shape
        joined._noisy = self._noisy
        joined._charts = self._charts + [(self._times[-1] + t, x) for t, x in later._charts]
        joined._times = np.concatenate([self._times, self._times[-1] + later._times[1:]])
        joined._layers = np.concatenate([self._layers, later._layers])
        return joined

    def plot(self, path: FilePath | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot each coordinate's known points inside its layers, and a planar path in the plane.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure to. By default it is only returned.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure. They hold a path on a line
            against the time, or a planar one in the plane.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        outer = self._mapped(Chart.box, MIN_LOW, MAX_HIGH)
        inner = self._mapped(Chart.covered, START, END, MIN_HIGH, MAX_LOW)
        values = self.values.reshape(len(self._times), -1)
        own = ax and fk.axes_for(ax, path)
        figure = skeleton_plots.draw(
            self._times, values, outer, inner, own, named=bool(self._shape)
        )
        return fk.save_figure(figure, path)

    def _runs(self) -> list[tuple[Chart, slice]]:
        """Each chart, and the segments whose layers are in its variables."""
        firsts = np.searchsorted(self._times, [time for time, _ in self._charts]).tolist()
        runs = map(slice, firsts, [*firsts[1:], len(self)])
        return [(chart, run) for (_, chart), run in zip(self._charts, runs, strict=True)]

    def _mapped(self, method: Callable[..., Floats], *columns: int) -> Floats:
        """A method of `Chart` on some columns of the layers, with each segment in its own chart."""
        parts = (
            method(chart, *(self._layers[run, :, column] for column in columns))
            for chart, run in self._runs()
        )
        return np.concatenate(list(parts), axis=-2)

    def _decider(
        self, chart: Chart, reach: Set, before: Set | None, bind: Bind, locate: bool
    ) -> _Decide:
        """A function that decides one segment, given its first and last time and its layers.

        It returns the fate, the time of stopping, and the end times and layers of the parts that
        the segment was cut into.
        """
        try:
            sets = (condition_of(each, self._shape, bind) for each in (before, reach))
            geometry = chart.geometry(*sets)
        except Inapplicable as reason:
            raise fk.ProblemError(f"The crossing cannot be decided: {reason}.") from None
        size = math.prod(self._shape)
        trail = np.zeros((crossing.MAX_SEGMENTS + crossing.MAX_DEPTH, 1 + SIZE * (size + 1)))
        routine = crossing.decider(geometry, locate=locate, trail=trail)

        def decide(first: float, last: float, known: Floats) -> tuple[float, float, Floats, Floats]:
            # The time is one more variable, whose layer is a straight line.
            inputs = [last - first, -math.inf, *known.flat, first, last, first, first, last, last]
            fate, _, _, count, *stop = routine(inputs, crossing.VALUES + size + 1, self._rng)
            if fate in fates.FAULTS:
                raise fk.ProblemError(fates.FAULTS[fate])
            found = trail[: int(count), 1:].reshape(-1, size + 1, SIZE).copy()
            return fate, stop[-1], found[:, size, END], found[:, :size]

        return decide

    def _cut_short(self, pieces: Iterable[Bridges], decide: _Decide) -> Iterable[Bridges]:
        first = 0.0
        for times, layers in pieces:
            for last, known in zip(times, layers, strict=True):
                fate, stop, ends, parts = decide(first, last, known)
                yield ends[ends <= stop], parts[ends <= stop]
                if fate != fates.NEITHER:
                    return
                first = last

    def _narrow(self) -> None:
        tightening.narrow_all(self._layers, self._noisy, np.diff(self._times), self._rng)

    def _shaped(self, table: Floats) -> Floats:
        return table.reshape(-1, *self._shape).copy()

    def _bisect(self, segments: NDArray[np.intp], times: Floats) -> None:
        befores = times - self._times[segments]
        afters = self._times[segments + 1] - times
        parts = tightening.bisect_all(
            self._layers[segments], self._noisy, befores, afters, self._rng
        )
        self._layers[segments] = parts[:, 0]
        self._layers = np.insert(self._layers, segments + 1, parts[:, 1], axis=0)
        self._times = np.insert(self._times, segments + 1, times)


def _bridge(problem: fk.Problem, chart: Chart, end: ArrayLike) -> Floats:
    process = problem.process
    if process.functions() or chart.frame.noisy < problem.state_size:
        raise fk.OptionError("`end` is for Brownian motion with noise in every direction.")
    if np.shape(end) != problem.state_shape or not np.isfinite(end).all():
        raise fk.OptionError("start and end must be finite, and have the same length.")
    return chart.layers_between(*(chart.variables(np.ravel(x)) for x in (problem.start, end)))
