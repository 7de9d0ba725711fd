"""Path backends that take one plain step at a time."""

import fkrare as fk
from fkrare_paths.adaptive import EulerAdaptive
from fkrare_paths.auto import AutoBackend
from fkrare_paths.bridge import EulerBridge
from fkrare_paths.direct import Direct, Sparse
from fkrare_paths.euler import Euler


@fk.hookimpl
def register_backends(register: fk.Register) -> None:
    register("auto", AutoBackend)
    register("direct", Direct)
    register("sparse", Sparse)
    register("euler", Euler)
    register("euler-adaptive", EulerAdaptive)
    register("euler-bridge", EulerBridge)
