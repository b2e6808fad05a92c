"""A compiler pass that makes one operation of a long chain of arithmetic.

Left alone, the compiler cuts an unrolled rollout into hundreds of buffers, and repeats shared
terms in each. As one operation, it is generated once and runs in registers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch._inductor import ir, lowering
from torch._inductor.virtualized import ops
from torch.fx import Graph, Node, map_arg

from cem_torch.planning.compiler.graphs import value_of

_SHORTEST = 64  # operations; the compiler does well on fewer
_ARITHMETIC = frozenset(
    """abs add atan atan2 bitwise_and bitwise_not bitwise_or clamp_max clamp_min clone
    convert_element_type cos div eq exp floor ge gt le log log1p logical_and logical_not logical_or
    lt maximum minimum mul ne neg pow reciprocal relu rsqrt sigmoid sign sin sqrt sub tan tanh
    where""".split()  # noqa: SIM905
)


def fuse_chains(graph: Graph) -> None:
    seen: set[Node] = set()
    order = {node: i for i, node in enumerate(graph.nodes)}
    for last in reversed(order):
        if last in seen or not _is_arithmetic(last):
            continue
        members = _chain_to(last)
        seen |= members
        if len(members) >= _SHORTEST:
            chain = sorted(members, key=order.__getitem__)
            inputs = {s: None for node in chain for s in node.all_input_nodes if s not in members}
            with graph.inserting_after(last):
                fused = graph.call_function(_lowering(chain, [*inputs]), (*inputs,))
            last.replace_all_uses_with(fused, propagate_meta=True)
            for node in reversed(chain):
                graph.erase_node(node)


def _is_arithmetic(node: Node) -> bool:
    """Whether the compiler writes a node as an expression of one element of each input."""
    return (
        isinstance(node.target, torch._ops.OpOverload)
        and node.target.namespace in ("aten", "prims")
        and node.target.overloadpacket.__name__ in _ARITHMETIC
        and node.target in lowering.lowerings
        and node.target not in lowering.fallbacks
        and value_of(node).dtype in (torch.float32, torch.float64, torch.bool)
        and not any(value_of(source).is_complex() for source in node.all_input_nodes)
    )


def _chain_to(last: Node) -> set[Node]:
    """`last`, and the arithmetic of its shape that nothing else needs."""
    chain, pending = {last}, [last]
    while pending:
        for source in pending.pop().all_input_nodes:
            if (
                source not in chain
                and chain.issuperset(source.users)
                and _is_arithmetic(source)
                and value_of(source).shape == value_of(last).shape
            ):
                chain.add(source)
                pending.append(source)
    return chain


def _lowering(chain: list[Node], inputs: list[Node]) -> Callable[..., Any]:
    """The compiler's own expression for each node, with each evaluated only once."""
    steps = {node: (node.target, node.args, node.kwargs) for node in chain}

    def lower(*tensors: Any) -> Any:
        lowered, loaders = dict(zip(inputs, tensors, strict=True)), {}
        values: dict[Node, Any] = {}

        def known(node: Node, index: Any) -> Any:
            # Before there are values, a lowering may look for a constant: let it find a load.
            return values[node] if values else ops.load(node.name, sum(index))

        for node, (target, args, kwargs) in steps.items():
            args, kwargs = map_arg((args, kwargs), lowered.__getitem__)
            loaders[node] = lowering.lowerings[target](*args, **kwargs).make_loader()
            lowered[node] = _elementwise(node, partial(known, node))

        def element(index: Any) -> Any:
            for node, load in loaders.items():
                values[node] = load(index)
            return values[chain[-1]]

        result = _elementwise(chain[-1], element)
        result.realize()
        return result

    vars(lower)["_inductor_lowering_function"] = True
    return lower


def _elementwise(node: Node, element: Callable[..., Any]) -> Any:
    like = value_of(node)
    return ir.Pointwise.create(
        device=like.device, dtype=like.dtype, inner_fn=element, ranges=list(like.shape)
    )
