"""`check`: what can be said of a design before it is run."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs

from fkrare.deviations.verification import check_subsolution
from fkrare.errors import OptionError
from fkrare.feynman_kac.algorithm import Algorithm, Finding
from fkrare.problems.derived import as_simulated
from fkrare.problems.problem import Problem
from fkrare.registry import lookup
from fkrare.results.figures import Destination


@runtime_checkable
class _Drawable(Protocol):
    def plot(self, path: Destination = None) -> Any: ...


@attrs.frozen
class Check:
    """Findings by subject: "subsolution", and the name of any algorithm that analysed itself."""

    findings: dict[str, Finding]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings.values())

    def plot(self, path: Destination = None) -> Any:
        """The figure of the finding that has one."""
        for finding in self.findings.values():
            if isinstance(finding, _Drawable):
                return finding.plot(path)
        raise OptionError("There is nothing to draw: only a change of measure has a figure.")

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.findings.values()))


def check(
    problem: Problem,
    algorithm: str | Algorithm = "auto",
    *,
    hamiltonian: Callable[[Any, Any], float] | None = None,
) -> Check:
    """Have the algorithm analyse itself if it can, and otherwise test the problem's subsolution.

    Parameters
    ----------
    hamiltonian : function, optional
        ``hamiltonian(state, slope)``, for a process whose own `fk.hamiltonian` does not know.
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
