import subprocess
import sys
import types
from importlib import metadata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from fkrare.registry.catalogue import Catalogue
from fkrare.registry.lookup import spec_of
from fkrare.registry.specs import format_spec, parse_spec

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda items: st.lists(items, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(st.from_regex(r"[a-z_]{1,6}", fullmatch=True), values, max_size=3))
def test_any_options_survive_the_text_form(options):
    assert parse_spec(format_spec("name", options)) == ("name", options)


def test_values_are_toml_and_bare_words_are_strings():
    text = 'queue: n=1e3, s=[3, 2.5], b=separate, q="a,b", f=.5, on=true, low=none'
    expected = {"n": 1000, "s": [3, 2.5], "b": "separate", "q": "a,b", "f": 0.5, "on": True}
    assert parse_spec(text) == ("queue", expected | {"low": None})


def test_text_keywords_and_objects_name_the_same_plugin():
    made = fk.algorithm("fixed-effort:levels=[1,2],particles=1e3,resampler=residual")
    options = {"levels": np.arange(1, 3), "resampler": fk.resampler("residual")}
    assert made == fk.algorithm("fixed-effort:particles=1000", **options) == fk.algorithm(made)
    assert spec_of(made) == "fixed-effort:levels=[1,2],particles=1000,resampler=residual"


def test_a_model_knows_its_name_and_options():
    assert fk.model("gamblers-ruin", top=5).name == "gamblers-ruin:up=0.25,top=5"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.model("tandem-que"), "Did you mean 'tandem-queue'"),
        (lambda: fk.algorithm("fixed_effort"), "Did you mean 'fixed-effort'"),
        (lambda: fk.backend("Euler"), "Did you mean 'euler'"),
        (lambda: fk.algorithm("fixed-effort:resampler=sistematic"), "Did you mean 'systematic'"),
        (lambda: fk.algorithm("splitting:ratios=2"), "Did you mean 'ratio'"),
        (lambda: fk.resampler("residual:a=1"), "not an option"),
        (lambda: fk.backend("euler:dt"), "key=value"),
        (lambda: fk.backend("euler:dt=1,dt=2"), "twice"),
        (lambda: fk.backend("euler:dt=1", dt=2), "twice"),
        (lambda: fk.backend("euler:dt=small"), "must be a finite number"),
        (lambda: fk.backend("euler:dt=nan"), "must be a finite number"),
        (lambda: fk.backend("euler:dt=0"), "must be > 0"),
        (lambda: fk.backend("euler:dt=[1"), "Cannot read"),
        (lambda: fk.backend(3), "by name"),
        (lambda: fk.backend(fk.algorithm("splitting")), "by name"),
        (lambda: fk.model("gamblers-ruin:top=2.5"), "whole number"),
        (lambda: fk.model("gamblers-ruin:up=2"), "probability"),
        (lambda: fk.model("tandem-queue:service=3"), "a list"),
        (lambda: fk.kernel("double-well"), r"fk\.model"),
        (lambda: fk.kernel(fk.model("double-well"), "direct"), "jump processes only. Use .*euler"),
        (lambda: fk.kernel(fk.model("tandem-queue"), "euler"), "motion only. Use .*direct"),
    ],
)
def test_a_mistake_is_named_with_its_fix(make, message):
    with pytest.raises(fk.OptionError, match=message):
        make()


def plugin(monkeypatch, name, **hooks):
    module = types.ModuleType(name)
    vars(module).update({hook: fk.hookimpl(function) for hook, function in hooks.items()})
    monkeypatch.setitem(sys.modules, name, module)
    return metadata.EntryPoint(name, name, "fkrare")


def offers(name):
    return lambda register: register(name, fk.model)


def test_a_broken_plugin_is_noted_and_harms_no_other(monkeypatch):
    found = Catalogue(
        [
            metadata.EntryPoint("gone", "no_such_module", "fkrare"),
            plugin(monkeypatch, "half", register_models=offers("a"), register_backends=offers("")),
            plugin(monkeypatch, "typo", register_modles=offers("b")),
            plugin(monkeypatch, "good", register_models=offers("c")),
        ]
    )
    assert [entry.name for entry in found.entries("model")] == ["c"]
    assert len(found.failures) == 3
    with pytest.raises(fk.OptionError, match="no_such_module"):
        found.find("model", "a")


def test_a_name_clash_names_both_packages(monkeypatch):
    found = Catalogue([plugin(monkeypatch, n, register_models=offers("a")) for n in ("one", "two")])
    with pytest.raises(fk.OptionError, match="one and two"):
        found.find("model", "a")


def test_finding_plugins_imports_no_compiler():
    code = "import sys, fkrare; fkrare.model('double-well'); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_script_registers_its_own_and_may_do_so_again(own_catalogue):
    for top in (3, 4):
        fk.register("model", "mine", lambda top=top: fk.model("gamblers-ruin", top=top))
    assert fk.model("mine").reach.level == 4
    with pytest.raises(fk.OptionError, match="fkrare already has"):
        fk.register("model", "tandem-queue", lambda: None)
    with pytest.raises(fk.OptionError, match="Did you mean 'model'"):
        fk.register("models", "mine", lambda: None)
