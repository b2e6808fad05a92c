"""A planner's memory in a state dict."""

from typing import Any

import torch

from cem_torch import storage
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.search.memory import Feedback, Memory
from cem_torch.tree import tree_map


def pack(problem: Problem, memory: Memory) -> dict[str, Any]:
    return storage.pack(
        "Planner",
        **problem.fingerprint(),
        memory=storage.flatten(memory._replace(feedback=None)),
        feedback=storage.flatten(memory.feedback),
    )


def unpack(problem: Problem, stored: Any, like: Memory, adopts_dtype: bool) -> Memory:
    """A stored memory of any released format, on the device of `like` unless that is meta."""
    storage.check("Planner", stored, **problem.fingerprint())
    tensors = stored["memory"]
    if stored["format_version"] == 1:
        tensors = _from_version_1(problem, tensors)
    dtype = (tensors[0] if adopts_dtype else like.plan).dtype
    device = (tensors[0] if like.plan.is_meta else like.plan).device
    like = tree_map(
        lambda x: x.new_empty(
            x.shape, device=device, dtype=dtype if x.is_floating_point() else None
        ),
        like,
    )
    memory = storage.unflatten("Planner", tensors, like._replace(feedback=None))
    if not (problem.refine and stored.get("feedback")):
        return memory
    feedback = [x.to(like.plan, copy=True) for x in stored["feedback"]]
    if stored["format_version"] == 2 and problem.looks_back:  # it had no gains on the step before
        feedback = [torch.nn.functional.pad(x, (0, memory.plan.shape[2])) for x in feedback]
    return memory._replace(feedback=Feedback(*feedback))


def _from_version_1(problem: Problem, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """It had no `left` or `assumed`, and with a delay, one action fewer in `sent`.

    With few samples, the default method also kept fewer elites. They are repeated.
    """
    *search, kept, sent, clock, keys = tensors
    if problem.adapts and 0 < kept.shape[1] < problem.num_kept:
        kept = kept[:, torch.arange(problem.num_kept, device=kept.device) % kept.shape[1]]
    if sent.shape[1] == problem.num_sent - 1:
        sent = torch.cat([sent[:, :1], sent], 1)
    left = (problem.horizon - 1 - (clock - 1) % problem.replan_every) * (clock > 0)
    return [*search, kept, sent, clock, keys, left, (clock == 0) & (sent == 0).flatten(1).all(1)]
