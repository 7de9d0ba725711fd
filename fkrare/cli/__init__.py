"""The `fkrare` command."""

from fkrare.cli.commands import main

__all__ = ["main"]
