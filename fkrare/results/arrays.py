"""Arrays as fields of results, which compare by value."""

from typing import Any

import attrs
import numpy as np

from fkrare.problems.descriptions import plain


def _equal(left: Any, right: Any) -> bool:
    if left.dtype == object:
        return [plain(item) for item in left] == [plain(item) for item in right]
    return np.array_equal(left, right)


BY_VALUE = attrs.cmp_using(eq=_equal)
