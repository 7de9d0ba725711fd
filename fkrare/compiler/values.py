"""Numbers and arrays that record what Python and NumPy do to them."""

import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fkrare.compiler.graph import Graph, Kind, Node, Untraceable


class Traced(NDArrayOperatorsMixin):
    """A number, in every lane at once, that is not known until the compiled code runs."""

    __slots__ = ("graph", "node")
    rules: ClassVar[dict[str, Callable[..., Any]]] = {}
    """How to record each ufunc, by name. `operations` fills it."""
    shape, ndim = (), 0

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return _where(*args)
        return function(*_as_arrays(args), **{k: _as_arrays(v) for k, v in kwargs.items()})

    def __bool__(self) -> bool:
        return self.graph.decide(flag(self).node)

    def _concrete(self, *_: object) -> NoReturn:
        self.graph.refuse("it needs the state as a concrete number, as an index does")

    __float__ = __int__ = __index__ = __hash__ = __str__ = __format__ = _concrete

    def __round__(self, digits: int | None = None) -> Any:
        return apply("rint", self) if digits is None else self._concrete()

    def __deepcopy__(self, memo: object) -> "Traced":
        return self


numbers.Real.register(Traced)


class TracedArray(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of traced and plain numbers, on which comparisons are traced too."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return _where(*args)
        return wrap(super().__array_function__(function, (np.ndarray,), args, kwargs))


def boxed(value: Any) -> np.ndarray[Any, Any]:
    """`value` as a plain array of objects, whatever mix of traced and plain numbers it holds."""
    return np.asarray(value, dtype=object)


def wrap(value: Any) -> Any:
    """An array of objects as a `TracedArray`, or as its one number if it has no axes."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value[()]
    return value


def is_traced(value: Any) -> bool:
    return any(isinstance(item, Traced) for item in boxed(value).flat)


def record(operation: str, kind: Kind, *operands: Any, detail: Hashable = None) -> Traced:
    """Add an operation to the graph of its traced operands."""
    graph = next(operand.graph for operand in operands if isinstance(operand, Traced))
    return Traced(graph, graph.node(operation, kind, *map(unwrapped, operands), detail=detail))


def unwrapped(value: Any) -> Any:
    """A traced value's node, or a constant as it is."""
    return value.node if isinstance(value, Traced) else value


def kind_of(value: Any) -> Kind:
    if isinstance(value, Traced):
        return value.node.kind
    return Kind.FLAG if isinstance(value, bool | np.bool_) else Kind.REAL


def real(value: Any) -> Any:
    """A number as a real: a truth value counts 0 or 1."""
    if isinstance(value, Traced):
        return select(value, 1.0, 0.0) if value.node.kind is Kind.FLAG else value
    if not isinstance(value, numbers.Real | np.bool_):
        raise Untraceable(f"it computes with {type(value).__name__}, which is not a real number")
    return float(value)


def flag(value: Any) -> Any:
    """A number as a truth value."""
    if not isinstance(value, Traced):
        return bool(value)
    return value if value.node.kind is Kind.FLAG else record("fcmp une", Kind.FLAG, value, 0.0)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """``if_true if condition else if_false``, without a branch."""
    if not isinstance(condition, Traced):
        return if_true if condition else if_false
    convert = flag if kind_of(if_true) is kind_of(if_false) is Kind.FLAG else real
    first, second = convert(if_true), convert(if_false)
    left, right = unwrapped(first), unwrapped(second)
    if left is right or (type(left) is type(right) is float and repr(left) == repr(right)):
        return first
    return record("select", kind_of(first), flag(condition), first, second)


def _where(*arguments: Any) -> Any:
    return wrap(np.frompyfunc(select, 3, 1)(*map(boxed, arguments)))


def apply(name: str, *operands: Any) -> Any:
    """Record the function called `name` on numbers of which at least one is traced."""
    if name not in Traced.rules:
        raise Untraceable(f"it calls {name}")
    return Traced.rules[name](*operands)


def _apply_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    if not any(isinstance(operand, Traced) for operand in operands):
        # Python counts with truth values, where NumPy's addition would be an `or`.
        return ufunc(*(map(real, operands) if ufunc is np.add else operands))
    if getattr(np, ufunc.__name__, None) is not ufunc and ufunc.__name__ != "clip":
        raise Untraceable(f"it calls {ufunc.__name__}, which is not NumPy's")
    return apply(ufunc.__name__, *operands)


def _dispatch(
    ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], out: Any = None, **options: Any
) -> Any:
    if options.pop("dtype", None) not in (None, bool, float, object) or ufunc.nout != 1:
        raise Untraceable(f"it calls {ufunc.__name__} in a form that cannot be traced")
    scalars = all(isinstance(value, Traced | float | int) for value in inputs)
    if method == "__call__" and scalars and not options:
        result = _apply_ufunc(ufunc, *inputs)
    elif ufunc is np.matmul:
        result = np.matmul(*map(boxed, inputs), **options)
    else:
        arrays = [boxed(value) for value in inputs]
        if ufunc is np.add and method == "__call__" and all(map(_holds_flags, arrays)):
            raise Untraceable("it adds arrays of truth values")
        elementwise = np.frompyfunc(functools.partial(_apply_ufunc, ufunc), ufunc.nin, 1)
        if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
            arrays, options = [arrays[0].ravel()], options | {"axis": 0}
        result = getattr(elementwise, method)(*arrays, **options)
    if out is not None and isinstance(out[0], np.ndarray):
        out[0][...] = result
        return out[0]
    return wrap(result)


def _holds_flags(array: np.ndarray[Any, Any]) -> bool:
    return array.ndim > 0 and all(kind_of(item) is Kind.FLAG for item in array.flat)


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_arrays, value))
    return boxed(value).view(TracedArray) if isinstance(value, Traced) else value
