"""A planner's settings, checked."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.planning.problem.methods import ICEM, Method
from cem_torch.planning.problem.models import SequenceModel, StepModel
from cem_torch.planning.problem.protocols import Simulator
from cem_torch.planning.problem.spaces import Actions, Choices, actions_of, bounds_of
from cem_torch.planning.problem.spline import INTERPOLATIONS

_HORIZONS_REMEMBERED, MATCHES = 12, 10  # for `recall`: its past, and the moments that it averages


def steps_remembered(horizon: int) -> int:
    return _HORIZONS_REMEMBERED * horizon + MATCHES


@dataclasses.dataclass(kw_only=True)
class Problem:
    """What a planner was asked to do, whatever its device and dtype."""

    model: StepModel | SequenceModel
    action_space: Any
    method: Method
    horizon: int
    num_samples: int
    iterations: int
    discount: float
    action_block: int
    knots: int | None
    interpolation: str | None
    num_envs: int | None
    particles: int | None
    risk: str
    tail_fraction: float | None
    policy_samples: int | None
    chunk_size: int | None
    max_change: Any
    rest: Any
    on_failure: str
    time_limit: float | None
    replan_every: int
    delay: int
    autocast: torch.dtype | None
    refine: int
    differentiable: bool

    def __post_init__(self) -> None:
        self.horizon = checks.integer("horizon", self.horizon)
        self.num_samples = checks.integer("num_samples", self.num_samples, 2)
        self.iterations = checks.integer("iterations", self.iterations)
        self.replan_every = checks.integer("replan_every", self.replan_every, 1, self.horizon)
        self.delay = checks.integer("delay", self.delay, 0)
        self.discount = checks.number("discount", self.discount, "(0, 1]")
        for name in ("num_envs", "particles", "policy_samples", "chunk_size"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.integer(name, getattr(self, name)))
        if self.time_limit is not None:
            checks.number("time_limit", self.time_limit, "(0, inf)")
        checks.choice("autocast", self.autocast, (None, torch.bfloat16, torch.float16))
        checks.choice("on_failure", self.on_failure, ("continue", "rest", "raise"))
        actions = actions_of(self.action_space, torch.device("cpu"), torch.float64)
        self.space_bounds = actions.low, actions.high
        self.has_default_std = "std" in self.method.auto
        self._check_method(actions)
        self._check_block(actions)
        self._check_knots(isinstance(actions, Choices))
        self._check_max_change(actions)
        self._check_rest(actions)
        self._adopt_simulator(actions)
        self._check_particles()
        self._check_chunks()
        self._check_refinement(actions)
        self.looks_back = self.names("previous_action") or self.changes is not None
        # Once a whole plan has been executed, a search has nothing to build on.
        self.is_cold = self.has_cold_search and self.replan_every == self.horizon > 1
        remembered = steps_remembered(self.horizon) if self.method.recall else 0
        self.num_sent = max(self.delay + 1, remembered)

    def names(self, parameter: str) -> bool:
        """Whether any of the user's functions names this parameter."""
        return parameter in self.named

    def check_fits(
        self,
        device: torch.device,
        dtype: torch.dtype,
        state_bytes: int = 0,
        envs: int | None = None,
    ) -> None:
        """Refuse what cannot fit, given the bytes of one state. The model's needs come on top."""
        envs, particles = envs or self.num_envs or 1, self.particles or 1
        plan = self.horizon * math.prod(self.action_space.shape) * max(4, dtype.itemsize)
        size = 8 * envs * self.num_samples * plan
        limits.check_fits("the sampled plans", size, device, "num_samples, num_envs or horizon")
        if self.knots is not None:
            size = 128 * self.horizon * math.ceil(self.horizon / self.knots)
            limits.check_fits("the curve between knots", size, device, "horizon, or add knots")
        if self.method.recall:
            size = envs * steps_remembered(self.horizon) * plan
            limits.check_fits("recall", size, device, "horizon or num_envs")
        # Of one environment, since large ones are searched one at a time.
        rows = particles * min(self.num_samples, self.chunk_candidates or self.num_samples)
        size = rows * (4 * state_bytes + 2 * plan)
        limits.check_fits("the rollouts", size, device, "chunk_size, num_samples or particles")

    def fingerprint(self) -> dict[str, Any]:
        """The settings that give a stored memory its meaning."""
        names = ("horizon", "num_samples", "knots", "interpolation", "num_envs", "delay")
        parts = (getattr(self.action_space, n, None) for n in ("low", "high", "n", "nvec", "start"))
        return {
            "method": type(self.method).__name__,
            "recall": self.method.recall > 0,
            "action_space": [np.asarray(part).tolist() for part in parts if part is not None],
            **{name: getattr(self, name) for name in names},
        }

    def _check_method(self, actions: Actions) -> None:
        discrete, constrained = isinstance(actions, Choices), self.model.constraint is not None
        method = self.method.settled(discrete, constrained, self.num_samples)
        self.adapts = getattr(method, "adaptive", False)
        # A cold search knows none of iCEM's options but the std, so one that sets any has none.
        plain = ICEM(std=method.std, adaptive=True).settled(False, constrained, self.num_samples)
        self.has_cold_search = not discrete and method == plain
        self.method, self.num_kept = method, method.num_kept(self.num_samples)
        self.std = _for_each_action("std", method.std, actions)
        self.samples_mean = method.samples_mean or constrained
        if self.model.policy is not None:
            self.policy_samples = self.policy_samples or 1
        elif self.policy_samples is not None:
            raise ValueError(f"policy_samples={self.policy_samples} needs a policy, got None")
        self.populations = [method.population(self.num_samples, i) for i in range(self.iterations)]
        self.num_given = given = self.num_kept + self.samples_mean + (self.policy_samples or 0)
        if given >= min(self.populations):
            raise ValueError(
                f"num_samples must exceed the {given} samples that are reused or come from the "
                f"policy, got {min(self.populations)}"
            )
        if discrete and (self.std > 1).any():
            raise ValueError(f"std must be at most 1 for discrete actions, got {method.std}")
        for name in ("control_cost", "momentum_fraction", "recall", "adaptive"):
            if discrete and getattr(method, name, None):
                raise ValueError(f"{name} needs a Box of actions, got {self.action_space}")

    def _check_block(self, actions: Actions) -> None:
        self.action_block = block = checks.integer("action_block", self.action_block)
        if actions.size % block or (len(actions.shape) > 1 and actions.shape[0] % block):
            raise ValueError(
                f"action_block must divide the length of an action, of shape {actions.shape}; "
                f"got {block}. The action space is that of a whole block, so repeat its bounds"
            )

    def _check_knots(self, discrete: bool) -> None:
        if self.knots is None:
            if self.interpolation is not None:
                raise ValueError(f"interpolation={self.interpolation!r} needs knots, got None")
            return
        self.knots = checks.integer("knots", self.knots, 1, self.horizon)
        if self.interpolation is None:
            self.interpolation = "hold" if discrete else "linear"
        checks.choice("interpolation", self.interpolation, ["hold"] if discrete else INTERPOLATIONS)

    def _check_max_change(self, actions: Actions) -> None:
        self.changes: Tensor | None = None  # (2, A) the most that an action may fall and rise
        if (limit := self.max_change) is None:
            return
        if actions.whole:
            raise ValueError(f"max_change needs a floating-point Box, got {self.action_space}")
        if hasattr(limit, "low"):
            sides = (x.reshape(limit.shape if x.size > 1 else ()) for x in bounds_of(limit))
            fall, rise = (_for_each_action("max_change", side, actions) for side in sides)
        else:
            fall = -(rise := _for_each_action("max_change", limit, actions))
        if not ((fall <= 0) & (rise >= 0) & (fall < rise)).all():
            raise ValueError(f"max_change must be positive, or a Box around 0; got {limit}")
        self.changes = torch.stack([fall, rise])

    def _check_rest(self, actions: Actions) -> None:
        low, high = actions.low, actions.high
        if self.rest is None:
            middle = ((low + high) / 2).floor() if isinstance(actions, Choices) else actions.origin
            self.rest_action = middle.where((low >= 0) | (high <= 0), 0)
            if actions.whole:
                self.rest_action = self.rest_action.round()
            return
        rest = _for_each_action("rest", self.rest, actions)
        self.rest_action = rest.clamp(low, high)
        # The bounds of a float32 space are only near the numbers that were written.
        inside = rest.isclose(self.rest_action, rtol=1e-6, atol=0) & rest.isfinite()
        if not inside.all() or (actions.whole and (rest != rest.round()).any()):
            raise ValueError(f"rest must be an action of {self.action_space}, got {self.rest}")

    def _adopt_simulator(self, actions: Actions) -> None:
        """Take from a simulator what it knows of its controls and its models."""
        self.read_control = self.holds = None
        function = self.model.functions[0].function
        self.is_simulated = isinstance(function, Simulator)
        if not isinstance(function, Simulator):
            return
        models, controls = function.__simulation__()
        if models > 1 and self.particles is None:
            self.particles = models
        if (self.particles or 1) % models:
            raise ValueError(
                f"particles must be a multiple of the {models} models, got {self.particles}"
            )
        if controls is None or actions.whole or actions.shape != controls.holds.shape:
            return
        if self.has_default_std:
            self.std = self.std * (controls.reach / actions.unit).clamp(max=1)
        if self.rest is None:
            self.read_control, self.holds = controls.in_force, controls.holds

    def _check_particles(self) -> None:
        self.named = {name for function in self.model.functions for name in function.extras}
        dynamics = self.model.functions[0]
        self.is_noisy = self.particles is not None and "noise" in dynamics.extras
        if self.particles is None and "noise" in dynamics.required:
            raise ValueError("dynamics names noise, so particles must be given")
        checks.choice("risk", self.risk, ("mean", "worst", "cvar"))
        if self.risk != "mean" and (self.particles or 1) == 1:
            raise ValueError(f"risk={self.risk!r} needs several particles, got {self.particles}")
        if self.risk == "cvar":
            tail = 0.25 if self.tail_fraction is None else self.tail_fraction
            self.tail_fraction = checks.number("tail_fraction", tail, "(0, 1]")
        elif self.tail_fraction is not None:
            raise ValueError(f'tail_fraction needs risk="cvar", got {self.risk!r}')

    def _check_refinement(self, actions: Actions) -> None:
        self.refine = checks.integer("refine", self.refine, 0)
        checks.choice("differentiable", self.differentiable, (False, True))
        if self.refine and self.is_simulated:
            raise ValueError("refine needs a model in torch, and a simulator has no gradients")
        if self.refine and actions.whole:
            raise ValueError(
                "refine needs a floating-point Box, as discrete actions have no gradient; "
                f"got {self.action_space}"
            )
        if self.differentiable:
            if not self.refine:
                raise ValueError("differentiable needs refine, which finds the minimum; got 0")
            if self.replan_every > 1:
                raise ValueError(f"differentiable needs replan_every=1, got {self.replan_every}")

    def _check_chunks(self) -> None:
        groups = (self.num_envs or 1) * (self.particles or 1)
        self.chunk_candidates = None
        if self.chunk_size is not None:
            least = max(groups, (self.num_envs or 1) * (self.policy_samples or 0))
            self.chunk_candidates = checks.integer("chunk_size", self.chunk_size, least) // groups


def _for_each_action(name: str, value: Any, actions: Actions) -> Tensor:
    """A number, or one for each action, as float64 (A,)."""
    values = checks.tensor(name, value).to("cpu", torch.float64)
    if values.shape not in ((), actions.shape):
        raise ValueError(f"{name} must be a number, or of shape {actions.shape}; got {value}")
    return values.expand(actions.shape).flatten()
