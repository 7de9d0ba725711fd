"""A value in a JSON file, which knows its place and checks its type."""

import json
from typing import Any

import attrs

from fkrare_jani.source import Placed, Stated, Term, refusal

_REQUIRED: Any = object()
_WORDS = {
    dict: "an object",
    list: "a list",
    str: "a string",
    int: "a whole number",
    bool: "true or false",
}


@attrs.frozen
class Value:
    data: Any
    file: str
    path: str = ""

    @classmethod
    def parsed(cls, content: bytes, file: str) -> "Value":
        try:
            return cls(json.loads(content), file)
        except json.JSONDecodeError as error:
            place = f"{file}, line {error.lineno}, column {error.colno}"
            raise refusal(place, f"A syntax error in the JSON: {error.msg}.") from None
        except ValueError as error:
            raise refusal(file, f"It is not JSON in UTF-8: {error}.") from None

    @property
    def place(self) -> str:
        return f"{self.file}, at {self.path.removeprefix('.')}" if self.path else self.file

    def refusal(self, reason: str) -> Placed:
        return refusal(self.place, reason)

    def of(self, kind: type) -> Any:
        if type(self.data) is not kind:
            raise self.refusal(f"This must be {_WORDS[kind]}.")
        return self.data

    def __contains__(self, key: str) -> bool:
        return self.of(dict).get(key) is not None

    def at(self, key: str, default: Any = _REQUIRED) -> "Value":
        if key not in self and default is _REQUIRED:
            raise self.refusal(f'"{key}" is missing.')
        return Value(self.data[key] if key in self else default, self.file, f"{self.path}.{key}")

    def text(self, key: str) -> str:
        found: str = self.at(key).of(str)
        return found

    def each(self, key: str, default: Any = _REQUIRED) -> list["Value"]:
        listed = self.at(key, default)
        pairs = enumerate(listed.of(list))
        return [Value(data, self.file, f"{listed.path}[{k}]") for k, data in pairs]

    def wrapped(self, key: str, default: Term) -> Term:
        """The term that is the "exp" of an optional object, such as a guard."""
        return self.at(key).at("exp").data if key in self else default

    @property
    def stated(self) -> Stated:
        return Stated(self.data, self.place)
