"""`check`: what can be said of a design before it is run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import attrs

from fkrare.contracts.algorithm import Algorithm, Finding
from fkrare.deviations.verification import check_subsolution
from fkrare.errors import OptionError
from fkrare.problems.derived import as_simulated
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.figures import Destination
from fkrare.typing import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@runtime_checkable
class _Drawable(Protocol):
    def plot(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure": ...


@attrs.frozen
class Check:
    """What `fk.check` found. Print it for a report in words.

    Attributes
    ----------
    findings : dict
        The findings by subject: "subsolution", and the name of any algorithm that analysed itself.
    """

    findings: dict[str, Finding]

    @property
    def passed(self) -> bool:
        """Whether every finding passed."""
        return all(finding.passed for finding in self.findings.values())

    def plot(self, path: Destination = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the finding that has a figure, which is that of a change of measure.

        Parameters
        ----------
        path : path, optional
            The image file to write. By default the figure is only returned.
        ax : matplotlib.axes.Axes, optional
            Axes of your own to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Raises
        ------
        OptionError
            If no finding has a figure.
        """
        for finding in self.findings.values():
            if isinstance(finding, _Drawable):
                return finding.plot(path, ax=ax)
        raise OptionError("There is nothing to draw: only a change of measure has a figure.")

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.findings.values()))


def check(
    problem: Problem,
    algorithm: str | Algorithm = "auto",
    *,
    hamiltonian: Callable[[State, State], float] | None = None,
) -> Check:
    """Test a subsolution or a change of measure, before any time is spent on a run.

    An algorithm that can analyse itself does so. Otherwise the problem's subsolution is tested, at
    states all over its domain and on the target.

    Parameters
    ----------
    problem : Problem
        The process and the event, with any subsolution as its `importance`.
    algorithm : str or Algorithm, default "auto"
        The algorithm to analyse. By default only the subsolution is tested.
    hamiltonian : function, optional
        `hamiltonian(state, gradient)`, for a process that `fk.hamiltonian` does not cover. By
        default the Hamiltonian is derived from the process.

    Returns
    -------
    Check
        The findings, and whether they `passed`.

    Raises
    ------
    OptionError
        If there is nothing to check.

    Examples
    --------
    In this queue the log of the probability rises by `log(2)`, or 0.69, for each customer. A
    subsolution may be less steep than that, but not steeper.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> for rise in (0.6, 0.8):
    ...     bound = fk.Subsolution.affine(15 * rise, -rise)
    ...     overflow = fk.Problem(
    ...         queue, start=1, reach=fk.Above(15), before=fk.Below(0), importance=bound
    ...     )
    ...     print(rise, fk.check(overflow).passed)
    0.6 True
    0.8 False
    """
    lookup.require_problem(problem)
    problem = as_simulated(problem)
    findings: dict[str, Finding] = {}
    chosen = lookup.algorithm(algorithm)
    if finding := chosen.analysis(problem):
        findings[lookup.spec_of(chosen).partition(":")[0]] = finding
    if problem.subsolution is not None and (hamiltonian or not findings):
        findings["subsolution"] = check_subsolution(problem, hamiltonian)
    elif hamiltonian is not None:
        raise OptionError("`hamiltonian` is for checking a subsolution, and the problem has none.")
    if not findings:
        raise OptionError(
            "There is nothing to check. Give the problem an fk.Subsolution as its `importance`, "
            "or choose an algorithm that can analyse itself on it."
        )
    return Check(findings)
