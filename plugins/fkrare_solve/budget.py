"""The effort and the memory that solving may take."""

import attrs

import fkrare as fk

_GRACE = 3.0
"""A round that was thought affordable, and is sure of an answer, may overrun by this factor."""
_USUAL_STEPS, _MOST_PATIENCE = 1000, 3e11
"""The efforts are for paths of up to so many steps. Longer ones raise them, up to the second."""


class Unsolved(Exception):
    """The message is a clause that says why."""


class TooDear(Unsolved):
    """The effort is beyond the budget."""


@attrs.define
class Budget:
    """Efforts are nominal nanoseconds, so that whether a problem is solved rests on no clock.

    Attributes
    ----------
    trying, doing : float
        The most effort while there may be no answer, and the most once it `is_sure`.
    memory, tables : float
        The most bytes, and those that the states and their moves take.
    patience : float
        A factor on both.
    stage : str
        What the progress display says.
    """

    kernel: fk.Pilot
    trying: float
    doing: float
    memory: float
    is_sure: bool = False
    has_answer: bool = False
    patience: float = 1.0
    spent: float = 0.0
    tables: float = 0.0
    stage: str = "solving"

    @property
    def left(self) -> float:
        limit = self.patience * (self.doing if self.is_sure else self.trying)
        return limit * (_GRACE if self.has_answer else 1.0) - self.spent

    @property
    def room(self) -> float:
        return self.memory - self.tables

    def expect(self, steps: float) -> None:
        """Allow for paths of so many steps, which would make a simulation dearer."""
        self.patience = min(max(steps / _USUAL_STEPS, 1.0), max(_MOST_PATIENCE / self.doing, 1.0))

    def allows(self, effort: float) -> bool:
        """Whether another round of that effort should be begun, when there is an answer."""
        return (
            self.spent + effort <= self.patience * self.doing
            and 2e-9 * effort < self.kernel.time_left
        )

    def require(self, effort: float) -> None:
        if effort > self.left:
            raise TooDear(f"its equations would take about {effort / 1e9:.2g} s more")

    def spend(self, effort: float) -> None:
        """Count some effort, and stop if the run has been interrupted or has no time left."""
        self.require(effort)
        self.spent += effort
        self.kernel.report(self.stage)
        if self.kernel.time_left < 0:
            raise Unsolved("max_time ran out")

    def hold(self, size: float) -> None:
        """Refuse to use so many bytes beside the tables, if they are too many."""
        if size > self.room:
            raise Unsolved(f"the states that matter need over {self.memory / 1e9:g} GB of memory")
