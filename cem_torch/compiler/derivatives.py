"""Derivatives of expressions, as more expressions. None stands for a derivative that is 0."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cem_torch.compiler.expressions import ROUTINES, Node, ingredients, items
from cem_torch.compiler.rules.algebra import routine
from cem_torch.compiler.rules.structured import total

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
    "gated": lambda y, a, b: (b.lift(1).apply("gated", b), y.apply("gated", -b)),
    "log": lambda y, x: (1 / x,),
    "exp2": lambda y, x: (y * math.log(2),),
    "log2": lambda y, x: (1 / (x * math.log(2)),),
    "log10": lambda y, x: (1 / (x * math.log(10)),),
    "hypot": lambda y, a, b: ((y > 0).select(a / y, 0), (y > 0).select(b / y, 0)),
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
        if node.op in ROUTINES:
            known |= zip(items(node), _through(node, moves, is_backward=False), strict=True)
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
    pulls: dict[Node, list[Slope]] = {output: [output.lift(1)]}

    def pull_on(node: Node) -> Slope:
        return _total(pulls.get(node, []))

    for node in reversed(order):
        if node not in depends or node.op == "item":
            continue
        shares: Sequence[Slope]
        if node.op in ROUTINES:
            shares = _through(node, [*map(pull_on, items(node))], is_backward=True)
        else:
            pull = pull_on(node)
            shares = [
                _scaled(node, i, pull, arg.kind) if arg in depends else None
                for i, arg in enumerate(node.args)
            ]
        for arg, share in zip(node.args, shares, strict=True):
            pulls.setdefault(arg, []).append(share)
    return [*map(pull_on, inputs)]


def _scaled(node: Node, i: int, slope: Slope, kind: str) -> Slope:
    """`slope` times the derivative of a node by its ith argument."""
    if slope is None:
        return None
    if node.op == "total":
        return slope
    if node.op in ("largest", "least"):  # shared among ties, as torch does
        return node.args[i].apply("eq", node).select(slope / _ties(node), 0)
    if node.op == "where":
        return node.args[0].select(*((slope, 0) if i == 1 else (0, slope)))
    if node.op in ("at_least", "at_most"):
        x, bound = node.args
        is_held = x < bound if node.op == "at_least" else x > bound
        return is_held.select(*((slope, 0) if i == 1 else (0, slope)))
    if node.op not in _PARTIALS or (partial := _PARTIALS[node.op](node, *node.args)[i]) is None:
        return None  # rounding, and whatever is looked up
    return slope.to(kind) * partial


@functools.lru_cache(1)
def _ties(extreme: Node) -> Node:
    return total([arg.apply("eq", extreme).to(extreme.kind) for arg in extreme.args])


def _through(node: Node, slopes: Sequence[Slope], is_backward: bool) -> list[Slope]:
    """A routine's outputs' slopes from its arguments', or backward, the reverse."""
    zero = node.lift(0)
    filled = [x or zero for x in slopes]
    if node.op == "dense":
        buffer, *strides, _ = node.detail
        detail = (buffer, *strides[::-1], len(node.args)) if is_backward else node.detail
        return [*items(node.graph.node("dense", node.kind, tuple(filled), detail, node.number))]
    rows, columns, size = node.detail
    a, change = (np.array(x[:size], object) for x in (node.args, filled))
    a = a.reshape(rows, columns)
    if node.op == "matrix_exp":  # the corner of the exponential of a matrix twice the size
        a, change = a.T if is_backward else a, change.reshape(a.shape)
        both = np.block([[a, change], [np.full(a.shape, zero), a]])
        return [*routine("matrix_exp", both)[:rows, rows:].flat]
    p = np.array(items(node), object).reshape(columns, rows)
    if is_backward:
        a, p = a.T, p.T
    change = change.reshape(a.shape)
    left, right = p @ p.T @ change.T, change.T @ p.T @ p
    found = (left - left @ a @ p) + (right - p @ a @ right) - p @ change @ p
    return [*found.flat, *[None] * (len(node.args) - size) * is_backward]


def _total(terms: Sequence[Slope]) -> Slope:
    present = [term for term in terms if term is not None]
    return total(present) if present else None
