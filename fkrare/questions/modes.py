"""A mode is where the process usually is. Its core is the set that its cycles return to.

A cycle's chance of the rare event must not hang on where in the core it began, or the rare
beginnings that no plain run sees would hold most of the answer. So a core is a single state if
there is a common one. Otherwise it is a ball, which is small in each direction that foretells the
target's score, and not a half-space of that score. With timers it also leaves out any unusually old
copy, such as a very long job that will hold a server for many cycles to come.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.typing import Array, Flags, Floats

_ATOM_SHARE, _ATOM_RADIUS = 0.01, 1e-9
"""A state that takes this share of the steps is the core, up to round-off."""
_CORE_SHARE, _SHELL_SHARE = 0.2, 0.5
"""The share of the steps that a ball's core holds, and that its shell does. A smaller core makes
the origins more alike, and the cycles longer."""
_CANDIDATES = 100
"""About this many states are tried as the centre of a ball."""
FEW_FEATURES = 3
"""Up to this many, a ball is small in them all."""
_MOST_AXES, _MOST_COMPONENTS = 6, 100
"""The most directions in which a ball is bounded, and the most principal components to choose
from."""
_UNSEEN = 1e3
"""The weight of a feature that never varied. A core holds its one value only."""


@attrs.frozen(eq=False, kw_only=True)
class Mode:
    """The core holds the features whose `distance` is at most `radius`.

    Attributes
    ----------
    shell : float
        The distance at which a path has left. For a diffusion it is more than the radius, or a
        path would be back at once.
    common : bool
        Whether the mode is nearly all inside the target. If not, the core leaves the target out.
    steps : int
        How long plain paths took to mix.
    seeds : array
        The coordinates of some origins of cycles in the long run, a state to a row.
    burn_in : int
        The cycles that a chain takes to forget its seed. It is 0 if cycles regenerate.
    cycle_effort : float
        The nominal nanoseconds of one cycle.
    oldest : array
        For each timer, the age of a copy beyond which a state is in no core.
    """

    centre: Floats
    weights: Floats
    axes: Floats
    radius: float = attrs.field(converter=float)
    shell: float = attrs.field(converter=float)
    common: bool = attrs.field(default=False, converter=bool)
    steps: int = attrs.field(default=0, converter=int)
    seeds: Floats = attrs.Factory(lambda: np.zeros((0, 0)))
    burn_in: int = attrs.field(default=0, converter=int)
    cycle_effort: float = attrs.field(default=1.0, converter=float)
    oldest: Floats = attrs.Factory(lambda: np.zeros(0))

    @property
    def is_atom(self) -> bool:
        return self.radius == _ATOM_RADIUS

    def distance(self) -> Callable[[Array], Any]:
        """As a function that the lanes can read, of one state's features or of rows of them."""
        centre, weights, axes = self.centre, self.weights, self.axes
        if len(centre) == 1:  # the ball then has flat faces, beside which steps need not shorten
            scale = float(np.linalg.norm([*axes[0], *weights]))
            return lambda features: abs(np.sum((features - centre) * scale, axis=-1))

        def distance(features: Array) -> Any:
            offset = features - centre
            along = offset @ axes
            across = offset * weights
            return np.sqrt(np.sum(along * along, axis=-1) + np.sum(across * across, axis=-1))

        return distance


def as_numbers(modes: Sequence[Mode]) -> dict[str, Floats]:
    return {
        f"{name} {k}": np.atleast_1d(np.asarray(value, dtype=float))
        for k, mode in enumerate(modes)
        for name, value in attrs.asdict(mode, recurse=False).items()
        if name != "oldest" or len(value)
    }


def from_numbers(numbers: Mapping[str, Floats]) -> tuple[Mode, ...]:
    def field(each: "attrs.Attribute[object]", k: int) -> Any:
        value = numbers.get(f"{each.name} {k}", np.zeros(0))
        return value.item() if each.converter else value

    count = sum(name.startswith("centre ") for name in numbers)
    return tuple(Mode(**{f.name: field(f, k) for f in attrs.fields(Mode)}) for k in range(count))


