"""The default backend, which stands for another."""

from typing import ClassVar

import attrs

import fkrare as fk

_MANY_JUMPS = 200
"""From about this many kinds of jump, updating a few rates costs less than computing them all."""


@attrs.frozen
class AutoBackend(fk.PathBackend):
    """The most faithful backend that can simulate the problem.

    It takes the first that applies of `sparse` (from 200 kinds of jump), `direct`, `exact` where
    that is quick, and `euler-adaptive`. If it has to discretise, a note in the result says why.

    Parameters
    ----------
    max_steps : int, optional
        The number of steps between two levels after which a path counts as endless. The default is
        ten million, or 100,000 for a step that calls Python. See `fk.PathBackend`.
    """

    reflects: ClassVar[bool] = True
    resets: ClassVar[bool] = True

    def refusal(self, problem: fk.Problem) -> str | None:
        reasons = {name: fk.backend(name).refusal(problem) for name in ("direct", "euler")}
        if None in reasons.values():
            return None
        return "; ".join(f"for {name}, {reason}" for name, reason in reasons.items())

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        names = "direct", *["exact"] * (_why_not_exact(problem) is None), "euler-adaptive"
        if (term := problem.dynamics.jumps) and len(term.jumps) >= _MANY_JUMPS:
            names = "sparse", *names
        candidates = (fk.backend(name, max_steps=self.max_steps) for name in names)
        return next(each for each in candidates if not each.refusal(problem)).resolve(problem)

    def notes(self, problem: fk.Problem) -> tuple[str, ...]:
        if fk.backend("direct").refusal(problem) and (reason := _why_not_exact(problem)):
            return (f"Discretised, since the backend exact does not apply: {reason}.",)
        return ()

    def step(self, here: fk.Position) -> fk.Move:
        return self.resolve(here.problem).step(here)


def _why_not_exact(problem: fk.Problem) -> str | None:
    return fk.backend("exact", thrifty=True).refusal(problem)
