"""A compiler pass that keeps the columns of a small state apart.

Models unpack a state into columns and stack the results. Compiled as written, every step
would write an interleaved (M, k) buffer and read it back with strides. This pass follows each
read of a column back to the operation that made it, so the stacks fall away and the whole
rollout becomes vector arithmetic over samples.
"""

import operator
from functools import partial
from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from cem_torch.planning.compiler.graphs import call, value_of

aten = torch.ops.aten

_MAX_COLUMNS = 16
_MAX_PRODUCT = 64  # entries of a matrix that is multiplied out by hand
_RESHAPES = (
    aten.view.default,
    aten.reshape.default,
    aten.unsqueeze.default,
    aten.squeeze.dim,
    aten.squeeze.dims,
    aten.expand.default,
    aten.alias.default,
)
# Each with the place of its dimension among its arguments.
_SPLITS: dict[Any, int] = {
    aten.split.Tensor: 2,
    aten.split_with_sizes.default: 2,
    aten.unbind.int: 1,
}
_FOLDS: dict[Any, Any] = {
    aten.sum.dim_IntList: aten.add.Tensor,
    aten.mean.dim: aten.add.Tensor,
    aten.amax.default: aten.maximum.default,
    aten.amin.default: aten.minimum.default,
    aten.any.dim: aten.logical_or.default,
}


def split_columns(graph: Graph) -> None:
    _Splitter(graph).run()


