"""A plan in time: where it starts, what was sent, what may be sent next, and the shift."""

import torch
from torch import Tensor

from cem_torch.inputs import dense
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.problem.spaces import Continuous, Range, actions_of, as_column
from cem_torch.planning.problem.spline import Spline, Steps
from cem_torch.planning.search import recall
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.tree import choose, tree_map


class Timeline:
    """Steps are samples at each step of the horizon, (H, A, B, N), as they would be executed."""

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        self.problem = problem
        self.actions = actions = actions_of(problem.action_space, device, dtype)
        self.curve = Steps(problem.horizon, device)
        if problem.knots is not None and problem.interpolation is not None:
            self.curve = Spline(
                problem.horizon, problem.knots, problem.interpolation, device, dtype
            )
        self.std = problem.std.to(device, dtype)
        self.rest_action = problem.rest_action.to(device, dtype)
        self.rest = actions.encode(self.rest_action)
        self.holds = None if problem.holds is None else problem.holds.to(device)
        self.changes = None  # the most that a step may fall and rise, (A, 1, 1) each
        if problem.changes is not None:
            self.changes = (problem.changes.to(device, dtype) / actions.unit)[..., None, None]

    def start(
        self, keys: Tensor, action: Tensor | None = None, plan: Tensor | None = None
    ) -> Memory:
        """The memory of a planner that has seen nothing.

        Args:
            action: The one in force, (B, A); by default, rest.
            plan: Actions (B, T, A) to start from, for up to H steps; by default, `action` is held.
        """
        envs, horizon = len(keys), self.problem.horizon
        held = self.rest.expand(envs, -1) if action is None else self.actions.encode(action)
        clock = keys.new_zeros(envs)
        knots = held[:, None].repeat(1, self.curve.num_knots, 1)
        if plan is not None:
            padded = plan[:, torch.arange(horizon, device=keys.device).clamp(max=plan.shape[1] - 1)]
            knots = self.curve.knots_of(as_column(self.actions.encode(padded)), clock)
            knots = knots[..., 0].permute(2, 0, 1)
        memory = Memory(
            *self._searching_from(knots),
            sent=held[:, None].repeat(1, self.problem.num_sent, 1),
            clock=clock,
            keys=keys,
            left=clock + (0 if plan is None else plan.shape[1]),
            assumed=torch.full_like(clock, action is None, dtype=torch.bool),
        )
        return tree_map(dense, memory)

    def begin(self, memory: Memory, given: Given) -> Memory:
        """The memory, corrected by what a call tells of the actions that were really taken."""
        if (read_control := self.problem.read_control) is not None:
            held = self.actions.encode(read_control(given.state))[:, None]
            memory = self._restart(memory, memory.assumed & (memory.left == 0), held)
            memory = memory._replace(sent=choose(memory.assumed, held, memory.sent))
        if given.applied is not None:
            sent = memory.sent.clone()
            sent[:, -1 - self.problem.delay] = self.actions.encode(given.applied)
            memory = memory._replace(sent=sent)
        return memory

    def recall(self, memory: Memory) -> Memory:
        """With its mean moved toward what followed similar actions earlier in the episode."""
        method, mean = self.problem.method, memory.distribution.mean
        steps, known = recall.continuation(memory.sent, memory.clock, self.problem.horizon)
        knots = self.curve.knots_of(steps, memory.clock)[..., 0].permute(2, 0, 1)
        mean = choose(known, mean.lerp(method.recall_gain * knots, method.recall), mean)
        return memory._replace(distribution=memory.distribution.replace(mean=dense(mean)))

    def steps(self, memory: Memory, samples: Tensor, within: Range) -> Tensor:
        """Samples (K, A, B, N) as steps."""
        return self.limit(self.last(memory), self.curve.evaluate(samples, memory.clock), within)

    def limit(self, last: Tensor, steps: Tensor, within: Range) -> Tensor:
        """Steps (T, A, B, N) that keep `max_change` from `last` (A, B, N), unless bounds forbid."""
        if self.changes is None:
            return steps
        (fall, rise), limited = self.changes, [last]
        for wanted in within.clip(steps):
            limited.append(within.clip(wanted.clamp(limited[-1] + fall, limited[-1] + rise)))
        return torch.stack(limited[1:])

    def planned(self, memory: Memory, within: Range) -> Tensor:
        """The steps (H, A, B, 1) of the plan. One that a search failed to renew ends at rest."""
        problem = self.problem
        steps = self.curve.evaluate(as_column(memory.plan), memory.clock)
        end = memory.left.where(memory.left <= problem.horizon - problem.replan_every, len(steps))
        beyond = torch.arange(len(steps), device=end.device)[:, None] >= end
        steps = as_column(self.resting(memory)).where(beyond[:, None, :, None], steps)
        return self.limit(self.last(memory), steps, within)

    def conclude(self, memory: Memory, searched: Tensor | None, found: Tensor) -> Memory:
        """After the search of those (B,) that `searched`, by default all: who has no plan rests."""
        stale = 0 if self.problem.on_failure == "rest" else memory.left
        left = torch.where(found, self.problem.horizon, stale)
        left = left if searched is None else left.where(searched, memory.left)
        feedback = tree_map(lambda x: choose(left > 0, x, x.new_zeros(())), memory.feedback)
        memory = memory._replace(left=left, feedback=feedback)
        return self._restart(memory, left == 0, self.resting(memory))

    def advance(
        self, memory: Memory, within: Range, correction: Tensor | None
    ) -> tuple[Tensor, Memory]:
        """The action (B, ...) to take now, with a correction (A, B, 1), and the next memory."""
        clock = memory.clock
        first = self.curve.evaluate(as_column(memory.plan), clock)[:1]
        if correction is not None:
            first = first + correction * (memory.left > 0)[:, None]
        first = within.clip(self.limit(self.last(memory), first, within))
        distribution, plan, move = tree_map(
            lambda x: self.curve.shift(x, clock, 1), (memory.distribution, memory.plan, memory.move)
        )
        shifted = memory._replace(
            distribution=distribution,
            plan=plan,
            move=move,
            kept=self.curve.shift(memory.kept, clock, 2),
            sent=torch.cat([memory.sent[:, 1:], first[..., 0].permute(2, 0, 1)], 1),
            clock=clock + 1,
            left=(memory.left - 1).clamp(min=0),
            assumed=torch.zeros_like(memory.assumed),
            feedback=tree_map(lambda x: torch.cat([x[:, 1:], x[:, -1:]], 1), memory.feedback),
        )
        return self.executed(first, within)[:, 0], shifted

    def executed(self, steps: Tensor, within: Range) -> Tensor:
        """Steps (T, A, B, 1) as the actions (B, T, ...) to return, in which rest is exact."""
        actions = self.actions.values(steps, within)
        if isinstance(self.actions, Continuous) and self.actions.scaling is not None:
            rest = self.rest_action[:, None, None].clamp(within.low, within.high)
            rest = rest + (actions - actions.detach()) if actions.requires_grad else rest
            actions = rest.where(steps == self.rest[:, None, None], actions)
        actions = actions[..., 0].permute(2, 0, 1)
        return actions.reshape(*actions.shape[:2], *self.actions.shape)

    def last(self, memory: Memory) -> Tensor:
        """The step (A, B, 1) that was sent last."""
        return memory.sent[:, -1].T[..., None]

    def recent(self, memory: Memory) -> Tensor:
        """The action that last took effect and those on their way: (1 + delay, B, ...)."""
        sent = as_column(memory.sent[:, -1 - self.problem.delay :])
        return self.executed(sent, self.actions.range).transpose(0, 1)

    def resting(self, memory: Memory) -> Tensor:
        """The step (B, 1, A) at rest. A servo rests by holding its last command."""
        last = memory.sent[:, -1:]
        return (
            self.rest.expand_as(last) if self.holds is None else last.where(self.holds, self.rest)
        )

    def _restart(self, memory: Memory, mask: Tensor, held: Tensor) -> Memory:
        """Where `mask` (B,) is true, search anew from a step (B, 1, A) that is held throughout."""
        fresh = self._searching_from(held.expand_as(memory.plan))
        return Memory._make((*choose(mask, fresh, memory[:4]), *memory[4:]))

    def _searching_from(self, plan: Tensor) -> tuple[object, Tensor, Tensor, Tensor]:
        """The first four fields of a memory, for a plan (B, K, A)."""
        kept = plan[:, None].expand(-1, self.problem.num_kept, -1, -1)
        return self.actions.around(plan, self.std), plan, torch.zeros_like(plan), kept
