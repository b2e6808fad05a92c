"""The user's model: a function of one step, or one of whole sequences, and its costs."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import UserFunction, copy, signature_of
from cem_torch.planning.problem.costs import (
    OF_ROWS,
    OF_STEPS,
    Carry,
    Costs,
    Rows,
    optional,
    previous_actions,
    spread,
    total_cost,
)
from cem_torch.tree import Tree, leaves, stack, tree_map


class StepModel(Costs):
    """Dynamics of one step. A `policy` may propose plans for them."""

    predicts = True  # states, which the costs are applied to

    def __init__(self, dynamics: Callable[..., Tree], policy: Any, **costs: Any) -> None:
        self.dynamics = UserFunction("dynamics", dynamics, 2, ("noise", *OF_STEPS))
        super().__init__(**costs)
        if self.cost is None and self.terminal_cost is None:
            raise TypeError("cost must be callable unless there is a terminal_cost, got None")
        self.policy = optional("policy", policy, 1, *_noise_of(policy))
        self.functions = [f for f in vars(self).values() if isinstance(f, UserFunction)]

    def advance(
        self, state: Tree, action: Tensor, previous: Any, t: Tensor, noise: Tree, rows: Rows
    ) -> Tree:
        """One step. `t` is a scalar or (M,), and `noise` leads with the groups.

        The dynamics may overwrite `state` and `action`, and the result on their next call.
        """
        dynamics = self.dynamics
        if not dynamics.extras and isinstance(state, Tensor):
            return like_state(state, dynamics.function(state, action))
        count = action.shape[0]
        extras = {
            "t": t.expand(count) if "t" in dynamics.extras else None,
            "noise": tree_map(lambda x: spread(x, count // rows.groups), noise),
            "previous_action": previous,
        }
        return like_state(state, dynamics.on_own(state, action, **extras, **rows.extras()))

    def roll(
        self,
        carry: Carry,
        actions: Tensor,
        times: Tensor,
        discounts: Tensor | None,
        noise: Tree,
        rows: Rows,
    ) -> Carry:
        """Go through actions (T, M, ...) at times (T,), and `charge` for them."""
        previous, steps = previous_actions(carry, actions), len(actions)
        moments = times.unbind() if "t" in self.dynamics.extras else [times] * steps
        state, states = copy(carry.state), []
        for i, action in enumerate(copy(actions).unbind()):
            before = None if previous is None else previous[i]
            drawn = None if noise is None else tree_map(itemgetter(i), noise)
            if self.is_running:
                states.append(copy(state))
            if torch.is_grad_enabled():  # autograd keeps what the dynamics may overwrite
                state, action = copy(state), copy(action)
            state = self.advance(state, action, before, moments[i], drawn, rows)
        if len(states) > 1:
            transitions = transitions_of(stack([*states, state]))
        else:  # only views, since the states may be large
            transitions = tree_map(lambda x: x[None], (states[0] if states else None, state))
        return self.charge(carry, actions, times, discounts, transitions, rows)


class SequenceModel(Costs):
    """A function of whole sequences. It predicts states if it is given costs, and else costs."""

    policy = None

    def __init__(
        self, rollout: Callable[..., Any], policy: Any, discount: float, **costs: Any
    ) -> None:
        self.rollout = UserFunction("rollout", rollout, 2, ("previous_action", *OF_ROWS))
        super().__init__(**costs)
        self.functions = [f for f in vars(self).values() if isinstance(f, UserFunction)]
        self.predicts = any(f is not None for f in (self.cost, self.terminal_cost, self.constraint))
        if policy is not None:
            raise TypeError("from_rollout takes no policy: give its plans to a call as proposals")
        for name, is_given in {"terminated": self.terminated, "discount": discount != 1}.items():
            if is_given and not self.predicts:
                raise TypeError(
                    f"from_rollout takes no {name} for a rollout that returns costs: make it part "
                    "of the rollout, or return states and give a cost"
                )

    def total(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Tensor:
        """The total cost (M,) of actions (H, M, ...)."""
        steps, count = actions.shape[:2]

        def whole(name: str, value: Any, rows: int) -> Tensor:
            is_by_step = getattr(value, "shape", None) == (rows, steps)
            return checks.scores(name, value.sum(1) if is_by_step else value, rows)

        cost = total_cost("rollout", self._call(state, actions, previous, rows), count, whole)
        return cost.to(actions.device, torch.promote_types(cost.dtype, torch.float32), copy=True)

    def predict(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Tree:
        """The states (H, M, ...) after each of actions (H, M, ...)."""
        states, (steps, count) = self._call(state, actions, previous, rows), actions.shape[:2]
        parts = leaves(states)
        if not parts or any(
            not isinstance(x, Tensor) or x.shape[:2] != (count, steps) for x in parts
        ):
            raise ValueError(
                "with a cost, terminal_cost or constraint, rollout must return the state after "
                f"each action, as tensors ({count}, {steps}, ...); got {_shapes(states)}"
            )
        states = tree_map(lambda x: x.transpose(0, 1), states)
        if self.is_running and not are_alike(state, first := tree_map(itemgetter(0), states)):
            raise ValueError(
                "with a cost, constraint or terminated, each state that rollout predicts must be "
                f"shaped like the given one, {_shapes(state)}; got {_shapes(first)}"
            )
        return states

    def _call(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Any:
        extras = {"previous_action": previous, **rows.extras()}
        return self.rollout(state, actions.transpose(0, 1), **extras)


def _noise_of(policy: Any) -> tuple[str, ...]:
    """A policy is offered `noise`, unless that is a setting of its own, with a default."""
    parameter = signature_of(policy).parameters.get("noise") if callable(policy) else None
    is_own = parameter is not None and not any(
        parameter.default is x for x in (None, parameter.empty)
    )
    return () if is_own else ("noise",)


def transitions_of(path: Tree) -> tuple[Tree, Tree]:
    """The states before each step and after it, as views of a path (T + 1, M, ...)."""
    return tree_map(lambda x: x[:-1], path), tree_map(lambda x: x[1:], path)


def are_alike(state: Tree, other: Tree) -> bool:
    return _shapes(state) == _shapes(other)


def like_state(state: Tree, following: Tree, name: str = "dynamics") -> Tree:
    """What the dynamics returned, checked, in the state's floating dtype."""
    if (
        isinstance(state, Tensor)
        and isinstance(following, Tensor)
        and following.shape == state.shape
    ):
        return _cast(state, following)
    if not are_alike(state, following):
        raise ValueError(
            f"{name} must return tensors shaped like its state, {_shapes(state)}, "
            f"got {_shapes(following)}"
        )
    return tree_map(_cast, state, following)


def _cast(old: Tensor, new: Tensor) -> Tensor:
    return new if new.dtype == old.dtype or not old.is_floating_point() else new.to(old.dtype)


def _shapes(tree: Tree) -> Tree:
    return tree_map(lambda x: list(x.shape) if isinstance(x, Tensor) else type(x).__name__, tree)
