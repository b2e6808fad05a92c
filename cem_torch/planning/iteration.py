"""One iteration of planning, as a pure function from memory to memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cem_torch import limits, step
from cem_torch.inputs import dense
from cem_torch.planning import noise
from cem_torch.planning.compilation import Compiler
from cem_torch.planning.memory import Memory, Progress
from cem_torch.planning.problem import Problem
from cem_torch.planning.sampling import Sampler
from cem_torch.planning.scoring import Outcome, Scorer
from cem_torch.planning.spaces import Continuous
from cem_torch.tree import Tree, choose, tree_map


class Iteration:
    """A problem's constants on one device, and the functions that use them.

    Attributes:
        run: `(memory, state, context, proposals, count) -> Progress`, compiled if asked.
        propose: `(memory, state, context) -> proposals`, where there is a policy.
        recall: `(memory) -> distribution`, where the method recalls.
    """

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        problem.check_fits(device, dtype)
        limits.keep_freed_memory()
        method = problem.method
        self.device, self.dtype = device, dtype
        self.sampler = Sampler(problem, device, dtype)
        self.scorer = Scorer(problem, self.sampler, device)
        # A shrinking population keeps the first one's number of elites.
        first = method.weighting(problem.num_samples)
        elites = first.elite_fraction and first.num_elites(problem.num_samples)
        self.weightings = {
            count: replace(first, elite_fraction=min(1, elites / count)) if elites else first
            for count in problem.populations
        }
        self.is_sampling_key = torch.tensor([True, False], device=device)
        self.executes_best = method.execute == "best"
        self.control_cost = getattr(method, "control_cost", 0.0)
        self.smoothing: Any = float(method.smoothing)
        if isinstance(self.sampler.actions, Continuous):
            self.smoothing = {"mean": self.smoothing, "std": float(method.std_weight())}

        self.run: Callable[..., Progress] = self._run
        self.propose: Callable[..., Tensor] = self.scorer.propose
        self.recall: Callable[..., Any] = self.sampler.recall
        self.sample: Callable[..., tuple[Tensor, Tensor]] = self._sample
        self.update: Callable[..., Progress] = self._update
        if problem.compile_options is not None:
            # A stretch reads and writes stacked states, and would be left unvectorised for it.
            own = {} if problem.compiles_whole else {"cpp.enable_tiling_heuristics": False}
            compiler = Compiler(own | problem.compile_options)
            self.propose, self.recall = compiler.wrap(self.propose), compiler.wrap(self.recall)
            if problem.compiles_whole:
                self.run = compiler.wrap(self.run)
            else:
                self.sample, self.update = compiler.wrap(self.sample), compiler.wrap(self.update)
                self.scorer.compiled_stretch = compiler.wrap(self.scorer.stretch)

    def _run(
        self, memory: Memory, state: Tree, context: Tree, proposals: Tensor | None, count: int
    ) -> Progress:
        """Sample, score, weigh, fit and smooth. State and context lead with B."""
        samples, steps = self.sample(memory, proposals, count)
        return self.update(memory, samples, self.scorer.score(memory, steps, state, context))

    def _sample(
        self, memory: Memory, proposals: Tensor | None, count: int
    ) -> tuple[Tensor, Tensor]:
        samples = self.sampler.sample(memory, proposals, count)
        return samples, self.sampler.steps(memory, samples, limited=True)

    def _update(self, memory: Memory, samples: Tensor, outcome: Outcome) -> Progress:
        """Learn from the outcome of samples (K, A, B, N)."""
        candidates, old = samples.permute(3, 2, 0, 1), memory.distribution
        scores, weighting = outcome.cost, self.weightings[samples.shape[-1]]
        if self.control_cost:
            pull = self.control_cost * old.mean / old.std.square()
            scores = scores + (pull * (candidates - old.mean)).sum((2, 3))
        if outcome.violation is not None:
            scores = step.feasible_first(scores, outcome.violation, weighting.temperature)
        scores = step.usable(scores)
        lowest = scores.amin(0)
        found = lowest < math.inf
        rows, weights, _ = step.weigh(scores, weighting)
        # Equal costs say nothing, and following them would be a random walk.
        selection = step.Selection(rows, weights.to(self.dtype), lowest < scores.amax(0))
        distribution = step.refit(old, candidates, selection, self.smoothing)

        kept = memory.kept
        if count := self.sampler.num_kept:
            order = step.best_row(scores, selection) if rows is None else rows
            best = order[:1].where(lowest < scores[0], 0)  # the incumbent wins a tie
            kept = step.take(candidates, torch.cat([best, order[1:count]])).transpose(0, 1)
        plan = kept[:, 0] if self.executes_best else distribution.centre.to(self.dtype)
        plan, kept = choose(found, (plan, kept), (memory.plan, memory.kept))
        memory = Memory(
            distribution=distribution,
            plan=plan,
            move=memory.move if self.sampler.strides is None else distribution.mean - old.mean,
            kept=kept,
            sent=memory.sent,
            clock=memory.clock,
            keys=noise.next_key(memory.keys).where(self.is_sampling_key, memory.keys),
        )
        advanced = None
        if torch.compiler.is_compiling():  # where it costs less than a call of its own
            action, shifted = self.sampler.advance(memory)
            # Other strides would mean another compilation.
            memory, advanced = tree_map(dense, memory), (action, tree_map(dense, shifted))
        return Progress(memory, advanced, found, samples, outcome.cost, weights)
