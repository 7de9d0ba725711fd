"""The text form of a plugin: `name` or `name:key=value,key=value`."""

import contextlib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping

from fkrare.errors import OptionError
from fkrare.functions.descriptions import without_addresses
from fkrare.registry.numerals import parse_number
from fkrare.registry.options import check_length

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
"""A quoted string, or else any one character."""
_CONSTANTS = {"true": True, "false": False, "none": None}
_BARE_WORD = re.compile(r"[\w.+/-]+")


def parse_spec(text: str) -> tuple[str, dict[str, object]]:
    """The name and the options. Values are TOML, and bare words are strings."""
    name, _, rest = text.partition(":")
    options: dict[str, object] = {}
    for item in _split(rest):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise OptionError(f"In {text!r}, write {item!r} as key=value. Lists go in [brackets].")
        if key in options:
            raise OptionError(f"In {text!r}, the option {key!r} is given twice.")
        check_length(value.split(","))
        options[key] = _parse_value(value)
    return name.strip(), options


def format_spec(name: str, options: Mapping[str, object]) -> str:
    """The text that `parse_spec` reads back as this name and these options."""
    items = ",".join(f"{key}={format_value(value)}" for key, value in options.items())
    return f"{name}:{items}" if items else name


def format_value(value: object) -> str:
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(format_value, value))}]"
    if isinstance(value, str):
        is_bare = _BARE_WORD.fullmatch(value) and _parse_value(value) == value
        return (
            value if is_bare else json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
        )
    return (
        repr(value).removesuffix(".0")
        if isinstance(value, float)
        else without_addresses(str(value))
    )


def _split(text: str) -> Iterator[str]:
    """The parts between the commas that are outside brackets and quotes."""
    part, depth = "", 0
    for token in _TOKEN.findall(text):
        depth += (token == "[") - (token == "]")
        if token == "," and depth == 0:
            yield part
            part = ""
        else:
            part += token
    if part.strip():
        yield part


def _parse_value(text: str) -> object:
    if text.startswith("[") and text.endswith("]"):
        return [_parse_value(item.strip()) for item in _split(text[1:-1])]
    if text.lower() in _CONSTANTS:
        return _CONSTANTS[text.lower()]
    with contextlib.suppress(ValueError):
        if text.endswith("%"):
            return parse_number(text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if not _BARE_WORD.fullmatch(text):
            raise OptionError(
                f"Cannot read the value {text!r}. Write a number, a word, a quoted string or a "
                "[list]."
            ) from None
    try:
        return float(text)  # such as .5, which TOML lacks
    except ValueError:
        return text
