import importlib.util

import pytest

import fkrare as fk
from fkrare_particles import feynman_kac


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    model = fk.FeynmanKac(fk.kernel(fk.model("gamblers-ruin")))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for act in (lambda: feynman_kac(model), lambda: fk.algorithm("fixed-effort:resampler=ssp")):
        with pytest.raises(fk.OptionError, match="pip install particles"):
            act()
