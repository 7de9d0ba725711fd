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
    molecules_per_unit: float | None = None,
) -> fk.Problem | fk.Question:
    """A reaction network in SBML, or in Antimony if the name ends with .ant.

    The command calls this with its flags. Give exactly one of `reach`, `steady_state` and
    `first_passage`. Each is a condition, such as `X >= 40`.

    Parameters
    ----------
    path : Path
        The file.
    reach : str, optional
        Ask for the probability that this condition comes to hold.
    before : str, optional
        With `reach`, a condition at which a path fails.
    horizon : float, optional
        With `reach`, the time at which a path ends.
    at_horizon : bool, default False
        Whether `reach` counts only at the horizon.
    excursion : bool, default False
        Whether `before` counts only once the path has left it.
    steady_state : str, optional
        Ask for the long-run fraction of time for which this condition holds.
    first_passage : str, optional
        Ask for the mean time until this condition holds.
    values : dict, optional
        Other values for parameters, compartments and initial amounts, as in `fkrare_sbml.load`.
    molecules_per_unit : float, optional
        How many molecules the model's unit of amount is, as in `fkrare_sbml.load`.

    Returns
    -------
    fkrare.Problem or fkrare.Question
        What was asked, ready for `fk.estimate`.
    """
    network = load(path, values=values, molecules_per_unit=molecules_per_unit)
    if [reach, steady_state, first_passage].count(None) != 2:
        raise fk.OptionError(
            "Ask one question: --reach, --steady-state or --first-passage, with a condition such "
            'as "X >= 40".'
        )
    if reach is not None:
        # A problem refuses these too, but in the words of Python and not of the command.
        if excursion and before is None:
            raise fk.OptionError("--excursion needs --before, the set that the path returns to.")
        if horizon is None and at_horizon:
            raise fk.OptionError("--at-horizon needs --horizon.")
        if horizon is None and before is None:
            raise fk.OptionError(
                "A path that misses the target would never end. Give --before, --horizon or both; "
                "to ask about any time at all, give --horizon inf."
            )
        return network.problem(
            reach=reach, before=before, horizon=horizon, at_horizon=at_horizon, excursion=excursion
        )
    if before is not None or horizon is not None or at_horizon or excursion:
        raise fk.OptionError("--before, --horizon, --at-horizon and --excursion go with --reach.")
    if steady_state is not None:
        return network.steady_state(inside=steady_state)
    assert first_passage is not None
    return network.first_passage(reach=first_passage)
