"""Actions, plans and bounds as users give them, checked and flattened."""

from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.planning.problem.spaces import Choices, round_inward
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import leaves


def returned_actions(name: str, value: Any, rows: int, timeline: Timeline) -> Tensor:
    """Actions (rows, *shape) as (rows, A). What is not finite becomes rest."""
    actions, rest = checks.tensor(name, value), timeline.rest_action
    if actions.shape != (expected := (rows, *timeline.actions.shape)):
        raise ValueError(f"{name} must give actions {expected}, got {tuple(actions.shape)}")
    flat = actions.reshape(rows, -1).to(rest)
    return flat.where(flat.isfinite(), rest)


def applied(value: Any, timeline: Timeline) -> Tensor:
    """One action for each environment, as (B, A)."""
    envs, shape = timeline.problem.num_envs, timeline.actions.shape
    actions = _numbers("applied", value, Tensor.isfinite, "finite")
    if actions.shape != (expected := shape if envs is None else (envs, *shape)):
        raise ValueError(f"applied must have shape {expected}, got {tuple(actions.shape)}")
    return actions.reshape(envs or 1, -1).to(timeline.rest)


def plan(value: Any, timeline: Timeline) -> Tensor:
    """From 1 to H actions, for all environments or for each, as (B, T, A)."""
    problem, shape = timeline.problem, timeline.actions.shape
    actions = _numbers("plan", value, Tensor.isfinite, "finite")
    given = tuple(actions.shape)
    if problem.num_envs is None or actions.ndim <= 1 + len(shape):
        actions = actions.expand(problem.num_envs or 1, *given)
    steps = actions.shape[1] if actions.ndim > 1 else 0
    if actions.shape != (problem.num_envs or 1, steps, *shape) or not 0 < steps <= problem.horizon:
        each = "" if problem.num_envs is None else f", or {problem.num_envs} such plans"
        raise ValueError(
            f"plan must be 1 to {problem.horizon} actions of shape {shape}{each}; got shape {given}"
        )
    return actions.reshape(len(actions), steps, -1).to(timeline.rest)


def proposals(value: Any, rows: int | None, timeline: Timeline) -> Tensor:
    """Whole plans for each environment, as (B, n, H, A)."""
    plans = checks.tensor("proposals", value)
    each, given = (timeline.problem.horizon, *timeline.actions.shape), tuple(plans.shape)
    plans = plans[None] if rows is None else plans
    if plans.shape[:1] != (rows or 1,) or plans.shape[2:] != each or plans.shape[1] == 0:
        expected = ", ".join(map(str, [*([] if rows is None else [rows]), "K", *each]))
        raise ValueError(
            f"proposals must be K plans for each environment, of shape ({expected}), with K at "
            f"least 1; got {given}"
        )
    if plans.is_complex() or not plans.isfinite().all():
        raise ValueError("proposals must be finite, got NaN or infinity in them")
    plans, space = plans.reshape(*plans.shape[:3], -1).to(timeline.rest), timeline.actions
    if isinstance(space, Choices) and (plans != plans.round().clamp(space.low, space.high)).any():
        raise ValueError(f"proposals must hold actions of {space.space}, got others in them")
    return plans


def batch_size(states: Any) -> int:
    """The number of states in a batch, as its first part tells it."""
    parts = leaves(states)
    shape = checks.tensor("states", parts[0]).shape if parts else ()
    if not shape or shape[0] == 0:
        raise ValueError(f"states must lead with a batch of at least 1, got shape {tuple(shape)}")
    return shape[0]


def bounds(value: Any, timeline: Timeline) -> tuple[Tensor, Tensor]:
    """`(low, high)` as (B, A) each, cut down to the action space."""
    actions, envs = timeline.actions, timeline.problem.num_envs
    if hasattr(value, "low") and hasattr(value, "high"):
        value = value.low, value.high
    if not hasattr(value, "__len__") or isinstance(value, (str, dict)) or len(value) != 2:
        raise TypeError(f"bounds must be a pair (low, high), got {value!r}")
    shapes = [(), actions.shape, *([] if envs is None else [(envs, *actions.shape)])]
    sides = [_numbers("bounds", side, lambda x: x == x, "free of NaN") for side in value]
    if any(side.shape not in shapes for side in sides):
        raise ValueError(
            f"each of bounds must be a number or of shape {' or '.join(map(str, shapes[1:]))}, "
            f"got {' and '.join(str(tuple(side.shape)) for side in sides)}"
        )
    low, high = (x.cpu().double().expand(envs or 1, *actions.shape) for x in sides)
    if actions.whole:
        low, high = low.ceil(), high.floor()
    least, most = timeline.problem.space_bounds
    low, high = low.reshape(len(low), -1), high.reshape(len(low), -1)
    # The bounds of a float32 space are only near the numbers that were written.
    apart = (low > most + 1e-6 * most.abs()) | (high < least - 1e-6 * least.abs())
    if ((low > high) | apart | low.isposinf() | high.isneginf()).any():
        raise ValueError(f"bounds must leave some action of {actions.space}, got {value}")
    low, high = round_inward(low.clamp(least, most), high.clamp(least, most), actions.dtype)
    return low.to(timeline.rest.device), high.to(timeline.rest.device)


def _numbers(name: str, value: Any, test: Any, expected: str) -> Tensor:
    numbers = checks.tensor(name, value)
    if numbers.is_complex() or not torch.all(test(numbers)):
        raise ValueError(f"{name} must be {expected}, got {value}")
    return numbers
