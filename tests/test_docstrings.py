"""Every public parameter is described, and the examples in docstrings run."""

import doctest
import importlib
import inspect
import re

import pytest

import fkrare as fk
from fkrare.registry.catalogue import KINDS, catalogue
from test_public_api import HANDED_OUT, MADE_BY_FKRARE, MODULES, PUBLIC_CLASSES, own_members

pytestmark = pytest.mark.solves
ENTRY_POINTS = {
    "fkrare": "estimate simulate compare merge load check model algorithm backend Problem Chain "
    "JumpProcess Diffusion JumpDiffusion BrownianMotion ReflectedBrownianMotion SteadyState "
    "FirstPassage Quantile Expectation Shortfall Tail Sensitivity scan "
    "Subsolution derive_subsolution kernel register",
    "fkrare_exact": "Skeleton",
    "fkrare_sbml": "loads",
    "fkrare_tilting": "sample_mean analyse",
}


def members(owner, names):
    """Those that fkrare defines, as it is not for us to describe what `tuple` has."""
    for name in names:
        found = getattr(owner, name)
        found = found.fget if isinstance(found, property) else found
        if inspect.isroutine(found) and str(getattr(found, "__module__", "")).startswith("fkrare"):
            yield found


def public_objects():
    for module in map(importlib.import_module, MODULES):
        for value in (getattr(module, name) for name in module.__all__):
            value = getattr(value, "py_func", value)  # of one that numba compiles
            if inspect.isfunction(value) or inspect.isclass(value):
                yield value
            if inspect.isclass(value):
                inherited = {
                    name
                    for base in value.__mro__[1:]
                    if base in PUBLIC_CLASSES
                    for name in dir(base)
                    if name[0] != "_"
                }
                yield from members(value, sorted(inherited))
                yield from members(value, own_members(value))
    for owner, names in HANDED_OUT.values():
        yield from members(owner, names.split())
    for kind in KINDS:
        yield from (each.factory for each in catalogue().entries(kind) if each.package == "fkrare")


def full_name(value):
    return f"{value.__module__}.{value.__qualname__}"


def docstring(value):
    """A method's is inherited if it has none."""
    return (inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else None) or (
        inspect.getdoc(value) or ""
    )


def parameters(value):
    if value.__name__ in MADE_BY_FKRARE or (
        inspect.isclass(value) and not inspect.isfunction(value.__init__)
    ):
        return set()
    return set(inspect.signature(value).parameters) - {"self", "cls"}


def described(text):
    """The names in a numpydoc section of parameters that have an indented description."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-{3,}$|\Z)", text, re.M | re.S)
    heads = re.findall(r"^([\w*, ]+?)(?: :.*)?\n +\S", section[1] if section else "", re.M)
    return {name.strip(" *") for head in heads if head[0] != " " for name in head.split(",")}


PUBLIC = {full_name(value): value for value in public_objects()}
EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_and_all_its_parameters_are_described(name):
    text = docstring(PUBLIC[name])
    assert text
    assert described(text) == parameters(PUBLIC[name])


def test_each_main_entry_point_has_an_example():
    wanted = {
        full_name(getattr(importlib.import_module(module), name))
        for module, names in ENTRY_POINTS.items()
        for name in names.split()
    }
    assert wanted - set(EXAMPLES) == set()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch, own_catalogue):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"fk": fk}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