class _Splitter:
    """Gives each narrow tensor (M, ...) its columns, (M,) each, in row-major order.

    The original nodes stay, and vanish as dead code unless something needs them whole.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.call = graph, partial(call, graph)
        self.columns: dict[Node, list[Node]] = {}
        self.selected: dict[tuple[Node, torch.Size], list[Node]] = {}  # of nodes that stay whole

    def run(self) -> None:
        for node in list(self.graph.nodes):
            if node.op != "call_function" or not _is_narrow(node):
                continue
            with self.graph.inserting_before(node):
                columns = self.split(node)
                if columns is None:
                    continue
                self.columns[node] = columns
                if value_of(node).ndim == 1 and not _is_output(node):
                    node.replace_all_uses_with(columns[0])

    def split(self, node: Node) -> list[Node] | None:
        """The columns of `node` in terms of its inputs' columns, if that is possible."""
        target, args, value = node.target, node.args, value_of(node)
        if target is aten.cat.default:
            return self.concatenate(node)
        if target in (aten.mm.default, aten.addmm.default):
            return self.multiply(node)
        if target is operator.getitem:
            return self.part(node)
        if target is aten.unsqueeze.default and value_of(args[0]).shape == (len(value),):
            return node.all_input_nodes
        if not any(source in self.columns for source in node.all_input_nodes):
            return None
        if torch.Tag.pointwise in getattr(target, "tags", ()) or (
            target is torch.ops.prims.convert_element_type.default
        ):
            return self.pointwise(node) if value.ndim > 1 else None
        source: Any = args[0]
        if source not in self.columns or len(value_of(source)) != len(value):
            return None
        layout = _layout(source)
        if target is aten.expand.default and value.ndim == layout.ndim:
            return self.pick(source, layout.expand(1, *value.shape[1:]))
        if target in _RESHAPES and value.numel() == value_of(source).numel():
            return self.columns[source]
        if target in (aten.select.int, aten.slice.Tensor) and _inner(args[1:2], layout):
            return self.pick(source, target(layout, *args[1:]))
        if target in _FOLDS and len(args) > 1 and not node.kwargs:
            return self.fold(node)
        return None

    def pick(self, source: Any, layout: torch.Tensor) -> list[Node]:
        return [self.columns[source][i] for i in layout.flatten().tolist()]

    def read(self, node: Node, shape: torch.Size) -> list[Node]:
        """The columns of `node` once broadcast to `shape`."""
        value = value_of(node)
        if node in self.columns and value.ndim == len(shape):
            return self.pick(node, _layout(node).expand(1, *shape[1:]))
        if (node, shape) not in self.selected:
            whole = node if value.shape == shape else self.call(aten.expand.default, node, [*shape])
            columns = [whole]
            for n in shape[1:]:
                columns = [self.call(aten.select.int, c, 1, i) for c in columns for i in range(n)]
            self.selected[node, shape] = columns
        return self.selected[node, shape]

    def concatenate(self, node: Node) -> list[Node] | None:
        parts: Any = node.args[0]
        dim: Any = node.args[1] if len(node.args) > 1 else 0
        value = value_of(node)
        if not _inner([dim], value) or any(
            value_of(p).dtype != value.dtype or not _is_narrow(p) for p in parts
        ):
            return None
        columns: list[Node] = []
        layouts = []
        for part in parts:
            layouts.append(_layout(part) + len(columns))
            columns += self.read(part, value_of(part).shape)
        return [columns[i] for i in torch.cat(layouts, dim).flatten().tolist()]

    def part(self, node: Node) -> list[Node] | None:
        split: Any = node.args[0]
        if split.target not in _SPLITS:
            return None
        source, dim = split.args[0], split.args[_SPLITS[split.target] :]
        if source not in self.columns or not _inner(dim, value_of(source)):
            return None
        return self.pick(source, split.target(_layout(source), *split.args[1:])[node.args[1]])

    def pointwise(self, node: Node) -> list[Node]:
        shape = value_of(node).shape
        inputs = {n: self.read(n, shape) for n in node.all_input_nodes if value_of(n).ndim > 0}
        options = {name: v for name, v in node.kwargs.items() if name != "memory_format"}
        columns = []
        for i in range(shape[1:].numel()):
            column = {n: inputs[n][i] if n in inputs else n for n in node.all_input_nodes}
            args, kwargs = map_arg((node.args, options), column.__getitem__)
            columns.append(self.call(node.target, *args, **kwargs))
        return columns

    def fold(self, node: Node) -> list[Node] | None:
        source: Any = node.args[0]
        dims: Any = node.args[1] if isinstance(node.args[1], (list, tuple)) else [node.args[1]]
        layout = _layout(source)
        if not _inner(dims, layout) or value_of(source).dtype != value_of(node).dtype:
            return None
        if node.target is aten.any.dim and value_of(node).dtype != torch.bool:
            return None
        groups = layout.movedim(list(dims), list(range(-len(dims), 0))).flatten(-len(dims))
        columns = [
            self.reduce(_FOLDS[node.target], self.pick(source, group))
            for group in groups.flatten(0, -2)
        ]
        if node.target is aten.mean.dim:
            return [self.call(aten.div.Tensor, column, groups.shape[-1]) for column in columns]
        return columns

    def reduce(self, target: Any, columns: list[Node]) -> Node:
        result = columns[0]
        for column in columns[1:]:
            result = self.call(target, result, column)
        return result

    def multiply(self, node: Node) -> list[Node] | None:
        """A product with a small matrix, as in a linear plant or a quadratic cost."""
        arguments: Any = node.args
        *bias, left, right = arguments
        shape = value_of(node).shape
        if node.kwargs or value_of(right).numel() > _MAX_PRODUCT or not _is_narrow(left):
            return None
        factors = self.read(left, value_of(left).shape)
        rows = [self.call(aten.select.int, right, 0, i) for i in range(len(factors))]
        offsets = [self.read(b, shape) for b in bias]
        return [
            self.reduce(
                aten.add.Tensor,
                [
                    self.call(aten.mul.Tensor, factor, self.call(aten.select.int, row, 0, j))
                    for factor, row in zip(factors, rows, strict=True)
                ]
                + [offset[j] for offset in offsets],
            )
            for j in range(shape[1])
        ]


def _is_narrow(node: Node) -> bool:
    """Whether a node is a tensor of many rows and few columns."""
    value = value_of(node)
    return (
        isinstance(value, torch.Tensor)
        and value.ndim > 0
        and len(value) > 1
        and 0 < value.shape[1:].numel() <= _MAX_COLUMNS
    )


def _is_output(node: Node) -> bool:
    return any(user.op == "output" for user in node.users)


def _layout(node: Any) -> torch.Tensor:
    """One row of `node`, holding column numbers: indexing it shows where columns go."""
    shape = value_of(node).shape[1:]
    return torch.arange(shape.numel(), device="cpu").view(1, *shape)


def _inner(dims: Any, tensor: torch.Tensor) -> bool:
    """Whether `dims` are given, and leave the rows alone."""
    return bool(dims) and all(dim is not None and dim % tensor.ndim != 0 for dim in dims)
