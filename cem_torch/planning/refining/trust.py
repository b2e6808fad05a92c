"""A trust region for unbounded actions, which keeps refinement from chasing a model's errors.

A learned model flattens out far from its data, so a long step there can look cheap. Such a step
counts only if the cost along it is the parabola that the step was computed from.
"""

from torch import Tensor, inf

from cem_torch import step

# The shares of a step that a line search tries.
LENGTHS = (1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.13, 0.08, 0.04, 0.02, 0.01, 3e-3, 1e-3, 1e-4, 0)
# These weights add up the costs at those lengths to 0 if they lie on a parabola.
_THIRD_DIFFERENCE = {1: -77 / 320, 0.55: 1, 0.2: -99 / 64, 0: 63 / 80}
PARABOLA = tuple(_THIRD_DIFFERENCE.get(length, 0) for length in LENGTHS)
TOLERANCE = 0.02  # of that sum, as a share of what the whole step changes the cost by
REACH = 2.0  # times the sampled plan's largest action, or the half-range if that is more


def trusted(costs: Tensor, plans: Tensor, sampled: Tensor) -> Tensor:
    """The costs (n, B) of a line search, with infinity for plans (n, B, K, A) that go too far.

    `sampled` (B, K, A) is the plan before refinement.
    """
    weights = costs.new_tensor(PARABOLA)[:, None]
    error = (weights * costs).where(weights != 0, 0).sum(0).abs()
    is_parabola = step.usable(error) < TOLERANCE * (costs[0] - costs[-1]).abs()
    return costs.where(is_near(plans, sampled) | is_parabola, inf)


def is_near(plans: Tensor, sampled: Tensor) -> Tensor:
    """Which of plans (n, B, K, A) are within reach. A bounded action always is."""
    return plans.abs().amax((2, 3)) <= REACH * sampled.abs().amax((1, 2)).clamp(min=1)
