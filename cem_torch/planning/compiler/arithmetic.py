"""Compiler passes that put plain arithmetic in place of slow library calls."""

import torch
from torch.fx import Graph

from cem_torch.planning.compiler.graphs import call, value_of

aten = torch.ops.aten


def inline_remainders(graph: Graph) -> None:
    """x % c as x - c floor(x / c). The exact fmod is slow, and models use it to wrap angles."""
    for node in graph.find_nodes(op="call_function", target=aten.remainder.Scalar):
        x, divisor = node.args
        if (
            value_of(x).dtype in (torch.float32, torch.float64)
            and isinstance(divisor, (int, float))
            and 0 < divisor < 1e30
        ):
            with graph.inserting_before(node):
                turns = call(graph, aten.floor.default, call(graph, aten.div.Tensor, x, divisor))
                whole = call(graph, aten.mul.Tensor, turns, divisor)
                rest = call(
                    graph, aten.clamp_min.default, call(graph, aten.sub.Tensor, x, whole), 0
                )
                node.replace_all_uses_with(call(graph, aten.clamp_max.default, rest, divisor))


def defer_biases(graph: Graph) -> None:
    """A layer's bias joins the activation that follows. On the CPU, addmm copies it first."""
    for node in graph.find_nodes(op="call_function", target=aten.addmm.default):
        bias, left, right = node.args
        if value_of(node).device.type == "cpu" and not node.kwargs:
            with graph.inserting_before(node):
                product = call(graph, aten.mm.default, left, right)
                # A subtraction, so that the compiler's own patterns do not join the two again.
                negated = call(graph, aten.neg.default, bias)
                node.replace_all_uses_with(call(graph, aten.sub.Tensor, product, negated))
