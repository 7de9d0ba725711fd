"""Probabilities of rare events of Markov processes."""

import importlib.util
from typing import TYPE_CHECKING

from fkrare.version import __version__ as __version__

if TYPE_CHECKING:
    from fkrare.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """NumPy and the rest wait until they are needed, so that `fkrare --help` is quick."""
        if name == "__all__" or not (name.startswith("_") or _is_module(name)):
            api = importlib.import_module("fkrare.api")
            globals().update({each: getattr(api, each) for each in (*api.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module 'fkrare' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]

    def _is_module(name: str) -> bool:
        return importlib.util.find_spec(f"fkrare.{name}") is not None
