"""Gauss-Newton steps from rollouts alone, with no gradient of the model or of the cost.

Near each of the best plans, the states are fitted as a linear function of the actions, by locally
weighted ridge regression (Atkeson, Moore and Schaal, 1997). The fit predicts states as affine
combinations of those that rollouts reached, so only the cost is called again, never the dynamics.

A cost need not be a sum of squares. Its slopes at a few states, by finite differences, stand in
for the residuals, and their outer products for its Hessian. A line search on the fit then sets
the length of each step, which makes the step blind to the cost's scale and the states' units.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from cem_torch.planning.search.cold.pool import Pool
from cem_torch.planning.search.memory import Scores, joined
from cem_torch.tree import Tree

SLOPES = 8  # states at which the cost's slope is taken
_DAMPINGS = (5e-4, 5e-3, 5e-2)  # of Levenberg and Marquardt, relative to the Hessian's trace
_LENGTHS = tuple(3 * 1.7**-i for i in range(9))  # of the line search, in stds of the sampling
_NUDGE = 0.05  # of a finite difference, as a share of the way to another rollout
_RIDGE = 0.1  # of the regression, relative to the mean variance of the actions
_FALLOFF = 10  # the power with which a rollout's weight falls with its distance
_PULL = 6e-3  # toward the start at a std of 1, relative to the Hessian's trace


class Search(Protocol):
    """What the steps need of their search. Plans are (B, m, X)."""

    def assess(self, plans: Tensor, path: Tree) -> Scores:
        """The scores (m, B) of plans, if they were to lead along these paths."""

    def clip(self, plans: Tensor) -> Tensor:
        """Plans within their bounds."""

    def chunk(self) -> int:
        """The most paths to make at once."""


def steps(
    search: Search,
    pool: Pool,
    starts: Tensor,
    neighbours: int,
    std: Tensor,
    covariance: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Where the pool's first L plans lead under each damping, (B, dampings x L, X), and whether
    (B, dampings x L) there was any slope to follow.

    The steps are also pulled toward `starts` (B, L, X), and less so as `std` falls. Of the many
    plans that a model calls equally good, they thus find a modest one. This is the iteratively
    regularised Gauss-Newton method (Bakushinskii, 1992).

    Args:
        neighbours: How many rollouts count for much in a fit.
        std: (B, 1, 1), of the last samples.
        covariance: Multiplies plans (..., X) by the covariance of the sampling noise.
    """
    fit = _Regression(pool, starts.shape[1], neighbours)
    jacobian = fit.jacobian(_slopes(search, pool, starts.shape[1]))  # (B, L, slopes, X)
    descent, back = _directions(
        jacobian, covariance(jacobian), fit.origins - starts[:, :, None], std
    )
    lengths = (std * std.new_tensor(_LENGTHS))[:, None, ..., None]
    moves = (back[:, :, :, None] + lengths * descent[:, :, :, None]).nan_to_num(0, 0, 0)
    tried = search.clip((fit.origins[:, :, None] + moves).flatten(1, 3))
    weights = fit.weights(tried.view_as(moves).flatten(2, 3)).flatten(1, 2)
    parts = zip(tried.split(search.chunk(), 1), weights.split(search.chunk(), 1), strict=True)
    ranked = joined([search.assess(plans, pool.mixed(part)) for plans, part in parts]).ranked()
    best = ranked.T.reshape(moves.shape[:4]).argmin(3)[..., None, None]
    chosen = tried.view_as(moves).take_along_dim(best, 3)
    return chosen.transpose(1, 2).flatten(1, 3), (descent != 0).any(3).mT.flatten(1)


