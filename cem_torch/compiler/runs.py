"""Finding loops: runs of expressions that differ only in which elements they read."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from cem_torch.compiler.expressions import OF_MANY, Node, in_order

Run = tuple[Node, ...]  # what one expression is in each turn of a loop
_SHORTEST = 8
_INDEXED = ("load", "constant", "item")


class Runs:
    """Units of a layer, points of a kernel and obstacles of a map become one statement each.

    Args:
        sets_aside: Whether what never varies is computed elsewhere, and so has no parts here.
    """

    def __init__(self, sets_aside: bool) -> None:
        self._sets_aside = sets_aside
        self._forms: dict[Node, int] = {}
        self._numbers: dict[Any, int] = {}

    def split(self, nodes: Sequence[Node]) -> Iterator[Run]:
        """In order, as runs and as single nodes."""
        for node in in_order(nodes, self._unknown_parts):
            if node not in self._forms:
                self._forms[node] = self._numbers.setdefault(self._form(node), len(self._numbers))
        for _, alike in groupby(nodes, self._forms.__getitem__):
            run = tuple(alike)
            yield from [run] if len(run) >= _SHORTEST else zip(run)

    def steps(self, run: Run) -> Iterator[Run]:
        """What a turn of the loop computes, each after its parts."""
        return in_order([run], self.parts)

    def parts(self, run: Run) -> Iterable[Run]:
        if is_constant(run) or self.is_aside(run) or run[0].op in _INDEXED:
            return ()
        return zip(*(node.args for node in run), strict=True)

    def needs(self, node: Node) -> Iterable[Node]:
        """What must be computed before a node, outside any loop of its own."""
        if self._sets_aside and not node.varies:
            return ()
        if node.op not in OF_MANY:
            return node.args
        steps = (step for run in self.split(node.args) for step in self.steps(run))
        return [
            step[0] if is_constant(step) else step[0].args[0]
            for step in steps
            if is_constant(step) or (step[0].op == "item" and not self.is_aside(step))
        ]

    def is_aside(self, run: Run) -> bool:
        """Whether it is computed once, as an array. A plain read is as quick in place."""
        return self._sets_aside and not run[0].varies and run[0].op not in ("load", "constant")

    def _unknown_parts(self, node: Node) -> Iterable[Node]:
        return () if node in self._forms or node.op in (*OF_MANY, "item") else node.args

    def _form(self, node: Node) -> Any:
        """What the nodes of a run share."""
        number = node.number
        if node.op == "load":
            pattern = tuple(x - number[0] for x in number) if isinstance(number, tuple) else ()
            return node.detail, pattern
        if node.op == "constant":
            return node if isinstance(number, tuple) else node.kind
        if node.op == "item":
            return node.op, node.args[0]
        if node.op in OF_MANY:
            return node
        return node.op, node.kind, node.detail, number, *(self._forms[x] for x in node.args)


def is_constant(run: Run) -> bool:
    """Whether it is the same in every turn."""
    return run.count(run[0]) == len(run)
