"""Arrays as fields of results, which compare by value."""

from typing import Any

import attrs
import numpy as np


def array_field() -> Any:
    return attrs.field(eq=attrs.cmp_using(eq=np.array_equal), hash=False, repr=False)
