"""The user's model: functions of one step, or one function of whole sequences."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import UserFunction
from cem_torch.tree import Tree, choose, leaves, tree_map

_OF_ROWS = ("context", "particle", "num_particles")


class Rows(NamedTuple):
    """What is known of the M rollouts in flight. Rows run over (particles, environments, N)."""

    context: Tree  # (M, ...)
    particle: Tensor | None  # (M,)
    num_particles: int
    groups: int  # particles x environments

    def extras(self) -> dict[str, Any]:
        return {
            "context": self.context,
            "particle": self.particle,
            "num_particles": self.num_particles,
        }


class Carry(NamedTuple):
    """Rollouts part of the way along the horizon."""

    state: Tree  # (M, ...)
    cost: Tensor  # (M,)
    violation: Tensor | None  # (M,), with a constraint
    running: Tensor | None  # (M,), with termination


class StepModel:
    def __init__(
        self,
        dynamics: Callable[..., Tree],
        cost: Callable[..., Tensor],
        *,
        terminal_cost: Callable[..., Tensor] | None,
        terminated: Callable[..., Tensor] | None,
        constraint: Callable[..., Tensor] | None,
        policy: Callable[..., Tensor] | None,
    ) -> None:
        def optional(name: str, function: Any, arity: int, *more: str) -> UserFunction | None:
            return (
                None
                if function is None
                else UserFunction(name, function, arity, ("t", *more, *_OF_ROWS))
            )

        self.dynamics = UserFunction("dynamics", dynamics, 2, ("t", "noise", *_OF_ROWS))
        self.cost = UserFunction("cost", cost, 2, ("t", "next_state", *_OF_ROWS))
        self.terminal_cost = optional("terminal_cost", terminal_cost, 1)
        self.terminated = optional("terminated", terminated, 1)
        self.constraint = optional("constraint", constraint, 2, "next_state")
        self.policy = optional("policy", policy, 1)
        self.functions = [f for f in vars(self).values() if isinstance(f, UserFunction)]

    def begin(self, state: Tree, dtype: torch.dtype) -> Carry:
        like = leaves(state)[0]
        zeros = like.new_zeros(len(like), dtype=torch.promote_types(dtype, torch.float32))
        return Carry(
            state,
            zeros,
            None if self.constraint is None else zeros.clone(),
            None if self.terminated is None else zeros == 0,
        )

    def advance(self, state: Tree, action: Tensor, t: Tensor, noise: Tree, rows: Rows) -> Tree:
        """One step. `t` is a scalar, and `noise` leads with the groups."""
        count = len(action)
        if "t" in self.dynamics.extras:
            t = t.expand(count)
        noise = tree_map(lambda x: spread(x, count // rows.groups), noise)
        return _like(state, self.dynamics(state, action, t=t, noise=noise, **rows.extras()))

    def roll(
        self,
        carry: Carry,
        actions: Tensor,
        times: Tensor,
        discounts: Tensor | None,
        noise: Tree,
        rows: Rows,
        together: int = 1,
        trace: list[Tree] | None = None,
    ) -> Carry:
        """Go through actions (T, M, ...) at times (T,), and add each state to `trace`.

        Costs are asked for `together` steps in one call, which spares eager mode its overhead.
        """
        moments = times.unbind() if "t" in self.dynamics.extras else [times] * len(times)
        steps = actions.unbind()
        for first in range(0, len(steps), together):
            span = slice(first, first + together)
            states = [carry.state]
            for i in range(len(steps))[span]:
                drawn = tree_map(itemgetter(i), noise)
                states.append(self.advance(states[-1], steps[i], moments[i], drawn, rows))
            if trace is not None:
                if carry.running is not None:
                    states[1] = choose(carry.running, states[1], states[0])
                trace.append(states[1])
            weights = None if discounts is None else discounts[span]
            carry = self._charge(carry, states, steps[span], times[span], weights, rows)
        return carry

    def finish(self, carry: Carry, t: Tensor, discount: float, rows: Rows) -> Tensor:
        """The total cost, terminal cost included."""
        if self.terminal_cost is None:
            return carry.cost
        count = len(carry.cost)
        cost = self.terminal_cost.scores(count, carry.state, t=t.expand(count), **rows.extras())
        cost = discount * cost.to(carry.cost.dtype)
        return carry.cost + (cost if carry.running is None else cost.where(carry.running, 0))

    def _charge(
        self,
        carry: Carry,
        states: list[Tree],
        actions: tuple[Tensor, ...],
        times: Tensor,
        discounts: Tensor | None,
        rows: Rows,
    ) -> Carry:
        """Account for T steps, given their T + 1 states. Rows of one group stay together."""
        steps, count = len(actions), len(carry.cost)
        shape = (rows.groups, steps, count // rows.groups)

        def join(*parts: Tensor) -> Tensor:
            if steps == 1:
                return parts[0]
            if rows.groups == 1:
                return torch.cat(parts)
            return torch.stack([x.unflatten(0, shape[::2]) for x in parts], 1).flatten(0, 2)

        def repeat(x: Tensor) -> Tensor:
            return x if steps == 1 else spread(x[:: shape[2]], steps * shape[2])

        def each(values: Tensor) -> Tensor:
            return values if steps == 1 else values[:, None].expand(shape).flatten()

        def total(values: Tensor) -> Tensor:
            values = values.to(carry.cost.dtype)
            if live is not None:
                values = values.where(live, 0)
            return values if steps == 1 else values.view(shape).sum(1).flatten()

        callers = [f for f in (self.cost, self.constraint, self.terminated) if f is not None]
        named = {name for function in callers for name in function.extras}
        extras = {
            "t": each(times).expand(steps * count) if "t" in named else None,
            "context": tree_map(repeat, rows.context) if "context" in named else None,
            "particle": tree_map(repeat, rows.particle) if "particle" in named else None,
            "num_particles": rows.num_particles,
        }
        before, action, after = tree_map(join, *states[:-1]), join(*actions), None
        if "next_state" in named or self.terminated is not None:
            after = tree_map(join, *states[1:])

        live = running = carry.running
        if self.terminated is not None and running is not None:
            later = {**extras, "t": tree_map(lambda t: t + 1, extras["t"])}
            going = ~self.terminated.scores(steps * count, after, **later).bool()
            if steps == 1:
                running = running & going
            else:
                flags = torch.cat([running.view(shape[0], 1, -1), going.view(shape)], 1)
                flags = flags.to(torch.uint8).cumprod(1, dtype=torch.uint8).bool()
                live, running = flags[:, :-1].flatten(), flags[:, -1].flatten()

        cost = self.cost.scores(steps * count, before, action, next_state=after, **extras)
        if discounts is not None:
            cost = cost * each(discounts)
        violation = carry.violation
        if self.constraint is not None and violation is not None:
            values = self.constraint(before, action, next_state=after, **extras)
            violation = violation + total(checks.violations("constraint", values, steps * count))
        return Carry(states[-1], carry.cost + total(cost), violation, running)


class SequenceModel:
    constraint = policy = None

    def __init__(self, rollout: Callable[..., Tensor]) -> None:
        self.rollout = UserFunction("rollout", rollout, 2, _OF_ROWS)
        self.functions = [self.rollout]

    def cost(self, state: Tree, actions: Tensor, rows: Rows) -> Tensor:
        """The total cost (M,) of actions (H, M, ...)."""
        cost = self.rollout.scores(
            actions.shape[1], state, actions.transpose(0, 1), **rows.extras()
        )
        return cost.to(actions.device, torch.promote_types(cost.dtype, torch.float32))


def spread(values: Tensor, times: int) -> Tensor:
    """Each row `times` times over. A single row is only viewed so."""
    return values[:, None].expand(-1, times, *values.shape[1:]).flatten(0, 1)


def _like(state: Tree, following: Tree) -> Tree:
    """What the dynamics returned, checked, in the state's floating dtype."""
    if (
        isinstance(state, Tensor)
        and isinstance(following, Tensor)
        and following.shape == state.shape
    ):
        return _cast(state, following)
    if _shapes(following) != _shapes(state):
        raise ValueError(
            f"dynamics must return tensors shaped like its state, {_shapes(state)}, "
            f"got {_shapes(following)}"
        )
    return tree_map(_cast, state, following)


def _cast(old: Tensor, new: Tensor) -> Tensor:
    return new if new.dtype == old.dtype or not old.is_floating_point() else new.to(old.dtype)


def _shapes(tree: Tree) -> Tree:
    return tree_map(lambda x: list(x.shape) if isinstance(x, Tensor) else type(x).__name__, tree)
