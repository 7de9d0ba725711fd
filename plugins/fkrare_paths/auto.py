"""The default backend, which stands for another."""

import attrs

import fkrare as fk

_MAX_BRIDGED = 8


@attrs.frozen
class Auto(fk.PathBackend):
    """The most faithful backend that can simulate the problem."""

    def refusal(self, problem: fk.Problem) -> str | None:
        reasons = {name: fk.backend(name).refusal(problem) for name in ("direct", "euler")}
        if None in reasons.values():
            return None
        return "; ".join(f"for {name}, {reason}" for name, reason in reasons.items())

    def resolve(self, problem: fk.Problem) -> fk.PathBackend:
        # The bridge is of a higher order, but calls an untraced score twice for each coordinate.
        reflected = isinstance(problem.process, fk.ReflectedBrownianMotion)
        bridged = reflected or problem.state_size <= _MAX_BRIDGED
        names = ("direct", "exact", *["euler-bridge"] * bridged, "euler")
        candidates = (fk.backend(name, max_steps=self.max_steps) for name in names)
        return next(each for each in candidates if not each.refusal(problem)).resolve(problem)

    def notes(self, problem: fk.Problem) -> tuple[str, ...]:
        reason = fk.backend("direct").refusal(problem) and fk.backend("exact").refusal(problem)
        return (
            (f"Discretised, since the backend exact does not apply: {reason}.",) if reason else ()
        )

    def step(self, here: fk.Position) -> fk.Move:
        return self.resolve(here.problem).step(here)
