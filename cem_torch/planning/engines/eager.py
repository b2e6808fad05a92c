"""A planning step in plain torch. It is the definition that the other engines are held to."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from cem_torch import limits, step
from cem_torch.planning.engines import groups
from cem_torch.planning.problem.eval_mode import eval_mode
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.refining.refiner import Refiner
from cem_torch.planning.search.cold.gauss_newton import SLOPES
from cem_torch.planning.search.cold.search import POOL, ColdSearch
from cem_torch.planning.search.memory import (
    DIVERGING,
    HUGE_COST,
    INFEASIBLE,
    NEARLY_ALL,
    Detail,
    Details,
    Given,
    Memory,
    Scores,
    Step,
    Tried,
    joined,
)
from cem_torch.planning.search.sampling import AdaptiveSampler, sampler_for
from cem_torch.planning.search.scoring import Outcome, Scorer
from cem_torch.planning.search.timeline import Timeline
from cem_torch.tree import choose

REFINEMENT_TIME = 3  # what a time limit keeps in reserve for it, in iterations of sampling
HEAD_START = 2  # more steps of refinement for a first plan, which has none to build on
PERSISTENCE = 24  # more searches for a first plan that is not refined, while it is infeasible


class Eager:
    """A problem's constants on one device, and the step that uses them."""

    name = "eager"
    has_static_shapes = False  # then all environments are searched if any is due
    solves = False  # whether each search is a cold start, whose plan is then rolled out once more

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        problem.check_fits(device, dtype)
        limits.keep_freed_memory()
        self.problem, self.device, self.dtype = problem, device, dtype
        self.timeline = Timeline(problem, device, dtype)
        self.sampler = sampler_for(self.timeline)
        self.scorer = Scorer(self.timeline, device, dtype)
        self.refiner = Refiner(self.sampler, self.scorer) if problem.refine else None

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
                if not persists or self.solves or deadline is not None or tries == PERSISTENCE:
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
        details = self._search_due(memory, given, due, deadline)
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

    def in_groups(
        self, given: Given, envs: Tensor, candidates: int
    ) -> Iterator[tuple[Self, Tensor]]:
        """The environments (b,) in groups that fit in memory, each with an engine for it alone."""
        for group in envs.split(groups.group_size(self.problem, given, candidates)):
            part = copy.copy(self)
            part.scorer = self.scorer.of_envs(group)
            if self.refiner is not None:
                part.refiner = copy.copy(self.refiner)
                part.refiner.scorer = part.scorer
            yield part, group
            if self.refiner is not None and part.refiner is not None:
                self.refiner.has_warned = part.refiner.has_warned

    def _is_cold(self) -> bool:
        return self.problem.is_cold or (self.solves and self.problem.has_cold_search)

    def _search_due(
        self, memory: Memory, given: Given, due: Tensor | None, deadline: float | None
    ) -> Details:
        """Search in those environments (B,) that are `due`, by default all."""
        problem, count = self.problem, len(memory.clock)
        envs = None if due is None else due.nonzero()[:, 0]
        if due is not None and envs is not None and len(envs) == 0:
            return Details(memory, ~due, [], None)
        candidates = max(problem.num_samples, POOL * SLOPES if self._is_cold() else 0)
        is_all = envs is None or len(envs) == count or self.has_static_shapes
        if is_all and groups.group_size(problem, given, candidates) >= count:
            return self._search(memory, given, deadline)
        if is_all or envs is None:
            envs = torch.arange(count, device=self.device)
        parts, left = [], len(envs)
        for engine, group in self.in_groups(given, envs, candidates):
            now = time.perf_counter()
            until = None if deadline is None else now + (deadline - now) * len(group) / left
            own, told = groups.rows_of((memory, given), group)
            parts.append(engine._search(own, told, until))
            left -= len(group)
        return groups.merged(memory, envs, parts)

    def _search(self, memory: Memory, given: Given, deadline: float | None) -> Details:
        """Sample, and then refine: each at least once, and while another is expected to fit."""
        problem, within, began = self.problem, self.range_of(given), time.perf_counter()

        def is_late(done: int, result: Tensor) -> bool:
            return _is_late(deadline, began, done, result, reserve=bool(problem.refine))

        proposals = None
        if given.proposals is not None:
            steps = self.timeline.actions.encode(given.proposals).permute(2, 3, 0, 1)
            proposals = self.timeline.curve.knots_of(steps, memory.clock)
        if self._is_cold():
            assert isinstance(self.sampler, AdaptiveSampler)
            search = ColdSearch(self.sampler, self.scorer, memory, given, within)
            details = search.run(proposals, int(self.solves), is_late)
        else:
            details = self._iterate(memory, given, within, proposals, is_late)
        if self.refiner is None:
            return details
        rounds = self._rounds(memory, deadline)
        refined, is_finite = self.refiner.refine(details.memory, memory, given, within, rounds)
        return details._replace(memory=refined, found=details.found | is_finite)

    def _iterate(
        self,
        memory: Memory,
        given: Given,
        within: Range,
        proposals: Tensor | None,
        is_late: Callable[[int, Tensor], bool],
    ) -> Details:
        """The method's iterations, from the best of the last plan and proposals (K, A, B, n)."""
        problem, sampler, scored = self.problem, self.sampler, []

        def scores_of(plans: Tensor) -> Scores:
            steps = self.timeline.steps(memory, plans, within)
            return Scores(*self.scorer.score(memory, steps, given, within)[:2])

        if problem.method.recall:
            memory = self.timeline.recall(memory)
        if given.bounds is not None:
            memory = sampler.narrow(memory, within)
        if proposals is not None:
            offered = within.clip(torch.cat([as_column(memory.plan), proposals], -1))
            early = scores_of(offered)
            best = early.ranked().argmin(0, keepdim=True)
            proposed = step.take(offered.permute(3, 2, 0, 1), best)[0]
            memory = choose(best[0] > 0, sampler.adopted(memory, proposed), memory)
        followed = self.scorer.propose(memory, given, within) if problem.policy_samples else None
        found = None
        for count in problem.populations:
            samples, steps = self.sample(memory, within, followed, count)
            scored.append(Scores(*self.scorer.score(memory, steps, given, within)[:2]))
            memory, finite, weights = sampler.refit(memory, samples, *scored[-1], within)
            found = finite if found is None else found | finite
            if is_late(len(scored), found):
                break
        assert found is not None
        last = Tried(samples, *scored[-1], weights)
        if problem.method.execute == "mean":
            memory = sampler.vetted(memory, last, scores_of(as_column(memory.plan)))
        if proposals is not None:
            scored[0] = joined([early, scored[0]])
            if problem.method.execute == "mean":  # which may be worse than where it started
                ranked = joined(
                    [scores_of(as_column(memory.plan)), step.take(early, best)]
                ).ranked()
                memory = choose(ranked[1] < ranked[0], sampler.adopted(memory, proposed), memory)
                found = found | (ranked[1] < torch.inf)
        return Details(memory, found, scored, last)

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


def _is_late(
    deadline: float | None, began: float, done: int, result: Tensor, reserve: bool = False
) -> bool:
    """Whether to repeat what was `done` times would pass the deadline, or cut into the reserve."""
    if deadline is None:
        return False
    result.cpu()  # waits for the device
    now = time.perf_counter()
    return now + (1 + REFINEMENT_TIME * reserve) * (now - began) / done > deadline
