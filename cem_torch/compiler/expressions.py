"""Scalar expressions: what a model computes for one row."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from cem_torch.compiler.errors import TooLarge, Unsupported

COMPARISONS = ("lt", "le", "eq")
_KINDS = {torch.float32: "f32", torch.float64: "f64", torch.bool: "bool"} | dict.fromkeys(
    (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8), "i64"
)
_NUMPY = {"f32": np.float32, "f64": np.float64, "i64": np.int64, "bool": np.bool_}
_MOST_NODES = 500_000
# Operations on any number of arguments, whose C may be a loop. A routine gives an array, of which
# the last number of its `detail` is the length, and a fold gives one value.
ROUTINES, FOLDS = ("dense", "matrix_exp", "pinv", "array"), ("total", "largest", "least")
OF_MANY = ROUTINES + FOLDS
Function = dict[str, "Node"]  # what is assigned to each C lvalue
Item = TypeVar("Item")


def kind_of(dtype: torch.dtype) -> str:
    if dtype not in _KINDS:
        raise Unsupported(f"it has no {dtype}")
    return _KINDS[dtype]


@dataclass(eq=False)
class Buffer:
    """A tensor that the C code reads where it lies, so that it sees every change."""

    tensor: Tensor
    group_stride: int | None = None  # of an argument that leads with groups: the elements of one


class Node:
    """One value of kind f32, f64, i64 or bool. Equal expressions are the same object.

    Attributes:
        detail: What else defines the operation, such as the buffer that it reads.
        number: A constant's value, or an offset into a buffer. A tuple has one for each variant.
        varies: Whether it may differ between the rows or calls of one group and variant.
    """

    __slots__ = ("args", "detail", "graph", "kind", "number", "op", "varies")
    graph: "Graph"
    op: str
    kind: str
    args: tuple["Node", ...]
    detail: Any
    number: Any
    varies: bool

    def apply(self, op: str, *others: Any) -> Any:
        """`op(self, *others)`, where a number takes this node's kind."""
        if others and isinstance(others[0], np.ndarray):
            return NotImplemented
        args = self, *map(self.lift, others)
        return self.graph.node(op, "bool" if op in COMPARISONS else self.kind, args)

    def lift(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.kind)

    def to(self, kind: str) -> "Node":
        if kind == self.kind:
            return self
        if self.op == "constant" and not isinstance(self.number, tuple):
            return self.graph.constant(self.number, kind)
        if self.is_flag():
            return self.args[0].to(kind)
        return ~self.apply("eq", 0) if kind == "bool" else self.graph.node("cast", kind, (self,))

    def select(self, yes: Any, no: Any) -> "Node":
        """`yes` where this holds, else `no`. One of them may be a number."""
        like = yes if isinstance(yes, Node) else no
        return self.graph.node("where", like.kind, (self, like.lift(yes), like.lift(no)))

    def is_flag(self) -> bool:
        """Whether this is a truth value as a number."""
        return self.op == "cast" and self.args[0].kind == "bool"

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.number == value

    def __add__(self, other: Any) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Node":
        return self.apply("div", other)

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)

    def __lt__(self, other: Any) -> "Node":
        return self.apply("lt", other)

    def __gt__(self, other: Any) -> "Node":
        return self.lift(other).apply("lt", self)

    def __rsub__(self, other: Any) -> "Node":
        return self.lift(other) - self

    def __rtruediv__(self, other: Any) -> "Node":
        return self.lift(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __invert__(self) -> "Node":
        return self.apply("not")

    def __abs__(self) -> "Node":
        return (self < 0).select(-self, self) if self.kind == "i64" else self.apply("abs")

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """Makes nodes.

    Args:
        simplifies: Drop operations that do nothing. Rows that are to be merged must not.
    """

    def __init__(self, simplifies: bool) -> None:
        self.simplifies = simplifies
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def node(
        self, op: str, kind: str, args: tuple[Node, ...] = (), detail: Any = None, number: Any = 0
    ) -> Node:
        key = op, kind, args, detail, repr(number) if op == "constant" else number
        if (node := self._nodes.get(key)) is None:
            if len(self._nodes) > _MOST_NODES:
                raise TooLarge(f"it traces at most {_MOST_NODES:,} scalar operations")
            node = self._simpler(op, kind, args) if self.simplifies else None
            if node is None:
                node = Node()
                node.graph, node.op, node.kind, node.args = self, op, kind, args
                node.detail, node.number = detail, number
                node.varies = op == "input" or any(arg.varies for arg in args)
            self._nodes[key] = node
        return node

    def constant(self, value: Any, kind: str) -> Node:
        with np.errstate(all="ignore"):
            return self.node("constant", kind, number=np.array(value).astype(_NUMPY[kind]).item())

    def _simpler(self, op: str, kind: str, args: tuple[Node, ...]) -> Node | None:
        """Only what holds for NaN and infinity too: 0 times x stays."""
        if op in ("add", "sub", "mul", "div"):
            neutral, (a, b) = op in ("mul", "div"), args
            if b.equals(neutral):
                return a
            if a.equals(neutral) and op in ("add", "mul"):
                return b
            if op == "mul" and a.is_flag() and b.is_flag():
                return (a.args[0] & b.args[0]).to(kind)
        elif op == "eq" and args[0].is_flag() and args[1].equals(0):
            return ~args[0].args[0]
        elif op == "not" and args[0].op == "not":
            return args[0].args[0]
        elif op == "wrap" and args[0].is_flag():
            return args[0]
        elif op == "where" and (args[0].equals(True) or args[0].equals(False)):
            return args[1] if args[0].number else args[2]
        return None


def in_order(roots: Iterable[Item], parts: Callable[[Item], Iterable[Item]]) -> Iterator[Item]:
    """Everything that `roots` are made of, each once and after its own parts."""
    seen: set[Item] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        item, is_ready = stack.pop()
        if is_ready:
            yield item
        elif item not in seen:
            seen.add(item)
            stack += [(item, True), *[(part, False) for part in parts(item)][::-1]]


def ingredients(roots: Iterable[Node]) -> Iterator[Node]:
    return in_order(roots, lambda node: node.args)


def items(routine: Node) -> list[Node]:
    """The outputs of a routine."""
    count = routine.detail[-1]
    return [routine.graph.node("item", routine.kind, (routine,), i) for i in range(count)]


def merged(outputs: Sequence[tuple[Node, ...]], graph: Graph) -> list[Node]:
    """For each output, the one expression that all its rows follow.

    There are two rows for each variant, such as a member of an ensemble. Variants may differ in
    their numbers, and rows in nothing but their own inputs.
    """

    def parts(rows: tuple[Node, ...]) -> Iterable[tuple[Node, ...]]:
        if len({(node.op, node.kind, node.detail, len(node.args)) for node in rows}) > 1:
            raise Unsupported("the model does not treat all rows alike")
        return zip(*(node.args for node in rows), strict=True)

    made: dict[tuple[Node, ...], Node] = {}
    for rows in in_order(outputs, parts):
        first, numbers = rows[0], [node.number for node in rows]
        if first.op == "input":
            if not all(row in owners for row, owners in enumerate(numbers)):
                raise Unsupported("the model mixes the rows of its batch")
            numbers = [0]
        elif repr(numbers[::2]) != repr(numbers[1::2]):
            raise Unsupported("the model depends on a row's place in its batch")
        number = numbers[0] if len(set(map(repr, numbers))) == 1 else tuple(numbers[::2])
        args = tuple(made[part] for part in zip(*(node.args for node in rows), strict=True))
        made[rows] = graph.node(first.op, first.kind, args, first.detail, number)
    return [made[rows] for rows in outputs]


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`function` of the matching elements of arrays that broadcast."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)
