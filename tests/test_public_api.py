"""The public names and signatures, which are those that the manual shows.

Run this file to write the pinned list again.
"""

import importlib
import inspect
import re
from pathlib import Path

import typer

from fkrare.cli.commands import app
from fkrare.deviations.verification import SubsolutionCheck
from fkrare.problems.orthant import OrthantCosts
from fkrare.questions.composite import Composite
from fkrare.questions.parts import Planned
from fkrare.registry.catalogue import KINDS, catalogue
from fkrare.results.estimate import PeakPopulation
from fkrare.results.groups import Groups
from fkrare.results.readout import Curve
from fkrare.results.reference import Bias, Reference
from fkrare.results.timing import Timing
from fkrare_learning.importance import LearnedImportance

PINNED = Path(__file__).with_name("public_api.txt")
NOT_MANUAL = {"architecture", "contributing", "upgrading"}
MODULES = ["fkrare", "fkrare.compiled", "fkrare.testing"]
MODULES += [
    "fkrare_cooling",
    "fkrare_exact",
    "fkrare_jani",
    "fkrare_learning",
    "fkrare_tilting",
    "fkrare_particles",
    "fkrare_sbml",
]
MADE_BY_FKRARE = {"Answer", "Check", "Comparison", "Estimate", "Formula", "Hits", "Kernel", "Law"}
MADE_BY_FKRARE |= {
    "Model",
    "Network",
    "Particles",
    "Position",
    "RateFunction",
    "Routine",
    "Verdict",
}
MADE_BY_FKRARE |= {"Descent", "DiffusionTerm", "JumpTerm", "Pilot", "Scan", "ShockTerm", "Tapes"}
HANDED_OUT = {
    "Estimate.timing": (Timing, "times probabilities log_probabilities rel_errors to_frame"),
    "Estimate.importance": (LearnedImportance, "plot"),
    "Estimate.groups": (Groups, "size log_means"),
    "Estimate.peak_population": (PeakPopulation, "mean deviation maximum"),
    "Answer.curve": (Curve, "levels probabilities log_probabilities rel_errors log_band to_frame"),
    "Comparison.biases[0]": (Bias, "value low high"),
    "Comparison.reference": (
        Reference,
        "probability log_probability rel_error confidence_interval extrapolated",
    ),
    "ReflectedBrownianMotion.costs": (
        OrthantCosts,
        "along_face cones from_origin slope subsolution",
    ),
    "Check.findings['subsolution']": (
        SubsolutionCheck,
        "passed points violations worst_state worst_excess highest_state highest_value decay_rate",
    ),
}
"""Objects whose classes have no public name, with their public members."""
PUBLIC_CLASSES = [
    value
    for module in map(importlib.import_module, MODULES)
    for value in map(module.__getattribute__, module.__all__)
    if inspect.isclass(value) and not issubclass(value, BaseException | tuple)
]


def signature(function):
    """Without annotations, which read differently from one version of NumPy to the next."""
    arguments = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in arguments]))
    return re.sub(r"<function .*?>", "...", text)


def own_members(owner):
    """Its public names, less those of another public class and those that the runner calls."""
    others = (*PUBLIC_CLASSES, Composite, Planned)
    inherited = {name for base in owner.__mro__[1:] if base in others for name in dir(base)}
    return [name for name in dir(owner) if name[0] != "_" and name not in inherited]


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif not inspect.isclass(value) or issubclass(value, BaseException | tuple):
        yield name
    else:
        yield name + ("" if value.__name__ in MADE_BY_FKRARE else signature(value))
        yield from (describe_member(name, value, member) for member in own_members(value))


def describe_member(name, owner, member):
    found = getattr(owner, member)
    return f"{name}.{member}" + (signature(found) if inspect.isroutine(found) else "")


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, (owner, members) in HANDED_OUT.items():
        yield from (describe_member(f"fkrare.{name}", owner, each) for each in members.split())
    for kind in KINDS:
        for entry in catalogue().entries(kind):
            if entry.package == "fkrare":
                yield f"{kind} {entry.name}{signature(entry.factory)}"
    for name, command in typer.main.get_command(app).commands.items():
        yield f"fkrare {name} {' '.join(flag for each in command.params for flag in each.opts)}"


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def unshown():
    """The public names that neither a page of the manual nor their class's description has."""
    pages = (PINNED.parents[1] / "docs").rglob("*.md")
    pages = (x for x in pages if x.stem not in NOT_MANUAL and x.parent.name != "reference")
    words = set(re.findall(r"[`.](\w+)", "".join(page.read_text() for page in pages)))
    for module in map(importlib.import_module, MODULES):
        yield from (name for name in module.__all__ if name not in words)
    for owner in PUBLIC_CLASSES:
        heads = re.findall(r"^([\w, ]+?)(?: : .*)?\n +\S", inspect.getdoc(owner), re.M)
        described = set(re.findall(r"\w+", " ".join(heads)))
        for name in own_members(owner):
            if name not in words | described:
                yield f"{owner.__name__}.{name}"


def test_the_manual_shows_all_of_it():
    assert list(unshown()) == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
