"""From a file and the command's flags to a question."""

from collections.abc import Mapping
from pathlib import Path

import fkrare as fk
from fkrare_jani.model import load


def read(
    path: Path,
    *,
    property: str | None = None,
    properties: str | None = None,
    values: Mapping[str, float] | None = None,
) -> fk.Problem | fk.Question:
    """A Markov chain in JANI, or in PRISM's language.

    Parameters
    ----------
    path : Path
        The file.
    property : str, optional
        The name of a property, or one in PRISM's notation. Without it, the error lists the names.
    properties : str, optional
        A file of properties in PRISM's notation.
    values : dict, optional
        The values of constants.

    Returns
    -------
    fkrare.Problem or fkrare.Question
        What was asked, ready for `fk.estimate`.
    """
    model = load(path, properties=properties, values=values)
    if property is not None:
        return model.question(property)
    listed = [f"  {name}: {about}" for name, about in model.properties.items()]
    advice = "Give --property, as in --property 'P=? [ F x=5 ]'"
    ending = ", or one of these names:" if listed else ". For a file of them, give --properties."
    raise fk.OptionError("\n".join([advice + ending, *listed]))
