"""The user's costs, constraint and termination, applied to the states that rollouts reach."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.functions import UserFunction
from cem_torch.tree import Tree, align, is_tensordict, leaves, tree_map

OF_ROWS = ("context", "particle", "env_index", "num_particles")
OF_STEPS = ("t", "previous_action", *OF_ROWS)


class Rows(NamedTuple):
    """What is known of the M rollouts in flight. Rows run over (particles, environments, N)."""

    context: Tree  # (M, ...)
    particle: Tensor | None  # (M,), if a function names it
    env_index: Tensor | None  # likewise
    num_particles: int
    groups: int  # particles x environments

    def extras(self) -> dict[str, Any]:
        return dict(zip(OF_ROWS, self, strict=False))


class Carry(NamedTuple):
    """Rollouts part of the way along the horizon."""

    state: Tree  # (M, ...)
    previous: Tensor | None  # (M, ...) the last action, if a function names it
    cost: Tensor  # (M,)
    violation: Tensor | None  # (M,), with a constraint
    running: Tensor | None  # (M,), with termination
    named: Any = None  # if it is not None, the next `charge` leaves its `Assessed.named` here


class Assessed(NamedTuple):
    """What the user's functions say of M transitions."""

    cost: Tensor  # (M,)
    limits: Tensor | None  # (M, L), with a constraint
    ended: Tensor | None  # (M,), with termination
    named: tuple[dict[str, Tensor], dict[str, Tensor]]  # the cost's terms, and the limits


class Costs:
    """The functions that judge a rollout. Any of them may be None.

    Attributes:
        is_running: Whether any of them reads the states on the way, and not only the last.
    """

    def __init__(
        self,
        cost: Callable[..., Tensor] | None,
        terminal_cost: Callable[..., Tensor] | None,
        terminated: Callable[..., Tensor] | None,
        constraint: Callable[..., Tensor] | None,
    ) -> None:
        self.cost = optional("cost", cost, 2, "next_state")
        self.terminal_cost = optional("terminal_cost", terminal_cost, 1)
        self.terminated = optional("terminated", terminated, 1)
        self.constraint = optional("constraint", constraint, 2, "next_state")
        running = [f for f in (self.cost, self.constraint, self.terminated) if f is not None]
        self.is_running = bool(running)
        self.assessed_extras = tuple(name for function in running for name in function.extras)

    def begin(self, state: Tree, previous: Tensor | None, dtype: torch.dtype) -> Carry:
        like = leaves(state)[0]
        zeros = like.new_zeros(len(like), dtype=torch.promote_types(dtype, torch.float32))
        return Carry(
            state,
            previous,
            zeros,
            None if self.constraint is None else zeros.clone(),
            None if self.terminated is None else zeros == 0,
        )

    def charge(
        self,
        carry: Carry,
        actions: Tensor,
        times: Tensor,
        discounts: Tensor | None,
        transitions: tuple[Tree, Tree],
        rows: Rows,
    ) -> Carry:
        """Add up the costs of actions (T, M, ...) at times (T,), by one call for them all.

        The rows of that call run over (groups, T, N), so each group's stay together.

        Args:
            transitions: The states (T, M, ...) before each action, and after it.
        """
        shape = groups, steps, size = rows.groups, len(actions), actions.shape[1] // rows.groups
        (before, after), previous = transitions, previous_actions(carry, actions)
        last = None if previous is None else actions[-1]
        carry = carry._replace(state=tree_map(lambda x: x[-1], after), previous=last)
        if not self.is_running:
            return carry._replace(named=None if carry.named is None else ({}, {}))

        def flat(values: Tensor) -> Tensor:
            """(T, M, ...) as rows."""
            if groups > 1:
                values = values.unflatten(1, (groups, size)).transpose(0, 1).flatten(0, 1)
            return values.flatten(0, 1)

        def each(values: Tensor) -> Tensor:
            """(T,) as rows."""
            return values[:, None].expand(shape).flatten()

        def repeated(values: Tensor) -> Tensor:
            """(M, ...), equal within each group, as rows."""
            return values if steps == 1 else spread(values[::size], steps * size)

        named = self.assessed_extras
        extras = {
            "t": each(times) if "t" in named else None,
            "previous_action": tree_map(flat, previous),
            "num_particles": rows.num_particles,
        }
        for name in OF_ROWS[:-1]:
            extras[name] = tree_map(repeated, getattr(rows, name)) if name in named else None
        looks_ahead = self.terminated is not None or "next_state" in named
        before, after = tree_map(flat, (before, after if looks_ahead else None))
        cost, limits, ended, parts = self.assess(before, flat(actions), after, extras)
        live = running = carry.running
        if running is not None and ended is not None:
            flags = torch.cat([running.view(groups, 1, size), ~ended.view(shape)], 1)
            flags = flags.cumprod(1, dtype=torch.uint8).bool()
            live, running = flags[:, :-1].flatten(), flags[:, -1].flatten()

        def added(total: Tensor, values: Tensor) -> Tensor:
            return total + _live(values, live, total).reshape(shape).sum(1).flatten()

        def counted(values: Tensor, instead: float) -> Tensor:
            values = values.to(carry.cost.dtype)
            return values if live is None else values.where(align(live, values), instead)

        if carry.named is not None:
            weight = 1 if discounts is None else each(discounts)
            terms = {name: counted(values * weight, 0) for name, values in parts[0].items()}
            parts = terms, {name: counted(x, -torch.inf) for name, x in parts[1].items()}
        return Carry(
            *carry[:2],
            added(carry.cost, cost if discounts is None else cost * each(discounts)),
            None
            if carry.violation is None or limits is None
            else added(carry.violation, checks.excess(limits)),
            running,
            None if carry.named is None else parts,
        )

    def finish(self, carry: Carry, t: Tensor, discount: float, rows: Rows) -> Tensor:
        """The total cost, terminal cost included."""
        if self.terminal_cost is None:
            return carry.cost
        count = len(carry.cost)
        extras = {"t": t.expand(count), "previous_action": carry.previous, **rows.extras()}
        cost = total_cost("terminal_cost", self.terminal_cost(carry.state, **extras), count)
        return carry.cost + _live(discount * cost.to(carry.cost.dtype), carry.running, carry.cost)

    def assess(
        self, state: Tree, action: Tensor, following: Tree, extras: dict[str, Any]
    ) -> Assessed:
        count, limits, ended = action.shape[0], None, None
        terms, by_name = {}, {}
        if self.cost is not None:
            terms = _named("cost", self.cost(state, action, next_state=following, **extras), count)
        if self.constraint is not None:
            values = self.constraint(state, action, next_state=following, **extras)
            by_name = _named("constraint", values, count, checks.limits)
            columns = [x[:, None] if x.ndim == 1 else x for x in by_name.values()]
            limits = columns[0] if len(columns) == 1 else torch.cat(columns, 1)
        if self.terminated is not None:
            later = extras["t"] + 1 if "t" in self.terminated.extras else None
            extras = {**extras, "t": later, "previous_action": action}
            ended = self.terminated.scores(count, following, **extras)
            if ended.is_floating_point():
                raise ValueError(f"terminated must return booleans, got {ended.dtype}")
            ended = ended.bool()
        cost = _total(terms) if terms else torch.zeros(count, device=action.device)
        return Assessed(cost, limits, ended, (terms, by_name))


