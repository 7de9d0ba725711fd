"""Reading back what was saved."""

import os
from typing import Any

from fkrare.results import storage
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate


def load(path: str | os.PathLike[str]) -> Any:
    """The `Estimate` or `Comparison` that its `save`, or a command's ``--json``, wrote."""
    return storage.read(path, {"estimate": Estimate, "comparison": Comparison})
