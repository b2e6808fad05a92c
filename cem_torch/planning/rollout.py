"""From action sequences to costs, through the user's functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import UserFunction
from cem_torch.tree import Tree, choose, leaves, stack, tree_map


class Outcome(NamedTuple):
    cost: Tensor  # (M,)
    states: Tree = None  # (M, H + 1, ...), if asked for


class StepModel:
    """A model given one step at a time."""

    def __init__(
        self,
        dynamics: Callable[..., Tree],
        cost: Callable[..., Tensor],
        terminal_cost: Callable[..., Tensor] | None,
        terminated: Callable[..., Tensor] | None,
        discount: float,
    ) -> None:
        extras = ("t", "context")
        self.dynamics = UserFunction("dynamics", dynamics, 2, extras)
        self.cost = UserFunction("cost", cost, 2, ("next_state", *extras))
        self.terminal_cost, self.terminated = (
            None if function is None else UserFunction(name, function, 1, extras)
            for name, function in (("terminal_cost", terminal_cost), ("terminated", terminated))
        )
        self.discount = checks.number("discount", discount, "(0, 1]")
        self.functions = [f for f in vars(self).values() if isinstance(f, UserFunction)]

    def __call__(self, state: Tree, actions: Tensor, context: Tree, record: bool) -> Outcome:
        """Roll state (M, ...) through actions (M, H, ...)."""
        rows, horizon = actions.shape[:2]
        times = torch.arange(horizon + 1, device=actions.device)[:, None].expand(-1, rows).unbind()
        total: Any = 0.0
        running = None
        states = [state]
        for t, action in enumerate(actions.unbind(1)):
            following = self.dynamics(state, action, t=times[t], context=context)
            _check_state(following, state)
            cost = self.cost.scores(
                rows, state, action, next_state=following, t=times[t], context=context
            )
            total = total + self._charge(cost, t, running)
            if self.terminated is not None:
                if running is not None:
                    following = choose(running, following, state) if record else following
                ended = self.terminated.scores(rows, following, t=times[t + 1], context=context)
                running = ~ended.bool() if running is None else running & ~ended.bool()
            state = following
            if record:
                states.append(state)
        if self.terminal_cost is not None:
            cost = self.terminal_cost.scores(rows, state, t=times[horizon], context=context)
            total = total + self._charge(cost, horizon, running)
        return Outcome(total, stack(states, 1) if record else None)

    def _charge(self, cost: Tensor, t: int, running: Tensor | None) -> Tensor:
        if cost.dtype != torch.float64:
            cost = cost.float()  # sums of half-precision costs would tie or overflow
        if self.discount != 1:
            cost = cost * self.discount**t
        return cost if running is None else cost.where(running, 0)


class SequenceModel:
    """A model given as one function of whole action sequences."""

    def __init__(self, rollout: Callable[..., Tensor]) -> None:
        self.rollout = UserFunction("rollout", rollout, 2, ("context",))
        self.functions = [self.rollout]

    def refuse(self, discount: float, **functions: Any) -> None:
        """Raise on any setting that only a model of single steps can honour."""
        given = [name for name, function in functions.items() if function is not None]
        if given := given + ["discount"] * (discount != 1):
            raise TypeError(f"from_rollout takes no {given[0]}: make it part of the rollout")

    def __call__(self, state: Tree, actions: Tensor, context: Tree, record: bool) -> Outcome:
        cost = self.rollout.scores(len(actions), state, actions, context=context)
        return Outcome(cost.to(actions.device, torch.promote_types(cost.dtype, torch.float32)))


def _check_state(following: Tree, state: Tree) -> None:
    if isinstance(state, Tensor) and isinstance(following, Tensor):
        if following.shape == state.shape:
            return
    elif all(isinstance(x, Tensor) for x in leaves(following)) and (
        _shapes(following) == _shapes(state)
    ):
        return
    raise ValueError(
        f"dynamics must return tensors shaped like its state, {_shapes(state)}, "
        f"got {_shapes(following)}"
    )


def _shapes(tree: Tree) -> Tree:
    return tree_map(lambda x: list(x.shape) if isinstance(x, Tensor) else type(x).__name__, tree)
