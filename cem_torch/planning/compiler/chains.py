"""A compiler pass that makes one operation of a long chain of arithmetic.

Left alone, the compiler cuts an unrolled rollout into hundreds of buffers, and repeats shared
terms in each. As one operation, it is generated once and runs in registers.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch._inductor import ir, lowering
from torch._inductor.subgraph_lowering import InputDescriptor, lower_pointwise_subgraph
from torch._inductor.virtualized import OpsWrapper
from torch.fx import Graph, GraphModule, Node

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
        chain = _chain_to(last)
        seen |= chain
        if len(chain) >= _SHORTEST:
            body, inputs = _extract(sorted(chain, key=order.__getitem__))
            with graph.inserting_after(last):
                fused = graph.call_function(_lowering(body, value_of(last)), tuple(inputs))
            last.replace_all_uses_with(fused, propagate_meta=True)
            for node in sorted(chain, key=order.__getitem__, reverse=True):
                graph.erase_node(node)


def _is_arithmetic(node: Node) -> bool:
    """Whether a node is elementwise over rows, with a dtype that does not depend on shapes."""
    if not isinstance(node.target, torch._ops.OpOverload):
        return False
    inputs = [value_of(source) for source in node.all_input_nodes]
    return (
        node.target.namespace in ("aten", "prims")
        and node.target.overloadpacket.__name__ in _ARITHMETIC
        and node.target in lowering.lowerings
        and node.target not in lowering.fallbacks
        and value_of(node).ndim == 1
        and all(x.device == value_of(node).device for x in inputs)
        and len({x.dtype for x in inputs} - {torch.bool}) <= 1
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


def _extract(chain: list[Node]) -> tuple[GraphModule, list[Node]]:
    """A chain as a graph of its own, and the nodes that it reads."""
    body, inside = Graph(), set(chain)
    inputs = [*{s: None for node in chain for s in node.all_input_nodes if s not in inside}]
    copies = {source: body.placeholder(source.name) for source in inputs}
    for node in chain:
        copies[node] = body.node_copy(node, copies.__getitem__)
    body.output((copies[chain[-1]],))
    return GraphModule({}, body), inputs


def _lowering(body: GraphModule, like: torch.Tensor) -> Callable[..., Any]:
    def chain(*inputs: Any) -> Any:
        kinds: Any = [InputDescriptor(x.get_dtype(), x.get_device()) for x in inputs]
        compute: Any = lower_pointwise_subgraph(ir.Subgraph(name="chain", graph_module=body), kinds)
        loaders = [lowering.expand(x, like.shape).make_loader() for x in inputs]

        def element(index: Any) -> Any:
            [value] = compute(*[OpsWrapper._unwrap(load(index)) for load in loaders])
            return OpsWrapper._wrap(value)

        result = ir.Pointwise.create(
            device=like.device, dtype=like.dtype, inner_fn=element, ranges=list(like.shape)
        )
        result.realize()
        return result

    vars(chain)["_inductor_lowering_function"] = True
    return chain
