"""Numbers and tables as text."""

import math
import re
from collections.abc import Sequence

_LIST = re.compile(r"\[([^\[\]]*)\]")
_MOST_DIGITS = 10
_LONG_NUMBER = re.compile(r"\d+\.\d{9,}")


def format_log(log_value: float, digits: int = 3) -> str:
    """The number with this natural log, however far outside a float's range it is."""
    if log_value == -math.inf:
        return "0"
    if log_value == math.inf:
        return "inf"
    if math.log(1e-3) < log_value < math.log(1e300):
        return f"{math.exp(log_value):.{digits}g}"
    exponent = math.floor(log_value / math.log(10))
    leading = math.exp(log_value - exponent * math.log(10))
    mantissa, _, carry = f"{leading:.{digits - 1}e}".partition("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


def significant_digits(rel_error: float) -> int:
    return (
        min(max(3, 2 - math.floor(math.log10(rel_error))), _MOST_DIGITS) if 0 < rel_error < 1 else 3
    )


def format_error(rel_error: float) -> str:
    """The suffix that gives a number its relative error, if it has one that is worth a mention."""
    if not 1e-6 < rel_error < math.inf:
        return ""
    return f" ± {100 * rel_error:.2g}%" if rel_error < 0.1 else f" ± {rel_error:.0%}"


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def shorten(spec: str) -> str:
    """A plugin's text form with long lists cut down to their ends, and long numbers too."""

    def cut(match: re.Match[str]) -> str:
        items = match[1].split(",")
        return match[0] if len(items) <= 5 else f"[{items[0]},...,{items[-1]}]({len(items)})"

    return _LONG_NUMBER.sub(lambda number: f"{float(number[0]):.6g}", _LIST.sub(cut, spec))


def columns(rows: Sequence[Sequence[str]], align: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (zip(row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(f"{c:{align}{w}}" for c, w in line).rstrip() for line in lines)
