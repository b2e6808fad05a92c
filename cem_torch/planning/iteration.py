"""One iteration of planning, as a pure function from memory to memory."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.inputs import dense
from cem_torch.planning import noise
from cem_torch.planning.problem import Problem
from cem_torch.planning.rollout import Outcome
from cem_torch.planning.spaces import Continuous, actions_of, as_column
from cem_torch.planning.spline import Spline, Steps
from cem_torch.tree import Tree, choose, tree_map


class Memory(NamedTuple):
    """All that a planner carries between iterations and steps. Every tensor leads with B."""

    distribution: Any  # over plans (B, K, A)
    plan: Tensor  # (B, K, A) the one to execute
    move: Tensor  # (B, K, A) how the mean last moved
    kept: Tensor  # (B, E, K, A) the best samples of the last iteration
    phase: Tensor  # (B,) steps since the first knot
    key: Tensor  # (B,) the state of the random numbers
    found: Tensor  # (B,) whether any rollout of this step had a finite cost


class Progress(NamedTuple):
    """The result of an iteration: enough to run another, or to stop and act."""

    memory: Memory  # for the next iteration of this step
    shifted: Memory  # for the next step
    action: Tensor  # (B, ...)
    samples: Tensor  # (K, A, B, N)
    costs: Tensor  # (N, B)
    weights: Tensor  # (N or elites, B)


class Iteration:
    """A problem's constants on one device, and the functions that use them.

    Samples are stored as (K, A, B, N): with N moving fastest, a rollout vectorises over samples.
    """

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        self.model = problem.model
        self.method = method = problem.method
        self.num_envs, self.device, self.dtype = problem.num_envs or 1, device, dtype
        self.actions = actions_of(problem.action_space, method, device, dtype)
        self.curve = Steps(problem.horizon)
        if problem.knots is not None and problem.interpolation is not None:
            self.curve = Spline(
                problem.horizon, problem.knots, problem.interpolation, device, dtype
            )
        self.colouring = None
        if self.method.noise_exponent > 0:
            matrix = noise.colouring(self.curve.num_knots, self.method.noise_exponent)
            self.colouring = matrix.to(device, torch.float32)
        self.weighting = self.method.weighting(problem.num_samples)
        self.num_kept = self.method.num_kept(problem.num_samples)
        self.control_cost = getattr(self.method, "control_cost", 0.0)
        self.smoothing: Any = float(method.smoothing)
        self.envelopes = self.strides = None
        if method.scale_range > 1 or method.local_fraction > 0:
            self.envelopes = noise.envelopes(
                self.curve.num_knots, problem.num_samples, method.scale_range, method.local_fraction
            ).to(device, dtype)
        if isinstance(self.actions, Continuous):
            self.smoothing = {"mean": self.smoothing, "std": float(method.std_weight())}
            if method.momentum():
                strides = noise.strides(problem.num_samples, method.momentum())
                self.strides = strides.to(device, dtype)

    def start(self, key: Tensor) -> Memory:
        """The memory of a planner that has seen nothing."""
        plan = self.actions.rest.repeat(self.num_envs, self.curve.num_knots, 1)
        return Memory(
            self.actions.around(plan.clone()),
            plan,
            torch.zeros_like(plan),
            plan[:, None].repeat(1, self.num_kept, 1, 1),
            torch.zeros_like(key),
            key,
            torch.zeros_like(key, dtype=torch.bool),
        )

    def __call__(self, memory: Memory, state: Tree, context: Tree, num_samples: int) -> Progress:
        """Sample, score, weigh, fit and smooth. State and context lead with B."""
        samples = self.sample(memory, num_samples)
        costs = self.score(memory, samples, state, context).cost
        return self.update(memory, samples, costs)

    def sample(self, memory: Memory, num_samples: int) -> Tensor:
        """Candidate plans (K, A, B, N): the kept ones, the mean, then fresh ones."""
        knots, size = self.curve.num_knots, self.actions.size
        pairs = (num_samples + 1) // 2
        white = noise.normal(memory.key, knots * size, pairs).view(knots, -1)
        coloured = white if self.colouring is None else self.colouring @ white
        coloured = coloured.view(knots, size, self.num_envs, pairs).to(self.dtype)
        # Mirrored pairs halve the random numbers, and their errors cancel in the mean.
        mirrored = torch.cat([coloured, -coloured[..., : num_samples - pairs]], -1)
        scale = None if self.envelopes is None else self.envelopes[:, None, None, :num_samples]
        fresh = self.actions.draw(memory.distribution, mirrored, scale)
        if self.strides is not None:
            fresh = fresh + as_column(memory.move) * self.strides[:num_samples]
        reused = [memory.kept.permute(2, 3, 0, 1)]
        if self.method.samples_mean:
            reused.append(as_column(memory.distribution.centre).to(self.dtype))
        fresh = self.actions.clip(fresh[..., self.num_kept + self.method.samples_mean :])
        return torch.cat([*reused, fresh], -1)

    def decode(self, memory: Memory, samples: Tensor) -> Tensor:
        """Samples (K, A, B, N) as actions (B, N, H, ...)."""
        steps = self.curve.evaluate(samples, memory.phase).permute(2, 3, 0, 1)
        return self.actions.decode(steps).reshape(*steps.shape[:3], *self.actions.shape)

    def score(
        self, memory: Memory, samples: Tensor, state: Tree, context: Tree, record: bool = False
    ) -> Outcome:
        """Roll out samples (K, A, B, N). The outcome leads with (N, B)."""
        envs, count = samples.shape[2:]
        state, context = tree_map(
            lambda x: x[:, None].expand(envs, count, *x.shape[1:]).flatten(0, 1), (state, context)
        )
        outcome = self.model(state, self.decode(memory, samples).flatten(0, 1), context, record)
        return tree_map(lambda x: x.unflatten(0, (envs, count)).transpose(0, 1), outcome)

    def update(self, memory: Memory, samples: Tensor, costs: Tensor) -> Progress:
        """Learn from the costs (N, B) of samples (K, A, B, N)."""
        candidates, distribution = by_sample(samples), memory.distribution
        scores = step.usable(costs)
        if self.control_cost:
            pull = distribution.mean / distribution.std.square()
            scores = scores + self.control_cost * (pull * (candidates - distribution.mean)).sum(
                (2, 3)
            )
        lowest = scores.amin(0)
        found = lowest < math.inf
        selection = step.weigh(scores, self.weighting)
        # Equal costs say nothing, and following them would be a random walk.
        weights = selection.weights.to(self.dtype)
        selection = step.Selection(selection.rows, weights, lowest < scores.amax(0))
        distribution = step.refit(distribution, candidates, selection, self.smoothing)

        kept = memory.kept
        if self.num_kept:
            order = step.best_row(scores, selection) if selection.rows is None else selection.rows
            best = order[:1].where(lowest < scores[0], 0)  # the incumbent wins a tie
            kept = step.take(candidates, torch.cat([best, order[1 : self.num_kept]])).transpose(
                0, 1
            )
        plan = kept[:, 0] if self.method.execute == "best" else distribution.centre.to(self.dtype)
        plan, kept = choose(found, (plan, kept), (memory.plan, memory.kept))
        move = memory.move
        if self.strides is not None:
            move = distribution.mean - memory.distribution.mean
        key = noise.next_key(memory.key)
        memory = Memory(distribution, plan, move, kept, memory.phase, key, found | memory.found)
        action, shifted = self.advance(memory)
        if torch.compiler.is_compiling():  # other strides would mean another compilation
            memory, shifted = tree_map(dense, (memory, shifted))
        return Progress(memory, shifted, action, samples, costs, weights)

    def advance(self, memory: Memory) -> tuple[Tensor, Memory]:
        """The action to take now, and the memory one step later."""
        action = self.decode(memory, as_column(memory.plan))[:, 0, 0]
        phase = memory.phase
        distribution, plan, move = tree_map(
            lambda x: self.curve.shift(x, phase, 1), (memory.distribution, memory.plan, memory.move)
        )
        shifted = Memory(
            self.actions.reopen(distribution),
            plan,
            move,
            self.curve.shift(memory.kept, phase, 2),
            (phase + 1) % self.curve.spacing,
            memory.key,
            torch.zeros_like(memory.found),
        )
        return action, shifted


def by_sample(samples: Tensor) -> Tensor:
    """(K, A, B, N) viewed as (N, B, K, A)."""
    return samples.permute(3, 2, 0, 1)
