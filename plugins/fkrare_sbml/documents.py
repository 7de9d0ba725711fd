"""From a file's bytes or text to libSBML's model.

The text is read first by expat, and only what bears on the law is passed on. So libSBML never sees
an entity to fetch, nesting that would overflow its stack, or the faults of notes and units.
"""

from __future__ import annotations

import collections
import importlib
import itertools
import re
import threading
from types import ModuleType
from typing import TYPE_CHECKING
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import attrs

import fkrare as fk
from fkrare_expressions.expressions import DEEPEST, MOST_OPERATIONS, too_many_operations
from fkrare_sbml.units import Units

if TYPE_CHECKING:
    from libsbml import SBMLDocument

MOST_BYTES, _MOST_ELEMENTS, _MOST_OPERANDS = 50_000_000, 1_000_000, 2000
"""Limits that keep a malformed or huge file from exhausting the memory or libSBML's stack."""
_DEPTH_OF_MATH = 6
"""Elements this deep are in a formula, or in a short list."""
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level(\d)(/version\d(/core)?)?")
_TRUE = "true", "1"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_DISTRIBUTIONS = "http://sbml.org/annotations/distribution"
"""The namespace of an annotation that makes a function a random draw."""
_IGNORED_ELEMENTS = {
    *("notes", "annotation", "annotation-xml", "listOfUnitDefinitions", "message"),
    *("listOfCompartmentTypes", "listOfSpeciesTypes", "listOfModifiers"),
}
"""These, and the attributes below, are kept from libSBML. Only units of amount matter."""
_IGNORED_ATTRIBUTES = re.compile(r"metaid|sboTerm|charge|outside|\w+Type|units|\w+Units")
_FILLED = {
    **{name: {"constant": "false"} for name in ("compartment", "parameter", "speciesReference")},
    "species": {"constant": "false", "boundaryCondition": "false"},
    "reaction": {"reversible": "true"},
}
"""Level 3 has no defaults, yet real files leave these out. They are then as in Level 2."""
_UNDECIDED = {
    "species": {"hasOnlySubstanceUnits": "false", "compartment": "_"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
}
"""These too are filled in, but the model is refused if another value would change it."""
_MOST_EVENTS = 200
"""There is a limit because each event adds to the code of every step."""
_MOST_ENTRIES = 25_000_000
"""The most reactions times coordinates. The table of jumps then takes 200 MB."""
_ANTIMONY = threading.Lock()
"""That library keeps its models in global state."""


def required(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise fk.OptionError(f"Reading this needs a package: pip install {package}") from error


@attrs.frozen
class Document:
    """LibSBML's document, which has a model, and what the text says beside it.

    `omitted` has the attributes of `_UNDECIDED` that the text lacks. Each is paired with the id of
    its species, or with the number of its event from 1 up.
    """

    sbml: SBMLDocument
    units: Units
    omitted: set[tuple[str | int, str]]


def document_of(source: bytes | str) -> Document:
    libsbml = required("libsbml", "python-libsbml")
    reader = _Filter()
    essentials = reader.essentials(source)
    document = libsbml.readSBMLFromString(essentials)
    errors = (document.getError(number) for number in range(document.getNumErrors()))
    for error in errors:
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise fk.ProblemError(
                f"It is not valid SBML, at line {error.getLine()}: "
                f"{error.getShortMessage().rstrip('.')}. {detail}"
            )
    if document.getModel() is None:
        raise fk.ProblemError("It has no <model>.")
    return Document(document, reader.units, reader.omitted)


def from_antimony(text: str) -> str:
    """Antimony text as SBML. Imports and outsize formulas are refused before it is parsed."""
    antimony = required("antimony", "antimony")
    code = re.sub(r"/\*.*?(\*/|\Z)|(//|#)[^\n]*", " ", text, flags=re.DOTALL)
    if re.search(r"\bimport\b", text if '"' in code else code):
        raise fk.ProblemError("It imports another file, which is not read. Write it as one file.")
    depth = 0
    for bracket in re.findall("[()]", text):
        if (depth := max(depth + (1 if bracket == "(" else -1), 0)) > DEEPEST:
            raise fk.ProblemError(f"Its brackets are nested more than {DEEPEST} deep.")
    if any(len(re.findall(r"[-+*/^!&|<>]", x)) > _MOST_OPERANDS for x in re.split("[;\n]", code)):
        raise fk.ProblemError(f"A statement has over {_MOST_OPERANDS:,} operations.")
    schemes = [x.rpartition(":")[2] for x in re.split("[;\n]", code) if re.search("[-=]>", x)]
    check_entries(len(schemes), len(set(re.findall(r"(?<![$\w])[^\W\d]\w*", " ".join(schemes)))))
    with _ANTIMONY:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(text) < 0:
            raise fk.ProblemError(f"It is not valid Antimony. {antimony.getLastError()}")
        return str(antimony.getSBMLString(antimony.getMainModuleName()))


@attrs.define
class _Filter:
    """Copies the XML that matters. Each element stays on its line, for libSBML's messages."""

    _parser: expat.XMLParserType = attrs.Factory(
        lambda: expat.ParserCreate(namespace_separator=" ")
    )
    _pieces: list[str] = attrs.Factory(list)
    _children: list[int] = attrs.Factory(lambda: [0])
    """The number of children so far of each open element."""
    _skipped: int = 0
    _line: int = 1
    _core: str = ""
    _needed: set[str] = attrs.Factory(set)
    """The packages that the file says change its meaning."""
    _counts: collections.Counter[str] = attrs.Factory(collections.Counter)
    """The elements so far, by name."""
    _operations: collections.Counter[str | None] = attrs.Factory(collections.Counter)
    """Those so far in each function, and under None in all else, with calls written out."""
    _function: str | None = None
    _changeable: set[str] = attrs.Factory(set)
    _changed: set[str] = attrs.Factory(set)
    """The species that reactions can change, and those of them that one so far does."""
    units: Units = attrs.Factory(Units)
    omitted: set[tuple[str | int, str]] = attrs.Factory(set)

    def essentials(self, source: bytes | str) -> str:
        parser = self._parser
        parser.StartElementHandler = self._open
        parser.EndElementHandler = self._close
        parser.CharacterDataHandler = self._text
        parser.StartDoctypeDeclHandler = _refuse_doctype
        # Exports often have blank lines ahead of the declaration.
        source = source.lstrip(b" \t\r\n") if isinstance(source, bytes) else source
        try:
            _count_elements(source)
            parser.Parse(source, True)
        except fk.FkrareError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise fk.ProblemError(f"It is not well-formed XML: {error}.") from None
        return '<?xml version="1.0" encoding="UTF-8"?>' + "".join(self._pieces)

    def _open(self, qualified: str, attributes: dict[str, str]) -> None:
        space, _, name = qualified.rpartition(" ")
        if not self._core:
            self._begin(space, name, attributes)
        if space == _DISTRIBUTIONS:
            raise fk.ProblemError("A function's annotation makes it a random draw: not supported.")
        if space == self._core and (not self._skipped or name in ("unitDefinition", "unit")):
            self.units.note(name, attributes)
        ignored = self._skipped or name in _IGNORED_ELEMENTS
        used = {space, *(key.rpartition(" ")[0] for key in attributes if name != "sbml")}
        if not ignored and (packages := used & self._needed):
            raise fk.ProblemError(
                f"It uses the SBML package {min(packages)}, which is not supported. Export the "
                "model as plain SBML, flattened if it has submodels."
            )
        if ignored or space not in (self._core, _MATHML, ""):
            self._skipped += 1
            return
        self._children[-1] += 1
        self._children.append(0)
        self._check_size(in_formula=space == _MATHML)
        kept = {k: v for k, v in attributes.items() if " " not in k and not _is_ignored(k)}
        if space != _MATHML:
            self._count(name, kept)
            kept = self._missing(name, kept) | kept
        # An operator comes first, so each operand after the first makes one more operation.
        elif self._children[-2] > 2:
            self._add_operations(1)
        if name in ("sbml", "math"):
            kept["xmlns"] = space
        lines = self._parser.CurrentLineNumber - self._line
        self._line = self._parser.CurrentLineNumber
        written = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self._pieces.append("\n" * lines + f"<{name}{written}>")

    def _begin(self, space: str, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml" or not (level := _CORE.fullmatch(space)):
            raise fk.ProblemError(f"It is XML, but not SBML: it begins with <{name[:40]}>.")
        if level[1] not in "23":
            raise fk.ProblemError(f"It is SBML Level {level[1]}. Convert it to Level 2 or 3.")
        self._core = space
        flags = {key: value for key, value in attributes.items() if key.endswith(" required")}
        self._needed = {key.split()[0] for key, value in flags.items() if value in _TRUE}

    def _check_size(self, *, in_formula: bool) -> None:
        if len(self._children) > DEEPEST:
            raise fk.ProblemError(f"Its elements are nested more than {DEEPEST} deep.")
        # libSBML nests the terms of a sum one inside another.
        if in_formula and sum(self._children[_DEPTH_OF_MATH:]) > _MOST_OPERANDS:
            raise fk.ProblemError(f"A formula has over {_MOST_OPERANDS:,} terms.")

    def _count(self, name: str, attributes: dict[str, str]) -> None:
        """Refuse too large a model now, since building it would take minutes."""
        self._counts[name] += 1
        self._function = attributes.get("id") if name == "functionDefinition" else None
        flags = {attributes.get("constant"), attributes.get("boundaryCondition")}
        if name == "species" and flags.isdisjoint(_TRUE):
            self._changeable.add(attributes.get("id", ""))
        elif name == "speciesReference" and attributes.get("species") in self._changeable:
            self._changed.add(attributes["species"])
        if self._counts["event"] > _MOST_EVENTS:
            raise fk.ProblemError(f"It has over {_MOST_EVENTS} events.")
        check_entries(self._counts["reaction"], len(self._changed))

    def _add_operations(self, count: int) -> None:
        self._operations[self._function] += count
        if self._operations[self._function] > MOST_OPERATIONS:
            raise too_many_operations()

    def _missing(self, name: str, attributes: dict[str, str]) -> dict[str, str]:
        """Values for the required attributes of an element, to stand in for any that it lacks."""
        found = {"id": f"_reaction_{self._counts[name]}"} if name == "reaction" else {}
        if "level3" not in self._core:
            return found
        if name == "reaction" and "version1" in self._core:
            found["fast"] = "false"
        undecided = _UNDECIDED.get(name, {})
        owner = attributes.get("id", "") if name == "species" else self._counts["event"]
        self.omitted |= {(owner, each) for each in undecided if each not in attributes}
        return found | _FILLED.get(name, {}) | undecided

    def _close(self, qualified: str) -> None:
        if self._skipped:
            self._skipped -= 1
        else:
            self._children.pop()
            self._pieces.append(f"</{qualified.rpartition(' ')[2]}>")

    def _text(self, text: str) -> None:
        if not self._skipped and text.strip():
            self._add_operations(self._operations[text.strip()])  # if it names a function
            self._pieces.append(escape(text.replace("\n", " ")))


def _refuse_doctype(*_: object) -> None:
    raise fk.ProblemError(
        "It has a DOCTYPE, which SBML does not use and whose entities are not read. Remove it."
    )


def _count_elements(source: bytes | str) -> None:
    """Refuse too many of them, in a pass that does nothing else and so takes about a second."""
    parser = expat.ParserCreate()
    counter = itertools.count(1)

    def count(*_: object) -> None:
        if next(counter) > _MOST_ELEMENTS:
            raise fk.ProblemError(f"It has over {_MOST_ELEMENTS:,} elements.")

    parser.StartElementHandler = count
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.Parse(source, True)


def check_entries(reactions: int, coordinates: int) -> None:
    if reactions * coordinates > _MOST_ENTRIES:
        raise fk.ProblemError(f"Its reactions times its species are over {_MOST_ENTRIES:,}.")


def _is_ignored(attribute: str) -> bool:
    return attribute != "hasOnlySubstanceUnits" and bool(_IGNORED_ATTRIBUTES.fullmatch(attribute))
