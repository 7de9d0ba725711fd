"""How a graph uses one of its nodes, and the same graph with others in the place of some."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from fkrare.compiler.graph.nodes import Graph, Node, needed_for

_ORDERINGS = ("less", "less_equal", "greater", "greater_equal")


def substituted(
    graph: Graph,
    results: Iterable[Node],
    replaced: Mapping[Node, Node],
    remake: Callable[[Node, list[Node]], Node | None] = lambda node, operands: None,
) -> list[Node]:
    """The results, with each key of `replaced` giving way to its value.

    `remake` may give another node for one that is not replaced, from its new operands.
    """
    results = list(results)
    new = dict(replaced)
    for node in needed_for(results, lambda node: () if node in replaced else node.operands):
        if node not in new:
            operands = [new[each] for each in node.operands]
            new[node] = remake(node, operands) or on_operands(graph, node, operands)
    return [new[node] for node in results]


def on_operands(graph: Graph, node: Node, operands: Sequence[Node]) -> Node:
    """The same operation as a node's, on other operands."""
    if tuple(operands) == node.operands:
        return node
    made = graph.node(
        node.operation,
        *operands,
        detail=node.detail,
        size=node.size,
        flag=node.flag,
        scope=node.scope,
        continuous=node.continuous,
    )
    if node in graph.exact:
        graph.exact.add(made)
    return made


def thresholds_on(source: Node, results: Sequence[Node]) -> list[Node] | None:
    """The comparisons of numbers that are linear in the source, or None if it has other uses.

    The results are then piecewise constant in the source, and change only where these do.
    """
    linear = {source}
    found = []
    dependent = {source}
    for node in needed_for(results):
        moving = [each in linear for each in node.operands]
        if dependent.isdisjoint(node.operands):
            continue
        dependent.add(node)
        if not any(moving):
            continue
        # A coefficient that itself depends on the source, through a comparison, breaks linearity.
        if node.size is not None or any(x in dependent and x not in linear for x in node.operands):
            return None
        if node.operation in _ORDERINGS:
            found.append(node)
        elif _keeps_linear(node.operation, moving):
            linear.add(node)
        else:
            return None
    return found if linear.isdisjoint(results) else None


def _keeps_linear(operation: str, moving: list[bool]) -> bool:
    if operation == "multiply":
        return not all(moving)
    return operation in ("add", "subtract", "negative") or (operation == "divide" and not moving[1])
