"""The two steps of a cubature Kalman filter, on a batch of beliefs over a state and its drift.

A belief is a mean (B, 2S) and a covariance (B, 2S, 2S). Each covariance is made as a sum of
squares, so rounding cannot make it indefinite.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Belief = tuple[Tensor, Tensor]
Function = Callable[[Tensor], Tensor]  # of states (B, N, S)
_INDEPENDENT = 1e-3  # the least share of a column that others must leave unexplained


def predicted(belief: Belief, moved: Function, stds: Tensor) -> Belief:
    """After a step, in which the drift is added, and noise of these stds (2S,)."""
    states, drifts = (belief[0][:, None] + _offsets(belief[1])).chunk(2, 2)
    points = torch.cat([moved(states) + drifts, drifts], 2)
    mean = points.mean(1)
    offsets = points - mean[:, None]
    return mean, torch.baddbmm(stds.square().diag(), offsets.mT, offsets, alpha=1 / points.shape[1])


def corrected(
    belief: Belief, read: Function, values: Tensor, stds: Tensor
) -> tuple[Belief, Tensor]:
    """After readings (B, R), of which NaN is none. Also their mean squared error in stds (B,)."""
    mean, offsets, is_read = belief[0], _offsets(belief[1]), values == values
    readings = read((mean[:, None] + offsets).chunk(2, 2)[0]) / stds
    expected, share = readings.mean(1), 1 / offsets.shape[1]
    spreads = (readings - expected[:, None]) * is_read[:, None]
    errors = (values / stds - expected).nan_to_num()[..., None]
    same = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    inverse = torch.linalg.inv_ex(torch.baddbmm(same, spreads.mT, spreads, alpha=share))[0]
    gain = (offsets.mT @ spreads) @ inverse * share
    left = torch.baddbmm(offsets, spreads, gain.mT, alpha=-1)
    covariance = torch.baddbmm(gain @ gain.mT, left.mT, left, alpha=share)
    surprise = (errors.mT @ inverse @ errors)[:, 0, 0] / is_read.sum(1)
    return (mean + (gain @ errors)[..., 0], covariance), surprise


def observable(belief: Belief, moved: Function, read: Function, wanted: Tensor) -> Tensor:
    """Which of the wanted drifts (S,) can be told from the state and from those before them.

    A drift is hidden if some steady offset of the state would cancel it and change no reading.
    """
    size = len(wanted)
    state, stds = belief[0][:, :size], belief[1].diagonal(0, 1, 2)[:, :size].sqrt()
    nudges = (stds + 0.01 * state.abs() + 0.01).diag_embed()
    points = state[:, None] + torch.cat([nudges, -nudges], 1)
    effects = torch.cat([moved(points) - points, read(points)], 2)[0]
    table = (effects[:size] - effects[size:]).T.nan_to_num(0, 0, 0)
    # What the model's rounding could have made counts as nothing.
    noise = 4 * torch.finfo(torch.float32).eps * (state[0].abs() + nudges[0].diagonal())
    table[:size] = table[:size].where(table[:size].abs() > noise[:, None], 0)
    for dim in (1, 0):
        table = table / table.norm(dim=dim, keepdim=True).clamp(min=1e-300)
    seen, drifts = torch.zeros_like(wanted), torch.eye(len(table), size).to(table)
    for i in wanted.nonzero().flatten().tolist():
        known = torch.cat([table, drifts[:, seen]], 1)
        explained = known @ torch.linalg.pinv(known, rtol=1e-5)[:, i]
        seen[i] = (drifts[:, i] - explained).norm() > _INDEPENDENT
    return seen


def _offsets(covariance: Tensor) -> Tensor:
    """Points (B, 4S, 2S) around 0 that have this covariance."""
    is_fixed = (covariance.diagonal(0, 1, 2) == 0).diag_embed()
    root, failures = torch.linalg.cholesky_ex(covariance + is_fixed)
    root = root.masked_fill(is_fixed, 0)
    if failures.any():  # the model has squeezed some direction flat
        variances, axes = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
        root = axes * variances.clamp(min=0).sqrt()[:, None] + 0 * covariance
    return torch.cat([root.mT, -root.mT], 1) * covariance.shape[1] ** 0.5
