"""Refinement: candidates from derivatives, of which the true cost and limits keep the best."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from cem_torch import checks, step
from cem_torch.functions import copy
from cem_torch.planning.problem.models import StepModel
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.refining import newton, quasi_newton
from cem_torch.planning.refining.expansion import Expansion, expand
from cem_torch.planning.refining.nominal import Nominal, Path, variables
from cem_torch.planning.refining.trust import LENGTHS, is_near, trusted
from cem_torch.planning.search.memory import Feedback, Given, Memory, Scores
from cem_torch.planning.search.sampling import Sampler
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, choose, tree_map

# The shares of the gains that are tried between plans.
SHARES = (1, 0.75, 0.5, 0.3, 0.15, 0.05, 0.01, 0)
RETRIES = 3  # more steps from a whole step that broke a limit, as it does where that is curved
MARGIN = 2.4e-7  # that is kept from a limit, relative to the numbers that make it up
AT_BOUND = 1e-5  # half-ranges, within which a step is put on its bound
FARTHEST = 1e3  # that an unbounded action moves, likewise
AS_BROKEN = 1.0001  # violations within this factor count as equal
_OUTLOOK = 4  # steps
_LARGEST_STATE = 128  # numbers, for a Riccati pass


class Found(NamedTuple):
    """The best plan so far. Every tensor leads with B."""

    plan: Tensor
    cost: Tensor
    violation: Tensor
    feedback: Feedback


class Refiner:
    def __init__(self, sampler: Sampler, scorer: Scorer) -> None:
        self.sampler = sampler
        self.scorer, self.timeline, self.problem = scorer, scorer.timeline, scorer.problem
        self.lengths, self.shares = map(self.timeline.rest.new_tensor, (LENGTHS, SHARES))
        self.has_knots = isinstance(self.timeline.curve, Spline)
        # Then a path under the gains is what the plan is judged by, and rounding cannot grow.
        self.is_certain = not (self.has_knots or self.problem.is_noisy or scorer.particles > 1)
        self.has_warned = False

    def has_gains(self, state: Tree) -> bool:
        is_stepwise = isinstance(self.problem.model, StepModel)
        return is_stepwise and variables(state).shape[1] <= _LARGEST_STATE

    def with_feedback(self, memory: Memory, state: Tree) -> Memory:
        """With room for the gains of such a state, if it has any."""
        if not self.has_gains(state):
            return memory._replace(feedback=None)
        (envs, size), actions = variables(state).shape, memory.plan.shape[-1]
        size += self.problem.looks_back * actions
        if memory.feedback is not None and memory.feedback.path.shape[-1] == size:
            return memory
        gains = memory.plan.new_zeros(envs, self.problem.horizon, actions, size)
        return memory._replace(feedback=Feedback(gains, gains[:, :, 0].clone()))

    def followed(self, memory: Memory, given: Given, within: Range) -> tuple[Nominal, Path]:
        """The plan from the present state, with as much of its gains as keeps the constraint."""
        assert memory.feedback is not None
        nominal = Nominal(self.scorer, memory, given, within)
        shares = self.shares[: 1 if self.problem.model.constraint is None else None]
        gains, points = (x.transpose(0, 1)[:, :, None] for x in memory.feedback)
        steps = self.timeline.planned(memory, within).expand(-1, -1, -1, len(shares))
        paths = nominal.follow(steps, gains * shares[:, None, None], points)
        if len(shares) == 1:
            return nominal, paths
        limits: Any = nominal.assess(paths)[1]
        is_planned = nominal.times - self.problem.delay < memory.left[:, None]
        broken = step.usable(checks.excess(limits).where(is_planned, 0).sum(-1))
        return nominal, paths.pick((broken <= AS_BROKEN * broken.amin(0)).byte().argmax(0))

    def correction(self, memory: Memory, given: Given, within: Range) -> Tensor:
        """What the gains add to the plan's next step (A, B, 1), for where the state really is."""
        assert memory.feedback is not None
        if self.problem.model.constraint is not None:
            first = self.followed(memory, given, within)[1].steps[0]
            return first - self.timeline.curve.evaluate(as_column(memory.plan), memory.clock)[0]
        nominal, (gains, path) = Nominal(self.scorer, memory, given, within), memory.feedback
        offsets = nominal.point(nominal.state, nominal.last) - path[:, :1]
        return (gains[:, 0] @ offsets.mT).nan_to_num(0, 0, 0).transpose(0, 1)

    def outlook(self, memory: Memory, given: Given) -> list[Tensor]:
        """The gains, the path and any limits, for a loop that follows the plan without the model.

        They lead with H and B, and have actions in their own units. The limits (..., L, Z) of a
        step are its own and those of the next few, as its offsets reach them under the gains.
        """
        assert memory.feedback is not None
        actions, (gains, path) = self.timeline.actions, (x.transpose(0, 1) for x in memory.feedback)
        count = variables(given.state).shape[1]
        unit, origin = (
            torch.cat([path.new_full((count,), fill), x])[: path.shape[-1]]
            for fill, x in ((1, actions.unit), (0, actions.origin))
        )
        found = [gains * actions.unit[:, None] / unit, path * unit + origin]
        if self.problem.model.constraint is None:
            return found
        nominal, followed = self.followed(memory, given, actions.range)
        motions, _, _, limits = expand(nominal, followed)
        same = torch.eye(motions.shape[2], dtype=gains.dtype, device=gains.device)
        closed = torch.cat([same.expand(*gains.shape[:2], -1, -1), pad(gains, (1, 0))], 2)
        ahead = [limits]
        for _ in range(_OUTLOOK):
            ahead.append(pad((ahead[-1] @ closed)[1:] @ motions[:-1], (0, 0) * 3 + (0, 1)))
        return [*found, torch.cat(ahead, 2) / torch.cat([unit.new_ones(1), unit, actions.unit])]

    def refine(
        self, memory: Memory, before: Memory, given: Given, within: Range, rounds: Any
    ) -> tuple[Memory, Tensor | bool]:
        """The memory with its sampled plan improved, and whether (B,) that has a finite cost.

        Args:
            before: The memory before sampling.
            rounds: For each step of refinement, the environments (B,) that take it.
        """
        try:
            if memory.feedback is None:
                for envs in rounds:
                    memory = self._by_quasi_newton(memory, given, within, envs)
                return memory, False
            best = self._by_newton(memory, before, given, within, rounds)
        except (RuntimeError, TypeError) as error:
            if not self.has_warned:
                self.has_warned, cause = True, str(error).partition("\n")[0]
                checks.warn(f"refine does nothing, as the model cannot be differentiated: {cause}")
            return memory, False
        is_finite = best.cost < torch.inf
        is_new = is_finite & (best.plan != memory.plan).flatten(1).any(1)
        refined = choose(is_new, self.sampler.adopted(memory, best.plan), memory)
        return refined._replace(
            feedback=choose(is_finite, best.feedback, memory.feedback)
        ), is_finite

    def _by_newton(
        self, memory: Memory, before: Memory, given: Given, within: Range, rounds: Any
    ) -> Found:
        assert before.feedback is not None
        nominal = Nominal(self.scorer, memory, given, within)
        judged = partial(self._judged, nominal, memory, given)
        # The sampled plan, and the last one under its gains, which keep it from falling over.
        plans = within.clip(torch.cat([as_column(x.plan) for x in (memory, before)], -1))
        gains, points = (x.transpose(0, 1)[:, :, None] for x in before.feedback)
        gains = torch.cat([0 * gains, gains * (not self.has_knots)], 2)
        paths = nominal.follow(self.timeline.curve.evaluate(plans, memory.clock), gains, points)
        plans, cost, violation = judged(plans, paths)
        is_lost = (before.left == 0) | (cost[1] == torch.inf) | ~is_near(plans, memory.plan)[1]
        is_new = is_lost | ((cost[0] < cost[1]) & (violation[0] <= violation[1]))
        cost[1] = cost[1].where(~is_lost, torch.inf)
        best, start = _best(None, plans, paths, cost, violation, before.feedback.gains)
        path, plan = paths.pick((~is_new).long()), choose(is_new, plans[0], plans[1])
        if not self.has_knots and is_lost.any():
            path = nominal.held().where(is_lost, path)

        prices = None
        for envs in rounds:
            for _ in range(1 + RETRIES):
                plans, paths, gains, prices, foreseen = self._step(
                    nominal, memory, plan, path, prices
                )
                plans, cost, violation = judged(plans, paths)
                allowed = trusted(cost, plans, memory.plan)
                best, start = _best((best, start, envs), plans, paths, allowed, violation, gains)
                envs = envs & (violation[0] > AS_BROKEN * foreseen) & (cost[0] < torch.inf)
                if not envs.any():
                    break
                path, plan = paths.pick(torch.zeros_like(memory.clock)), plans[0]
            path, plan = start, best.plan
        return best

    def _step(
        self, nominal: Nominal, memory: Memory, plan: Tensor, path: Path, prices: Tensor | None
    ) -> tuple[Any, Path, Tensor, Tensor | None, Tensor]:
        """Candidate knots and paths, the gains, the prices, and the violation that it foresees."""
        within, curve, dtype = nominal.within, self.timeline.curve, plan.dtype
        expansion: Expansion = tree_map(_widened, expand(nominal, path, prices))
        count, lowest, highest = expansion.limits.shape[2], *self._room(path.steps, within)
        limits = self._limits(expansion, path, nominal.last, lowest, highest)
        solve: Any = partial(newton.riccati, expansion)
        if self.has_knots:
            each = torch.eye(plan[0].numel(), dtype=dtype, device=plan.device)
            each = each.view(*plan.shape[1:], 1, -1).expand(-1, -1, len(plan), -1)
            solve = newton.on_knots(
                expansion, _widened(curve.evaluate(each, memory.clock).transpose(1, 2))
            )
        found = newton.within_limits(solve, expansion.costs, limits, count)
        policy = newton.riccati(expansion, found.costs)[0] if self.has_knots else found.change
        # A step on its bound is pushed a little past it, and has no gain.
        moves = found.offsets[:, :, -plan.shape[2] :]
        side = (moves > highest - AT_BOUND).to(moves) - (moves < lowest + AT_BOUND).to(moves)
        ahead = policy[..., :1].where(side == 0, moves + 2 * AT_BOUND * side).to(plan)
        gains = policy[..., 1:].where(side == 0, 0).to(plan).nan_to_num(0, 0, 0)
        if self.has_knots:
            change = as_column(found.change.view(plan.shape).to(plan).nan_to_num(0, 0, 0))
            plans = within.clip(as_column(plan) + change * self.lengths)
            paths = nominal.follow(curve.evaluate(plans, memory.clock))
        else:
            wanted = path.steps + ahead.nan_to_num(0, 0, 0).transpose(1, 2) * self.lengths
            plans, paths = None, nominal.follow(wanted, gains[:, :, None], path.points)
        foreseen = checks.excess((limits[:, :, :count] @ found.offsets)[..., 0]).sum(0)
        prices = found.prices.to(plan) if count else None
        return plans, paths, gains.transpose(0, 1), prices, foreseen.to(plan)

    def _room(self, steps: Tensor, within: Range) -> list[Tensor]:
        """How far steps (H, A, B, 1) may fall and rise, (H, B, A, 1) each."""
        sides = (side - steps for side in (within.lowest, within.highest))
        return [_widened(x.clamp(-FARTHEST, FARTHEST).transpose(1, 2)) for x in sides]

    def _limits(
        self, expansion: Expansion, path: Path, last: Tensor, lowest: Tensor, highest: Tensor
    ) -> Tensor:
        """The constraint's, then the bounds and any rate limits: (H, B, R, Z)."""
        own, steps = expansion.limits.clone(), _widened(path.steps.transpose(1, 2))
        z = torch.cat([path.points[:-1].mT.to(steps), 1 + steps.abs()], 2)
        sizes = (own[..., 1:].abs() @ z.abs())[..., 0] + own[..., 0].abs().amax(0)
        # Rounding uses some of the margin up while a step comes nearer.
        later = torch.arange(1, len(own) + 1, device=own.device).clamp(max=4)[:, None, None]
        own[..., 0] += MARGIN * later * sizes
        size, same = steps.shape[2], torch.eye(own.shape[-1], dtype=own.dtype, device=own.device)
        step = same[-size:]
        rows = [own, highest * -same[0] + step, lowest * same[0] - step]
        if self.timeline.changes is not None:
            fall, rise = (
                x[..., 0].to(own).clamp(-FARTHEST, FARTHEST) for x in self.timeline.changes
            )
            change = steps.diff(dim=0, prepend=last.transpose(0, 1)[None].to(own))
            moved = step - same[-2 * size : -size]
            rows += [(change - rise) * same[0] + moved, (fall - change) * same[0] - moved]
        return torch.cat(rows, 2)

    def _judged(
        self, nominal: Nominal, memory: Memory, given: Given, knots: Any, paths: Path
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Candidates as plans (n, B, K, A), with their costs and violations (n, B)."""
        if self.is_certain:
            cost, limits = nominal.assess(paths)
            violation = None if limits is None else checks.excess(limits).sum(-1)
        else:
            cost, violation, *_ = self.scorer.score(memory, paths.steps, given, nominal.within)
        violation = torch.zeros_like(cost) if violation is None else step.usable(violation)
        cost = step.usable(cost).where(violation < torch.inf, torch.inf)
        return (knots if self.has_knots else paths.steps).permute(3, 2, 0, 1), cost, violation

    def _by_quasi_newton(self, memory: Memory, given: Given, within: Range, envs: Tensor) -> Memory:
        """Candidates on the way to where the cost leads, since a constraint may bar that."""

        def outcome(plans: Tensor) -> Any:
            steps = self.timeline.steps(memory, plans, within)
            return self.scorer.score(memory, steps, tree_map(copy, given), within)

        plan = within.clip(as_column(memory.plan))
        plans = plan.lerp(
            quasi_newton.descend(lambda x: outcome(x).cost, plan, within), self.lengths
        )
        cost, violation, *_ = outcome(plans)
        plans = plans.permute(3, 2, 0, 1)
        scores = Scores(trusted(cost, plans, memory.plan), violation).ranked()
        lowest, best = scores.min(0)
        plan = step.take(plans, best[None])[0]
        return choose(envs & (lowest < scores[-1]), self.sampler.adopted(memory, plan), memory)


def _best(
    old: Any, plans: Tensor, paths: Path, cost: Tensor, violation: Tensor, gains: Tensor
) -> tuple[Found, Path]:
    """The cheapest of those that break the limits least. The first of equals wins.

    `old` is None, or the best so far, its path, and the environments in which it may be replaced.
    """
    if old is not None:
        cost, violation = (
            torch.cat([x[None], y]) for x, y in zip(old[0][1:3], (cost, violation), strict=True)
        )
    least = violation.where(cost < torch.inf, torch.inf).amin(0)
    index = cost.where(violation <= AS_BROKEN * least, torch.inf).argmin(0)
    place = index if old is None else (index - 1).clamp(min=0)
    path = paths.pick(place)
    feedback = Feedback(gains, path.points[:-1, :, 0].transpose(0, 1))
    plan, scores = step.take(plans, place[None])[0], step.take((cost, violation), index[None])
    found = Found(plan, scores[0][0], scores[1][0], feedback)
    if old is None:
        return found, path
    best, start, envs = old
    # The newest gains serve an old plan too.
    best = best._replace(
        feedback=best.feedback._replace(gains=choose(envs, gains, best.feedback.gains))
    )
    return choose(envs & (index > 0), found, best), path.where(envs & (index > 0), start)


def _widened(x: Tensor) -> Tensor:
    """Limits that bind make the algebra stiff, so it is done in float64, on the host if need be."""
    try:
        return x.double()
    except TypeError:
        return x.cpu().double()
