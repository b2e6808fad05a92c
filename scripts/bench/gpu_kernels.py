"""The Triton kernels that a stretch of rollouts would be on a GPU. It needs triton, and no GPU.

Torch has no public way to stop before it builds them, so this reaches into its compiler.
"""

import re
import types

import torch
import torch.utils._triton
from speed import Case, planner, start_state
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime.hints import DeviceProperties

from cem_torch.planning.engines import inductor

A100 = DeviceProperties("cuda", 0, 108, 80, 8, 65536, 2048, warp_size=32)


class Written(BaseException):
    pass


def write(graph):
    raise Written(graph.codegen()[0].value)


if __name__ == "__main__":
    torch.utils._triton.triton_hash_with_backend = lambda: ""
    DeviceProperties.create = types.MethodType(lambda *_: A100, DeviceProperties)
    GraphLowering.compile_to_module = write
    compiled = inductor._compiled
    inductor._compiled = lambda f, options: compiled(f, options) if f.__name__ == "stretch" else f
    for model in ("pendulum", "cart-pole", "vehicle"):
        case, source = Case(model, 4096, {}), ""
        options = {"cpu_backend": "triton", "fx_graph_cache": False}
        try:
            planner(case, None, compile=options)(start_state(case, None))
        except Written as written:
            source = str(written)
        sizes = [int(size) for size in re.findall(r"^    xnumel = (\d+)", source, re.M)]
        print(f"{model}, 4,096 samples: {len(sizes)} kernel(s), over {min(sizes):,} rows or more")
