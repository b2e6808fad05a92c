"""A planner's memory in a state dict."""

from typing import Any

import torch

from cem_torch import storage
from cem_torch.planning.memory import Memory
from cem_torch.planning.problem import Problem


def pack(problem: Problem, memory: Memory) -> dict[str, Any]:
    return storage.pack("Planner", **problem.fingerprint(), memory=storage.flatten(memory))


def tensors_of(problem: Problem, stored: Any) -> list[torch.Tensor]:
    """The checked tensors of a stored memory of any released format, as today's."""
    storage.check("Planner", stored, **problem.fingerprint())
    tensors = stored["memory"]
    return _from_version_1(problem, tensors) if stored["format_version"] == 1 else tensors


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