def optional(name: str, function: Any, arity: int, *more: str) -> UserFunction | None:
    """A function of one step, if there is one. It may also name `more`."""
    return None if function is None else UserFunction(name, function, arity, (*more, *OF_STEPS))


def previous_actions(carry: Carry, actions: Tensor) -> Tensor | None:
    """The action before each of (T, M, ...), if a function names it."""
    return None if carry.previous is None else torch.cat([carry.previous[None], actions[:-1]])


def total_cost(name: str, value: Any, rows: int, check: Any = checks.scores) -> Tensor:
    """What a function returned, checked, with any named terms added up."""
    return _total(_named(name, value, rows, check))


def spread(values: Tensor, times: int) -> Tensor:
    """Each row `times` times over. A single row is only viewed so."""
    return values[:, None].expand(-1, times, *values.shape[1:]).flatten(0, 1)


def _live(values: Tensor, running: Tensor | None, like: Tensor) -> Tensor:
    """Values in the dtype of the totals, and 0 after termination, even where NaN."""
    values = values if values.dtype == like.dtype else values.to(like.dtype)
    return values if running is None else values.where(running, 0)


def _named(name: str, value: Any, rows: int, check: Any = checks.scores) -> dict[str, Tensor]:
    """What a function returned, checked, as a dict by name if it is not one."""
    if isinstance(value, Tensor) or not (isinstance(value, dict) or is_tensordict(value)):
        return {name: check(name, value, rows)}
    if not len(value.keys()):
        raise ValueError(f"{name} must return at least one term, got an empty dict")
    return {key: check(f"{name}[{key!r}]", part, rows) for key, part in value.items()}


def _total(terms: dict[str, Tensor]) -> Tensor:
    first, *rest = terms.values()
    return sum(rest, first + 0.0) if rest else first
