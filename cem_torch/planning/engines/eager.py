"""A planning step in plain torch. It is the definition that the other engines are held to."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.planning.problem.eval_mode import eval_mode
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.refining.refiner import Refiner
from cem_torch.planning.search.memory import (
    DIVERGING,
    HUGE_COST,
    INFEASIBLE,
    NEARLY_ALL,
    Detail,
    Details,
    Given,
    Memory,
    Step,
    Tried,
)
from cem_torch.planning.search.sampling import sampler_for
from cem_torch.planning.search.scoring import Outcome, Scorer
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import choose, leaves

REFINEMENT_TIME = 3  # what a time limit keeps in reserve for it, in iterations of sampling
HEAD_START = 2  # more steps of refinement for a first plan, which has none to build on
PERSISTENCE = 24  # more searches for a first plan that is not refined, while it is infeasible
_LARGE_CONTEXT = 2**12  # bytes for one environment, from which copying it outweighs a rollout


class Eager:
    """A problem's constants on one device, and the step that uses them."""

    name = "eager"

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        problem.check_fits(device, dtype)
        limits.keep_freed_memory()
        self.problem, self.device, self.dtype = problem, device, dtype
        self.timeline = Timeline(problem, device, dtype)
        self.sampler = sampler_for(self.timeline)
        self.scorer = Scorer(self.timeline, device, dtype)
        self.refiner = Refiner(self.scorer) if problem.refine else None
        self._has_warned = False

    def step(self, memory: Any, given: Given, deadline: float | None, detail: Detail) -> Step:
        """Plan where it is due, and act. Nothing is changed in place.

        Args:
            memory: A `Memory`, or the `shifted` of this engine's last step.
            deadline: On `time.perf_counter`, for iterations after the first.
            detail: The least that it must tell. This engine always tells all.
        """
        with self.evaluating():
            action, shifted, details = self.unread_step(self.unpack(memory), given, deadline)
            flags, last = self._flags(details), details
            for tries in range(PERSISTENCE + 1):
                failed, diverges, is_infeasible, persists = flags.any(1).tolist()
                if not persists or deadline is not None or tries == PERSISTENCE:
                    break
                *again, last = self.unread_step(last.memory, given, None)
                found = *again, *last[:2], self._flags(last).T
                kept = choose(flags[-1], found, (action, shifted, *details[:2], flags.T))
                action, shifted, flags = kept[0], kept[1], kept[-1].T
                details = Details._make([*kept[2:4], *details[2:]])
        trouble = DIVERGING * diverges + INFEASIBLE * is_infeasible
        feasible = details.found
        if detail is Detail.VERDICT and self.problem.model.constraint is not None:
            with self.evaluating():
                violation: Any = self.outcome(details.memory, given)[1].violation
            feasible = feasible & (violation[0] <= 0)
        return Step(action, shifted, failed, details, trouble, feasible)

    def outcome(self, memory: Memory, given: Given) -> tuple[Tensor, Outcome]:
        """The steps (H, A, B, 1) of the plan in `memory`, and their trace."""
        within, refiner = self.range_of(given), self.refiner
        steps = self.timeline.planned(memory, within)
        if refiner is not None and memory.feedback is not None:
            nominal, path = refiner.followed(memory, given, within)
            if refiner.is_certain:
                return path.steps, nominal.outcome(path)
            steps = path.steps if self.problem.replan_every > 1 else steps
        return steps, self.scorer.score(memory, steps, given, within, trace=True)

    def _flags(self, details: Details) -> Tensor:
        """(4, B): who failed, diverges and is infeasible, and who is that in a first plan."""
        diverges = is_infeasible = torch.zeros_like(details.found)
        if details.last is not None and self.refiner is None:
            _, costs, violations, _ = details.last
            diverges = (costs.abs() < HUGE_COST).sum(0) <= (1 - NEARLY_ALL) * len(costs)
            is_infeasible = is_infeasible if violations is None else violations.amin(0) > 0
        persists = is_infeasible & details.found & (details.memory.clock == 0)
        return torch.stack([~details.found, diverges, is_infeasible, persists])

    def evaluating(self) -> AbstractContextManager[None]:
        """The mode that the user's functions are run in."""
        return eval_mode(self.problem.model.functions)

    def unpack(self, memory: Any) -> Memory:
        """Memory in any engine's own form, as tensors."""
        return memory if isinstance(memory, Memory) else memory.unpack()

    def unread_step(
        self, memory: Memory, given: Given, deadline: float | None
    ) -> tuple[Tensor, Memory, Details]:
        """The step, short of reading from the device whether it found a plan."""
        memory, within = self.timeline.begin(memory, given), self.range_of(given)
        if self.refiner is not None:
            memory = self.refiner.with_feedback(memory, given.state)
        every, correction = self.problem.replan_every, None
        due = None if every == 1 else memory.clock % every == 0
        if due is None or due.any():
            details = self._search(memory, given, within, deadline)
        else:
            details = Details(memory, ~due, [], None)
        found = details.found
        if due is not None:
            memory, found = choose(due, (details.memory, found), (memory, ~due))
            if self.refiner is not None and memory.feedback is not None:
                concluded = self.timeline.conclude(memory, due, found)
                correction = self.refiner.correction(concluded, given, within)
        else:
            memory = details.memory
        action, memory, shifted = self.act(memory, due, found, within, correction)
        return action, shifted, details._replace(memory=memory, found=found)

    def range_of(self, given: Given) -> Range:
        return self.timeline.actions.narrowed(given.bounds)

    def sample(self, memory: Memory, within: Range, *arguments: Any) -> tuple[Tensor, Tensor]:
        """Candidates, both as samples and as steps."""
        samples = self.sampler.sample(memory, within, *arguments)
        return samples, self.sampler.steps(memory, samples, within)

    def act(
        self,
        memory: Memory,
        due: Tensor | None,
        found: Tensor,
        within: Range,
        correction: Tensor | None,
    ) -> tuple[Tensor, Memory, Memory]:
        """The action, the memory that it comes from, and the next step's."""
        memory = self.timeline.conclude(memory, due, found)
        action, shifted = self.timeline.advance(memory, within, correction)
        return action, memory, self.sampler.reopen(shifted)

    def _search(
        self, memory: Memory, given: Given, within: Range, deadline: float | None
    ) -> Details:
        """Sample, and then refine: each at least once, and while another is expected to fit."""
        problem, before = self.problem, memory
        self._warn_of_copies(given)
        if problem.method.recall:
            memory = self.timeline.recall(memory)
        if given.bounds is not None:
            memory = self.sampler.narrow(memory, within)
        proposals = self.scorer.propose(memory, given, within) if problem.policy_samples else None
        costs, found, began = [], None, time.perf_counter()
        for count in problem.populations:
            samples, steps = self.sample(memory, within, proposals, count)
            cost, violation, *_ = self.scorer.score(memory, steps, given, within)
            memory, finite, weights = self.sampler.refit(memory, samples, cost, violation, within)
            found = finite if found is None else found | finite
            costs.append(cost)
            if _is_late(deadline, began, len(costs), found, reserve=bool(problem.refine)):
                break
        assert found is not None
        last = Tried(samples, cost, violation, weights)
        if problem.method.execute == "mean":
            steps = self.timeline.steps(memory, as_column(memory.plan), within)
            memory = self.sampler.vetted(
                memory, last, self.scorer.score(memory, steps, given, within)
            )
        if self.refiner is not None:
            rounds = self._rounds(memory, deadline)
            memory, is_finite = self.refiner.refine(memory, before, given, within, rounds)
            found = found | is_finite
        return Details(memory, found, costs, last)

    def _rounds(self, memory: Memory, deadline: float | None) -> Iterator[Tensor]:
        """The environments that take each step of refinement, while another is expected to fit."""
        rounds, first = [memory.clock >= 0] * self.problem.refine, memory.clock == 0
        if first.any():
            rounds += [first] * HEAD_START
        began = time.perf_counter()
        for done, envs in enumerate(rounds, 1):
            yield envs
            if _is_late(deadline, began, done, memory.plan):
                break

    def _warn_of_copies(self, given: Given) -> None:
        problem, envs = self.problem, len(leaves(given.state)[0])
        if envs == 1 or self._has_warned or given.context is None:
            return
        if (size := limits.size_of(given.context)) >= envs * _LARGE_CONTEXT:
            rows = (problem.particles or 1) * (problem.chunk_candidates or problem.num_samples)
            remedy = (
                "keep large tensors out of context, and have the function name env_index and "
                "index them, as in maps[env_index, i, j]"
            )
            limits.check_fits("copies of context", rows * size, self.device, f"its size: {remedy}")
            checks.warn(
                f"with num_envs, context is copied for every rollout, which takes "
                f"{rows * size / 1e6:,.0f} MB here; {remedy}"
            )
            self._has_warned = True


def _is_late(
    deadline: float | None, began: float, done: int, result: Tensor, reserve: bool = False
) -> bool:
    """Whether to repeat what was `done` times would pass the deadline, or cut into the reserve."""
    if deadline is None:
        return False
    result.cpu()  # waits for the device
    now = time.perf_counter()
    return now + (1 + REFINEMENT_TIME * reserve) * (now - began) / done > deadline
