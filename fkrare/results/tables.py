"""Tables for spreadsheets and notebooks, in which a user's text stays text."""

import csv
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

from fkrare.errors import OptionError
from fkrare.results.text import printable


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = printable(value)
    # A spreadsheet would run a cell that begins like this as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_frame(rows: Sequence[Sequence[object]]) -> Any:
    """The first row has the names of the columns."""
    try:
        import pandas
    except ImportError:
        raise OptionError("A data frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(rows[1:], columns=rows[0])


_SHORT = 20
"""A cell with fewer characters, as a label has, stays on one line."""


def as_html(rows: Iterable[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        style = "text-align:left" + ";white-space:nowrap" * (len(text) < _SHORT)
        return f'<td style="{style}" class="tex2jax_ignore">{html.escape(text)}</td>'

    body = "".join("<tr>" + "".join(map(cell, row)) + "</tr>" for row in rows)
    return f"<table>{body}</table>"
