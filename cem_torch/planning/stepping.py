"""One planning step: the iterations that are due, within the time allowed."""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch.inputs import dense
from cem_torch.planning.iteration import Iteration
from cem_torch.planning.memory import Memory, Progress
from cem_torch.planning.problem import Problem
from cem_torch.tree import Tree, choose, tree_map


class Step(NamedTuple):
    memory: Memory  # holds the plan that the action comes from
    shifted: Memory  # for the next step
    action: Tensor  # (B, ...)
    found: Tensor  # (B,) false where a search ran and met no finite cost
    costs: list[Tensor]  # (N, B) of each iteration
    last: Progress | None  # None between plans


def take_step(
    problem: Problem,
    iteration: Iteration,
    memory: Memory,
    state: Tree,
    context: Tree,
    deadline: float | None,
) -> Step:
    """Plan where it is due, and act. Nothing is changed in place."""
    if problem.replan_every == 1:
        final, found, spent = search(problem, iteration, memory, state, context, deadline)
        action, shifted = final.advanced or iteration.sampler.advance(final.memory)
        return Step(final.memory, shifted, action, found, spent, final)
    due = memory.clock % problem.replan_every == 0
    costs: list[Tensor] = []
    last, found = None, torch.ones_like(due)
    if due.any():
        last, searched, costs = search(problem, iteration, memory, state, context, deadline)
        memory, found = choose(due, (last.memory, searched), (memory, found))
    action, shifted = iteration.sampler.advance(memory)
    return Step(memory, tree_map(dense, shifted), action, found, costs, last)


def search(
    problem: Problem,
    iteration: Iteration,
    memory: Memory,
    state: Tree,
    context: Tree,
    deadline: float | None,
) -> tuple[Progress, Tensor, list[Tensor]]:
    """Iterate at least once, and then while another iteration is expected to fit.

    Returns the last iteration, whether (B,) any met a finite cost, and the costs of each.
    """
    if problem.method.recall:
        memory = memory._replace(distribution=iteration.recall(memory))
    proposals = iteration.propose(memory, state, context) if problem.policy_samples else None
    costs, found, began = [], None, time.perf_counter()
    for count in problem.populations:
        last = iteration.run(memory, state, context, proposals, count)
        memory, found = last.memory, last.found if found is None else found | last.found
        costs.append(last.costs)
        if deadline is not None:
            found.cpu()  # waits for the device
            if (now := time.perf_counter()) + (now - began) / len(costs) > deadline:
                break
    assert found is not None
    return last, found, costs
