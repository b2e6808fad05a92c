"""What a planning step found."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cem_torch import limits, step
from cem_torch.inputs import attached
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.groups import rows_of
from cem_torch.planning.engines.runner import Runner
from cem_torch.planning.refining import implicit
from cem_torch.planning.refining.nominal import variables
from cem_torch.planning.search.memory import Given, Scores, Step, joined
from cem_torch.tree import Tree, tree_map


@dataclass(frozen=True)
class Plan:
    """What `Planner.plan` found.

    The fields are tensors if the state was given as tensors, else NumPy. With `num_envs`, each
    leads with B.

    Attributes:
        action: The action to take now.
        actions: The whole plan, (H, ...).
        states: The states it is predicted to visit, (H + 1, ...), from the one where its first
            action takes effect; the mean of any particles. None with `from_rollout`, unless it
            predicts states that are shaped like the given one.
        cost: The cost of these very actions.
        feasible: Whether the search found a plan of finite cost that keeps the constraint.
        num_rollouts: Candidates tried in this step, for each environment.
        iterations: Iterations run in this step; 0 between plans.
        effective_sample_size: Of the last iteration's weights.
        nonfinite_fraction: The share of this step's rollouts whose cost was NaN or infinite.
        sampled_states: With `samples=True`, the last iteration's rollouts, (N, H + 1, ...).
        sampled_costs: With `samples=True`, their costs, (N,).
        gains: With `refine`, (H, actions, state variables). In a state x near `states[t]`, the
            best action is `actions[t] + gains[t] @ (x - states[t])`. The variables are the state's
            floating-point numbers, flattened. None with `from_rollout`, or more than 128 of them.
        terms: The cost of each step by name, (H,) each, discounted. With the terminal cost, they
            add up to `cost`, or to the particles' mean. A cost that names none is "cost".
        limits: The constraint's values by name, (H, ...) each, of the worst particle.
        sampled_feasible: With `samples=True`, which rollouts were finite and kept the constraint.
        history: The cost of the best candidate so far, after each iteration: (iterations,). It is
            NaN for an environment that did not search.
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
    gains: Any = None
    terms: Any = None
    limits: Any = None
    sampled_feasible: Any = None
    history: Any = None


def described(
    runner: Runner,
    taken: Step,
    given: Given,
    inputs: Any,
    samples: bool = False,
    is_solved: bool = False,
) -> Plan:
    """`inputs` are the state, the context and `applied`, as the user gave them."""
    assert taken.details is not None
    with runner.eager.evaluating():
        fields = _fields(runner.eager, taken, given, samples)
    if runner.problem.differentiable and torch.is_grad_enabled():
        fields = with_gradients(runner, fields, taken, given, inputs)
    scores = taken.details.scores
    return Plan(
        **{
            name: runner.output(value, inputs[0], name.startswith("action"), is_solved)
            for name, value in fields.items()
        },
        num_rollouts=sum(len(x.costs) for x in scores) + is_solved,
        iterations=len(scores),
    )


def with_gradients(runner: Runner, fields: Any, taken: Step, given: Given, inputs: Any) -> Any:
    """`inputs` are the state, the context and `applied`, each with its own graph."""
    assert taken.details is not None
    state, context, applied = tree_map(attached, (*given[:2], given.applied), inputs)
    given = given._replace(state=state, context=context, applied=applied)
    with runner.eager.evaluating(), torch.enable_grad():
        return implicit.with_gradients(fields, runner.eager.scorer, taken.details, given)


def _fields(eager: Eager, taken: Step, given: Given, samples: bool) -> dict[str, Tree]:
    """The batched fields of a Plan. They cost one more rollout, of the chosen plan."""
    assert taken.details is not None
    (memory, found, scores, last), within = taken.details, eager.range_of(given)
    envs = torch.arange(len(found), device=found.device)
    traces = [
        x.outcome(*rows_of((memory, given), own)) for x, own in eager.in_groups(given, envs, 1)
    ]
    steps = torch.cat([steps for steps, _ in traces], 2)
    outcome = _side_by_side([outcome for _, outcome in traces])
    cost, violation, states, named = tree_map(lambda x: x[0], outcome)
    feasible, searched = found & cost.isfinite(), memory.clock % eager.problem.replan_every == 0
    fields = {
        "action": taken.action,
        "actions": eager.timeline.executed(steps, within),
        "states": states,
        "cost": cost,
        "feasible": feasible if violation is None else feasible & (violation <= 0),
        "effective_sample_size": torch.zeros_like(cost),
        "nonfinite_fraction": torch.zeros_like(cost),
        "history": _history(scores, cost, searched),
    }
    if named is not None:
        fields["terms"], fields["limits"] = named
    if memory.feedback is not None:
        gains = memory.feedback.gains[..., : variables(given.state).shape[1]]
        fields["gains"] = gains * eager.timeline.actions.unit[:, None]
    if last is not None:
        fields["effective_sample_size"] = step.effective_sample_size(last.weights)
        fields["nonfinite_fraction"] = (~joined(scores).costs.isfinite()).to(cost.dtype).mean(0)
    if last is not None and samples:
        size = 2 * len(last.costs) * (len(steps) + 1) * limits.size_of(given.state)
        limits.check_fits("the sampled states", size, eager.device, "num_samples or horizon")
        parts = []
        for engine, group in eager.in_groups(given, envs, len(last.costs)):
            own, told = rows_of((memory, given), group)
            limited = engine.range_of(told)
            steps = engine.sampler.steps(own, last.samples[:, :, group], limited)
            parts.append(engine.scorer.score(own, steps, told, limited, trace=True).states)
        states = _side_by_side(parts)
        fields["sampled_states"] = tree_map(lambda x: x.transpose(0, 1), states)
        fields["sampled_costs"] = last.costs.where(searched, torch.nan).T
        kept = last.costs.isfinite() & (True if last.violations is None else last.violations <= 0)
        fields["sampled_feasible"] = (kept & searched).T
    return fields


def _side_by_side(groups: list[Tree]) -> Tree:
    """The results (N, b, ...) of groups of environments, as one."""
    return tree_map(lambda *parts: torch.cat(parts, 1), *groups)


def _history(scores: list[Scores], like: Tensor, searched: Tensor) -> Tensor:
    """(B, iterations), for those (B,) that `searched`."""
    history = [like.new_zeros(0, len(like))]
    best: list[Scores] = []
    for iteration in scores:
        rivals = joined([*best, iteration])
        best = [step.take(rivals, rivals.ranked().argmin(0, keepdim=True))]
        history.append(step.usable(best[0].costs))
    return torch.cat(history).where(searched, torch.nan).T
