"""One plugin of each kind, written against fkrare's public API alone."""

import fkrare as fk
from fkrare_example.milstein import Milstein
from fkrare_example.models import price_spike
from fkrare_example.shuffled import Shuffled
from fkrare_example.weighted_ensemble import WeightedEnsemble


@fk.hookimpl
def register_models(register):
    register("price-spike", price_spike)


@fk.hookimpl
def register_resamplers(register):
    register("shuffled", Shuffled)


@fk.hookimpl
def register_backends(register):
    register("milstein", Milstein)


@fk.hookimpl
def register_algorithms(register):
    register("weighted-ensemble", WeightedEnsemble)
