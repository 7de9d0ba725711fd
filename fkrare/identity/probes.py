"""What a model that runs in Python was seen to do, beside what its code says."""

import hashlib
import math
from collections.abc import Mapping

import attrs

_TOLERANCE = 1e-6
"""Machines round differently along a path."""


@attrs.frozen(kw_only=True)
class Probes:
    """Evidence by which a checkpoint and `merge` know the model again.

    Attributes
    ----------
    setting : str
        What the steps depend on beside the model. Only those of one setting can be compared.
    outcomes : tuple of float
        What the first few steps from a fixed seed gave. A slow model takes fewer.
    files : mapping
        A digest of each file that the model read, by its path.
    """

    setting: str
    outcomes: tuple[float, ...]
    files: Mapping[str, str] = attrs.Factory(dict)

    def contradict(self, other: "Probes") -> bool:
        if any(other.files.get(path, own) != own for path, own in self.files.items()):
            return True
        pairs = zip(self.outcomes, other.outcomes, strict=False)
        alike = all(math.isclose(*pair, rel_tol=_TOLERANCE, abs_tol=1e-12) for pair in pairs)
        return self.setting == other.setting and not alike

    def without_paths(self) -> "Probes":
        """With a hash for each path, since results are passed on and paths are private."""
        hashed = {
            hashlib.sha256(path.encode(errors="backslashreplace")).hexdigest()[:16]: contents
            for path, contents in self.files.items()
        }
        return attrs.evolve(self, files=hashed)
