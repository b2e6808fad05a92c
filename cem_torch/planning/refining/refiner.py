"""One step of refinement: candidates from derivatives, of which the true cost keeps the best."""

import torch
from torch import Tensor

from cem_torch import checks, step
from cem_torch.functions import copy
from cem_torch.planning.problem.models import StepModel
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.refining import newton, quasi_newton
from cem_torch.planning.refining.expansion import expand
from cem_torch.planning.refining.nominal import Nominal, variables
from cem_torch.planning.search.memory import Feedback, Given, Memory
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, choose, tree_map

# The line search tries these shares of the step of each reach. The first changes nothing.
LENGTHS = ((0, 1, 0.5, 0.2), (1, 0.5, 0.15, 0.02))
_LARGEST_STATE = 128  # numbers, for a Riccati pass


class Refiner:
    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.timeline, self.problem = scorer, scorer.timeline, scorer.problem
        self.lengths = self.timeline.rest.new_tensor(LENGTHS)
        self._has_warned = False

    def has_gains(self, state: Tree) -> bool:
        is_stepwise = isinstance(self.problem.model, StepModel)
        return is_stepwise and variables(state).shape[1] <= _LARGEST_STATE

    def with_feedback(self, memory: Memory, state: Tree) -> Memory:
        """With room for the gains of such a state, if it has any."""
        if not self.has_gains(state):
            return memory._replace(feedback=None)
        envs, size = variables(state).shape
        if memory.feedback is not None and memory.feedback.path.shape[-1] == size:
            return memory
        gains = memory.plan.new_zeros(envs, self.problem.horizon, memory.plan.shape[-1], size)
        return memory._replace(feedback=Feedback(gains, gains[:, :, 0].clone()))

    def correction(self, memory: Memory, given: Given, within: Range) -> Tensor:
        """What the gains add to the plan's next step (A, B, 1), for where the state really is."""
        assert memory.feedback is not None
        gains, path = memory.feedback
        offsets = variables(Nominal(self.scorer, memory, given, within).state) - path[:, 0]
        return (gains[:, 0] @ offsets[..., None]).nan_to_num(0, 0, 0).transpose(0, 1)

    def corrected(self, memory: Memory, given: Given, within: Range, steps: Tensor) -> Tensor:
        """All steps (H, A, B, 1) of a plan, as the gains would correct them."""
        assert memory.feedback is not None
        gains, path = (x.transpose(0, 1) for x in memory.feedback)
        return Nominal(self.scorer, memory, given, within).follow(steps, gains, path[:, :, None])[0]

    def refine(self, memory: Memory, given: Given, within: Range, found: Tensor) -> Memory:
        """For the environments (B,) whose search has `found` a plan."""
        plan, gains, states = within.clip(as_column(memory.plan)), None, None
        try:
            if memory.feedback is None:
                candidates = self._by_quasi_newton(memory, given, within, plan)
            else:
                candidates, gains, states = self._by_newton(memory, given, within, plan)
        except (RuntimeError, TypeError) as error:
            if not self._has_warned:
                self._has_warned, cause = True, str(error).partition("\n")[0]
                checks.warn(f"refine does nothing, as the model cannot be differentiated: {cause}")
            return memory

        steps = self.timeline.steps(memory, candidates, within)
        cost, violation, _ = self.scorer.score(memory, steps, given, within)
        scores = step.usable(cost if violation is None else step.feasible_first(cost, violation))
        lowest, best = scores.min(0)
        is_better = found & (lowest < scores[0])
        best = best.where(is_better, 0)[None]
        plan = step.take(candidates.permute(3, 2, 0, 1), best)[0]
        kept = torch.cat([plan[:, None], memory.kept[:, 1:]], 1)[:, : memory.kept.shape[1]]
        refined = memory._replace(
            distribution=memory.distribution.replace(mean=plan), plan=plan, kept=kept
        )
        memory = choose(is_better, refined, memory)
        if gains is None:
            return memory
        paths = variables(states, 2)[:, :-1].unflatten(0, (len(found), -1)).transpose(0, 1)
        path = step.take(paths, best)[0]
        feedback = Feedback(gains[..., : path.shape[-1]].transpose(0, 1), path)
        return memory._replace(feedback=choose(found, feedback, memory.feedback))

    def _by_newton(
        self, memory: Memory, given: Given, within: Range, plan: Tensor
    ) -> tuple[Tensor, Tensor, Tree]:
        """Candidates (K, A, B, n), the gains (H, B, A, X), and the states (B x n, H + 1, ...)."""
        nominal, curve = Nominal(self.scorer, memory, given, within), self.timeline.curve
        steps, states = nominal.follow(curve.evaluate(plan, memory.clock))
        sent = torch.cat([nominal.last[None], steps])[..., 0]
        points = nominal.point(tree_map(lambda x: x.flatten(0, 1), states), sent.permute(1, 2, 0))
        expansion = expand(nominal, points, steps[..., 0].permute(2, 0, 1), states)
        policies = newton.riccati(expansion, self._room(steps, sent[:-1, ..., None], within))
        gains = policies[:, :: len(LENGTHS), :, 1:]  # of Newton's own step
        if not isinstance(curve, Spline):
            wanted = steps + self._along(policies[..., 0].transpose(1, 2))
            steps, states = nominal.follow(
                wanted, policies[..., 1:], points.transpose(0, 1)[:, :, None]
            )
            return steps, gains, states

        knots, size, envs, _ = plan.shape
        each = torch.eye(knots * size, dtype=plan.dtype, device=plan.device).view(
            knots, size, 1, -1
        )
        weights = curve.evaluate(each.expand(-1, -1, envs, -1), memory.clock).transpose(1, 2)
        room = (
            x.flatten(0, 1).transpose(0, 1) for x in (within.lowest - plan, within.highest - plan)
        )
        change = newton.on_knots(expansion, weights, newton.Room(*room))
        candidates = within.clip(plan + self._along(change[..., 0].T).unflatten(0, (knots, size)))
        return candidates, gains, nominal.follow(curve.evaluate(candidates, memory.clock))[1]

    def _along(self, changes: Tensor) -> Tensor:
        """Changes (..., B x reaches) as those of the line search, (..., B, n)."""
        return (changes.unflatten(-1, (-1, len(LENGTHS), 1)) * self.lengths).flatten(-2)

    def _room(self, steps: Tensor, before: Tensor, within: Range) -> newton.Room:
        """Of steps (H, A, B, 1), each of which follows the one in `before`."""
        room = newton.Room(within.lowest - steps, within.highest - steps)
        if self.timeline.changes is not None:
            fall, rise = (before + change - steps for change in self.timeline.changes)
            below, above = (
                room.below.maximum(fall).clamp(max=0),
                room.above.minimum(rise).clamp(min=0),
            )
            room = newton.Room(below, above, fall <= room.below, rise >= room.above)
        return tree_map(lambda x: x.transpose(1, 2), room)

    def _by_quasi_newton(self, memory: Memory, given: Given, within: Range, plan: Tensor) -> Tensor:
        """Candidates on the way to where the cost leads, since a constraint may bar that."""

        def cost_of(plans: Tensor) -> Tensor:
            steps = self.timeline.steps(memory, plans, within)
            return self.scorer.score(memory, steps, tree_map(copy, given), within).cost

        return plan.lerp(quasi_newton.descend(cost_of, plan, within), self.lengths.flatten())