def atom_among(features: Floats, outside: Flags) -> Mode | None:
    """The commonest state that is `outside` the target, if it is common enough."""
    states, counts = np.unique(features[outside], axis=0, return_counts=True)
    if counts.max() < max(_ATOM_SHARE * len(features), 5):
        return None
    centre = states[counts.argmax()]
    spread = np.ptp(features, axis=0)
    weights = np.full(len(centre), 1 / (spread.max() or 1.0))
    axes = np.zeros((len(centre), 1))
    return Mode(centre=centre, weights=weights, axes=axes, radius=_ATOM_RADIUS, shell=_ATOM_RADIUS)


def ball_among(features: Floats, outside: Flags, later: Sequence[Floats], *, shelled: bool) -> Mode:
    """A mode whose core is the smallest ball that holds `_CORE_SHARE` of the steps.

    Parameters
    ----------
    features : array of shape (n, f)
        The features of states that plain paths were at.
    outside : array of shape (n,)
        Which of them are known to be outside the target. Only those count.
    later : arrays of shape (n, f)
        The same paths' features after each of some numbers of steps.
    shelled : bool
        Whether a path has left only at a larger radius, as a diffusion needs.
    """
    whitening, varies = whitened(features)
    weights = np.where(varies, 0.0, _UNSEEN / (1 + abs(features[0])))
    axes = whitening @ _predictive_axes(features, later, whitening) if later else whitening
    ball = Mode(centre=features[0], weights=weights, axes=axes, radius=0, shell=0)
    centres = features[outside][:: max(np.count_nonzero(outside) // _CANDIDATES, 1)]
    shares = _CORE_SHARE, _SHELL_SHARE
    radii = [
        np.quantile(attrs.evolve(ball, centre=each).distance()(features[outside]), shares)
        for each in centres
    ]
    best = int(np.argmin([each[0] for each in radii]))
    # A little more, so that no point of a lattice is on the edge.
    radius, shell = radii[best] * (1 + 1e-6) + 2 * _ATOM_RADIUS
    return attrs.evolve(
        ball, centre=centres[best], radius=radius, shell=shell if shelled else radius
    )


def whitened(features: Floats) -> tuple[Floats, Flags]:
    """A matrix that gives the principal components a variance of 1, and which features vary."""
    low, high = np.quantile(features, [0.02, 0.98], axis=0)  # a few may be in another mode
    trimmed = np.clip(features, 2 * low - high, 2 * high - low)
    varies = high - low > 1e-12 * abs(high)
    if not varies.any():
        return np.zeros((features.shape[1], 1)), varies
    factors = np.where(varies, 1 / np.where(varies, trimmed.std(axis=0), 1.0), 0.0)
    _, sizes, rows = np.linalg.svd((trimmed - trimmed.mean(axis=0)) * factors, full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-6 * sizes[0])[:_MOST_COMPONENTS]
    return factors[:, np.newaxis] * rows[kept].T * (len(features) ** 0.5 / sizes[kept]), varies


def _predictive_axes(features: Floats, later: Sequence[Floats], whitening: Floats) -> Floats:
    """The directions that foretell the last feature, which is the score, or that are slow."""
    now, *then = ((x - x.mean(axis=0)) @ whitening for x in (features, *later))
    form = np.zeros((now.shape[1],) * 2)
    noise = now.shape[1] / len(now)  # the squared length of a forecast that is due to chance
    for each in (features, *later):
        # On whitened features, these covariances are the coefficients of a linear regression.
        score = each[:, -1] - each[:, -1].mean()
        coefficients = now.T @ score / (len(now) * score.std() or 1.0)
        # Even a weak forecast counts, as the rare event is many deviations away.
        form += (
            np.outer(coefficients, coefficients)
            / (coefficients @ coefficients + 10 * noise)
            / (1 + len(later))
        )
    # The autocorrelation at the longest lag is large only in the slow directions.
    slow = now.T @ then[-1] / len(now)
    sizes, directions = np.linalg.eigh(form + 0.3 * slow @ slow.T)
    kept = np.flatnonzero(sizes > 0.01 * sizes[-1])[-_MOST_AXES:]
    return np.asarray(directions[:, kept] * sizes[kept] ** 0.25)
