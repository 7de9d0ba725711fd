"""Forward and reverse derivatives (Griewank and Walther, "Evaluating Derivatives", chapter 3).

Both passes take the nodes' values, which may be plain or traced, so a derivative is either a
number or more of the graph. A node that is missing from their results has the derivative 0.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.evaluation import TRANSPARENT, Values
from fkrare.compiler.graph.nodes import Graph, Node, Untraceable, needed_for
from fkrare.compiler.graph.operations import ARRAY_OPERATIONS, OPERATIONS
from fkrare.compiler.graph.traced import Traced, assembled, real, where
from fkrare.typing import Array, Numeric

_RELATIVE_STEP = 1e-5
"""About the cube root of round-off, where the errors h**2 and eps / h of a difference balance."""


def _active(nodes: Sequence[Node], seeds: Collection[Node]) -> list[Node]:
    """The nodes, but for the seeds, that change smoothly with the seeds."""
    found = dict.fromkeys(seeds)
    for node in nodes:
        name = node.operation
        operands = node.operands[:1] if name in (*TRANSPARENT, "take") else node.operands
        if name in ("loop", "call", "sample"):  # through these, even a flag may matter
            if any(each in found for each in needed_for(operands)):
                raise Untraceable(f"it has a {name} that cannot be differentiated")
        elif name in OPERATIONS and OPERATIONS[name].partials is None:
            continue
        elif any(each in found for each in operands):
            found[node] = None
    return [node for node in found if node not in seeds]


def _partials(node: Node, values: Values) -> Sequence[Numeric]:
    if node.operation in TRANSPARENT:
        return [1.0]
    rule = OPERATIONS[node.operation].partials
    assert rule is not None
    with np.errstate(all="ignore"):
        return rule(*(_number(values[each]) for each in (node, *node.operands)))


def _number(value: Numeric) -> Numeric:
    """Python's own floats would raise where NumPy's give infinity."""
    return np.float64(value) if isinstance(value, float) else value


def _chained(partial: Numeric, derivative: Numeric, branches: bool) -> Numeric:
    """The chain rule's product. A zero wins over NaN, which a branch not taken may hold."""
    # A constant factor of 0 or 1 needs no new node.
    for first, second in ((partial, derivative), (derivative, partial)):
        if isinstance(first, float) and np.isfinite(first):
            return second if first == 1 else first * second if first else 0.0
    return (
        where((partial == 0) | (derivative == 0), 0.0, partial * derivative)
        if branches
        else partial * derivative
    )


def _has_branches(nodes: Sequence[Node]) -> bool:
    return any(
        node.operation in ("where", "maximum", "minimum", "gather", "take") for node in nodes
    )


def _shaped_for(derivative: Numeric, node: Node) -> Numeric:
    """A derivative in the node's shape: broadcast for an array, and summed for a number."""
    if node.size is not None:
        return np.broadcast_to(derivative, node.size)
    return np.sum(derivative) if np.ndim(derivative) else derivative


def forward(nodes: Sequence[Node], values: Values, seeds: Values) -> Values:
    """The derivative of every node along a direction, which is given for the seeds."""
    tangents = dict(seeds)
    branches = _has_branches(nodes)
    for node in _active(nodes, seeds):
        if node.operation in ARRAY_OPERATIONS:
            terms = _array_tangents(node, values, tangents)
        else:
            pairs = zip(_partials(node, values), node.operands, strict=False)
            terms = [_chained(p, tangents[each], branches) for p, each in pairs if each in tangents]
        tangents[node] = _shaped_for(sum(terms[1:], terms[0]), node)
    return tangents


def _array_tangents(node: Node, values: Values, tangents: Values) -> list[Numeric]:
    """By the product rule: one term for each group of operands in which the node is linear."""
    row = ARRAY_OPERATIONS[node.operation]
    terms = list[Numeric]()
    for group in row.linear_in:
        moving = group or range(len(node.operands))
        if any(node.operands[k] in tangents for k in moving):
            operands = [values[each] for each in node.operands]
            for k in moving:
                operands[k] = tangents.get(node.operands[k], np.zeros(np.shape(operands[k])))
            terms.append(row.function(node.detail, *operands))
    return terms


def reverse(
    nodes: Sequence[Node],
    values: Values,
    seeds: Values,
    of: Collection[Node],
    *,
    tame: bool = False,
) -> Values:
    """The derivative in the nodes `of`, of a sum in which the seeds have the given weights.

    If the graph is `tame`, even the branches that are not taken are finite, which saves work.
    """
    adjoints = dict(seeds)
    active = _active(nodes, of)
    wanted = {*active, *of}
    branches = not tame and _has_branches(nodes)
    for node in reversed(active):
        if node not in adjoints:
            continue
        row = ARRAY_OPERATIONS.get(node.operation)
        operands = [values[n] for n in node.operands]
        partials = () if row else _partials(node, values)
        for k, operand in enumerate(node.operands if row else node.operands[: len(partials)]):
            if operand in wanted:
                if row:
                    term: Numeric = row.transpose(node.detail, k, adjoints[node], *operands)
                else:
                    term = _shaped_for(
                        _chained(partials[k], adjoints[node], branches),
                        node if node.size else operand,
                    )
                term = _shaped_for(term, operand)
                adjoints[operand] = adjoints[operand] + term if operand in adjoints else term
    return adjoints


def as_values(graph: Graph, nodes: Sequence[Node]) -> Values:
    """Each node as its own value, so that derivatives are recorded as new nodes."""
    return {node: node.detail if node.is_constant else Traced.of(graph, node) for node in nodes}


def gradient(
    function: Callable[[Traced], ArrayLike], point: Traced, *, tame: bool = False
) -> Traced:
    """The gradient of a scalar function at a point, by the reverse pass, as new nodes."""
    graph = point.graph
    mark = len(graph.nodes)
    # New nodes stand for the point, to keep it apart from equal constants and from its other uses.
    variables = [
        graph.node(
            "variable", piece, detail=(mark, k), size=piece.size, continuous=piece.continuous
        )
        for k, piece in enumerate(Traced.of(graph, real(point)).pieces)
    ]
    result = Traced.of(graph, function(assembled(graph, variables, point.shape))).node
    nodes = needed_for([result])
    adjoints = reverse(nodes, as_values(graph, nodes), {result: 1.0}, variables, tame=tame)
    derivatives = (adjoints.get(each, np.zeros(each.size or ())) for each in variables)
    return assembled(graph, [Traced.of(graph, each).node for each in derivatives], point.shape)


def differences(function: Callable[[Array], Array], point: Array, scale: ArrayLike) -> list[Array]:
    """For a function that cannot be traced: its derivative in each coordinate of a flat point.

    The formula is (-3 f(x) + 4 f(x + h) - f(x + 2 h)) / (2 h), of the second order. It is
    one-sided, since a state may be at the edge of the function's domain.
    `scale` is, for each coordinate or for all, a length over which the function is smooth.
    """
    here = function(point)
    derivatives = []
    for k, length in enumerate(np.broadcast_to(scale, np.shape(point))):
        step = _RELATIVE_STEP * where(length == 0, 1.0, abs(length))
        near, far = point.copy(), point.copy()
        near[k], far[k] = point[k] + step, point[k] + 2 * step
        derivatives.append((4 * (function(near) - here) - (function(far) - here)) / (2 * step))
    return derivatives
