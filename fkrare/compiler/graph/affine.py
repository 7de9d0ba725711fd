"""The parts of a graph of single numbers that are linear in its inputs."""

import math
from typing import Any

import numpy as np

from fkrare.compiler.graph.bounds import reading
from fkrare.compiler.graph.evaluation import inputs, value_of
from fkrare.compiler.graph.nodes import Graph, Node, needed_for
from fkrare.compiler.graph.traced import Traced
from fkrare.typing import Floats, Numeric


def _forms(nodes: list[Node], count: int) -> dict[Node, Floats]:
    """For each node that is linear, the weights of the inputs and then a constant term."""
    forms: dict[Node, Floats] = {}
    for node in nodes:
        name = node.operation
        given = [forms.get(each) for each in node.operands]
        known: list[Floats] = [form for form in given if form is not None]
        if name == "input":
            forms[node] = 1.0 * (np.arange(count + 1) == node.detail)
        elif node.is_constant and node.size is None and not node.flag:
            forms[node] = np.append(np.zeros(count), node.detail)
        elif len(known) < len(given):
            continue
        elif name in ("add", "subtract", "negative"):
            forms[node] = value_of(node, known)
        # A product is linear only if one factor is constant, and a quotient if its divisor is.
        elif name in ("multiply", "divide") and not known[1][:-1].any():
            forms[node] = value_of(node, [known[0], known[1][-1]])
        elif name == "multiply" and not known[0][:-1].any():
            forms[node] = known[0][-1] * known[1]
    return forms


def factored(results: Traced, count: int) -> tuple[Traced, Floats]:
    """The same results in a new graph, whose inputs are the rows of a matrix of linear forms.

    With `count` old inputs, the matrix has the shape (new inputs, count + 1). Its last column
    holds the constant terms.
    """
    nodes = needed_for(results.sources)
    with np.errstate(all="ignore"):
        forms = {n: form for n, form in _forms(nodes, count).items() if np.isfinite(form).all()}
    graph = Graph(unroll=math.inf)
    rows = dict[bytes, int]()
    values = dict[Node, Any]()

    # Equal forms share an input. Adding 0.0 turns -0.0 into 0.0, whose bytes would differ.
    def variable(form: Floats) -> Numeric:
        return (
            inputs(graph, rows.setdefault((form + 0.0).tobytes(), len(rows)))
            if form[:-1].any()
            else form[-1]
        )

    def compares_forms(node: Node) -> bool:
        return (
            node.flag and len(node.operands) == 2 and all(each in forms for each in node.operands)
        )

    def operands(node: Node) -> tuple[Node, ...]:
        return () if node in forms or compares_forms(node) else reading(node)[1]

    for node in needed_for(results.sources, operands):
        name = reading(node)[0]
        given = [values[each] for each in operands(node)]
        if node in forms or node.is_constant:
            values[node] = variable(forms[node]) if node in forms else node.detail
        elif compares_forms(node):
            # a.x + b < c.x + d is read as (a - c).x < d - b, which needs only one new input.
            first, second = (forms[each] for each in node.operands)
            values[node] = value_of(
                node, [variable(np.append((first - second)[:-1], 0)), second[-1] - first[-1]]
            )
        else:
            values[node] = (
                value_of(node, given) if name == node.operation else getattr(np, name)(*given)
            )
    matrix = np.reshape([np.frombuffer(row) for row in rows], (-1, count + 1))
    outer = Traced.of(graph, [values[piece] for piece in results.pieces])
    return Traced(graph, outer.slots.reshape(results.shape)), matrix
