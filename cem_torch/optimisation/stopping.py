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
    "nonfinite": "every score was NaN or infinite",
    "callback": "the callback asked to stop",
    "max_iterations": "max_iterations was used up",
    "max_evaluations": "max_evaluations was used up",
    "time_limit": "time_limit was used up",
}
CONVERGED = ("min_std", "min_change", "patience")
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
        self, distribution: Distribution, start: Distribution, problems: int
    ) -> np.ndarray:
        """By default, whether the spread is 1e-7 of the first, and at most 1e-6."""
        spread = spread_of(distribution)
        if spread is None:
            if self.min_std is not None:
                raise ValueError(f"min_std needs {type(distribution).__name__} to define spread")
            return np.zeros(problems, dtype=bool)
        if self.min_std is not None:
            return largest(spread, problems) < self.min_std
        excess = tree_map(lambda now, first: now - 1e-7 * first.clamp(max=10), spread, start.spread)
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
    return (
        torch.stack([x.reshape(problems, -1).amax(1) for x in leaves(tree)])
        .amax(0)
        .double()
        .cpu()
        .numpy()
    )
