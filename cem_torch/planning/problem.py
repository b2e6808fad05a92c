"""A planner's settings, checked."""

from dataclasses import dataclass, field
from typing import Any

import torch

from cem_torch import checks
from cem_torch.planning.methods import Method
from cem_torch.planning.rollout import SequenceModel, StepModel
from cem_torch.planning.spaces import Choices, actions_of
from cem_torch.planning.spline import INTERPOLATIONS


@dataclass(kw_only=True)
class Problem:
    """What a planner was asked to do, whatever its device and dtype."""

    model: StepModel | SequenceModel
    action_space: Any
    method: Method
    horizon: int
    num_samples: int
    iterations: int
    knots: int | None
    interpolation: str | None
    num_envs: int | None
    populations: list[int] = field(init=False)  # rollouts in each iteration

    def __post_init__(self) -> None:
        self.horizon = checks.integer("horizon", self.horizon)
        self.num_samples = checks.integer("num_samples", self.num_samples, 2)
        self.iterations = checks.integer("iterations", self.iterations)
        if self.num_envs is not None:
            self.num_envs = checks.integer("num_envs", self.num_envs)
        method = self.method
        self.populations = [method.population(self.num_samples, i) for i in range(self.iterations)]
        reused = method.num_kept(self.num_samples) + method.samples_mean
        if reused >= min(self.populations):
            raise ValueError(
                f"num_samples must exceed the {reused} samples that {type(method).__name__} "
                f"reuses, got {self.num_samples}"
            )
        actions = actions_of(self.action_space, method, torch.device("cpu"), torch.float64)
        discrete = isinstance(actions, Choices)
        if discrete and method.std > 1:
            raise ValueError(f"std must be at most 1 for discrete actions, got {method.std}")
        for name in ("control_cost", "momentum_fraction"):
            if discrete and getattr(method, name, None):
                raise ValueError(f"{name} needs a Box of actions, got {self.action_space}")
        self._check_knots(discrete)

    def _check_knots(self, discrete: bool) -> None:
        if self.knots is None:
            if self.interpolation is not None:
                raise ValueError(f"interpolation={self.interpolation!r} needs knots, got None")
            return
        self.knots = checks.integer("knots", self.knots, 1, self.horizon)
        if self.interpolation is None:
            self.interpolation = "hold" if discrete else "linear"
        checks.choice("interpolation", self.interpolation, ["hold"] if discrete else INTERPOLATIONS)

    def fingerprint(self) -> dict[str, Any]:
        """The settings that give a stored memory its meaning."""
        return {
            "method": type(self.method).__name__,
            "horizon": self.horizon,
            "knots": self.knots,
            "interpolation": self.interpolation,
            "num_envs": self.num_envs,
        }
