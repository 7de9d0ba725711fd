"""The default algorithm, which stands for whichever other is predicted to be quickest."""

import fkrare as fk
from fkrare_auto.algorithm import Auto


@fk.hookimpl
def register_algorithms(register: fk.Register) -> None:
    register("auto", Auto)
