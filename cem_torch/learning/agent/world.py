"""The world as the agent imagines it: an ensemble, and whatever the user knows better."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cem_torch.functions import UserFunction
from cem_torch.learning import likelihood
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.likelihood import Data
from cem_torch.learning.network import FARTHEST, Normaliser
from cem_torch.learning.observations import Observations

MEMBERS, HIDDEN = 3, (96, 96)
MARGIN = 1.0  # how far an imagined state may lie beyond the real ones, in their stds
_OFFERED = {"cost": (2, ("next_state",)), "terminated": (1, ()), "dynamics": (2, ())}


class Stakes(NamedTuple):
    """What differs if episodes can end, where one step may win or lose all that would follow.

    A long view then teaches a new policy to stand still, and a short one makes a last lunge worth
    as much as running on. So the view grows.
    """

    first_view: float  # the steps that it looks ahead, as 1 / (1 - discount)
    view: float
    nudge: float  # the most that a disagreement of e times the usual is worth, in usual rewards
    daring: float  # the real steps before which a plan may leave the policy at less than full price


ENDLESS, ENDING = Stakes(100, 100, 0.15, 25_000), Stakes(30, 200, 0.8, 1)
WIDENING = 60  # real steps, for each step that the view grows by
DISCOUNT = 1 - 1 / ENDING.view


class _Differentiated(UserFunction):
    """The policy learns along the gradient of the known functions."""

    def on_own(self, *arguments: Any, **offered: Any) -> Any:
        try:
            return super().on_own(*arguments, **offered)
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise TypeError(
                f"{self.name} must be torch code that has a gradient: {error}"
            ) from error


class World(nn.Module):
    """States are flat, and come in blocks (P, N, S), of which block p goes to member p % E.

    Attributes:
        seen: Normalises a state for the policy and the value.
        reward_scale: The root mean square of the rewards.
        error: On recent transitions before it learned from them, in stds of each output.
        doubt: The reward that a plan must gain in a step to leave the policy by a half-range.
        time_limit: The steps of the longest episode since one was truncated, and until then 0.
        stopping: The chance that any imagined step is the last, which shortens the view.
    """

    low: Tensor
    high: Tensor
    reward_scale: Tensor
    error: Tensor
    doubt: Tensor
    wage: Tensor
    has_endings: Tensor
    time_limit: Tensor
    stopping: Tensor

    def __init__(
        self, observations: Observations, action_space: Any, known: dict[str, Any], seed: int
    ) -> None:
        super().__init__()
        self.observations, (size,) = observations, observations.shape
        self.known = {
            name: _Differentiated(name, function, *_OFFERED[name])
            for name, function in known.items()
            if function is not None
        }
        dynamics = self.known.get("dynamics")
        self.model = Ensemble(
            observations,
            action_space,
            members=MEMBERS,
            hidden=HIDDEN,
            reward=True,
            ending=True,
            dynamics=dynamics and partial(_known_dynamics, observations, dynamics),
            seed=seed,
        )
        self.seen = Normaliser(size)
        self.register_buffer("low", torch.zeros(size))
        self.register_buffer("high", torch.zeros(size))
        self.register_buffer("reward_scale", torch.ones(()))
        self.register_buffer("error", torch.ones(()))
        for name in ("doubt", "wage", "has_endings", "time_limit", "stopping"):
            self.register_buffer(name, torch.zeros(()))

    @property
    def stakes(self) -> Stakes:
        return ENDING if self.has_endings else ENDLESS

    def set_view(self, steps: int) -> None:
        """Beyond a time limit, it would take an ending for a way out of costs that never come."""
        grown = self.stakes.first_view + steps / WIDENING
        view = min(grown, self.stakes.view, float(self.time_limit) or math.inf)
        self.stopping.fill_(1 / view - (1 - DISCOUNT))

    def note_episode(self, length: int, terminated: bool) -> None:
        if self.time_limit or not terminated:
            self.time_limit.clamp_(min=length)

    def step(
        self, state: Tensor, action: Tensor, noise: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next state, and the reward and the chance of ending, (P, N) each."""
        following, reward, ending = self.model._step(state, action, noise)
        ending = ending * self.has_endings
        if "cost" in self.known:
            reward = self.wage - self._cost(state, action, following)
        if "terminated" in self.known:
            ended = self._ask("terminated", following.detach()).to(ending.dtype)
            # The learned chance still tells the policy which way is safer.
            ending = ended + (ending - ending.detach()) if ending.requires_grad else ended
        return self.bounded(following), reward, ending + (1 - ending) * self.stopping

    def bounded(self, state: Tensor) -> Tensor:
        """Near the real states. Far from them, networks give values that a search would chase."""
        return state.clamp(self.low, self.high)

    def admit(self, state: Tensor) -> Tensor:
        """Real states (..., S) as the networks take them."""
        return self.bounded(self.model._angles(state.to(self.low)))

    def disagreement(self, state: Tensor, action: Tensor) -> Tensor:
        """How far apart the members' predictions lie, (P, N)."""
        inputs = self.model._inputs(self.model._features(state, action)[1])
        outputs = self.model._networks(inputs.flatten(0, 1).expand(MEMBERS, -1, -1))
        change = outputs[..., : state.shape[-1]]
        spread = (change - change.mean(0)).square().mean((0, 2))
        return (spread + 1e-12).sqrt().view(state.shape[:-1])

    @torch.no_grad()
    def adapt(self, data: Data) -> None:
        """Take every scale from the data, so that units do not matter."""
        likelihood.adapt(self.model, data)
        state, action, following, reward = self.rows(data)
        states = torch.cat([state, following], 1)[0]
        self.seen.adapt(states, constant_std=1.0)
        margin = MARGIN * self.seen.std * (states.amax(0) > states.amin(0))
        self.low.copy_(states.amin(0) - margin)
        self.high.copy_(states.amax(0) + margin)
        self.seen.std.div_(self.model._emphasis[: len(self.low)])
        if "cost" in self.known:
            # If every step only cost, the best plan would be to end the episode.
            self.wage.copy_((reward + self._cost(state, action, following)).mean())
            reward = self.wage - self._cost(state, action, following)
        scale = reward.double().square().mean().sqrt()
        self.reward_scale.copy_(scale.where(scale > 0, 1))
        self.has_endings.copy_(data["terminated"].any())

    def covers(self, data: Data, targets: Tensor) -> bool:
        """Whether the scales still suit these transitions, whose normalised targets are given."""
        states = torch.cat([data["state"], data["next_state"]]).to(self.low)
        is_far = (targets.abs() > 2 * FARTHEST).any() | (states != self.bounded(states)).any()
        return not (is_far or data["terminated"].max() > self.has_endings.cpu())

    @torch.no_grad()
    def misses(self, data: Data) -> Tensor:
        """The share of transitions that reach other discrete observations than the likeliest."""
        state, action, following, _ = self.rows(data)
        is_wrong = self.model._step(self.admit(state), action, None)[0] != following
        return (is_wrong & self.model._is_choice[: len(self.low)]).any(-1).float().mean()

    def rows(self, data: Data) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The states, actions, next states and rewards of transitions, as one block each."""
        state, action, following, reward = (
            data[name].to(self.low)[None] for name in ("state", "action", "next_state", "reward")
        )
        return state, action.reshape(*reward.shape, -1), following, reward

    def _cost(self, state: Tensor, action: Tensor, following: Tensor) -> Tensor:
        actions = self.model._actions
        action = (action.long() if actions.discrete else action).reshape(-1, *actions.shape)
        following = self.observations.structured(following.flatten(0, 1))
        return self._ask("cost", state, action, next_state=following).to(state.dtype)

    def _ask(self, name: str, state: Tensor, *arguments: Tensor, **offered: Any) -> Tensor:
        """What a known function says of each row, (P, N)."""
        flat = state.flatten(0, 1)
        observation = self.observations.structured(flat)
        scores = self.known[name].scores(len(flat), observation, *arguments, **offered)
        return scores.reshape(state.shape[:2])


def _known_dynamics(
    observations: Observations, dynamics: Callable[..., Any], state: Tensor, action: Tensor
) -> Tensor:
    return observations.flat("dynamics", dynamics(observations.structured(state), action), state)
