"""The drift of a Stratonovich equation in Itô's form.

Coordinate i gains half the sum over j and k of noise[j, k] times the derivative of noise[i, k] in
x[j] (Kloeden and Platen, "Numerical Solution of Stochastic Differential Equations", section 4.9).
"""

import contextlib
import inspect

import attrs
import numpy as np

from fkrare.compiler.differentiation import Jacobian, differentiate
from fkrare.compiler.reading.calls import takes_traced
from fkrare.typing import Array, Floats, Function, Numeric

_Parameter = inspect.Parameter


def ito_drift(drift: Function | Floats, noise: Function | Floats) -> Function | Floats:
    """The Itô drift of a Stratonovich equation. Constant noise needs no correction.

    A drift that was converted already, as in a copy of a process, is not converted twice.
    """
    drift = drift.drift if isinstance(drift, _ItoDrift) else drift
    return _ItoDrift(drift, noise) if callable(noise) else drift


def _keywords(function: Function | Floats) -> dict[str, inspect.Parameter]:
    with contextlib.suppress(TypeError, ValueError):  # a constant, or a built-in
        _, *others = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
        return {
            "**" if each.kind is _Parameter.VAR_KEYWORD else each.name: each
            for each in others
            if each.kind is not _Parameter.VAR_POSITIONAL
        }
    return {}


@attrs.define(eq=False, slots=False, repr=False)
class _ItoDrift:
    """It takes the arguments that either the drift or the noise takes."""

    drift: Function | Floats
    noise: Function
    _slopes: dict[object, tuple[Jacobian, dict[str, Numeric]]] = attrs.field(
        factory=dict, init=False
    )

    def __attrs_post_init__(self) -> None:
        wanted = _keywords(self.drift), _keywords(self.noise)
        self.names = [tuple(each) for each in wanted]
        given = [*wanted[0].items(), *wanted[1].items()]
        # A name is required if either function requires it.
        merged = dict(sorted(given, key=lambda item: item[1].default is _Parameter.empty))
        rest = [merged.pop("**")] if "**" in merged else []
        named = [each.replace(kind=_Parameter.KEYWORD_ONLY) for each in merged.values()]
        first = _Parameter("_state", _Parameter.POSITIONAL_ONLY)
        self.__signature__ = inspect.Signature([first, *named, *rest])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_slopes": {}}

    def __repr__(self) -> str:
        return f"<Itô's form of {self.drift!r}>"

    def __call__(self, _state: Numeric, **given: Numeric) -> Array:
        own = _chosen(given, self.names[1])
        # Adding 0.0 gives each function its own copy of the state, which it may change.
        noise = np.array(self.noise(_state + 0.0, **own)) * 1.0
        drift = self.drift
        if callable(drift):
            drift = drift(_state + 0.0, **_chosen(given, self.names[0]))
        return np.array(drift) + self._correction(_state, noise, own)

    @takes_traced
    def _correction(self, state: Numeric, noise: Array, given: dict[str, Numeric]) -> Array:
        shape = np.shape(state)
        size = np.size(state)
        parameters = {name: value for name, value in given.items() if name != "t"}
        jacobian = self._jacobian(shape, parameters)(state, given.get("t", 0.0))[..., :-1]
        # The noise is a matrix (d, m) with a Jacobian (d, m, d), or one number for all coordinates,
        # or one for each. The last needs only the Jacobian's diagonal.
        if np.ndim(noise) == 2 and len(shape) < 2:
            terms = np.sum(np.reshape(jacobian * np.transpose(noise), (size, -1)), axis=1)
        elif np.size(noise) == 1:
            terms = np.ravel(noise) * np.ravel(jacobian)
        else:
            terms = np.ravel(noise) * np.ravel(jacobian)[:: size + 1]
        return np.reshape(terms, shape) / 2

    def _jacobian(self, shape: tuple[int, ...], parameters: dict[str, Numeric]) -> Jacobian:
        """The last one is kept, as reading the noise again would take a millisecond a call."""
        key = shape, *((name, id(value)) for name, value in parameters.items())
        if (found := self._slopes.get(key)) is None:
            # The parameters are kept too, so that no other object takes an id in the key.
            found = differentiate(self.noise, shape, parameters), parameters
            self._slopes.clear()
            self._slopes[key] = found
        return found[0]


def _chosen(given: dict[str, Numeric], names: tuple[str, ...]) -> dict[str, Numeric]:
    return {name: given[name] for name in given if name in names or ("**" in names and name != "t")}
