"""What is known of each tensor while a model is traced."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from cem_torch.compiler.errors import TooLarge, Unsupported
from cem_torch.compiler.expressions import (
    Buffer,
    Graph,
    Node,
    each,
    ingredients,
    kind_of,
)

_MOST_ELEMENTS = 200_000  # of a tensor that is taken apart into scalars


@dataclass(eq=False)
class Record:
    """One tensor and its views. It is whole, in `buffer`, until it is given `nodes`.

    Attributes:
        origin: A "constant" is made of Python numbers alone. An "outside" tensor is the user's,
            a "given" one is an argument of the call, and a "replayed" one is computed from outside
            tensors by torch, before each call.
        nodes: An expression for each element of its storage.
    """

    buffer: Buffer
    origin: Literal["constant", "outside", "given", "replayed", "traced"]
    nodes: np.ndarray | None = None


class Values:
    """Tensors as arrays of expressions.

    Attributes:
        outside: The user's tensors that were met.
        pinned: Those whose values were read, so that the trace holds only while they stay.
    """

    def __init__(self) -> None:
        self.graph = Graph(simplifies=False)
        self.outside: list[Buffer] = []
        self.pinned: dict[Buffer, None] = {}
        self._by_storage: dict[int, Record] = {}
        self._by_view: dict[int, tuple[Tensor, Record]] = {}

    def add(self, tensor: Tensor, origin: Any, group_stride: int | None = None) -> Record:
        """Take note of a tensor with a storage of its own."""
        record = Record(Buffer(_as_real(tensor.detach()), group_stride), origin)
        self._by_storage[tensor.untyped_storage()._cdata] = record
        return record

    def add_view(self, view: Tensor, of: Tensor) -> None:
        record = self.record(of)
        if view.dtype.to_real() != of.dtype.to_real():
            raise Unsupported("it has no view of a tensor as another dtype")
        if record.origin == "outside":
            whole, part = record.buffer.tensor, _as_real(view)
            first = part.storage_offset() - whole.storage_offset()
            if view.numel() and not 0 <= first <= extent(whole) - extent(part):
                raise Unsupported("it has no view that reaches beyond its tensor")
            self._by_view[id(view)] = view, record

    def record(self, tensor: Tensor) -> Record:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout != torch.strided:
            raise Unsupported(f"it has only plain tensors, not {type(tensor).__name__}")
        if not tensor.is_cpu:
            raise Unsupported(f"it has no tensors on {tensor.device}")
        if (record := self._by_storage.get(tensor.untyped_storage()._cdata)) is not None:
            return record
        if id(tensor) not in self._by_view:
            self.outside.append(Buffer(_as_real(tensor)))
            self._by_view[id(tensor)] = tensor, Record(self.outside[-1], "outside")
        return self._by_view[id(tensor)][1]

    def origin(self, tensor: Tensor) -> str:
        record = self.record(tensor)
        return record.origin if record.nodes is None else "traced"

    def place(self, tensor: Tensor) -> tuple[Buffer, int]:
        """Where a tensor that is still whole begins."""
        record = self.record(tensor)
        if record.origin == "constant":
            record.origin = "replayed"  # by doing nothing; it may no longer be overwritten
        return record.buffer, int(tensor.storage_offset() - record.buffer.tensor.storage_offset())

    def nodes(self, value: Any, kind: str | None = None) -> np.ndarray:
        """A tensor or a number as expressions, of its own kind or of this one."""
        if not isinstance(value, Tensor):
            assert kind is not None
            return np.asarray(self.graph.constant(value, kind), object)
        own, record = kind_of(value.dtype), self.record(value)
        if value.numel() > _MOST_ELEMENTS:
            raise TooLarge(
                f"it takes apart tensors of at most {_MOST_ELEMENTS:,} elements, "
                f"and one has shape {tuple(value.shape)}"
            )
        if record.nodes is not None:
            nodes = np.asarray(record.nodes[offsets(value, value.storage_offset())])
        elif record.origin == "constant":
            numbers = np.array(value.tolist(), object).reshape(value.shape)
            nodes = each(lambda x: self.graph.constant(x, own), numbers)
        else:
            buffer, first = self.place(value)
            nodes = each(lambda i: self.load(buffer, i), offsets(value, first))
        return nodes if kind in (None, own) else each(lambda x: x.to(kind), nodes)

    def load(self, buffer: Buffer, offset: int) -> Node:
        return self.graph.node("load", kind_of(buffer.tensor.dtype), (), buffer, offset)

    def define(self, tensor: Tensor, nodes: Any) -> None:
        """Say what a new tensor holds."""
        self.add(tensor, "traced").nodes = np.empty(
            tensor.untyped_storage().nbytes() // tensor.element_size(), object
        )
        self.write(tensor, nodes)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        """Say what a tensor holds from now on."""
        record, kind, nodes = self.record(tensor), kind_of(tensor.dtype), np.asarray(nodes, object)
        if record.origin in ("outside", "given"):
            raise Unsupported("the model writes into a tensor that outlives its call")
        if record.nodes is None:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            record.nodes = self.nodes(tensor.as_strided((size,), (1,), 0))
        nodes = each(lambda x: x.to(kind), nodes)
        if kind == "i64" and tensor.dtype != torch.int64:
            limits = torch.iinfo(tensor.dtype)
            nodes = each(lambda x: x.apply("wrap", limits.min, limits.max - limits.min), nodes)
        if nodes.size == tensor.numel():
            nodes = nodes.reshape(tensor.shape)
        places = offsets(tensor, tensor.storage_offset())
        record.nodes[places.ravel()] = np.broadcast_to(nodes, places.shape).ravel()

    def pin(self, tensor: Tensor) -> bool:
        """Rely on the present values of a tensor, if they are the same for every row and call."""
        record = self.record(tensor)
        buffers = [] if record.origin == "constant" else [record.buffer]
        if record.nodes is not None:
            parts = list(ingredients(self.nodes(tensor).flat))
            if any(node.op in ("input", "group") for node in parts):
                return False
            buffers = [buffer_of(node) for node in parts if node.op in ("load", "gather", "dense")]
        if any(buffer.group_stride is not None for buffer in buffers):
            return False
        self.pinned.update(dict.fromkeys(buffers))
        return True


def _as_real(tensor: Tensor) -> Tensor:
    """A complex number is kept as two real ones."""
    if tensor.is_conj():
        raise Unsupported("it has no stored conj(); call resolve_conj() on it")
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def buffer_of(node: Node) -> Buffer:
    return node.detail if node.op == "load" else node.detail[0]


def extent(tensor: Tensor) -> int:
    """How many elements of its storage lie from a tensor's first to its last."""
    spans = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in spans) if tensor.numel() else 0


def offsets(tensor: Tensor, first: Any) -> np.ndarray:
    """The place of each element in its storage."""
    grid = np.indices(tensor.shape).reshape(tensor.ndim, math.prod(tensor.shape))
    return (first + np.array(tensor.stride(), np.int64) @ grid).reshape(tensor.shape)
