"""The model that refinement differentiates: the first particle's, with no noise."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import copy
from cem_torch.planning.problem.costs import spread
from cem_torch.planning.problem.models import StepModel
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.planning.search.scoring import Outcome, Scorer
from cem_torch.tree import Tree, align, choose, leaves, stack, tree_map


class Path(NamedTuple):
    """n plans for each environment, with where they lead."""

    steps: Tensor  # (H, A, B, n)
    points: Tensor  # (H + 1, B, n, X)
    states: Tree  # (B x n, H + 1, ...)
    is_held: Tensor  # (B,) true where it is not a rollout

    def pick(self, index: Tensor) -> "Path":
        """One of them for each environment (B,)."""
        envs = torch.arange(len(index), device=index.device)
        states = tree_map(lambda x: x[envs * self.steps.shape[-1] + index], self.states)
        steps, points = self.steps[:, :, envs, index, None], self.points[:, envs, index, None]
        return Path(steps, points, states, self.is_held)

    def where(self, mask: Tensor, other: "Path") -> "Path":
        """Itself in the environments where `mask` (B,) holds, for paths with n = 1."""
        steps = self.steps.where(mask[:, None], other.steps)
        points = self.points.where(mask[:, None, None], other.points)
        return Path(steps, points, *choose(mask, self[2:], other[2:]))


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

    def held(self) -> Path:
        """A path that stays where it is, at rest. It is no rollout, so it cannot fall over."""
        rest = self.within.clip(self.timeline.rest[None, :, None, None])
        steps = rest.expand(len(self.times), -1, self.envs, 1)
        steps = self.timeline.limit(self.last, steps, self.within)
        states = tree_map(lambda x: x[:, None].expand(-1, len(steps) + 1, *x.shape[1:]), self.state)
        points = [self.point(self.state, last) for last in (self.last, *steps)]
        return Path(steps, torch.stack(points), states, steps.new_ones(self.envs, dtype=torch.bool))

    def follow(self, wanted: Tensor, gains: Tensor | None = None, points: Any = None) -> Path:
        """Roll out steps (H, A, B, n).

        Args:
            gains: (H, B, n or 1, A, X), which correct the steps by how far a rollout is from
                `points` (H, B, 1, X).
        """
        count, within = wanted.shape[-1], self.within
        rows = self.scorer.rows(self.context, 1, self.envs, count)
        state, previous = tree_map(lambda x: spread(x, count), (self.state, self.previous))
        steps, states, reached = [self.last.expand(-1, -1, count)], [state], []
        with self.scorer.precision():
            for t, (step, time) in enumerate(zip(wanted, self.times, strict=True)):
                reached.append(self.point(states[-1], steps[-1]))
                if gains is not None:
                    change = (gains[t] * (reached[-1] - points[t])[:, :, None]).sum(-1)
                    step = step + change.nan_to_num_(0, 0, 0).permute(2, 0, 1)
                step = within.clip(self.timeline.limit(steps[-1], step[None], within))
                action = self.scorer.actions.decode(step, within).flatten(0, 2)
                state = self.model.advance(
                    copy(states[-1]), copy(action), previous, time, self.calm, rows
                )
                previous = action
                steps.append(step[0])
                states.append(copy(state))
        reached.append(self.point(states[-1], steps[-1]))
        never = wanted.new_zeros(self.envs, dtype=torch.bool)
        return Path(torch.stack(steps[1:]), torch.stack(reached), stack(states, 1), never)

    def outcome(self, path: Path) -> Outcome:
        """As `Scorer.score` traces it, for one path in each environment."""
        (cost, limits), (_, _, ended, (terms, named), _) = (
            self.assess(path),
            self._transitions(path),
        )
        states, weights = path.states, 1 if self.scorer.discounts is None else self.scorer.discounts
        terms = {name: values.to(cost.dtype) * weights for name, values in terms.items()}
        if ended is not None:  # after which it stays put, and nothing counts
            length = (~ended).cumprod(1).sum(1, keepdim=True) + 1
            times = torch.arange(len(path.points), device=length.device)
            states = tree_map(
                lambda x: x.take_along_dim(align(times.minimum(length), x), 1), states
            )
            terms, named = (
                tree_map(lambda x, y=instead: x.where(align(times[1:] <= length, x), y), parts)
                for parts, instead in ((terms, 0), (named, -torch.inf))
            )
        violation = None if limits is None else checks.excess(limits).sum(-1)
        return Outcome(cost, violation, *tree_map(lambda x: x[None], (states, (terms, named))))

    def assess(self, path: Path) -> tuple[Tensor, Tensor | None]:
        """The costs (n, B) of paths, and the limits (n, B, H, L) along them, if there are any."""
        scorer, (envs, count) = self.scorer, path.steps.shape[2:]
        cost, limits, ended, _, last = self._transitions(path)
        carry = self.model.begin(tree_map(lambda x: x[:, -1], path.states), last, scorer.dtype)
        cost = cost.to(carry.cost.dtype) * (1 if scorer.discounts is None else scorer.discounts)
        if ended is not None:
            runs = (~ended).cumprod(1).bool()
            counts = torch.cat([runs.new_ones(len(runs), 1), runs[:, :-1]], 1)
            cost, carry = cost.where(counts, 0), carry._replace(running=runs[:, -1])
            limits = None if limits is None else limits.where(counts[..., None], -torch.inf)
        rows = scorer.rows(self.context, 1, envs, count)
        total = scorer.finish(carry._replace(cost=cost.sum(1)), rows)
        return tree_map(lambda x: x.unflatten(0, (envs, count)).transpose(0, 1), (total, limits))

    def _transitions(self, path: Path) -> tuple[Any, ...]:
        """What `StepModel.assess` says of each, (B x n, H, ...), and the last action."""
        scorer, (horizon, _, envs, count) = self.scorer, path.steps.shape
        taken = scorer.actions.decode(path.steps, self.within).movedim(0, 2).flatten(0, 1)
        before = torch.cat([spread(self.previous, count)[:, None], taken[:, :-1]], 1)
        extras = scorer.rows(self.context, 1, envs, count * horizon).extras()
        extras |= {"t": self.times.repeat(envs * count), "previous_action": before.flatten(0, 1)}
        state = tree_map(lambda x: x[:, :-1].flatten(0, 1), path.states)
        after = tree_map(lambda x: x[:, 1:].flatten(0, 1), path.states)
        with scorer.precision():
            found = self.model.assess(state, taken.flatten(0, 1), after, extras)
        return *tree_map(lambda x: x.unflatten(0, (-1, horizon)), found), taken[:, -1]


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
