"""Arrays as fields of results, which compare by value."""

import attrs
import numpy as np

from fkrare.functions.descriptions import plain
from fkrare.typing import Array


def _equal(left: Array, right: Array) -> bool:
    if left.dtype == object:
        return [plain(item) for item in left] == [plain(item) for item in right]
    return np.array_equal(left, right)


BY_VALUE = attrs.cmp_using(eq=_equal)
