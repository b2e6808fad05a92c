"""The model that refinement differentiates: the first particle's, with no noise."""

import torch
from torch import Tensor

from cem_torch.functions import copy
from cem_torch.planning.problem.models import StepModel, spread
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, leaves, stack, tree_map


class Nominal:
    """One call's model, from the state in which the plan's first action takes effect.

    A point is what the next step depends on, as a vector: the state's floating-point numbers and,
    if the model or `max_change` looks back, the step before.
    """

    def __init__(self, scorer: Scorer, memory: Memory, given: Given, within: Range) -> None:
        assert isinstance(scorer.model, StepModel)
        self.scorer, self.model, self.timeline = scorer, scorer.model, scorer.timeline
        self.context, self.within, self.envs = given.context, within, len(memory.clock)
        problem = scorer.problem
        self.calm = tree_map(torch.zeros_like, given.state) if problem.is_noisy else None
        self.state, self.previous = scorer.after_delay(
            memory, given, 1, [self.calm] * problem.delay
        )
        self.last = self.timeline.last(memory)
        self.times = scorer.times[problem.delay : -1]

    def point(self, state: Tree, last: Tensor) -> Tensor:
        """(B, n, X) from states (B x n, ...) and steps (A, B, n)."""
        numbers = variables(state).view(self.envs, last.shape[2], -1)
        if not self.scorer.problem.looks_back:
            return numbers
        return torch.cat([numbers, last.permute(1, 2, 0)], -1)

    def follow(
        self, wanted: Tensor, gains: Tensor | None = None, points: Tensor | None = None
    ) -> tuple[Tensor, Tree]:
        """The steps (H, A, B, n) that are taken, and the states (B x n, H + 1, ...).

        Args:
            wanted: Steps (H, A, B, n).
            gains: (H, B x G, A, X), for G equal groups of the n. They correct the steps by how
                far a rollout is from `points`.
            points: (H, B, 1, X), or only their first numbers.
        """
        count, within = wanted.shape[-1], self.within
        rows = self.scorer.rows(self.context, 1, self.envs, count)
        state, previous = tree_map(lambda x: spread(x, count), (self.state, self.previous))
        steps, states = [self.last.expand(-1, -1, count)], [state]
        with self.scorer.precision():
            for t, (step, time) in enumerate(zip(wanted, self.times, strict=True)):
                if gains is not None and points is not None:
                    offsets = self.point(states[-1], steps[-1])[..., : points.shape[-1]] - points[t]
                    offsets = offsets.reshape(gains.shape[1], -1, offsets.shape[-1])
                    change = torch.bmm(gains[t], offsets.mT).nan_to_num_(0, 0, 0)
                    step = step + change.transpose(0, 1).reshape(step.shape)
                step = within.clip(self.timeline.limit(steps[-1], step[None], within))
                action = self.scorer.actions.decode(step, within).flatten(0, 2)
                state = self.model.advance(
                    copy(states[-1]), copy(action), previous, time, self.calm, rows
                )
                previous = action
                steps.append(step[0])
                states.append(copy(state))
        return torch.stack(steps[1:]), stack(states, 1)


def variables(state: Tree, leading: int = 1) -> Tensor:
    """The floating-point numbers of states, as vectors after their leading dimensions."""
    if isinstance(state, Tensor) and state.ndim == leading + 1 and state.is_floating_point():
        return state
    parts = [x[..., None].flatten(leading) for x in leaves(state) if x.is_floating_point()]
    if not parts:
        raise ValueError("refine needs a state that holds floating-point numbers")
    return torch.cat(parts, -1)


def with_variables(state: Tree, vectors: Tensor) -> Tree:
    """States (M, ...) whose floating-point numbers are the first of `vectors` (M, ...)."""
    start = 0

    def replaced(part: Tensor) -> Tensor:
        nonlocal start
        if not part.is_floating_point():
            return part
        start += part[0].numel()
        return vectors[:, start - part[0].numel() : start].reshape(part.shape)

    return tree_map(replaced, state)
