"""What a planning step found."""

from dataclasses import dataclass
from typing import Any

import torch

from cem_torch import step
from cem_torch.planning.iteration import Iteration, Progress
from cem_torch.planning.spaces import as_column
from cem_torch.tree import Tree, tree_map


@dataclass(frozen=True)
class Plan:
    """Tensors if the state was given as tensors, else NumPy. With `num_envs`, each leads with B.

    Attributes:
        action: The action to take now.
        actions: The whole plan, (H, ...).
        states: The states it is predicted to visit, (H + 1, ...), from the present one. None for
            a planner made by `from_rollout`.
        cost: The cost of these very actions.
        feasible: Whether the search found a plan of finite cost.
        num_rollouts: Candidates tried in this step, for each environment.
        iterations: Iterations run in this step.
        effective_sample_size: Of the last iteration's weights.
        nonfinite_fraction: The share of this step's rollouts whose cost was NaN or infinite.
        sampled_states: With `samples=True`, the last iteration's rollouts, (N, H + 1, ...).
        sampled_costs: With `samples=True`, their costs, (N,).
    """

    action: Any
    actions: Any
    states: Any
    cost: Any
    feasible: Any
    num_rollouts: int
    iterations: int
    effective_sample_size: Any
    nonfinite_fraction: Any
    sampled_states: Any = None
    sampled_costs: Any = None


def report(
    iteration: Iteration, history: list[Progress], state: Tree, context: Tree, samples: bool
) -> dict[str, Tree]:
    """The batched fields of a Plan. They cost one more rollout, of the chosen plan."""
    last = history[-1]
    chosen = as_column(last.memory.plan)
    outcome = iteration.score(last.memory, chosen, state, context, record=True)
    costs = torch.cat([progress.costs for progress in history])
    fields = {
        "action": last.action,
        "actions": iteration.decode(last.memory, chosen)[:, 0].clone(),
        "states": tree_map(lambda x: x[0], outcome.states),
        "cost": outcome.cost[0],
        "feasible": last.memory.found & outcome.cost[0].isfinite(),
        "effective_sample_size": step.effective_sample_size(last.weights),
        "nonfinite_fraction": (~costs.isfinite()).to(iteration.dtype).mean(0),
    }
    if samples:
        states = iteration.score(last.memory, last.samples, state, context, record=True).states
        fields["sampled_states"] = tree_map(lambda x: x.transpose(0, 1), states)
        fields["sampled_costs"] = last.costs.T
    return fields
