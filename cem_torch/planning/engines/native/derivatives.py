"""Derivatives of expressions, as more expressions. None stands for a derivative that is 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from cem_torch.planning.engines.native.algebra import items
from cem_torch.planning.engines.native.expressions import Node, ingredients

Slope = Node | None


def _unit(x: Node) -> Node:
    return x.lift(1).apply("copysign", x)


def _bell(x: Node) -> Node:
    return (-x * x).apply("exp") * (2 / math.sqrt(math.pi))


# By each argument, given the result y and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y / b),
    "neg": lambda y, x: (-1,),
    "cast": lambda y, x: (1,),
    "abs": lambda y, x: (x.apply("eq", 0).select(0, _unit(x)),),
    "copysign": lambda y, a, b: (_unit(a) * _unit(b), None),
    "sqrt": lambda y, x: ((y > 0).select(0.5 / y, 0),),  # as torch's norms have it at 0
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (y + 1,),
    "log": lambda y, x: (1 / x,),
    "log1p": lambda y, x: (1 / (x + 1),),
    "pow": lambda y, a, b: (b * a.apply("pow", b - 1), (a > 0).select(y * a.apply("log"), 0)),
    "sin": lambda y, x: (x.apply("cos"),),
    "cos": lambda y, x: (-x.apply("sin"),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, x: (x.apply("cosh"),),
    "cosh": lambda y, x: (x.apply("sinh"),),
    "tanh": lambda y, x: (1 - y * y,),
    "asinh": lambda y, x: (1 / (x * x + 1).apply("sqrt"),),
    "acosh": lambda y, x: (1 / (x * x - 1).apply("sqrt"),),
    "atanh": lambda y, x: (1 / (1 - x * x),),
    "erf": lambda y, x: (_bell(x),),
    "erfc": lambda y, x: (-_bell(x),),
    "fmod": lambda y, a, b: (1, ((y - a) / b).apply("round")),
    "remainder": lambda y, a, b: (1, ((y - a) / b).apply("round")),
}


def tangents(outputs: Sequence[Slope], direction: dict[Node, Node]) -> list[Slope]:
    """How fast outputs change as the inputs move in a direction."""
    known: dict[Node, Slope] = dict(direction)
    for node in ingredients(x for x in outputs if x is not None):
        moves = [known.get(arg) for arg in node.args]
        if not any(moves) or node.kind[0] != "f":
            continue
        if node.op == "dense":
            known[node] = _layer(node, moves, node.detail)
        elif node.op == "item":
            known[node] = node.graph.node("item", node.kind, (known[node.args[0]],), node.detail)  # type: ignore[arg-type]
        else:
            known[node] = _total(
                [_scaled(node, i, move, node.kind) for i, move in enumerate(moves)]
            )
    return [known.get(x) if x is not None else None for x in outputs]


def gradient(output: Node, inputs: Sequence[Node]) -> list[Slope]:
    order, depends = list(ingredients([output])), set(inputs)
    for node in order:
        if node.kind[0] == "f" and not depends.isdisjoint(node.args):
            depends.add(node)
    known: dict[Node, Slope] = {output: output.lift(1)}
    for node in reversed(order):
        if node not in depends or node.op == "item":
            continue
        shares: Sequence[Slope]
        if node.op == "dense":
            buffer, in_stride, out_stride, _ = node.detail
            pulls = [known.get(item) for item in items(node)]
            shares = items(_layer(node, pulls, (buffer, out_stride, in_stride, len(node.args))))
        else:
            pull = known.get(node)
            shares = [
                _scaled(node, i, pull, arg.kind) if arg in depends else None
                for i, arg in enumerate(node.args)
            ]
        for arg, share in zip(node.args, shares, strict=True):
            known[arg] = _total([known.get(arg), share])
    return [known.get(x) for x in inputs]


def _scaled(node: Node, i: int, slope: Slope, kind: str) -> Slope:
    """`slope` times the derivative of a node by its ith argument."""
    if slope is None:
        return None
    if node.op == "where":
        return node.args[0].select(*((slope, 0) if i == 1 else (0, slope)))
    if node.op in ("at_least", "at_most"):
        x, bound = node.args
        is_held = x < bound if node.op == "at_least" else x > bound
        return is_held.select(*((slope, 0) if i == 1 else (0, slope)))
    if node.op not in _PARTIALS or (partial := _PARTIALS[node.op](node, *node.args)[i]) is None:
        return None  # rounding, and whatever is looked up
    return slope.to(kind) * partial


def _layer(like: Node, inputs: Sequence[Slope], detail: Any) -> Node:
    filled = tuple(x or like.lift(0) for x in inputs)
    return like.graph.node("dense", like.kind, filled, detail, like.number)


def _total(terms: Sequence[Slope]) -> Slope:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None
