"""The real system of a simulation: it takes steps, keeps them, and says what they cost."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.functions import UserFunction, copy
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.problem.costs import spread
from cem_torch.planning.problem.eval_mode import eval_mode
from cem_torch.planning.problem.models import StepModel, like_state
from cem_torch.tree import Tree, align, choose, leaves, stack, tree_map

_OFFERED = ("t", "context", "env_index", "previous_action", "noise", "particle", "num_particles")
_MOST_BYTES = 2**25  # of states and contexts, in one call of the cost


class Plant:
    """B systems. One that gives NaN, or that the planner's `terminated` ends, stays where it was.

    Attributes:
        is_over: Whether all of them have ended.
    """

    def __init__(self, eager: Eager, function: Callable | None, rows: int, seed: int) -> None:
        model = eager.problem.model
        self._eager, self._model = eager, model if isinstance(model, StepModel) else None
        if function is None and self._model is None:
            raise ValueError("a planner from from_rollout has no dynamics, so simulate needs plant")
        self._is_own = function is None
        self.function = UserFunction("plant", function or model.functions[0].function, 2, _OFFERED)
        self.seed, self._generator = seed, torch.Generator("cpu").manual_seed(seed)
        self._index = torch.arange(rows, device=eager.device)
        self._lengths = torch.full_like(self._index, -1)  # of the rows that have ended
        self._is_broken = self._lengths >= 0
        self._has_ends = self.is_over = False

    @contextlib.contextmanager
    def running(self, state: Tree) -> Iterator[None]:
        rest = self._eager.timeline.start(self._index.new_zeros(len(self._index), 2))
        self._states, self._contexts = [state], []  # type: ignore[var-annotated]
        self._actions = [self._eager.timeline.recent(rest)[0]]
        with eval_mode([self.function]):
            yield

    def step(self, state: Tree, action: Tensor, context: Tree, t: int) -> Tree:
        """The next states (B, ...)."""
        extras = self._extras(state, self._actions[-1], context, t) if self.function.extras else {}
        reached = copy(like_state(state, self.function(state, action, **extras), "plant"))
        self._actions.append(action)
        self._contexts.append(context)
        if self._has_ends:
            reached = choose(self._lengths < 0, reached, state)
        if not all(map(_is_finite, leaves(reached))):
            flags = [~x.reshape(len(x), -1).isfinite().all(1) for x in leaves(reached)]
            self._is_broken |= (broken := torch.stack(flags).any(0))
            reached = choose(broken, state, reached)
            self._end(broken, t)
        if self._model is not None and self._model.terminated is not None:
            with self._eager.evaluating():
                extras = self._extras(reached, action, context, 0) | {"t": self._index * 0 + 1}
                ended = self._model.terminated.scores(len(action), reached, **extras)
            self._end(ended.bool(), t + 1)
        self._states.append(reached)
        return reached

    def record(self, steps: int) -> tuple[Any, ...]:
        """The states, the actions, the terms, the limits, and (B, steps) whether it was sound."""
        missing = steps + 1 - len(self._states)
        states, actions = (stack([*x, *x[-1:] * missing], 1) for x in (self._states, self._actions))
        terms, values = self._assessed(
            states, actions, self._contexts + self._contexts[-1:] * missing
        )
        times = torch.arange(-1, steps, device=self._index.device)
        is_after = (self._lengths[:, None] >= 0) & (times >= self._lengths[:, None])
        is_lost = is_after & self._is_broken[:, None]
        if count := int(self._is_broken.sum()):
            row = int(self._lengths.where(self._is_broken, steps).argmin())
            checks.warn(
                f"the plant gave NaN or infinity in {count} of {len(self._index)} rows, first in "
                f"row {row} at step {int(self._lengths[row])}; such a row ends, and holds NaN"
            )

        def filled(values: Tree, mask: Tensor, value: float) -> Tree:
            return tree_map(
                lambda x: x.masked_fill(align(mask, x), value) if x.is_floating_point() else x,
                values,
            )

        terms, values = (
            filled(terms, is_after[:, 1:], 0),
            filled(values, is_after[:, 1:], -torch.inf),
        )
        terms, values = filled((terms, values), is_lost[:, 1:], torch.nan)
        actions = filled(actions[:, 1:], is_lost[:, :-1], torch.nan)
        return filled(states, is_lost, torch.nan), actions, terms, values, ~is_lost[:, 1:]

    def _end(self, rows: Tensor, length: int) -> None:
        if rows.any():
            self._lengths = self._lengths.masked_fill(rows & (self._lengths < 0), length)
            self._has_ends, self.is_over = True, bool((self._lengths >= 0).all())

    def _extras(self, state: Tree, previous: Tensor, context: Tree, t: int) -> dict[str, Any]:
        """The planner's own dynamics count time from the present, and are its first particle."""
        named, index = self.function.extras, self._index
        noise = None
        if "noise" in named and (self._eager.problem.is_noisy or not self._is_own):
            noise = tree_map(self._drawn, state)
        return {
            "t": torch.full_like(index, 0 if self._is_own else t),
            "particle": torch.zeros_like(index),
            "num_particles": 1,
            "env_index": index,
            "previous_action": previous,
            "context": context,
            "noise": noise,
        }

    def _drawn(self, like: Tensor) -> Tensor:
        noise = torch.randn(like.shape[1:], generator=self._generator, device="cpu")
        return noise.to(like.device, self._eager.dtype).expand(like.shape)

    def _assessed(self, states: Tree, actions: Tensor, contexts: list[Tree]) -> tuple[Any, Any]:
        """The named terms and limits (B, steps, ...), by few calls of the planner's functions."""
        if (model := self._model) is None:
            return {}, {}
        rows, steps = len(actions), len(contexts)
        size, parts = max(1, _MOST_BYTES // limits.size_of((self._states[0], contexts[0]))), []
        for first in range(0, steps, size):
            count = min(size, steps - first)
            before, after = (
                tree_map(lambda x, i=i: x[:, i : i + count].flatten(0, 1), (states, actions))  # noqa: B023
                for i in (first, first + 1)
            )
            index = spread(self._index, count)
            extras = {"t": 0 * index, "particle": 0 * index, "num_particles": 1, "env_index": index}
            extras["context"] = tree_map(
                lambda x: x.flatten(0, 1), stack(contexts[first : first + count], 1)
            )
            with self._eager.evaluating():
                found = model.assess(
                    before[0], after[1], after[0], extras | {"previous_action": before[1]}
                )
            parts.append(tree_map(lambda x: x.unflatten(0, (rows, -1)), found.named))
        return tree_map(lambda *x: torch.cat(x, 1).to(self._eager.dtype), *parts)


def _is_finite(x: Tensor) -> bool:
    total = sum(x.flatten().tolist()) if x.numel() < 64 else x.sum(dtype=torch.float32).item()
    return total - total == 0 or bool(x.isfinite().all())
