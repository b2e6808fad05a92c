"""Gauss-Newton steps from rollouts alone, with no gradient of the model or of the cost.

Near each of the best plans, the states are fitted as a linear function of the actions, by locally
weighted ridge regression (Atkeson, Moore and Schaal, 1997). The fit predicts states as affine
combinations of those that rollouts reached, so only the cost is called again, never the dynamics.

A cost need not be a sum of squares. Its slopes at a few states, by finite differences, stand in
for the residuals, and their outer products for its Hessian. A line search on the fit then sets
the length of each step, which makes the step blind to the cost's scale and the states' units.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cem_torch.planning.search.cold.pool import Pool
from cem_torch.planning.search.memory import Scores

SLOPES = 8  # states at which the cost's slope is taken
DAMPINGS = (5e-4, 5e-3, 5e-2)  # of Levenberg and Marquardt, relative to the Hessian's trace
_LENGTHS = tuple(2 * 1.5**-i for i in range(14))  # of the line search, in stds of the sampling
_NUDGE = 0.05  # of a finite difference, as a share of the way to another rollout
_RIDGE = 0.05  # of the regression, relative to the mean variance of the actions
_FALLOFF = 6  # the power with which a rollout's weight falls with its distance
_PULL = 6e-3  # toward the start at a std of 1, relative to the Hessian's trace


def steps(
    pool: Pool,
    count: int,
    neighbours: int,
    start: Tensor,
    std: Tensor,
    covariance: Callable[[Tensor], Tensor],
    clip: Callable[[Tensor], Tensor],
    score: Callable[[Tensor], Scores],
) -> Tensor:
    """Where the pool's first plans lead under each damping: (B, dampings x count, X).

    The steps are also pulled toward `start`, and less so as `std` falls. Of the many plans that
    a model calls equally good, they thus find a modest one. This is the iteratively regularised
    Gauss-Newton method (Bakushinskii, 1992).

    Args:
        neighbours: How many rollouts count for much in a fit.
        start: (B, count, X).
        std: (B, 1, 1), of the last samples.
        covariance: Multiplies plans (..., X) by the covariance of the sampling noise.
        clip: Brings plans (B, m, X) into their bounds.
        score: The scores (m, B) of the pool's combinations by weights (B, m, n).
    """
    plans, (envs, size, _) = pool.plans, pool.plans.shape
    same = torch.eye(size, dtype=plans.dtype, device=plans.device)
    origins = plans[:, :count, None]
    fit = _regression(pool, count, neighbours, same)
    jacobian = _slopes(pool, count, score, same)[:, None] @ fit  # (B, count, slopes, X)

    # By the Woodbury identity, there is only one equation for each slope.
    directions = covariance(jacobian)
    hessian = directions @ jacobian.mT
    trace = hessian.diagonal(0, 2, 3).sum(2, keepdim=True) + torch.finfo(plans.dtype).tiny ** 0.5
    pull = _PULL * std * trace.mean(1, keepdim=True)
    damping = plans.new_tensor(DAMPINGS) * trace + pull  # (B, count, dampings)
    unit, away = same[: hessian.shape[2], : hessian.shape[2]], origins - start[:, :, None]
    sides = torch.cat([unit[:count, :, None].expand(envs, -1, -1, -1), jacobian @ away.mT], 3)
    damped = hessian[:, :, None] + damping[..., None, None] * unit
    solved = torch.linalg.solve_ex(damped, sides[:, :, None]).result
    ascent, needed = (solved.mT @ directions[:, :, None]).unbind(3)
    back = (pull / damping)[..., None] * (needed - away)

    ascent = ascent * ascent.square().mean(3, keepdim=True).rsqrt()
    lengths = (std * plans.new_tensor(_LENGTHS))[:, None, ..., None]
    moves = (back[:, :, :, None] - lengths * ascent[:, :, :, None].nan_to_num(0, 0, 0)).flatten(
        2, 3
    )
    tried = clip((origins + moves.nan_to_num(0, 0, 0)).flatten(1, 2)).view_as(moves)
    weights = same[:count, None] + (tried - origins) @ fit.mT
    ranked = score(weights.flatten(1, 2)).ranked().T.reshape(envs, count, len(DAMPINGS), -1)
    best = ranked.argmin(3)[..., None, None]
    chosen = tried.unflatten(2, ranked.shape[2:]).take_along_dim(best, 3)[:, :, :, 0]
    return chosen.transpose(1, 2).flatten(1, 2)


def _regression(pool: Pool, count: int, neighbours: int, same: Tensor) -> Tensor:
    """(B, count, n, X): how a move from each of the first plans changes the weights of the pool.

    It is solved in the dual form, whose size does not grow with the horizon.
    """
    offsets = pool.plans[:, None] - pool.plans[:, :count, None]
    distances, tiny = offsets.square().sum(3), torch.finfo(offsets.dtype).tiny ** 0.5
    radius = distances.sort().values[..., neighbours, None] + tiny
    roots = (1 + distances / radius) ** (-_FALLOFF / 2) * pool.scores.costs.isfinite().T[:, None]
    offsets = offsets * roots[..., None]
    gram = offsets @ offsets.mT
    ridge = _RIDGE / offsets.shape[3] * gram.diagonal(0, 2, 3).sum(2) + tiny
    fit = torch.linalg.solve_ex(gram + ridge[..., None, None] * same, offsets).result
    fit = (fit * roots[..., None]).nan_to_num(0, 0, 0)
    return fit - same[:count, :, None] * fit.sum(2, keepdim=True)


def _slopes(pool: Pool, count: int, score: Callable[[Tensor], Scores], same: Tensor) -> Tensor:
    """(B, slopes, n): the cost's slope toward each rollout, from the first ones and a few others.

    From a rollout that breaks the constraint, it is the slope of the violation.
    """
    envs, size, _ = pool.plans.shape
    others = min(SLOPES, size) - count
    places = [
        *range(count),
        *(count + (size - 1 - count) * (i + 1) // others for i in range(others)),
    ]
    weights = same[places, None].lerp(same, _NUDGE).flatten(0, 1).expand(envs, -1, -1)
    costs, violations = score(weights)
    values = costs.T.reshape(envs, -1, size)
    if violations is not None and pool.scores.violations is not None:
        is_broken = pool.scores.violations[places].T[..., None] > 0
        values = violations.T.reshape_as(values).where(is_broken, values)
    slopes = (values - values[..., :1]).nan_to_num(0, 0, 0).to(same.dtype)
    slopes = slopes / slopes.abs().amax(2, keepdim=True)  # first, so that no square overflows
    return (slopes / slopes.norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
