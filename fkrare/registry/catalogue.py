"""Everything that installed packages have registered."""

import functools
import inspect
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import Any

import attrs
import pluggy

from fkrare.errors import OptionError, suggest
from fkrare.registry import hooks
from fkrare.registry.options import options_of

KINDS = ("model", "algorithm", "backend", "resampler", "reader")
_OWN = "this program"


@attrs.frozen
class Entry:
    name: str
    factory: Callable[..., Any]
    package: str

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.factory) or "").partition("\n\n")[0].replace("\n", " ")


class Catalogue:
    """Plugins by kind and name. One that fails to load is noted, and harms no other."""

    def __init__(self, entry_points: Iterable[metadata.EntryPoint]) -> None:
        self.failures: list[str] = []
        self._entries: dict[str, dict[str, list[Entry]]] = {kind: {} for kind in KINDS}
        for point in entry_points:
            package = point.dist.name if point.dist else point.module
            try:
                self.add(point.load(), package)
            except (Exception, SystemExit) as error:
                self.failures.append(
                    f"The plugin {point.value} of {package} failed to load: "
                    f"{type(error).__name__}: {error}"
                )

    def add(self, plugin: object, package: str) -> None:
        """Call a plugin's hooks. If one of them fails, nothing of it is kept."""
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        manager.register(plugin)
        manager.check_pending()
        found: list[tuple[str, Entry]] = []

        def register(kind: str, name: str, factory: Callable[..., object]) -> None:
            found.append((kind, _entry(name, factory, package)))

        for kind in KINDS:
            getattr(manager.hook, f"register_{kind}s")(register=functools.partial(register, kind))
        for kind, entry in found:
            self._entries[kind].setdefault(entry.name, []).append(entry)

    def add_own(self, kind: str, name: str, factory: Callable[..., object]) -> None:
        if kind not in KINDS:
            raise OptionError(f"Cannot register a {kind!r}. {suggest(str(kind), KINDS)}")
        entry = _entry(name, factory, _OWN)
        for other in self._entries[kind].get(name, []):
            if other.package != _OWN:
                raise OptionError(f"{other.package} already has the {kind} {name!r}. Rename yours.")
        self._entries[kind][name] = [entry]

    @property
    def clashes(self) -> list[str]:
        groups = ((kind, group) for kind in KINDS for group in self._entries[kind].values())
        return [_clash(kind, group) for kind, group in groups if len(group) > 1]

    def entries(self, kind: str) -> list[Entry]:
        return [entry for _, group in sorted(self._entries[kind].items()) for entry in group]

    def find(self, kind: str, name: str) -> Entry:
        if name not in self._entries[kind]:
            kinds = [
                f"It is among the {x}s." for x, known in self._entries.items() if name in known
            ]
            advice = " ".join([*(kinds or [suggest(name, self._entries[kind])]), *self.failures])
            raise OptionError(f"There is no {kind} {name!r}. {advice}")
        first, *others = self._entries[kind][name]
        if others:
            raise OptionError(_clash(kind, [first, *others]))
        return first


def _entry(name: str, factory: Callable[..., object], package: str) -> Entry:
    if not (isinstance(name, str) and name and ":" not in name):
        raise OptionError(f"register needs a name without ':', not {name!r}.")
    if not callable(factory):
        raise OptionError(f"register needs a class or a function for {name!r}, not {factory!r}.")
    try:
        options_of(factory)
    except ValueError as error:
        raise OptionError(f"The options of {name!r} cannot be read: {error}.") from None
    return Entry(name, factory, package)


def _clash(kind: str, entries: list[Entry]) -> str:
    packages = " and ".join(entry.package for entry in entries)
    return f"The {kind} {entries[0].name!r} is registered by {packages}. Uninstall one."


def register(kind: str, name: str, factory: Callable[..., object]) -> None:
    """Give a name to a plugin of your own, in this program alone.

    The name can then be used wherever a built-in one can. Registering it again replaces it, as
    running a notebook's cell again should. A package registers its plugins through hooks instead.

    Parameters
    ----------
    kind : {"model", "algorithm", "backend", "resampler", "reader"}
        What the factory makes.
    name : str
        The name, which must not contain a colon. A reader's is the ending of its files.
    factory : class or function
        What makes the plugin. Its arguments are the plugin's options, and values are checked
        against their annotations.

    Raises
    ------
    OptionError
        If the kind is unknown, or an installed package already has the name.

    Examples
    --------
    >>> import fkrare as fk
    >>> def ruin(goal: int = 10):
    ...     walk = fk.Chain(lambda x, rng: x + (1 if rng.random() < 1 / 3 else -1))
    ...     return fk.Problem(walk, start=1, reach=fk.Above(goal), before=fk.Below(0))
    >>> fk.register("model", "my-ruin", ruin)
    >>> fk.model("my-ruin:goal=15").reach.level
    15.0
    """
    catalogue().add_own(kind, name, factory)


@functools.cache
def catalogue() -> Catalogue:
    return Catalogue(metadata.entry_points(group=hooks.PROJECT))
