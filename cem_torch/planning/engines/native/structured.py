"""Torch's operations that move, reduce or multiply elements, on arrays of expressions.

A rule takes the `Values`, the kind of the result, and the operation's own arguments.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from torch import Tensor

from cem_torch.planning.engines.native import pointwise
from cem_torch.planning.engines.native.expressions import Node, Unsupported, each, kind_of
from cem_torch.planning.engines.native.values import Values

_DENSE = 48  # weights from which a matrix product stays a loop


def _along(nodes: np.ndarray, dims: Any, function: Callable[[list[Node]], Any]) -> np.ndarray:
    """`function` of each run of elements along `dims`, by default all. Those go last."""
    nodes = np.atleast_1d(nodes)
    dims = list(np.atleast_1d(range(nodes.ndim) if dims in (None, []) else dims))
    nodes = np.moveaxis(nodes, dims, range(-len(dims), 0))
    outer = nodes.shape[: -len(dims)]
    results = np.array([function(list(nodes[i].flat)) for i in np.ndindex(outer)], object)
    return results.reshape(outer + results.shape[1:])


def _reduction(combine: Callable[[Node, Node], Node], empty: Any = None) -> Callable[..., Any]:
    def rule(values: Values, kind: str, x: Tensor, dim: Any = None, *_: Any, **__: Any) -> Any:
        kind = "i64" if kind == "bool" and empty is None else kind
        start = [] if x.numel() else [values.graph.constant(empty, kind)]
        return _along(values.nodes(x, kind), dim, lambda run: reduce(combine, start + run))

    return rule


def _truth(combine: Callable[[Node, Node], Node], empty: bool) -> Callable[..., Any]:
    return lambda values, _, *args, **kwargs: _reduction(combine, empty)(
        values, "bool", *args, **kwargs
    )


def _mean(run: list[Node]) -> Node:
    return reduce(operator.add, run) / len(run)


def _moments(
    values: Values, kind: str, x: Tensor, dim: Any = None, correction: Any = None, **_: Any
) -> tuple[np.ndarray, np.ndarray]:
    def variance(run: list[Node]) -> Node:
        mean, freedom = _mean(run), len(run) - (1 if correction is None else correction)
        return reduce(operator.add, [(x - mean) * (x - mean) for x in run]) / max(freedom, 0)

    return _along(values.nodes(x), dim, variance), _along(values.nodes(x), dim, _mean)


def _norm(run: list[Node], order: float) -> Node:
    if math.isinf(order):
        return reduce(pointwise.maximum if order > 0 else pointwise.minimum, map(abs, run))
    if order == 0:
        return reduce(operator.add, [x.to("bool").to(x.kind) for x in run])
    powers = [pointwise.power(x if order == 2 else abs(x), x.lift(order)) for x in run]
    return pointwise.power(reduce(operator.add, powers), run[0].lift(1 / order))


def _vector_norm(
    values: Values, kind: str, x: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any
) -> np.ndarray:
    return _along(values.nodes(x, kind), dim, partial(_norm, order=order))


def _distances(values: Values, kind: str, a: Tensor, b: Tensor, order: float = 2, *_: Any) -> Any:
    gaps = values.nodes(a)[..., None, :] - values.nodes(b)[..., None, :, :]
    return _along(gaps, -1, partial(_norm, order=order))


def _scan(combine: Callable[[Node, Node], Node]) -> Callable[..., Any]:
    def rule(values: Values, kind: str, x: Tensor, dim: int, **_: Any) -> np.ndarray:
        return np.frompyfunc(combine, 2, 1).accumulate(np.atleast_1d(values.nodes(x, kind)), dim)

    return rule


def _ranked(
    values: Values, x: Tensor, dim: Any, count: int | None, descending: bool, nan_first: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` elements in order, and their indices. Ties keep their order."""
    kind = "f32" if kind_of(x.dtype) != "f64" else "f64"  # indices are quicker as floats

    def precedes(a: Node, b: Node) -> Node:
        first, second = (a, b) if nan_first else (b, a)
        by_nan = pointwise.is_nan(first) & ~pointwise.is_nan(second)
        return (a > b if descending else a < b) | by_nan

    def insertion_sort(run: list[Node]) -> list[list[Node]]:
        best: list[list[Node]] = []
        for index, value in enumerate(run):
            moving = [value, values.graph.constant(index, kind)]
            for place, held in enumerate(best):
                swaps = precedes(value, held[0])
                best[place] = list(map(swaps.select, moving, held))
                moving = list(map(swaps.select, held, moving))
            best = [*best, moving][:count]
        return best

    nodes = values.nodes(x, "i64" if kind_of(x.dtype) == "bool" else None)
    ranked = np.moveaxis(_along(nodes, dim, insertion_sort), (-1, -2), (0, _inner(dim)))
    return ranked[0], ranked[1]


def _inner(dim: int | None) -> int:
    """A dimension's place once another has been put in front."""
    return -1 if dim is None else dim if dim < 0 else dim + 1


def _extreme(largest: bool, only_index: bool) -> Callable[..., Any]:
    def rule(values: Values, kind: str, x: Tensor, dim: Any = None, *_: Any) -> Any:
        index = _ranked(values, x, dim, 1, largest, True)[1]
        if only_index:
            return index
        value = RULES["amax" if largest else "amin"](values, kind, x, dim)
        return value if dim is None else (value, index)

    return rule


def _sort(
    values: Values, _: str, x: Tensor, dim: int = -1, descending: Any = False, **__: Any
) -> Any:
    return _ranked(values, x, dim, None, descending, descending)


def _topk(
    values: Values, _: str, x: Tensor, k: int, dim: int = -1, top: Any = True, *__: Any
) -> Any:
    return _ranked(values, x, dim, k, top, top)


def _product(values: Values, kind: str, a: Tensor, b: Tensor) -> np.ndarray:
    """Of matrices, or of batches of them."""
    for x, weights, flipped in [(a, b, False), (b.mT, a.mT, True)]:
        is_large = math.prod(weights.shape[-2:]) >= _DENSE and kind != "i64"
        if is_large and values.origin(weights) != "traced":
            result = _dense(values, kind, values.nodes(x), weights)
            return result.swapaxes(-1, -2) if flipped else result
    if a.shape[-1] == 0:
        return values.nodes(0, kind)
    return values.nodes(a) @ values.nodes(b)


def _dense(values: Values, kind: str, inputs: np.ndarray, weights: Tensor) -> np.ndarray:
    (buffer, first), outputs = values.place(weights), weights.shape[-1]
    result = np.empty((*inputs.shape[:-1], outputs), object)
    for row in np.ndindex(inputs.shape[:-1]):
        offset = first + (row[0] * weights.stride(0) if weights.ndim == 3 else 0)
        detail = buffer, *weights.stride()[-2:], outputs
        result[row] = items(values.graph.node("dense", kind, tuple(inputs[row]), detail, offset))
    return result


def items(layer: Node) -> list[Node]:
    """The outputs of a dense layer."""
    return [layer.graph.node("item", layer.kind, (layer,), i) for i in range(layer.detail[-1])]


def _affine(
    values: Values, kind: str, bias: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1
) -> np.ndarray:
    product = _product(values, kind, a, b) * alpha
    return product + values.nodes(bias) * beta if beta else product


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with pivoting, of (..., n, n) and (..., n, k)."""
    batch, size = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), matrix.shape[-1]
    rows = np.concatenate(
        [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (matrix, right)], -1
    )
    rows = np.moveaxis(rows, -2, 0)
    for i in range(size):
        for j in range(i + 1, size):
            swaps = each(lambda a, b: abs(a) > abs(b), rows[j, ..., i, None], rows[i, ..., i, None])
            rows[[i, j]] = each(Node.select, swaps, rows[[j, i]], rows[[i, j]])
        pivot = rows[i] / rows[i, ..., i, None]
        rows = rows - rows[..., i, None] * pivot
        rows[i] = pivot
    return np.moveaxis(rows, 0, -2)[..., size:]


def _solve(values: Values, _: str, a: Tensor, b: Tensor, left: bool = True, **__: Any) -> Any:
    if not left:
        raise Unsupported("it has no solve with left=False")
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    return (_solved(values.nodes(a), values.nodes(b[..., None] if is_vector else b)),)


def _inverse(values: Values, kind: str, a: Tensor, **_: Any) -> Any:
    identity = each(lambda x: values.graph.constant(x, kind), np.eye(a.shape[-1]))
    return (_solved(values.nodes(a), identity),)


def _cross(values: Values, kind: str, a: Tensor, b: Tensor, dim: int = -1) -> np.ndarray:
    (a1, a2), (b1, b2) = ([np.roll(values.nodes(x), -i, dim) for i in (1, 2)] for x in (a, b))
    return a1 * b2 - a2 * b1


def _trilinear(values: Values, kind: str, *args: Any) -> np.ndarray:
    """The product of three tensors, each given new dimensions, summed over some."""
    a, b, c = (np.expand_dims(values.nodes(x), tuple(dims)) for x, dims in zip(args[:3], args[3:6], strict=True))
    return (a * c * b).sum(tuple(args[6]))


def _where(values: Values, kind: str, condition: Tensor, yes: Any, no: Any) -> np.ndarray:
    sides = values.nodes(yes, kind), values.nodes(no, kind)
    return each(Node.select, values.nodes(condition, "bool"), *sides)


def _search(
    values: Values, _: str, edges: Tensor, x: Tensor, right: bool = False, **kw: Any
) -> Any:
    if kw.get("sorter") is not None:
        raise Unsupported("it has no searchsorted with a sorter")
    kind, test = kind_of(x.dtype), "lt" if right or kw.get("side") == "right" else "le"
    bounds = values.nodes(edges, kind)
    bounds = bounds if edges.ndim == 1 else bounds[..., None, :]
    passed = each(lambda a, b: (~a.apply(test, b)).to("f32"), values.nodes(x)[..., None], bounds)
    return passed.sum(-1)


RULES: dict[str, Callable[..., Any]] = {
    "clone": lambda values, kind, x, **_: values.nodes(x),
    "_to_copy": lambda values, kind, x, **_: values.nodes(x),
    "fill": lambda values, kind, x, value: values.nodes(value, kind),
    "where": _where,
    "masked_fill": lambda values, kind, x, mask, value: _where(values, kind, mask, value, x),
    "sum": _reduction(operator.add, 0),
    "prod": _reduction(operator.mul, 1),
    "amax": _reduction(pointwise.maximum),
    "amin": _reduction(pointwise.minimum),
    "any": _truth(operator.or_, False),
    "all": _truth(operator.and_, True),
    "mean": lambda values, kind, x, dim=None, *_, **__: _along(values.nodes(x, kind), dim, _mean),
    "var": lambda *args, **kwargs: _moments(*args, **kwargs)[0],
    "var_mean": _moments,
    "linalg_vector_norm": _vector_norm,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "cumsum": _scan(operator.add),
    "cumprod": _scan(operator.mul),
    "max": _extreme(largest=True, only_index=False),
    "min": _extreme(largest=False, only_index=False),
    "argmax": _extreme(largest=True, only_index=True),
    "argmin": _extreme(largest=False, only_index=True),
    "sort": _sort,
    "topk": _topk,
    "searchsorted": _search,
    "bucketize": lambda values, kind, x, edges, **kw: _search(values, kind, edges, x, **kw),
    "mm": _product,
    "bmm": _product,
    "mv": lambda values, kind, a, b: _product(values, kind, a, b[:, None]),
    "dot": lambda values, kind, a, b: _product(values, kind, a[None], b[:, None]),
    "addmm": _affine,
    "baddbmm": _affine,
    "_trilinear": _trilinear,
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
}
