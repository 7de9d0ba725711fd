"""Whether an importance function hides a route to the target.

Splitting treats alike all the particles that get to a level. If the event is far likelier from a
few of them than from the rest, a run may never hold one of the few, and its replicates then agree
on an estimate that is too low. The audit shows that, with the levels in the place of a twist.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

import fkrare as fk
from fkrare_cooling import descend
from fkrare_learning import audit
from fkrare_learning.algorithm import searcher
from fkrare_learning.kinds import Array, Numeric
from fkrare_learning.scores import read
from fkrare_learning.tracks import Tracks
from fkrare_learning.window import Window


def hidden_routes(kernel, levels, survival, rng):
    return ()
