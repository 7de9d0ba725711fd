"""The public names and signatures. Run this file to write the pinned list again."""

import importlib
import inspect
import re
from pathlib import Path

import typer

from fkrare.cli.commands import app
from fkrare.registry.catalogue import KINDS, catalogue

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = ["fkrare", "fkrare.compiled", "fkrare.testing"]
MODULES += ["fkrare_exact", "fkrare_tilting", "fkrare_particles"]
MADE_BY_FKRARE = {"Check", "Comparison", "Estimate", "Formula", "Hits", "Kernel", "Law"}
MADE_BY_FKRARE |= {"Particles", "Position", "RateFunction", "Routine", "Verdict"}


def signature(function):
    """Without annotations, which read differently from one version of NumPy to the next."""
    arguments = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in arguments]))
    return re.sub(r"<function .*?>", "...", text)


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif not inspect.isclass(value) or issubclass(value, BaseException | tuple):
        yield name
    else:
        yield name + ("" if value.__name__ in MADE_BY_FKRARE else signature(value))
        for member in (each for each in dir(value) if not each.startswith("_")):
            found = getattr(value, member)
            yield f"{name}.{member}" + (signature(found) if inspect.isroutine(found) else "")


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for kind in KINDS:
        for entry in catalogue().entries(kind):
            if entry.package == "fkrare":
                yield f"{kind} {entry.name}{signature(entry.factory)}"
    for name, command in typer.main.get_command(app).commands.items():
        yield f"fkrare {name} {' '.join(flag for each in command.params for flag in each.opts)}"


def test_the_public_api_is_as_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_the_manual_names_all_of_it():
    manual = "".join(page.read_text() for page in (PINNED.parents[1] / "docs").glob("*.md"))
    for module in map(importlib.import_module, MODULES):
        for name in (each for each in module.__all__ if not each.isupper()):
            assert re.search(f"`{name}[`(]", manual), name


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
