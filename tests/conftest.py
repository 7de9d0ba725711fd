import sys

import numpy as np
import pytest
from hypothesis import Phase, settings

import fkrare as fk
from fkrare.registry.catalogue import catalogue

# Shrinking a failure can take many minutes, since each example compiles.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("answers")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (listed := item.get_closest_marker("studies")) and item.callspec.id in listed.args:
            item.add_marker(pytest.mark.study)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most tests and fixtures have small models, and would else test nothing but the solver."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("solves"):
            patch.setattr(type(fk.algorithm("auto")), "solution", fk.Algorithm.solution)
        return (yield)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(autouse=True)
def _figures_without_a_screen(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def own_catalogue():
    """What the test registers is forgotten after it."""
    yield
    catalogue.cache_clear()


@pytest.fixture(autouse=True, scope="session")
def _own_journal_key(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield
