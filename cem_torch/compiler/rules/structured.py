"""Torch's operations that reduce or order elements, on arrays of expressions.

A rule takes the `Values`, the kind of the result, and the operation's own arguments.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import Node, each, kind_of
from cem_torch.compiler.rules import pointwise
from cem_torch.compiler.values import Values

_LONG = 16
_FOLDS: dict[Any, str] = {operator.add: "total", pointwise.maximum: "largest"}
_FOLDS[pointwise.minimum] = "least"


def _along(nodes: np.ndarray, dims: Any, function: Callable[[list[Node]], Any]) -> np.ndarray:
    """`function` of each run of elements along `dims`, by default all. Those go last."""
    nodes = np.atleast_1d(nodes)
    dims = list(np.atleast_1d(range(nodes.ndim) if dims in (None, []) else dims))
    nodes = np.moveaxis(nodes, dims, range(-len(dims), 0))
    outer = nodes.shape[: -len(dims)]
    results = np.array([function(list(nodes[i].flat)) for i in np.ndindex(outer)], object)
    return results.reshape(outer + results.shape[1:])


def _folded(combine: Callable[[Node, Node], Node], run: list[Node]) -> Node:
    """A long run of floats stays one operation, so that it can become a loop."""
    if len(run) >= _LONG and run[0].kind[0] == "f" and combine in _FOLDS:
        return run[0].graph.node(_FOLDS[combine], run[0].kind, tuple(run))
    return reduce(combine, run)


total = partial(_folded, operator.add)


def _reduction(combine: Callable[[Node, Node], Node], empty: Any = None) -> Callable[..., Any]:
    def rule(values: Values, kind: str, x: Tensor, dim: Any = None, *_: Any, **__: Any) -> Any:
        kind = "i64" if kind == "bool" and empty is None else kind
        start = [] if x.numel() else [values.graph.constant(empty, kind)]
        return _along(values.nodes(x, kind), dim, lambda run: _folded(combine, start + run))

    return rule


def _truth(combine: Callable[[Node, Node], Node], empty: bool) -> Callable[..., Any]:
    return lambda values, _, *args, **kwargs: _reduction(combine, empty)(
        values, "bool", *args, **kwargs
    )


def _mean(run: list[Node]) -> Node:
    return total(run) / len(run)


def _moments(
    values: Values, kind: str, x: Tensor, dim: Any = None, correction: Any = None, **_: Any
) -> tuple[np.ndarray, np.ndarray]:
    def variance(run: list[Node]) -> Node:
        mean, freedom = _mean(run), len(run) - (1 if correction is None else correction)
        return total([(x - mean) * (x - mean) for x in run]) / max(freedom, 0)

    return _along(values.nodes(x), dim, variance), _along(values.nodes(x), dim, _mean)


def _norm(run: list[Node], order: float) -> Node:
    if math.isinf(order):
        return _folded(pointwise.maximum if order > 0 else pointwise.minimum, [*map(abs, run)])
    if order == 0:
        return total([x.to("bool").to(x.kind) for x in run])
    powers = [pointwise.power(x if order == 2 else abs(x), x.lift(order)) for x in run]
    return pointwise.power(total(powers), run[0].lift(1 / order))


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
}
