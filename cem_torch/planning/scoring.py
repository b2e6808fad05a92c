"""From candidate plans to costs: environments, particles, delay, chunks and risk."""

import contextlib
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.functions import copy
from cem_torch.inputs import dense
from cem_torch.planning import noise
from cem_torch.planning.memory import Memory
from cem_torch.planning.models import Carry, Rows, SequenceModel, StepModel, spread
from cem_torch.planning.problem import Problem
from cem_torch.planning.sampling import Sampler
from cem_torch.tree import Tree, leaves, stack, tree_map

_TOGETHER_NUMBERS = 2**19  # of states and contexts, in one eager call of the cost


class Outcome(NamedTuple):
    cost: Tensor  # (N, B)
    violation: Tensor | None = None  # (N, B), with a constraint
    states: Tree = None  # (N, B, H + 1, ...), if traced


class Scorer:
    def __init__(self, problem: Problem, sampler: Sampler, device: torch.device) -> None:
        self.problem, self.model, self.sampler = problem, problem.model, sampler
        self.particles = problem.particles or 1
        self.times = torch.arange(problem.delay + problem.horizon + 1, device=device)
        self.discounts = None
        if problem.discount != 1:
            powers = problem.discount ** torch.arange(problem.horizon, dtype=torch.float64)
            self.discounts = powers.to(device, torch.promote_types(sampler.dtype, torch.float32))
        # Under CVaR the worst share of the particles counts; the last of them only in part.
        shares = (
            self.particles * (problem.tail_fraction or 1) - torch.arange(self.particles).double()
        )
        self.tail_shares = (shares.clamp(0, 1) / shares.clamp(0, 1).sum()).to(
            device, torch.promote_types(sampler.dtype, torch.float32)
        )[:, None, None]
        self.compiled_stretch: Callable[..., Carry] | None = None

    def score(
        self, memory: Memory, steps: Tensor, state: Tree, context: Tree, trace: bool = False
    ) -> Outcome:
        """Roll out steps (H, A, B, N) from states (B, ...), a chunk of candidates at a time."""
        size = self.problem.chunk_candidates
        if size is None or size >= steps.shape[-1]:
            return self._score(memory, steps, state, context, trace)
        chunks = [
            self._score(memory, part, state, context, trace) for part in steps.split(size, -1)
        ]
        return tree_map(lambda *parts: torch.cat(parts), *chunks)

    def propose(self, memory: Memory, state: Tree, context: Tree) -> Tensor:
        """The plans (K, A, B, n) that the policy follows under the first particle's model."""
        model, problem, actions = self.model, self.problem, self.sampler.actions
        assert isinstance(model, StepModel) and model.policy is not None and problem.policy_samples
        envs, count = len(memory.clock), problem.policy_samples
        rows = self._rows(context, 1, envs, count)
        calm = tree_map(torch.zeros_like, state) if problem.is_noisy else None
        state = tree_map(lambda x: spread(x, count), state)
        pending = self.sampler.decode(self.sampler.pending(memory))
        steps = [spread(memory.sent[:, -1], count).T]
        with self._precision():
            for t, time in enumerate(self.times[:-1]):
                if t < problem.delay:
                    action = spread(pending[t], count)
                else:
                    wanted = model.policy(state, t=time.expand(envs * count), **rows.extras())
                    wanted = actions.encode(actions.checked("policy", wanted, envs * count)).T
                    if (limit := self.sampler.max_change) is not None:
                        wanted = wanted.clamp(steps[-1] - limit[..., 0], steps[-1] + limit[..., 0])
                    steps.append(wanted)
                    action = self.sampler.decode(steps[-1][None])[0]
                state = model.advance(copy(state), copy(action), time, calm, rows)
        return self.sampler.curve.knots_of(
            torch.stack(steps[1:]).unflatten(2, (envs, count)), memory.clock
        )

    def stretch(self, carry: Carry, steps: Tensor, *arguments: Any, **options: Any) -> Carry:
        """Roll on through steps (T, A, M). Only these are decoded, to hold less in memory."""
        assert isinstance(self.model, StepModel)
        actions = self.sampler.decode(steps)
        with self._precision():
            return self.model.roll(carry, actions, *arguments, **options)

    def _score(
        self, memory: Memory, steps: Tensor, state: Tree, context: Tree, trace: bool
    ) -> Outcome:
        envs, count = steps.shape[2:]
        shape, delay = (self.particles, envs, count), self.problem.delay
        if delay and isinstance(self.model, SequenceModel):
            sent = self.sampler.pending(memory)[..., None]
            steps = torch.cat([sent.expand(-1, -1, -1, count), steps])
        steps = steps[:, :, None].expand(-1, -1, *shape).flatten(2)
        state, rows = tree_map(self._for_particles, state), self._rows(context, *shape)
        if isinstance(self.model, SequenceModel):
            actions = self.sampler.decode(steps)
            with self._precision():
                cost = self.model.cost(tree_map(lambda x: spread(x, count), state), actions, rows)
            return Outcome(self._risk(cost.view(shape)))

        drawn = self._noise(memory, state)
        if delay:
            pending = self.sampler.decode(self.sampler.pending(memory).repeat(1, 1, self.particles))
            few = self._rows(context, self.particles, envs, 1)
            with self._precision():
                for t in range(delay):
                    now = tree_map(itemgetter(t), drawn)
                    state = self.model.advance(
                        copy(state), copy(pending[t]), self.times[t], now, few
                    )
        carry = self.model.begin(tree_map(lambda x: spread(x, count), state), self.sampler.dtype)
        states = [carry.state] if trace else None
        carry = self._roll(carry, steps, tree_map(lambda x: x[delay:], drawn), rows, states)
        with self._precision():
            discount = self.problem.discount**self.problem.horizon
            cost = self.model.finish(carry, self.times[-1], discount, rows)

        def typical(x: Tensor) -> Tensor:
            x = x.unflatten(0, shape)
            return (x.mean(0) if x.is_floating_point() else x[0]).transpose(0, 1)

        return Outcome(
            self._risk(cost.view(shape)),
            tree_map(lambda v: v.view(shape).amax(0).T, carry.violation),
            None if states is None else tree_map(typical, stack(states, 1)),
        )

    def _roll(
        self, carry: Carry, steps: Tensor, drawn: Tree, rows: Rows, trace: list[Tree] | None
    ) -> Carry:
        along = (steps, self.times[self.problem.delay : -1], self.discounts, drawn)
        if trace is not None or torch.compiler.is_compiling():
            return self.stretch(carry, *along, rows, trace=trace)
        if self.compiled_stretch is not None:
            roll, length = self._compiled_roll, self.problem.stretch_length
        else:
            numbers = sum(x.numel() for x in leaves((carry.state, rows.context)))
            roll, length = self._eager_roll, _TOGETHER_NUMBERS // max(1, numbers)
            if length < 2 or self.problem.chunk_size:
                return self.stretch(carry, *along, rows)
        for first in range(0, len(steps), length):
            part = (
                along
                if length >= len(steps)
                else tree_map(itemgetter(slice(first, first + length)), along)
            )
            carry = roll(carry, *part, rows)
        return carry

    def _compiled_roll(self, carry: Carry, *arguments: Any) -> Carry:
        assert self.compiled_stretch is not None
        return self.compiled_stretch(tree_map(dense, carry), *arguments)

    def _eager_roll(self, carry: Carry, steps: Tensor, *arguments: Any) -> Carry:
        assert isinstance(self.model, StepModel)
        actions = self.sampler.decode(steps)
        with self._precision():
            return self.model.roll_together(carry, actions, *arguments)

    def _rows(self, context: Tree, particles: int, envs: int, count: int) -> Rows:
        if particles > 1:
            context = tree_map(self._for_particles, context)
        particle = None
        if self.problem.names("particle"):
            particle = spread(torch.arange(particles, device=self.times.device), envs * count)
        return Rows(
            tree_map(lambda x: spread(x, count), context), particle, particles, particles * envs
        )

    def _for_particles(self, values: Tensor) -> Tensor:
        """(B, ...) as (particles x B, ...)."""
        return (
            values
            if self.particles == 1
            else values.expand(self.particles, *values.shape).flatten(0, 1)
        )

    def _noise(self, memory: Memory, state: Tree) -> Tree:
        """Standard normals (steps, particles x B, ...), the same in every iteration of a step."""
        if not self.problem.is_noisy:
            return None
        steps, keys = len(self.times) - 1, [memory.keys[:, 1]]

        def draw(like: Tensor) -> Tensor:
            keys.append(noise.next_key(keys[-1] ^ 0x5DEECE66D))  # a stream for each part
            values = noise.normal(keys[-1], steps * self.particles, math.prod(like.shape[1:]))
            return values.view(steps, *like.shape).to(self.sampler.dtype)

        return tree_map(draw, state)

    def _risk(self, costs: Tensor) -> Tensor:
        """Particles' costs (P, B, N) as one for each candidate, (N, B)."""
        if self.particles == 1:
            return costs[0].T
        costs = step.usable(costs)
        if self.problem.risk == "cvar":
            worst = costs.sort(0, descending=True).values
            return (worst * self.tail_shares).sum(0).T
        return (costs.mean(0) if self.problem.risk == "mean" else costs.amax(0)).T

    def _precision(self) -> contextlib.AbstractContextManager:
        if self.problem.autocast is None:
            return contextlib.nullcontext()
        return torch.autocast(self.times.device.type, self.problem.autocast)
