"""From a file's bytes or text to libSBML's model.

The text is read first by expat, and only what bears on the law is passed on. So libSBML never sees
an entity to fetch, nesting that would overflow its stack, or the faults of notes and units.
"""

from __future__ import annotations

import importlib
import re
import threading
from types import ModuleType
from typing import TYPE_CHECKING
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import attrs

import fkrare as fk
from fkrare_sbml.expressions import DEEPEST

if TYPE_CHECKING:
    from libsbml import SBMLDocument

MOST_BYTES, _MOST_ELEMENTS, _MOST_OPERANDS = 50_000_000, 1_000_000, 2000
"""Limits that keep a malformed or huge file from exhausting the memory or libSBML's stack."""
_DEPTH_OF_MATH = 6
"""Elements this deep are in a formula, or in a short list."""
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level(\d)(/version\d(/core)?)?")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_DISTRIBUTIONS = "http://sbml.org/annotations/distribution"
"""The namespace of an annotation that makes a function a random draw."""
_IGNORED_ELEMENTS = {
    *("notes", "annotation", "annotation-xml", "listOfUnitDefinitions", "listOfConstraints"),
    *("listOfCompartmentTypes", "listOfSpeciesTypes", "listOfModifiers"),
}
"""These, and the attributes below, do not affect the process, and are dropped."""
_IGNORED_ATTRIBUTES = re.compile(r"metaid|sboTerm|charge|outside|\w+Type|units|\w+Units")
_FILLED = {
    **{name: {"constant": "false"} for name in ("compartment", "parameter", "speciesReference")},
    "species": {"constant": "false", "boundaryCondition": "false"},
    "reaction": {"reversible": "true"},
}
"""Level 3 has no defaults, yet real files leave these out. They are then as in Level 2."""
_ANTIMONY = threading.Lock()
"""That library keeps its models in global state."""


def required(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise fk.OptionError(f"Reading this needs a package: pip install {package}") from error


def document_of(source: bytes | str) -> SBMLDocument:
    """LibSBML's document, which has a model."""
    libsbml = required("libsbml", "python-libsbml")
    document = libsbml.readSBMLFromString(_Filter().essentials(source))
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
    return document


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

    def essentials(self, source: bytes | str) -> str:
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, self._doctype
        try:
            # Exports often have blank lines ahead of the declaration.
            parser.Parse(source.lstrip(b" \t\r\n") if isinstance(source, bytes) else source, True)
        except fk.FkrareError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise fk.ProblemError(f"It is not well-formed XML: {error}.") from None
        return '<?xml version="1.0" encoding="UTF-8"?>' + "".join(self._pieces)

    def _doctype(self, *_: object) -> None:
        raise fk.ProblemError(
            "It has a DOCTYPE, which SBML does not use and whose entities are not read. Remove it."
        )

    def _open(self, qualified: str, attributes: dict[str, str]) -> None:
        space, _, name = qualified.rpartition(" ")
        if not self._core:
            self._begin(space, name, attributes)
        if space == _DISTRIBUTIONS:
            raise fk.ProblemError("A function's annotation makes it a random draw: not supported.")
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
        if "level3" in self._core:
            fast = {"fast": "false"} if name == "reaction" and "version1" in self._core else {}
            kept = _FILLED.get(name, {}) | fast | kept
        if name in ("sbml", "math"):
            kept["xmlns"] = space
        lines, self._line = (
            self._parser.CurrentLineNumber - self._line,
            self._parser.CurrentLineNumber,
        )
        written = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self._pieces.append("\n" * lines + f"<{name}{written}>")

    def _begin(self, space: str, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml" or not (level := _CORE.fullmatch(space)):
            raise fk.ProblemError(f"It is XML, but not SBML: it begins with <{name[:40]}>.")
        if level[1] not in "23":
            raise fk.ProblemError(f"It is SBML Level {level[1]}. Convert it to Level 2 or 3.")
        self._core = space
        flags = {key: value for key, value in attributes.items() if key.endswith(" required")}
        self._needed = {key.split()[0] for key, value in flags.items() if value in ("true", "1")}

    def _check_size(self, *, in_formula: bool) -> None:
        if len(self._children) > DEEPEST:
            raise fk.ProblemError(f"Its elements are nested more than {DEEPEST} deep.")
        if len(self._pieces) > 2 * _MOST_ELEMENTS:
            raise fk.ProblemError(f"It has over {_MOST_ELEMENTS:,} elements.")
        # libSBML nests the terms of a sum one inside another.
        if in_formula and sum(self._children[_DEPTH_OF_MATH:]) > _MOST_OPERANDS:
            raise fk.ProblemError(f"A formula has over {_MOST_OPERANDS:,} terms.")

    def _close(self, qualified: str) -> None:
        if self._skipped:
            self._skipped -= 1
        else:
            self._children.pop()
            self._pieces.append(f"</{qualified.rpartition(' ')[2]}>")

    def _text(self, text: str) -> None:
        if not self._skipped and text.strip():
            self._pieces.append(escape(text.replace("\n", " ")))


def _is_ignored(attribute: str) -> bool:
    return attribute != "hasOnlySubstanceUnits" and bool(_IGNORED_ATTRIBUTES.fullmatch(attribute))
