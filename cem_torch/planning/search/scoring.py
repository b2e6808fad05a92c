"""From candidate plans to costs: environments, particles, delay, chunks and risk."""

import contextlib
import math
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.functions import copy
from cem_torch.planning.problem.models import Carry, Rows, SequenceModel, StepModel, spread
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search import noise
from cem_torch.planning.search.arguments import returned_actions
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import Tree, choose, leaves, stack, tree_map

_TOGETHER_NUMBERS = 2**19  # of states and contexts, in one call of the cost
NOISE_STREAM = 0x5DEECE66D  # parts of a state get their noise from keys this far apart


class Outcome(NamedTuple):
    cost: Tensor  # (N, B)
    violation: Tensor | None = None  # (N, B), with a constraint
    states: Tree = None  # (N, B, H + 1, ...), if traced
    named: Any = None  # the terms and the limits by name, (N, B, H, ...) each, likewise


class Scorer:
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
        # Under CVaR the worst share of the particles counts; the last of them only in part.
        ranks = torch.arange(self.particles, dtype=torch.float64, device="cpu")
        shares = (self.particles * (problem.tail_fraction or 1) - ranks).clamp(0, 1)
        self.tail_shares = (shares / shares.sum()).to(device, of_costs)[:, None, None]

    def score(
        self, memory: Memory, steps: Tensor, given: Given, within: Range, trace: bool = False
    ) -> Outcome:
        """Roll out steps (H, A, B, N) from the given states, a chunk of candidates at a time."""
        size = self.problem.chunk_candidates
        if size is None or size >= steps.shape[-1]:
            return self._score(memory, steps, given, within, trace)
        chunks = [self._score(memory, part, given, within, trace) for part in steps.split(size, -1)]
        return tree_map(lambda *parts: torch.cat(parts), *chunks)

    def propose(self, memory: Memory, given: Given, within: Range) -> Tensor:
        """The plans (K, A, B, n) that the policy follows under the first particle's model."""
        envs, count = len(memory.clock), self.problem.policy_samples
        assert count is not None
        rows = self.rows(given.context, 1, envs, count)
        calm = tree_map(torch.zeros_like, given.state) if self.problem.is_noisy else None
        state, previous = self.after_delay(memory, given, 1, [calm] * self.problem.delay)
        state, last = tree_map(lambda x: spread(x, count), (state, memory.sent[:, -1]))
        previous, steps = spread(previous, count), []
        for t in self.times[self.problem.delay : -1]:
            state, previous, last = self.follow_policy(state, previous, last, t, calm, rows, within)
            steps.append(last.T)
        path = torch.stack(steps).unflatten(2, (envs, count))
        return self.timeline.curve.knots_of(path, memory.clock)

    def follow_policy(
        self,
        state: Tree,
        previous: Tensor,
        last: Tensor,
        t: Tensor,
        calm: Tree,
        rows: Rows,
        within: Range,
    ) -> tuple[Tree, Tensor, Tensor]:
        """One step of `propose`: the next state, its action, and that as a step (M, A)."""
        model, timeline = self.model, self.timeline
        assert isinstance(model, StepModel) and model.policy is not None
        with self.precision():
            wanted = model.policy(
                state, t=t.expand(len(last)), previous_action=previous, **rows.extras()
            )
            wanted = returned_actions("policy", wanted, len(last), timeline)
            wanted, last = (x.unflatten(0, (rows.groups, -1)) for x in (wanted, last))
            wanted = self.actions.encode(wanted).permute(2, 0, 1)[None]
            taken = within.clip(timeline.limit(last.permute(2, 0, 1), wanted, within))
            action = self.actions.decode(taken, within).flatten(0, 2)
            state = model.advance(copy(state), copy(action), previous, t, calm, rows)
        return state, action, taken[0].flatten(1).T

    def after_delay(
        self, memory: Memory, given: Given, particles: int, drawn: list[Tree]
    ) -> tuple[Tree, Tensor]:
        """The states (particles x B, ...) after the actions on their way, and the last action."""
        assert isinstance(self.model, StepModel)
        state = tree_map(lambda x: _for_particles(x, particles), given.state)
        previous, *pending = (_for_particles(x, particles) for x in self.timeline.recent(memory))
        rows = self.rows(given.context, particles, len(memory.clock), 1) if pending else None
        for action, t, now in zip(pending, self.times, drawn, strict=False):
            assert rows is not None
            with self.precision():
                state = self.model.advance(copy(state), copy(action), previous, t, now, rows)
            previous = action
        return state, previous

    def stretch(self, carry: Carry, actions: Tensor, *along: Tree) -> Carry:
        """Roll on through actions (T, M, ...); `along` is the rest of `StepModel.roll`'s."""
        assert isinstance(self.model, StepModel)
        with self.precision():
            return self.model.roll(carry, actions, *along)

    def stretch_length(self, carry: Carry, rows: Rows) -> int:
        """How many steps a stretch has. Fewer calls of the cost are quicker, and take memory."""
        numbers = sum(x.numel() for x in leaves((carry.state, rows.context)))
        return 1 if self.problem.chunk_size else max(1, _TOGETHER_NUMBERS // max(1, numbers))

    def whole(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Tensor:
        """The cost (M,) that a model of whole sequences gives."""
        assert isinstance(self.model, SequenceModel)
        with self.precision():
            return self.model.cost(state, actions, previous, rows)

    def finish(self, carry: Carry, rows: Rows) -> Tensor:
        assert isinstance(self.model, StepModel)
        discount = self.problem.discount**self.problem.horizon
        with self.precision():
            return self.model.finish(carry, self.times[-1], discount, rows)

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

    def _score(
        self, memory: Memory, steps: Tensor, given: Given, within: Range, trace: bool
    ) -> Outcome:
        envs, count = steps.shape[2:]
        shape, delay = (self.particles, envs, count), self.problem.delay
        rows = self.rows(given.context, *shape)

        def for_rows(actions: Tensor) -> Tensor:
            """(T, B, N or 1, ...) as (T, M, ...)."""
            return actions[:, None].expand(-1, *shape, *actions.shape[3:]).flatten(1, 3)

        state, previous = tree_map(lambda x: _for_particles(x, self.particles), given.state), None
        looks_back = self.problem.names("previous_action")
        if isinstance(self.model, SequenceModel):
            actions = for_rows(self.actions.decode(steps, within))
            if delay or looks_back:
                recent = for_rows(self.timeline.recent(memory)[:, :, None])
                previous, actions = recent[0], torch.cat([recent[1:], actions])
            cost = self.whole(tree_map(lambda x: spread(x, count), state), actions, previous, rows)
            return Outcome(self._risk(cost.view(shape)))

        drawn = self.noise(memory, given.state)
        if delay or looks_back:
            early = [tree_map(itemgetter(t), drawn) for t in range(delay)]
            state, previous = self.after_delay(memory, given, self.particles, early)
        state, previous = tree_map(lambda x: spread(x, count), (state, previous))
        carry = self.model.begin(state, previous if looks_back else None, self.dtype)
        along = (self.times[delay:-1], self.discounts, tree_map(lambda x: x[delay:], drawn))
        carry, named = carry._replace(named=() if trace else None), []
        states, length = [carry.state], 1 if trace else self.stretch_length(carry, rows)
        for first in range(0, len(steps), length):
            part, *rest = tree_map(itemgetter(slice(first, first + length)), (steps, *along))
            running = carry.running
            carry = self.stretch(carry, for_rows(self.actions.decode(part, within)), *rest, rows)
            if trace:
                reached = copy(carry.state)
                named.append(carry.named)
                states.append(reached if running is None else choose(running, reached, states[-1]))

        def typical(x: Tensor) -> Tensor:
            x = x.unflatten(0, shape)
            return (x.mean(0) if x.is_floating_point() else x[0]).transpose(0, 1)

        def worst(x: Tensor) -> Tensor:
            return x.unflatten(0, shape).amax(0).transpose(0, 1)

        terms, limits = stack(named, 1) if trace else (None, None)
        return Outcome(
            self._risk(self.finish(carry, rows).view(shape)),
            tree_map(lambda v: v.view(shape).amax(0).T, carry.violation),
            tree_map(typical, stack(states, 1)) if trace else None,
            (tree_map(typical, terms), tree_map(worst, limits)) if trace else None,
        )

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
