"""Reading and adding nodes of the compiler's graph."""

from typing import Any

import torch
from torch.fx import Graph, Node, map_arg


def value_of(node: Any) -> Any:
    """The fake tensor that stands for a node's result."""
    return node.meta.get("val")


def call(graph: Graph, target: Any, *args: Any, **kwargs: Any) -> Node:
    """A new node, with its fake result."""
    node = graph.call_function(target, args, kwargs)
    fake_args, fake_kwargs = map_arg((args, kwargs), value_of)
    with torch._guards.detect_fake_mode(fake_args):  # type: ignore[union-attr]
        node.meta["val"] = target(*fake_args, **fake_kwargs)
    return node
