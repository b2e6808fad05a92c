"""What the agent's planner searches: offsets from the policy, in the imagined world."""

from typing import Any

import torch
from torch import Tensor, nn

from cem_torch.learning.agent.policies import Policy
from cem_torch.learning.agent.value import Value
from cem_torch.learning.agent.world import DISCOUNT, MEMBERS, World
from cem_torch.planning.planner import Planner
from cem_torch.planning.problem.protocols import Facade

SEARCH = {"num_samples": 32, "iterations": 2}
SHORTEST, LONGEST = 5, 24
NUMBERS = 32  # in one sequence of offsets, as far as the limits on its steps allow
State = tuple[Tensor, Tensor]  # the flat observation (M, S), and a tally (M, 2) that starts at 0


def search_for(policy: Policy) -> dict[str, int]:
    """The more actions there are, the fewer steps of them a search can handle."""
    return {"horizon": max(SHORTEST, min(LONGEST, NUMBERS // policy.offsets.shape[0])), **SEARCH}


class Lookahead(nn.Module):
    """The tally is the chance that the episode has ended, and the last step's expected reward.

    The policy acts in every imagined step, so each rollout runs under its feedback. A search
    picks the rollouts on which the model errs in its favour, so leaving the policy has a price.
    """

    def __init__(self, world: World, policy: Policy, value: Value) -> None:
        super().__init__()
        self.world, self.policy, self.value = world, policy, value

    def forward(self, state: State, offset: Tensor, num_particles: int) -> State:
        observation, ended, offset = (
            x.unflatten(0, (num_particles, -1)) for x in (state[0], state[1][:, 0], offset)
        )
        observation = self.world.bounded(observation)
        following, reward, ending = self.world.step(
            observation, self.action(observation, offset), None
        )
        departure = offset.abs() if offset.is_floating_point() else (offset > 0) / 4
        reward = reward - self.world.doubt * departure.sum(-1)
        tally = torch.stack([ended + (1 - ended) * ending, (1 - ended) * reward], -1)
        return following.flatten(0, 1), tally.flatten(0, 1)

    def action(self, observation: Tensor, offset: Tensor, noise: Tensor | None = None) -> Tensor:
        return self.policy.shifted(self.policy.act(self.world.seen(observation), noise), offset)

    def __facade__(self) -> Facade:
        """Exported C takes only the observation, and returns the action that an offset gives."""

        def action(state: State, offset: Tensor) -> Tensor:
            return self.action(self.world.bounded(state[0]), offset)

        return Facade(1, action, self.policy.space)

    def cost(self, state: State, offset: Tensor, next_state: State) -> Tensor:
        return -next_state[1][:, 1]

    def terminal_cost(self, state: State) -> Tensor:
        return (state[1][:, 0] - 1) * self.value(self.world.seen(state[0])).amin(0)

    def no_offset(self, state: State) -> Tensor:
        """So the policy's own plan is always a candidate."""
        return state[0].new_zeros(len(state[0]), *self.policy.offsets.shape)

    def planner(self, **settings: Any) -> Planner:
        return Planner(
            self,
            self.cost,
            self.policy.offsets,
            terminal_cost=self.terminal_cost,
            discount=DISCOUNT,
            particles=MEMBERS,
            risk="worst",
            rest=0,
            policy=self.no_offset,
            **settings,
        )


class Pilot:
    """One planner, which keeps a plan for each row of each caller."""

    def __init__(
        self, world: World, policy: Policy, value: Value, settings: dict[str, Any]
    ) -> None:
        self.lookahead = Lookahead(world, policy, value)
        self.planner, self._seed = self.lookahead.planner(**settings), settings["seed"]
        self._plans: dict[tuple[str, int], Any] = {}  # a stored plan, or the seed of a new one
        self._holder: tuple[str, int] | None = None  # whose plan is in the planner

    def act(self, state: Tensor, caller: str, noise: Tensor | None) -> Tensor:
        """The policy's actions (B, A) in states (B, S), each under its plan's first offset."""
        offsets = []
        for row, observation in enumerate(state):
            self._hand_to((caller, row))
            offsets.append(self.planner((observation, observation.new_zeros(2))))
        return self.lookahead.action(state, torch.stack(offsets), noise)

    def forget(self, caller: str, row: int | None = None, seed: int | None = None) -> None:
        """Drop the plan of one row, or of all."""
        for key in [*self._plans] if row is None else [(caller, row)]:
            if key[0] == caller:
                self._plans[key] = self._seed if seed is None else seed
                self._holder = None if key == self._holder else self._holder

    def export(self, folder: Any, name: str) -> None:
        mean = self.lookahead.world.seen.mean
        self.planner.export(folder, (mean, mean.new_zeros(2)), name=name)

    def _hand_to(self, key: tuple[str, int]) -> None:
        if key == self._holder:
            return
        if self._holder is not None:
            self._plans[self._holder] = self.planner.get_extra_state()
        plan, self._holder = self._plans.setdefault(key, self._seed), key
        if isinstance(plan, int):
            self.planner.reset(seed=plan)
        else:
            self.planner.set_extra_state(plan)