class _Regression:
    """Linear fits around the pool's first L plans, the `origins` (B, L, 1, X).

    They are solved in the dual form, whose size does not grow with the horizon.
    """

    def __init__(self, pool: Pool, count: int, neighbours: int) -> None:
        self.origins = pool.plans[:, :count, None]
        offsets = pool.plans[:, None] - self.origins
        distances, tiny = offsets.square().sum(3), torch.finfo(offsets.dtype).tiny ** 0.5
        radius = distances.kthvalue(neighbours + 1, keepdim=True).values + tiny
        is_finite = pool.scores.costs.isfinite().T[:, None]
        roots = (1 + distances / radius) ** (-_FALLOFF / 2)  # of the rollouts' weights
        self.roots = (roots * (is_finite & (roots > 1e-6)))[..., None]  # denormals are slow
        self.offsets = offsets * self.roots
        gram = self.offsets @ self.offsets.mT
        diagonal = gram.diagonal(0, 2, 3)
        diagonal += _RIDGE / offsets.shape[3] * diagonal.sum(2, keepdim=True) + tiny
        self.factor = torch.linalg.cholesky_ex(gram).L

    def jacobian(self, values: Tensor) -> Tensor:
        """(B, L, F, X), of F numbers that are known for each rollout, (B, n, F)."""
        changes = values[:, None] - values[:, : self.origins.shape[1], None]
        return torch.cholesky_solve(changes * self.roots, self.factor).mT @ self.offsets

    def weights(self, plans: Tensor) -> Tensor:
        """(B, L, m, n): the combinations of rollouts that the fits predict for (B, L, m, X)."""
        sides = self.offsets @ (plans - self.origins).mT
        weights = (torch.cholesky_solve(sides, self.factor) * self.roots).mT.nan_to_num(0, 0, 0)
        own = weights.diagonal(0, 1, 3)
        own += 1 - weights.sum(3).mT
        return weights


def _slopes(search: Search, pool: Pool, count: int) -> Tensor:
    """(B, n, slopes): the cost's slope toward each rollout, from the first few and some others.

    From a rollout that breaks the constraint, it is the slope of the violation. Each is scaled
    to length 1.
    """
    envs, size, _ = pool.plans.shape
    others, places = min(SLOPES, size) - count, torch.arange(size, device=pool.plans.device)
    places = torch.cat(
        [places[:count], count + (size - 1 - count) * places[1 : others + 1] // others]
    )
    parts = places.split(max(1, search.chunk() // size))
    values, violations = joined([search.assess(*pool.between(part, _NUDGE)) for part in parts])
    if violations is not None and pool.scores.violations is not None:
        is_broken = (pool.scores.violations[places] > 0).repeat_interleave(size, 0)
        values = violations.where(is_broken, values)
    values = values.view(-1, size, envs).permute(2, 1, 0).to(pool.plans.dtype)
    slopes = (values - values[:, :1]).nan_to_num(0, 0, 0)
    slopes = slopes / slopes.abs().amax(1, keepdim=True)  # first, so that no square overflows
    return (slopes / slopes.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)


def _directions(
    jacobian: Tensor, smoothed: Tensor, away: Tensor, std: Tensor
) -> tuple[Tensor, Tensor]:
    """The direction of descent, and the move back toward the start: (B, L, dampings, X) each.

    By the Woodbury identity, there is only one equation for each slope. The lth slope is the
    gradient at the lth plan.

    Args:
        smoothed: The Jacobian (B, L, slopes, X) times the covariance of the noise.
        away: (B, L, 1, X) how far each plan is from its start.
    """
    hessian, (envs, count, slopes, _) = smoothed @ jacobian.mT, jacobian.shape
    trace = hessian.diagonal(0, 2, 3).sum(2, keepdim=True) + torch.finfo(std.dtype).tiny ** 0.5
    pull = _PULL * std * trace.mean(1, keepdim=True)
    damping = std.new_tensor(_DAMPINGS) * trace + pull
    same = torch.eye(slopes, dtype=std.dtype, device=std.device)
    sides = torch.cat([same[:count, :, None].expand(envs, -1, -1, -1), jacobian @ away.mT], 3)
    damped = hessian[:, :, None] + damping[..., None, None] * same
    solved = torch.linalg.solve_ex(damped, sides[:, :, None]).result
    ascent, needed = (solved.mT @ smoothed[:, :, None]).unbind(3)
    descent = -ascent * ascent.square().mean(3, keepdim=True).rsqrt()
    return descent.nan_to_num(0, 0, 0), (pull / damping)[..., None] * (needed - away)
