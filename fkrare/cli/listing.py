"""The text of `fkrare list`."""

import textwrap
from collections.abc import Iterator, Sequence

from fkrare.errors import OptionError, suggest
from fkrare.registry.catalogue import KINDS, Entry, catalogue
from fkrare.registry.options import options_of
from fkrare.registry.specs import format_value
from fkrare.results.text import columns


def listing(kinds: Sequence[str]) -> str:
    sections = []
    for kind in kinds:
        if kind not in KINDS:
            raise OptionError(f"Cannot list {kind!r}. {suggest(kind, (f'{k}s' for k in KINDS))}")
        rows = [row for entry in catalogue().entries(kind) for row in _rows(entry, kind)]
        sections.append(f"{kind}s\n{textwrap.indent(columns(rows, align='<'), '  ')}")
    return "\n\n".join(sections)


def _rows(entry: Entry, kind: str) -> Iterator[tuple[str, str]]:
    origin = "" if entry.package == "fkrare" else f" (from {entry.package})"
    yield entry.name, entry.summary + origin
    # A reader's arguments are the command's flags, which its help describes.
    for option in () if kind == "reader" else options_of(entry.factory).values():
        default = "..." if option.required else format_value(option.default)
        yield f"    {option.name}={default}", option.help and f"  {option.help}"
