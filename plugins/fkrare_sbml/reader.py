"""From a file and the command's flags to a question."""

from collections.abc import Mapping
from pathlib import Path

import fkrare as fk
from fkrare_sbml.network import load


def read(
    path: Path,
    *,
    reach: str | None = None,
    before: str | None = None,
    horizon: float | None = None,
    at_horizon: bool = False,
    excursion: bool = False,
    steady_state: str | None = None,
    first_passage: str | None = None,
    values: Mapping[str, float] | None = None,
) -> fk.Problem | fk.Question:
    """A reaction network in SBML, or in Antimony if the name ends with .ant."""
    network = load(path, values=values)
    if [reach, steady_state, first_passage].count(None) != 2:
        raise fk.OptionError(
            "Ask one question: --reach, --steady-state or --first-passage, with a condition such "
            'as "X >= 40".'
        )
    if reach is not None:
        return network.problem(
            reach=reach, before=before, horizon=horizon, at_horizon=at_horizon, excursion=excursion
        )
    if before is not None or horizon is not None or at_horizon or excursion:
        raise fk.OptionError("--before, --horizon, --at-horizon and --excursion go with --reach.")
    if steady_state is not None:
        return network.steady_state(inside=steady_state)
    assert first_passage is not None
    return network.first_passage(reach=first_passage)
