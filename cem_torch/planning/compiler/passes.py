"""Our rewrites of the traced graph, as one pass that the compiler can cache."""

from pathlib import Path

from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.fx import Graph

from cem_torch.planning.compiler.arithmetic import defer_biases, inline_remainders
from cem_torch.planning.compiler.chains import fuse_chains
from cem_torch.planning.compiler.columns import split_columns


def simplify(graph: Graph) -> None:
    """The rewrites that leave a graph of torch's own operations."""
    with unset_fake_temporarily():  # layouts of columns are real tensors
        split_columns(graph)
        inline_remainders(graph)
        defer_biases(graph)
    graph.eliminate_dead_code()


class Rewrite(CustomGraphPass):
    def __call__(self, graph: Graph) -> None:
        simplify(graph)
        fuse_chains(graph)

    def uuid(self) -> bytes:
        return get_hash_for_files(tuple(sorted(map(str, Path(__file__).parent.glob("*.py")))))
