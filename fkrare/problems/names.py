"""The names of a state's coordinates."""

from collections.abc import Iterable

from fkrare.errors import ProblemError


def strings_of(value: Iterable[str] | None, what: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(each, str) for each in names):
        raise ProblemError(f"{what} must be a list of strings, not {value!r}.")
    return names


def names_of(value: Iterable[str] | None) -> tuple[str, ...] | None:
    return strings_of(value, "names")


def check_names(names: tuple[str, ...] | None, size: int) -> None:
    if names is not None and not len(set(names)) == len(names) == size:
        raise ProblemError(f"names must be {size} different strings, one for each coordinate.")
