"""From memory to candidate plans, and from plans to actions."""

import torch
from torch import Tensor

from cem_torch.planning import noise
from cem_torch.planning.memory import Memory
from cem_torch.planning.problem import Problem
from cem_torch.planning.spaces import Continuous, actions_of, as_column
from cem_torch.planning.spline import Spline, Steps
from cem_torch.tree import tree_map


class Sampler:
    """Samples are stored as (K, A, B, N): with N moving fastest, rollouts vectorise over it."""

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        method, count = problem.method, problem.num_samples
        self.dtype, self.delay = dtype, problem.delay
        self.num_kept, self.samples_mean = method.num_kept(count), problem.samples_mean
        self.actions = actions_of(problem.action_space, method, device, dtype)
        self.curve = Steps(problem.horizon)
        if problem.knots is not None and problem.interpolation is not None:
            self.curve = Spline(
                problem.horizon, problem.knots, problem.interpolation, device, dtype
            )
        knots = self.curve.num_knots
        self.colouring = self.envelopes = self.strides = self.max_change = None
        if method.noise_exponent > 0:
            self.colouring = noise.colouring(knots, method.noise_exponent).to(device, torch.float32)
        if method.scale_range > 1 or method.local_fraction > 0:
            envelopes = noise.envelopes(knots, count, method.scale_range, method.local_fraction)
            self.envelopes = envelopes[:, None, None].to(device, dtype)
        if isinstance(self.actions, Continuous):
            if method.momentum():
                self.strides = noise.strides(count, method.momentum()).to(device, dtype)
            if problem.max_change is not None:
                limit = problem.max_change.flatten().to(device, dtype) / self.actions.unit
                self.max_change = limit[:, None, None]

    def start(self, keys: Tensor, action: Tensor | None = None) -> Memory:
        """The memory of a planner that has seen nothing, and holds `action` (B, A) or rests."""
        held = (
            self.actions.rest.expand(len(keys), -1)
            if action is None
            else self.actions.encode(action)
        )
        plan = held[:, None].repeat(1, self.curve.num_knots, 1)
        return Memory(
            distribution=self.actions.around(plan.clone()),
            plan=plan,
            move=torch.zeros_like(plan),
            kept=plan[:, None].repeat(1, self.num_kept, 1, 1),
            sent=held[:, None].repeat(1, max(1, self.delay), 1),
            clock=keys.new_zeros(len(keys)),
            keys=keys,
        )

    def sample(self, memory: Memory, proposals: Tensor | None, count: int) -> Tensor:
        """Candidates (K, A, B, count): the kept ones, the mean, the proposals, then fresh ones."""
        envs, knots, size = memory.plan.shape
        pairs = (count + 1) // 2
        white = noise.normal(memory.keys[:, 0], knots * size, pairs).view(knots, -1)
        coloured = white if self.colouring is None else self.colouring @ white
        coloured = coloured.view(knots, size, envs, pairs).to(self.dtype)
        # Mirrored pairs halve the random numbers, and their errors cancel in the mean.
        mirrored = torch.cat([coloured, -coloured[..., : count - pairs]], -1)
        scale = None if self.envelopes is None else self.envelopes[..., :count]
        fresh = self.actions.draw(memory.distribution, mirrored, scale)
        if self.strides is not None:
            fresh = fresh + as_column(memory.move) * self.strides[:count]

        given = [memory.kept.permute(2, 3, 0, 1)]
        if self.samples_mean:
            given.append(as_column(memory.distribution.centre).to(self.dtype))
        if proposals is not None:
            given.append(proposals)
        fresh = self.actions.clip(fresh[..., sum(part.shape[-1] for part in given) :])
        samples = torch.cat([*given, fresh], -1)
        # Learn from what is really executed, where a sample can express that.
        return samples if isinstance(self.curve, Spline) else self._limit(memory, samples)

    def steps(self, memory: Memory, samples: Tensor, limited: bool = False) -> Tensor:
        """Samples (K, A, B, N) at each step, (H, A, B, N). `limited`: they come from `sample`."""
        if limited and not isinstance(self.curve, Spline):
            return samples
        return self._limit(memory, self.curve.evaluate(samples, memory.clock))

    def decode(self, steps: Tensor) -> Tensor:
        """Steps (T, A, ...) as actions (T, ..., *action shape)."""
        actions = self.actions.decode(steps.movedim(1, -1))
        return actions.reshape(*actions.shape[:-1], *self.actions.shape)

    def advance(self, memory: Memory) -> tuple[Tensor, Memory]:
        """The action to take now, (B, ...), and the memory one step later."""
        clock = memory.clock
        first = self._limit(memory, self.curve.evaluate(as_column(memory.plan), clock)[:1])[..., 0]
        distribution, plan, move = tree_map(
            lambda x: self.curve.shift(x, clock, 1), (memory.distribution, memory.plan, memory.move)
        )
        shifted = Memory(
            distribution=self.actions.reopen(distribution),
            plan=plan,
            move=move,
            kept=self.curve.shift(memory.kept, clock, 2),
            sent=torch.cat([memory.sent[:, 1:], first.permute(2, 0, 1)], 1),
            clock=clock + 1,
            keys=noise.next_key(memory.keys),
        )
        return self.decode(first)[0], shifted

    def _limit(self, memory: Memory, steps: Tensor) -> Tensor:
        """Steps (T, A, B, N) that change by at most `max_change`, from the last action sent."""
        if self.max_change is None:
            return steps
        limited = [memory.sent[:, -1].T[..., None]]
        for wanted in self.actions.clip(steps):
            limited.append(
                wanted.clamp(limited[-1] - self.max_change, limited[-1] + self.max_change)
            )
        return torch.stack(limited[1:])
