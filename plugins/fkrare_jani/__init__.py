"""Markov chains and their properties, from files in the languages JANI and PRISM."""

import fkrare as fk
from fkrare_jani.model import Model, load
from fkrare_jani.reader import read

__all__ = ["Model", "load"]


@fk.hookimpl
def register_readers(register: fk.Register) -> None:
    for suffix in (".jani", ".prism", ".pm", ".sm", ".nm"):
        register(suffix, read)
