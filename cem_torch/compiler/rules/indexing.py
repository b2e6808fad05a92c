"""Torch's operations that pick or rearrange elements, on arrays of expressions."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import Node, each, in_order, kind_of
from cem_torch.compiler.values import Values

MASK_ADVICE = "it has no indexing by a mask, unless the result is put back by it; use torch.where"
_MOST_CHOICES = 512  # for an index into a tensor that the model has computed

# The operations that only rearrange, and which of their arguments hold the elements.
MOVES = {
    **dict.fromkeys(["cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"], (0,)),
    **dict.fromkeys(["slice_scatter", "select_scatter", "diagonal_scatter"], (0, 1)),
}


def moved(values: Values, op: Any, holders: tuple[int, ...], args: Any, kwargs: Any) -> np.ndarray:
    """The result of a rearrangement, found by making it on the elements' numbers."""
    pool = [values.graph.constant(0, "i64")]

    def numbered(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return list(map(numbered, x))
        pool.extend(values.nodes(x).flat)
        return torch.arange(len(pool) - x.numel(), len(pool), device="cpu").view(x.shape)

    args = [numbered(x) if i in holders else x for i, x in enumerate(args)]
    return np.asarray(np.array(pool, object)[op(*args, **kwargs).numpy()], object)


def _looked_up(values: Values, source: Tensor, indices: list[np.ndarray]) -> np.ndarray:
    """`source[indices]`, with an array of integers or of expressions for every dimension.

    An expression that is a float is taken to the nearest element that there is.
    """
    graph, is_whole = values.graph, values.origin(source) != "traced"
    nodes = None if is_whole else values.nodes(source)

    def element(*index: Any) -> Node:
        index = tuple(i.number if isinstance(i, Node) and i.op == "constant" else i for i in index)
        free = [d for d, i in enumerate(index) if isinstance(i, Node)]
        checked = [graph.node("index", "i64", (index[d],), source.shape[d]) for d in free]
        if nodes is not None:
            return _chosen(
                nodes[tuple(slice(None) if d in free else i for d, i in enumerate(index))], checked
            )
        buffer, offset = values.place(source)
        for d, i in enumerate(index):
            offset += 0 if d in free else i % source.shape[d] * source.stride(d)
        if not free:
            return values.load(buffer, offset)
        detail = buffer, tuple(source.stride(d) for d in free)
        return graph.node("gather", kind_of(source.dtype), tuple(checked), detail, offset)

    return each(element, *indices)


def _chosen(options: Any, index: list[Node]) -> Node:
    if not index:
        return options
    if options.size > _MOST_CHOICES:
        raise Unsupported(f"it has no index into a computed tensor of {options.size} elements")
    chosen, place = _chosen(options[0], index[1:]), index[0].to("f32")
    for i in range(1, len(options)):
        chosen = place.apply("eq", i).select(_chosen(options[i], index[1:]), chosen)
    return chosen


def _positions(values: Values, source: Tensor, index: Tensor) -> np.ndarray:
    """An index as expressions; or as numbers, where it would otherwise cost a long choice."""
    is_known = values.origin(source) == "traced" and values.pin(index)
    return index.numpy() if is_known else values.nodes(index)


def _index(values: Values, _: str, source: Tensor, indices: list[Tensor | None]) -> np.ndarray:
    if (mask := _varying_mask(values, indices)) is not None:
        marks = values.nodes(mask).reshape(mask.shape + (1,) * (source.ndim - mask.ndim))
        return each(
            lambda *x: values.graph.node("masked", x[0].kind, x), values.nodes(source), marks
        )
    given: list[Any] = []
    for index in indices:
        if index is None or index.dtype not in (torch.bool, torch.uint8):
            given.append(None if index is None else _positions(values, source, index))
        elif values.pin(index):
            given += index.numpy().nonzero()
        else:
            raise Unsupported(MASK_ADVICE)
    given += [None] * (source.ndim - len(given))
    used = [d for d, index in enumerate(given) if index is not None]
    whole = [d for d, index in enumerate(given) if index is None]
    shape = np.broadcast_shapes(*(given[d].shape for d in used))
    # The indices' dimensions stand in their place if they are neighbours, and else first.
    before = used[0] if used[-1] - used[0] < len(used) else 0
    for d in used:
        given[d] = given[d].reshape(given[d].shape + (1,) * (len(whole) - before))
    for place, d in enumerate(whole):
        trailing = len(whole) - 1 - place + (len(shape) if place < before else 0)
        given[d] = np.arange(source.shape[d]).reshape(-1, *[1] * trailing)
    return _looked_up(values, source, given)


def _gather(values: Values, _: str, source: Tensor, dim: int, index: Tensor, **__: Any) -> Any:
    indices = list(np.indices(index.shape))
    indices[dim] = _positions(values, source, index)
    return _looked_up(values, source, indices)


def _index_select(values: Values, kind: str, source: Tensor, dim: int, index: Tensor) -> Any:
    return _index(values, kind, source, [*[None] * (dim % source.ndim), index.reshape(-1)])


def _put(
    values: Values, kind: str, x: Tensor, indices: list[Any], new: Tensor, adds: bool = False
) -> np.ndarray:
    nodes, given = values.nodes(x), [index for index in indices if index is not None]
    if all(map(values.pin, given)):
        places = torch.arange(x.numel(), device="cpu").view(x.shape)
        places = torch.ops.aten.index(places, indices).numpy()
        flat, news = nodes.flatten(), np.broadcast_to(values.nodes(new, kind), places.shape)
        for place, node in zip(places.flat, news.flat, strict=True):
            flat[place] = flat[place] + node if adds else node
        return flat
    if (mask := _varying_mask(values, indices)) is None:
        raise Unsupported("it has no assignment to places that vary; use torch.where")
    news = np.broadcast_to(values.nodes(new, kind), (mask.numel(), *x.shape[mask.ndim :]))
    news = news.reshape(x.shape) + nodes if adds else news.reshape(x.shape)
    marks = values.nodes(mask).reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
    return each(lambda mark, new, old: mark.select(_unmasked(new, mark), old), marks, news, nodes)


def as_traced(values: Values, name: str, args: Any) -> Any:
    """The arguments that torch is really given: an index that varies is 0, and a mask picks all.

    What a mask picks is "masked", which has no C, until it is put back by the same mask.
    """
    if name not in ("index", "index_put"):
        return args

    def harmless(index: Tensor | None) -> Tensor | None:
        if index is None or values.pin(index):
            return index
        return torch.full_like(index, index.dtype == torch.bool)

    return args[0], list(map(harmless, args[1])), *args[2:]


def _varying_mask(values: Values, indices: list[Any]) -> Tensor | None:
    is_mask = len(indices) == 1 and indices[0].dtype == torch.bool
    return indices[0] if is_mask and not values.pin(indices[0]) else None


def _unmasked(value: Node, mark: Node) -> Node:
    """`value` for where `mark` holds. Elsewhere its indices are 0, so that they are in range."""
    plain: dict[Node, Node] = {}
    for node in in_order([value], lambda node: () if node.op == "masked" else node.args):
        args = tuple(plain.get(arg, arg) for arg in node.args)
        if node.op == "masked" and args[1] is mark:
            plain[node] = node.args[0]
        elif node.op != "masked" and args != node.args:
            args = (mark.select(args[0], 0),) if node.op == "index" else args
            plain[node] = node.graph.node(node.op, node.kind, args, node.detail, node.number)
    return plain.get(value, value)


def _scatter(adds: bool) -> Callable[..., np.ndarray]:
    def rule(values: Values, kind: str, x: Tensor, dim: int, index: Tensor, new: Any) -> Any:
        nodes = values.nodes(x).copy()
        places: Any = values.nodes(index)
        news = values.nodes(new, kind)
        for at in np.ndindex(places.shape):
            run = list(at)
            for run[dim] in range(x.shape[dim]):  # noqa: B020
                old, value = nodes[tuple(run)], news[at[: news.ndim]]
                hits = places[at].to("f32").apply("eq", run[dim])
                nodes[tuple(run)] = hits.select(old + value if adds else value, old)
        return nodes

    return rule


def _grid_sample(
    values: Values, kind: str, source: Tensor, grid: Tensor, mode: int, padding: int, aligned: bool
) -> np.ndarray | None:
    """In two or three dimensions, where `mode` is linear or nearest and `padding` no reflection."""
    if mode > 1 or padding > 1:
        return None
    points, corners = values.nodes(grid)[:, None], []
    for axis, size in enumerate(source.shape[2:]):
        x = points[..., -1 - axis] + 1
        x = x * ((size - 1) / 2) if aligned else x * (size / 2) - 0.5
        if padding:
            x = each(lambda x, n=size: (x > 0).select(x.apply("at_most", n - 1), 0), x)
        low = each(lambda x: x.apply("round" if mode else "floor"), x)
        corners.append([(low, 1)] if mode else [(low, 1 - (x - low)), (low + 1, x - low)])
    leading = np.indices(source.shape[:2]).reshape(2, *source.shape[:2], *[1] * len(corners))
    total: Any = 0
    for corner in itertools.product(*corners):
        cells, weights = zip(*corner, strict=True)
        value = _looked_up(values, source, [*leading, *cells])
        for cell, size in zip(cells, () if padding else source.shape[2:], strict=False):
            value = each(lambda v, x, n=size: ((x > -1) & (x < n)).select(v, 0), value, cell)
        total = total + value * math.prod(weights)
    return total


RULES: dict[str, Callable[..., Any]] = {
    "index": _index,
    "_unsafe_index": _index,
    "gather": _gather,
    "index_select": _index_select,
    "embedding": lambda values, kind, table, index, *_: _index(values, kind, table, [index]),
    "index_put": _put,
    "grid_sampler_2d": _grid_sample,
    "grid_sampler_3d": _grid_sample,
    "scatter": _scatter(adds=False),
    "scatter_add": _scatter(adds=True),
}
