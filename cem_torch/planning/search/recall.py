"""Predicting a repeating motion, such as a gait, from the actions taken so far."""

import math

import torch
from torch import Tensor

from cem_torch.planning.problem.settings import MATCHES


def continuation(sent: Tensor, clock: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """What followed, on average, the past moments whose last half horizon was most like this one's.

    Args:
        sent: The last actions (B, T, A), oldest first, of which the last `clock` (B,) are real.

    Returns:
        Steps (H, A, B, 1), and whether (B,) there is enough of a past to tell.
    """
    lead = (horizon + 1) // 2
    past, following = sent.unfold(1, lead + horizon, 1).split([lead, horizon], -1)  # (B, n, A, _)
    gaps = (past - sent[:, None, -lead:].mT).square().sum((2, 3))
    ages = sent.shape[1] - torch.arange(gaps.shape[1], device=sent.device)
    gaps, nearest = gaps.where(ages <= clock[:, None], math.inf).topk(MATCHES, largest=False)
    steps = following.take_along_dim(nearest[..., None, None], 1).mean(1, keepdim=True)
    return steps.permute(3, 2, 0, 1), gaps[:, -1] < math.inf
