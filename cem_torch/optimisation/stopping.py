"""When a search stops, and what its result says about why."""

from dataclasses import dataclass

import numpy as np
import torch

from cem_torch import checks
from cem_torch.distributions import Distribution
from cem_torch.tree import Tree, leaves, tree_map

MESSAGES = {
    "target": "the target value was reached",
    "min_std": "the distribution's spread fell below min_std",
    "min_change": "the distribution's parameters stopped changing",
    "patience": "the best value stopped improving",
    "rounding": (
        "the search stalled on rounding while the distribution was still wide, so the answer may "
        "be far off: set dtype=torch.float64 and compute the objective in it, or take a large "
        "constant out of the objective or the variables"
    ),
    "nonfinite": "every score was NaN or infinite",
    "callback": "the callback asked to stop",
    "max_iterations": "max_iterations was used up",
    "max_evaluations": "max_evaluations was used up",
    "time_limit": "time_limit was used up",
}
CONVERGED = ("min_std", "min_change", "patience")
ENDED_BY_ITSELF = (*CONVERGED, "rounding")
# Why a stop by patience was no convergence.
PLATEAU = (
    " while the distribution was still wide, and distant samples had the same value: give a target "
    "if that value is good enough, or else try restarts, a wider start or dtype=torch.float64"
)
UNSETTLED = (
    " before the search had settled: raise patience or num_samples, or set noisy=True if "
    "the objective is random"
)
BUDGET_LEFT = "; most of the budget is unused, and restarts would spend it on other basins"
NONFINITE_PATIENCE = 10  # iterations in a row without a finite score


@dataclass(frozen=True)
class Stopping:
    """The stopping rules that were asked for; None leaves one out."""

    min_std: float | None
    min_change: float | None
    patience: int | None
    target: float | None
    max_iterations: int | None
    max_evaluations: int | None
    time_limit: float | None

    def __post_init__(self) -> None:
        for name in ("min_std", "min_change", "time_limit"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), "[0, inf)")
        for name in ("patience", "max_iterations", "max_evaluations"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name))
        if self.target is not None:
            checks.number("target", self.target)

    def is_narrow(
        self, spread: Tree, first: Tree, problems: int, share: float = 1e-7
    ) -> np.ndarray:
        """By default, whether the spread is this share of the first, which counts up to 10."""
        if self.min_std is not None:
            return largest(spread, problems) < self.min_std
        excess = tree_map(lambda now, then: now - share * then.clamp(max=10), spread, first)
        return largest(excess, problems) <= 0

    def is_still(
        self, distribution: Distribution, previous: Distribution, problems: int
    ) -> np.ndarray:
        if self.min_change is None:
            return np.zeros(problems, dtype=bool)
        changes = tree_map(lambda a, b: (a - b).abs().where(a != b, 0), distribution, previous)
        return largest(changes, problems) <= self.min_change


def spread_of(distribution: Distribution) -> Tree:
    """None for a family that defines none."""
    try:
        return distribution.spread
    except NotImplementedError:
        return None


def largest(tree: Tree, problems: int) -> np.ndarray:
    """Each problem's largest element: (problems,), on the host."""
    each = [x.reshape(problems, -1).amax(1) for x in leaves(tree)]
    return (each[0] if len(each) == 1 else torch.stack(each).amax(0)).cpu().double().numpy()
