"""What an algorithm learned, as results and checkpoints keep it."""

from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.storage.records import NOT_STORED
from fkrare.twisting.twist import Twist
from fkrare.typing import Floats


def _equal(left: Mapping[str, Floats], right: Mapping[str, Floats]) -> bool:
    return left.keys() == right.keys() and all(np.array_equal(left[k], right[k]) for k in left)


@attrs.frozen
class StoredImportance:
    """A learned importance. Only its `numbers` are saved, and its algorithm makes it from them."""

    numbers: Mapping[str, Floats] = attrs.field(
        eq=attrs.cmp_using(eq=_equal), hash=False, repr=False
    )
    function: Twist | None = attrs.field(default=None, eq=False, metadata=NOT_STORED)
