"""What a model that runs in Python was seen to do, beside what its code says."""

import contextlib
import hashlib
import math
import os
import time
from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from fkrare.compiler.references import is_local_file
from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import coordinates_of
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.problems.problem import mismatches_of
from fkrare.registry import lookup

_STEPS, _SECONDS = 24, 0.05
"""The probes end at the first of these, so a slow simulator takes only one step for them."""
_SYSTEM = tuple(f"/{name}/" for name in ("bin", "dev", "etc", "lib", "proc", "sys", "usr"))
"""Folders whose files differ from machine to machine, and are no part of a model."""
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


def probes_of(kernel: Kernel) -> Probes | None:
    """The first steps of some paths from a fixed seed, unless the graphs say all."""
    if kernel.execution == "lanes" and not engine_of(kernel).code.notices:
        return None
    fork = kernel.fork()
    rng = np.random.default_rng(0)
    outcomes = list[float]()
    deadline = time.monotonic() + _SECONDS
    path = None
    # Irregular weights sum up a state, in which no change is likely to cancel another.
    weights = np.cos(np.arange(kernel.problem.state_size) ** 2) * kernel.problem.has_numeric_state
    try:
        for _ in range(_STEPS):
            path = path if path is not None and path.running[0] else fork.start(1, rng)
            path = fork.step(path, 1, rng)
            outcomes += [
                path.times[0],
                path.importance[0],
                coordinates_of(path)[0, : len(weights)] @ weights,
            ]
            if time.monotonic() > deadline:
                break
    except ProblemError:  # if the run's own paths meet it, they will report it
        outcomes.append(math.inf)
    finally:
        if store := engine_of(fork).meter.store:
            store.close()
    setting = " ".join([lookup.spec_of(kernel.backend), *sorted(mismatches_of(kernel.problem))])
    return Probes(setting=setting, outcomes=tuple(np.nan_to_num(outcomes).tolist()))


def digests_of(paths: Iterable[str], older_than: float = math.inf) -> dict[str, str]:
    """Of those files that are the user's. One that is newer than a time is a model's own output."""
    found = {}
    for path in paths:
        whole = os.path.abspath(path)
        if is_local_file(whole) and not whole.startswith(_SYSTEM) and "__pycache__" not in whole:
            with contextlib.suppress(OSError), open(path, "rb") as file:
                stamps = os.fstat(file.fileno())
                if max(stamps.st_mtime, stamps.st_ctime) < older_than:
                    found[path] = hashlib.file_digest(file, "sha256").hexdigest()[:24]
    return found
