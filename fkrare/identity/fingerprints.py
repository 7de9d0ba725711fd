"""The digest by which a saved run knows its problem again.

A function that can be read is known by its graph, which holds every value that it read, however it
came by them. One that runs in Python is known by its code and its values, and also by `Probes`.
"""

import hashlib

import numpy as np

from fkrare.compiler.digests import Digest
from fkrare.compiler.graph.evaluation import inputs
from fkrare.compiler.graph.nodes import Graph, Untraceable, needed_for
from fkrare.compiler.graph.traced import Traced
from fkrare.compiler.randomness import ForeignRandomness
from fkrare.compiler.reading.tracing import trace
from fkrare.compiler.references import package_of
from fkrare.contracts.question import Asked, problem_of
from fkrare.functions.user_function import UserFunction
from fkrare.problems.problem import Problem, functions_of
from fkrare.registry.catalogue import catalogue


def fingerprint_of(question: Problem | Asked) -> str:
    problem = problem_of(question)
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
