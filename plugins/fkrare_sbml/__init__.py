"""Reaction networks from SBML files. It needs the extra `sbml`."""

import fkrare as fk
from fkrare_sbml.network import Network, load, loads
from fkrare_sbml.reader import read

__all__ = ["Network", "load", "loads"]


@fk.hookimpl
def register_readers(register: fk.Register) -> None:
    for suffix in (".xml", ".sbml", ".ant"):
        register(suffix, read)
