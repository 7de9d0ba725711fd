"""The units of amount that a file declares, and how many molecules each of them is."""

import math
from collections.abc import Iterable, Mapping

import attrs

import fkrare as fk

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": 6.02214076e23, "avogadro": 6.02214179e23}
_TOLERANCE = 1e-3
"""Files write Avogadro's number with as few as four digits."""


@attrs.define
class Units:
    """What a file says of them. It is gathered from the text, as libSBML is not shown it."""

    _definitions: dict[str, float] = attrs.Factory(dict)
    """The molecules in each unit that is defined, which is NaN for one such as a gram."""
    _of_species: dict[str, str] = attrs.Factory(dict)
    _of_model: Mapping[str, str] = attrs.Factory(dict)
    _open: str = ""

    def note(self, element: str, attributes: Mapping[str, str]) -> None:
        if element == "model":
            self._of_model = attributes
        elif element == "species" and "substanceUnits" in attributes:
            self._of_species[attributes.get("id", "")] = attributes["substanceUnits"]
        elif element == "unitDefinition":
            self._open = attributes.get("id", "")
            self._definitions[self._open] = 1.0
        elif element == "unit" and self._open:
            self._definitions[self._open] *= _molecules_in(attributes)

    def check(self, species: Iterable[str], level: int, *, converted: bool) -> None:
        """Raise unless these species and the reactions are in molecules, or can be `converted`."""
        # Level 2 has one built-in unit for both, which counts as declared if it is redefined.
        built_in = "substance" if level == 2 else None
        usual = self._of_model.get("substanceUnits", built_in)
        names = {each: self._of_species.get(each, usual) for each in sorted(species)}
        names["the reactions"] = self._of_model.get("extentUnits", built_in)
        known = _MOLECULES | self._definitions
        declared = [
            (owner, name, known.get(name, math.nan))
            for owner, name in names.items()
            if name and (name != "substance" or name in known)
        ]
        for owner, name, size in declared:
            first, first_name, first_size = declared[0]
            if name != first_name and not math.isclose(size, first_size, rel_tol=_TOLERANCE):
                raise fk.ProblemError(
                    f"It has {first} in the unit {first_name} and {owner} in {name}, so its "
                    "reactions do not count molecules. Write it in one unit of amount."
                )
        if declared and not converted:
            owner, name, size = declared[0]
            if not math.isclose(size, 1, rel_tol=_TOLERANCE):
                known_size = f"{size:.9g} if that is what it means, or " * math.isfinite(size)
                raise fk.ProblemError(
                    f"It has {owner} in the unit {name}, and the noise depends on how many "
                    "molecules that is. Say how many with molecules_per_unit (in the command, "
                    f"--molecules-per-unit): {known_size}1 if its amounts are really counts."
                )


def _molecules_in(unit: Mapping[str, str]) -> float:
    try:
        multiplier, scale, exponent = (
            float(unit.get(name, default))
            for name, default in (("multiplier", 1), ("scale", 0), ("exponent", 1))
        )
        return math.pow(multiplier * 10**scale * _MOLECULES[unit["kind"]], exponent)
    except (KeyError, ValueError, OverflowError):
        return math.nan
