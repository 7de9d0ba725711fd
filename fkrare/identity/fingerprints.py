"""How a saved run knows its problem again: by what the problem does.

A function that can be read is known by its graph, which holds every value that it read, however it
came by them. One that runs in Python is known by its code and its values, and also by `Probes`.
"""

import contextlib
import hashlib
import math
import os
import time
from collections.abc import Iterable

import numpy as np

from fkrare.compiler.digests import Digest
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import Graph, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.randomness import ForeignRandomness
from fkrare.compiler.reading.tracing import trace
from fkrare.compiler.references import is_local_file, package_of
from fkrare.contracts.question import Asked
from fkrare.errors import ProblemError
from fkrare.feynman_kac.particles import coordinates_of
from fkrare.functions.user_function import UserFunction
from fkrare.identity.probes import Probes
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.problems.problem import Problem, functions_of, mismatches_of
from fkrare.registry import lookup
from fkrare.registry.catalogue import catalogue

_STEPS, _SECONDS = 24, 0.05
"""The probes end at the first of these, so a slow simulator takes only one step for them."""
_SYSTEM = tuple(f"/{name}/" for name in ("bin", "dev", "etc", "lib", "proc", "sys", "usr"))
"""Folders whose files differ from machine to machine, and are no part of a model."""


def fingerprint_of(question: Problem | Asked) -> str:
    problem = question if isinstance(question, Problem) else question.problem  # type: ignore[attr-defined]
    graphs = [(each, _graph_digest(each, problem)) for each in functions_of(problem)]
    in_python = [each for each, graph in graphs if graph is None]
    known: dict[int, object] = {id(each.function): graph for each, graph in graphs}
    known |= {id(each.function): None for each in in_python}
    # Parameters count through the graphs, or else with the functions in Python that take them.
    known[id(problem.parameters)] = 0
    # A question of the user's own may use the functions in other ways than its `problem` does.
    if not package_of(type(question)).startswith("fkrare."):
        known.clear()
    parts = [question, problem, *(dict(each.parameters) for each in in_python)]
    return Digest(parts, known=lambda value: known.get(id(value))).hexdigest


def _graph_digest(function: UserFunction, problem: Problem) -> int | None:
    """None if some of the function is not in its graph."""
    if not problem.has_numeric_state:
        return None
    graph = Graph()
    time, state = inputs(graph, 0), inputs(graph, 1, problem.state_shape)
    try:
        found = trace(graph, function, state, time)
    except (Untraceable, ForeignRandomness):
        return None
    if found.reading.called:
        return None
    parts = [Traced.of(graph, each) for each in (found.value, [True, *found.reading.checks])]
    nodes = needed_for(piece for each in parts for piece in each.pieces)
    places = {node: place for place, node in enumerate(nodes)}
    sha = hashlib.sha256(repr([(x.shape, [*map(places.get, x.pieces)]) for x in parts]).encode())
    for node in nodes:
        detail = node.detail.tobytes().hex() if isinstance(node.detail, np.ndarray) else node.detail
        sha.update(f"{node.operation} {[*map(places.get, node.operands)]} {detail};".encode())
    return int.from_bytes(sha.digest())


def is_bundled(name: str | None) -> bool:
    """Whether a problem's name is that of one of fkrare's own models, and so says all about it."""
    entries = catalogue().entries("model")
    return any(x.package == "fkrare" and x.name == str(name).partition(":")[0] for x in entries)


def probes_of(kernel: Kernel) -> Probes | None:
    """The first steps of some paths from a fixed seed, unless the graphs say all."""
    if kernel.execution == "lanes" and not engine_of(kernel).code.notices:
        return None
    fork, rng, outcomes = kernel.fork(), np.random.default_rng(0), list[float]()
    deadline, path = time.monotonic() + _SECONDS, None
    # Irregular weights sum up a state, in which no change is likely to cancel another.
    weights = np.cos(np.arange(kernel.problem.state_size) ** 2) * kernel.problem.has_numeric_state
    try:
        for _ in range(_STEPS):
            path = path if path is not None and path.running[0] else fork.start(1, rng)
            path = fork.step(path, 1, rng)
            outcomes += [path.times[0], path.importance[0], coordinates_of(path)[0] @ weights]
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
