"""From memory to candidate plans, and from plans to actions."""

import torch
from torch import Tensor

from cem_torch.distributions import Normal
from cem_torch.inputs import dense
from cem_torch.planning import noise, recall
from cem_torch.planning.memory import Memory
from cem_torch.planning.problem import Problem
from cem_torch.planning.spaces import Continuous, actions_of, as_column
from cem_torch.planning.spline import Spline, Steps
from cem_torch.tree import align, tree_map


class Sampler:
    """Samples are stored as (K, A, B, N): with N moving fastest, rollouts vectorise over it."""

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        method, count = problem.method, problem.num_samples
        self.dtype, self.method, self.horizon = dtype, method, problem.horizon
        remembered = recall.steps_remembered(problem.horizon) if method.recall else 1
        self.delay, self.num_sent = problem.delay, max(problem.delay, remembered)
        self.num_kept, self.samples_mean = method.num_kept(count), problem.samples_mean
        self.actions = actions_of(problem.action_space, method, device, dtype)
        self.curve = Steps(problem.horizon, device)
        if problem.knots is not None and problem.interpolation is not None:
            self.curve = Spline(
                problem.horizon, problem.knots, problem.interpolation, device, dtype
            )
        knots = self.curve.num_knots
        self.colouring = self.envelopes = self.strides = self.max_change = None
        if method.noise_exponent > 0:
            self.colouring = noise.Colouring(knots, method.noise_exponent, device)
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
        memory = Memory(
            distribution=self.actions.around(plan.clone()),
            plan=plan,
            move=torch.zeros_like(plan),
            kept=plan[:, None].repeat(1, self.num_kept, 1, 1),
            sent=held[:, None].repeat(1, self.num_sent, 1),
            clock=keys.new_zeros(len(keys)),
            keys=keys,
        )
        return tree_map(dense, memory)

    def recall(self, memory: Memory) -> Normal:
        """The distribution, moved toward what followed similar actions earlier in the episode."""
        steps, known = recall.continuation(memory.sent, memory.clock, self.horizon)
        knots = self.curve.knots_of(steps, memory.clock)[..., 0].permute(2, 0, 1)
        mean = memory.distribution.mean
        moved = mean.lerp(self.method.recall_gain * knots, self.method.recall)
        return memory.distribution.replace(mean=dense(moved.where(align(known, mean), mean)))

    def sample(self, memory: Memory, proposals: Tensor | None, count: int) -> Tensor:
        """Candidates (K, A, B, count): the kept ones, the mean, the proposals, then fresh ones."""
        envs, knots, size = memory.plan.shape
        parts = [memory.kept.permute(2, 3, 0, 1)] if self.num_kept else []
        if self.samples_mean:
            parts.append(self.actions.clip(as_column(memory.distribution.centre).to(self.dtype)))
        if proposals is not None:
            parts.append(proposals)
        given, pairs = sum(part.shape[-1] for part in parts), (count + 1) // 2

        white = noise.normal(memory.keys[:, 0], knots * size, pairs).view(knots, -1)
        coloured = white if self.colouring is None else self.colouring(white)
        coloured = coloured.view(knots, size, envs, pairs).to(self.dtype)
        # Mirrored pairs halve the random numbers, and their errors cancel in the mean.
        halves = [coloured[..., given:], -coloured[..., max(given - pairs, 0) : count - pairs]]
        # Compiled, each half goes straight to its place. Eager, fewer operations count for more.
        for half in halves if torch.compiler.is_compiling() else [torch.cat(halves, -1)]:
            parts.append(self._fresh(memory, half, sum(part.shape[-1] for part in parts)))
        samples = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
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

    def pending(self, memory: Memory) -> Tensor:
        """The steps (delay, A, B) that were sent and have yet to take effect."""
        return memory.sent[:, self.num_sent - self.delay :].permute(1, 2, 0)

    def _fresh(self, memory: Memory, normals: Tensor, first: int) -> Tensor:
        """Candidates from standard normals (K, A, B, n), for the places from `first` on."""
        places = slice(first, first + normals.shape[-1])
        scale = None if self.envelopes is None else self.envelopes[..., places]
        fresh = self.actions.draw(memory.distribution, normals, scale)
        if self.strides is not None:
            fresh = fresh.addcmul(as_column(memory.move), self.strides[places])
        return self.actions.clip(fresh)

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
