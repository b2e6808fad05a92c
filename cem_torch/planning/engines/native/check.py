"""Holding a new kernel to the eager engine, on the rows of a real step."""

import torch
from torch import Tensor

from cem_torch.compiler.errors import Restless, Unsupported
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native.kernel import Kernel
from cem_torch.planning.engines.native.program import program_of
from cem_torch.planning.engines.native.text import ModelText
from cem_torch.planning.memory import Detail, Given, Memory
from cem_torch.tree import leaves

_ROWS = 48  # candidates of each environment
_UNLUCKY = 0.05  # the share of rollouts that rounding may tip over an edge of the model


def check(kernel: Kernel, eager: Eager, memory: Memory, given: Given) -> None:
    """Raise unless the kernel's costs and violations are the eager engine's.

    A chaotic model magnifies rounding, so the engines may differ on as many rows as the eager one
    differs from itself when the actions are nudged.
    """
    if ModelText(program_of(eager, given)).source not in kernel.source:
        raise Restless("the model computes something else each time that it is called")
    due = memory._replace(clock=torch.zeros_like(memory.clock))
    parts = leaves((given.state, given.context))
    details = kernel.step(kernel.layout.pack(due), parts, given, None, Detail.SEARCH).details
    assert details is not None and details.last is not None
    tried, within = details.last, eager.range_of(given)
    rows = slice(None, None, -(-len(tried.costs) // _ROWS))
    memory = eager.timeline.begin(due, given)
    steps = eager.sampler.steps(memory, tried.samples[..., rows], within)
    precision = torch.finfo(eager.dtype).eps

    def outcome(steps: Tensor) -> list[Tensor]:
        return leaves(eager.scorer.score(memory, steps, given, within))

    def differing(these: list[Tensor], those: list[Tensor]) -> float:
        differs = torch.zeros_like(these[0], dtype=torch.bool)
        for this, that in zip(these, those, strict=True):
            this, that = (x.double().where(x.isfinite(), torch.inf) for x in (this, that))
            scale = that.abs().where(that.isfinite(), torch.nan).nanmedian().nan_to_num()
            differs |= ~this.isclose(that, rtol=1e-3, atol=1e-3 * float(scale) + 100 * precision)
        return differs.double().mean().item()

    expected = outcome(steps)
    share = differing([x[rows] for x in leaves((tried.costs, tried.violations))], expected)
    if share > _UNLUCKY:
        nudged = steps if eager.timeline.actions.whole else steps + 8 * precision
        if share > _UNLUCKY + 2 * differing(outcome(nudged), expected):
            raise Unsupported(f"its costs differ from torch's on {share:.0%} of the rollouts")
