"""What is asked of every kind of plugin."""

import contextlib
import random
from collections.abc import Callable, Iterator

import cloudpickle
import numpy as np


class ConformanceError(AssertionError):
    """A plugin breaks its contract."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise ConformanceError(message)


def check_pickling(plugin: object) -> None:
    try:
        again = cloudpickle.loads(cloudpickle.dumps(plugin))
    except Exception as error:
        raise ConformanceError(f"{plugin!r} cannot be pickled for a worker: {error}") from error
    require(again == plugin, f"{plugin!r} is not equal to itself after pickling.")


def check_seeding(subject: object, run: Callable[[int], object]) -> None:
    """`run(seed)` must depend on its seed, and on no global generator."""
    results = []
    for seed, global_seed in ((1, 10), (1, 20), (2, 20), (3, 20)):
        with _global_seed(global_seed):
            results.append(run(seed))
    require(
        results[0] == results[1], f"{subject!r} gives two results for one seed. Use `rng` alone."
    )
    require(any(each != results[1] for each in results[2:]), f"{subject!r} ignores its seed.")


@contextlib.contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])
