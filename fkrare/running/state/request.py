"""What a run is asked to do."""

import attrs

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked
from fkrare.problems.problem import Problem
from fkrare.results.learned import StoredImportance
from fkrare.running.state.stopping import StoppingRule
from fkrare.stepping.backend import PathBackend

_HITS, _HIT_NUMBERS = 1000, 20_000
"""The most hits that are kept by default, and the most numbers in their states."""


@attrs.frozen
class Request:
    """The arguments of `estimate`, checked. If a `question` was asked, `problem` is its own."""

    problem: Problem
    question: Asked | None
    fingerprint: str
    algorithm: str | Algorithm
    backend: str | PathBackend
    rule: StoppingRule
    seed: int
    hits: int | None
    trajectories: int | None
    progress: bool | None
    nearby: StoredImportance | None = None
    """What was learned at the point before, in a scan or a composite question."""
    issued: list[str] = attrs.Factory(list)
    """The warnings that were given before the work, and so are not given again after it."""

    @property
    def hits_to_keep(self) -> int:
        return self.hits or min(_HITS, _HIT_NUMBERS // self.problem.state_size)
