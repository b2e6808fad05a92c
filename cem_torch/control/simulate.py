"""A planner against a plant, in closed loop."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from cem_torch import checks
from cem_torch.control.plant import Plant
from cem_torch.functions import check_context, copy
from cem_torch.inputs import as_batch, dense
from cem_torch.planning.planner import Planner, runner_of
from cem_torch.planning.search.memory import Detail, Given
from cem_torch.tree import Tree, as_given, leaves, tree_map


@dataclass(frozen=True)
class Run:
    """What `simulate` saw. With `num_envs`, all but `seconds` and `bounds` lead with it.

    The fields are tensors if the state was given as tensors, else NumPy.

    Attributes:
        states: The plant's, (steps + 1, ...). They are NaN from where the plant gave NaN.
        actions: Those that acted, (steps, ...).
        costs: The planner's cost of each real step, with no discount, (steps,). None if it has
            no `cost`, or comes from `from_rollout`.
        terms: The same by name. A cost that names none is "cost".
        limits: The constraint's values by name, (steps, ...) each, at most 0 where it is kept.
        feasible: Whether the planner had a plan that keeps the constraint, (steps,).
        seconds: The time that each step's planning took, (steps,).
        bounds: The least and the greatest action.
    """

    states: Any
    actions: Any
    costs: Any
    terms: Any
    limits: Any
    feasible: Any
    seconds: Any
    bounds: Any


def simulate(
    planner: Planner,
    state: Any,
    steps: int,
    context: Any = None,
    plant: Callable[..., Any] | None = None,
    sense: Callable[..., Any] | None = None,
    num_envs: int | None = None,
    seed: int | None = 0,
) -> Run:
    """Run a closed loop from a fresh start. The planner is left as it was.

    Args:
        state: The plant's first. With `num_envs` it leads with that, or is one vector for all.
        context: For the planner and the plant, or a function of the step's number that gives it.
        plant: `(state (B, ...), action) -> next state`, by default the planner's dynamics. It may
            name `t`, which is the step's number, `context`, `env_index` and `previous_action`.
        sense: `(state, last_action) -> what the planner sees`. `last_action` is None at first.
        num_envs: Run this many loops at once, by default as many as the planner's own. All plan
            with the same random numbers, so a row's result does not depend on the others.
        seed: Of those random numbers. None draws one from torch's global generator.
    """
    runner = runner_of(planner)
    checks.integer("steps", steps)
    checks.function("sense", sense, optional=True)
    envs = planner.num_envs if num_envs is None else checks.integer("num_envs", num_envs)
    runner, like = runner.for_state(state), leaves(state)[0]
    eager, rows = runner.eager, envs or 1
    real, problem = Plant(eager, plant, rows, checks.seed(seed)), runner.problem

    def batch(name: str, value: Any) -> Tree:
        return None if value is None else as_batch(name, value, envs, eager.device, eager.dtype)

    def shown(value: Tree) -> Tree:
        return as_given(tree_map(lambda x: x if envs else x[0], value), int(bool(envs)))

    if envs and not isinstance(state, dict) and _is_vector(state):
        state = as_batch("state", state, None, eager.device, eager.dtype).expand(envs, -1)
    state, now = batch("state", state), None if callable(context) else batch("context", context)
    check_context([*problem.model.functions, real.function], context)
    problem.check_fits(eager.device, eager.dtype, envs=rows)
    memory = runner.start(real.seed, rows, is_alike=True)
    on_the_way = deque(eager.timeline.recent(memory)[1:])
    last, log, failed, troubled = None, [], False, 0
    with real.running(state), tqdm(range(steps), leave=False, disable=None, delay=1) as times:
        for t in times:
            now = batch("context", context(t)) if callable(context) else now
            seen = state
            if sense is not None:
                seen = sense(*shown(copy((state, last))))
                seen = batch("what sense returns", seen)
            began = time.perf_counter()
            given = Given(tree_map(dense, seen), now if problem.names("context") else None)
            taken = runner.step(memory, given, Detail.VERDICT)
            log.append((taken.feasible, time.perf_counter() - began))
            troubled = runner.heed(taken, memory, given, troubled)
            memory, last, failed = taken.shifted, taken.action, failed or taken.failed
            if problem.delay:
                on_the_way.append(last)
                last = on_the_way.popleft()
            state = real.step(state, last, now, t)
            if real.is_over:
                break
        states, actions, terms, limits, lasted = real.record(steps)
    if failed:
        runner.warn_of_failure()
    flags, took = zip(*log, strict=True)
    feasible = torch.stack([*flags, *flags[-1:] * (steps - len(log))], 1)
    costs = sum(terms.values()) if terms else None
    fields: Any = shown((states, actions, costs, terms, limits, feasible & lasted))
    space = eager.timeline.actions
    bounds = tuple(side.view(space.shape) for side in (space.low, space.high))
    fields += torch.tensor([*took, *[0.0] * (steps - len(log))], device="cpu"), bounds
    return Run(*(fields if isinstance(like, Tensor) else tree_map(checks.array, fields)))


def _is_vector(state: Any) -> bool:
    try:
        return checks.tensor("state", state).ndim == 1
    except TypeError:  # it has parts
        return False
