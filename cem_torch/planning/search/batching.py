"""How particles, environments and candidates become a model's rows, and one score again."""

import contextlib
import math
from copy import copy as shallow_copy
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import step
from cem_torch.functions import copy
from cem_torch.planning.problem.costs import Rows, spread
from cem_torch.planning.problem.models import SequenceModel, StepModel
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search import noise
from cem_torch.planning.search.memory import Given, Memory, Scores
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import Tree, tree_map

NOISE_STREAM = 0x5DEECE66D  # parts of a state get their noise from keys this far apart

Totals = tuple[Tensor, Tensor | None]  # the costs of rollouts, and any violations, (M,) each


class Batching:
    """The M rows of a call run over (particles, environments B, candidates N)."""

    def __init__(self, timeline: Timeline, device: torch.device, dtype: torch.dtype) -> None:
        self.timeline, self.actions, self.dtype = timeline, timeline.actions, dtype
        self.problem = problem = timeline.problem
        self.model, self.particles = problem.model, problem.particles or 1
        self.times = torch.arange(problem.delay + problem.horizon + 1, device=device)
        self.envs: Tensor | None = None  # the `env_index` of each environment, if not its place
        of_costs = torch.promote_types(dtype, torch.float32)
        self.discounts = None
        if problem.discount != 1:
            powers = torch.arange(problem.horizon, dtype=torch.float64, device="cpu")
            self.discounts = (problem.discount**powers).to(device, of_costs)
        self._along = self.times[problem.delay : -1], self.discounts
        # Under CVaR the worst share of the particles counts; the last of them only in part.
        ranks = torch.arange(self.particles, dtype=torch.float64, device="cpu")
        shares = (self.particles * (problem.tail_fraction or 1) - ranks).clamp(0, 1)
        self.tail_shares = (shares / shares.sum()).to(device, of_costs)[:, None, None]

    def of_envs(self, envs: Tensor) -> Self:
        """Itself, for a batch that holds only these environments."""
        part = shallow_copy(self)
        part.envs = envs
        return part

    def after_delay(
        self, memory: Memory, given: Given, particles: int, drawn: list[Tree]
    ) -> tuple[Tree, Tensor]:
        """The states (particles x B, ...) after the actions on their way, and the last action."""
        state = tree_map(lambda x: _for_particles(x, particles), given.state)
        previous, *pending = (_for_particles(x, particles) for x in self.timeline.recent(memory))
        rows = self.rows(given.context, particles, len(memory.clock), 1) if pending else None
        for action, t, now in zip(pending, self.times, drawn, strict=False):
            assert rows is not None and isinstance(self.model, StepModel)
            with self.precision():
                state = self.model.advance(copy(state), copy(action), previous, t, now, rows)
            previous = action
        return state, previous

    def rows(self, context: Tree, particles: int, envs: int, count: int) -> Rows:
        def of_envs(values: Tensor) -> Tensor:
            if envs == 1:  # only a view, however large
                return spread(values, particles * count)
            return spread(_for_particles(values, particles), count)

        particle = env_index = None
        if self.problem.names("particle"):
            particle = spread(torch.arange(particles, device=self.times.device), envs * count)
        if self.problem.names("env_index"):
            env_index = of_envs(
                torch.arange(envs, device=self.times.device) if self.envs is None else self.envs
            )
        return Rows(tree_map(of_envs, context), particle, env_index, particles, particles * envs)

    def noise(self, memory: Memory, state: Tree) -> Tree:
        """Standard normals (steps, particles x B, ...), the same in every iteration of a step."""
        if not self.problem.is_noisy:
            return None
        steps, keys = len(self.times) - 1, [memory.keys[:, 1]]

        def draw(like: Tensor) -> Tensor:
            keys.append(noise.next_key(keys[-1] ^ NOISE_STREAM))
            values = noise.normal(keys[-1], steps * self.particles, math.prod(like.shape[1:]))
            return values.view(steps, self.particles * len(like), *like.shape[1:]).to(self.dtype)

        return tree_map(draw, state)

    def precision(self) -> contextlib.AbstractContextManager:
        if self.problem.autocast is None:
            return contextlib.nullcontext()
        return torch.autocast(self.times.device.type, self.problem.autocast)

    def _inputs(
        self, memory: Memory, steps: Tensor, given: Given, within: Range
    ) -> tuple[Any, ...]:
        """The rollouts' first states, their actions, the ones before, their `Rows` and the noise.

        Dynamics start after the actions on their way. A model of sequences is given those too.
        """
        count, delay = steps.shape[-1], self.problem.delay
        rows = self.rows(given.context, self.particles, *steps.shape[2:])
        actions = self._for_rows(self.actions.decode(steps, within), steps)
        state, previous = tree_map(lambda x: _for_particles(x, self.particles), given.state), None
        drawn, looks_back = self.noise(memory, given.state), self.problem.names("previous_action")
        if (delay or looks_back) and isinstance(self.model, SequenceModel):
            recent = self._for_rows(self.timeline.recent(memory)[:, :, None], steps)
            previous, actions = recent[0], torch.cat([recent[1:], actions])
        elif delay or looks_back:
            early = [tree_map(itemgetter(t), drawn) for t in range(delay)]
            state, previous = self.after_delay(memory, given, self.particles, early)
            previous = spread(previous, count) if looks_back else None
        state = tree_map(lambda x: spread(x, count), state)
        return state, actions, previous, rows, tree_map(lambda x: x[delay:], drawn)

    def _for_rows(self, actions: Tensor, steps: Tensor) -> Tensor:
        """(T, B, N or 1, ...) as (T, M, ...), for the rollouts of steps (H, A, B, N)."""
        shape = self.particles, *steps.shape[2:], *actions.shape[3:]
        return actions[:, None].expand(-1, *shape).flatten(1, 3)

    def _reduced(self, totals: Totals, steps: Tensor) -> Scores:
        """The totals of the rollouts of steps (H, A, B, N), with their particles taken together."""
        costs, violations = tree_map(lambda x: x.view(self.particles, *steps.shape[2:]), totals)
        return Scores(self._risk(costs), None if violations is None else violations.amax(0).T)

    def _risk(self, costs: Tensor) -> Tensor:
        """Particles' costs (P, B, N) as one for each candidate, (N, B)."""
        if self.particles == 1:
            return costs[0].T
        costs = step.usable(costs)
        if self.problem.risk == "cvar":
            worst = costs.sort(0, descending=True).values
            return (worst * self.tail_shares).sum(0).T
        return (costs.mean(0) if self.problem.risk == "mean" else costs.amax(0)).T


def _for_particles(values: Tensor, particles: int) -> Tensor:
    """(B, ...) as (particles x B, ...)."""
    return values if particles == 1 else values.expand(particles, *values.shape).flatten(0, 1)
