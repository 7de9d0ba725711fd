"""Importance sampling, the averages that it suits best, and the verdict on a change of measure."""

import fkrare as fk
from fkrare_tilting.chains import chain_mean
from fkrare_tilting.integrals import time_average
from fkrare_tilting.laws import Law
from fkrare_tilting.measures import Drift, Mixture, Proposal, Terms, Tilt
from fkrare_tilting.rate_functions import RateFunction, rate_function
from fkrare_tilting.sampling import ImportanceSampling, analyse
from fkrare_tilting.sums import sample_mean
from fkrare_tilting.verdicts import Verdict

__all__ = [
    "Drift",
    "Law",
    "Mixture",
    "Proposal",
    "RateFunction",
    "Terms",
    "Tilt",
    "Verdict",
    "analyse",
    "chain_mean",
    "rate_function",
    "sample_mean",
    "time_average",
]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("importance-sampling", ImportanceSampling)
