"""The algorithm `cooling`, and its search for paths to a rare event, which needs no score.

Large deviations rank the routes to an event by a cost that does not depend on the noise's size. So
the noise is amplified until the event is common, and then cooled by steps, while the paths that hit
are selected and moved. This is subset simulation (Au and Beck 2001) with the amplitude in the place
of a score. `rungs` has the steps, `search` finds them, and `algorithm` estimates on them.
"""

import fkrare as fk
from fkrare_cooling.algorithm import Cooling
from fkrare_cooling.coarse import searcher, step_of
from fkrare_cooling.routes import UNCHECKED, has_one_route
from fkrare_cooling.search import Descent, descend

__all__ = ["UNCHECKED", "Cooling", "Descent", "descend", "has_one_route", "searcher", "step_of"]


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("cooling", Cooling)
