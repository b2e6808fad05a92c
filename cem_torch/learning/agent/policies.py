"""A policy for each kind of action: how it acts and improves, and how a plan departs from it.

Inside the agent, an action is flat, (..., A), and in the environment's own units.
"""

import math
from abc import ABC, abstractmethod
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from cem_torch import checks
from cem_torch.learning.agent.world import World
from cem_torch.learning.network import Networks
from cem_torch.learning.spaces import ActionFeatures

HIDDEN = (96, 96)
REACH = 2.0  # half-ranges: the largest offset of a lone action, which several share
ENTROPIES = 0.5, -1.0  # of each action, at first and at last; a uniform one has 0.69
CHOICE_ENTROPIES = 0.7, 0.4  # likewise, as shares of the most
_UNBOUNDED = 1e30


class Trials(NamedTuple):
    """The C actions that are tried in each state, to improve the policy there."""

    actions: Tensor  # (P, C, N, A)
    shares: Tensor  # (P, C, N) that sum to 1, so that they weigh returns into their expectation
    entropy: Tensor  # (P, N)


class Policy(nn.Module, ABC):
    """A network that acts without planning: `action = policy(observation)`.

    Attributes:
        offsets: The space of a planner's departures from it, in which 0 follows it.
        noise_size: How many standard normals one draw takes.
        num_trials: C of `Trials`.
        entropies: What training keeps it at, at first and at last.
    """

    world: World
    offsets: Any
    noise_size: int
    num_trials: int
    entropies: list[float]

    def __init__(self, world: World, space: Any, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        vars(self)["world"] = world  # as no child
        self.space = space
        self.network = Networks(1, [*world.low.shape, *HIDDEN, outputs], generator, normalised=True)

    @torch.no_grad()
    def forward(self, observation: Any) -> Any:
        """The likeliest action, for one observation or a batch; a tensor for a tensor."""
        state, is_batch = self.world.observations.flatten("observation", observation)
        action = self.act(self.world.seen(self.world.admit(state)), None)
        return self.for_user(action, observation, is_batch)

    def for_user(self, action: Tensor, observation: Any, is_batch: bool) -> Any:
        """Flat actions (B, A) as the environment takes them."""
        space, values = self.space, checks.array(action).reshape(-1, *self.space.shape)
        if not np.issubdtype(space.dtype, np.floating):
            values = values.round()
        if hasattr(space, "low"):
            values = values.clip(space.low, space.high)
        values = (values if is_batch else values[0]).astype(space.dtype)
        if isinstance(observation, Tensor):
            return torch.as_tensor(values, device=observation.device)
        return values[()]

    @abstractmethod
    def act(self, seen: Tensor, noise: Tensor | None) -> Tensor:
        """The actions that `noise` draws in normalised states (..., S), or the likeliest."""

    @abstractmethod
    def trials(self, seen: Tensor, noise: Tensor) -> Trials:
        """For normalised states (P, N, S)."""

    @abstractmethod
    def shifted(self, action: Tensor, offset: Tensor) -> Tensor:
        """Its own actions (..., A) under a plan's offsets (..., A)."""

    @abstractmethod
    def random(self, noise: Tensor) -> Tensor:
        """Actions that are uniform over the space."""

    def _outputs(self, seen: Tensor) -> Tensor:
        return self.network(seen.reshape(1, -1, seen.shape[-1])).view(*seen.shape[:-1], -1)


class Squashed(Policy):
    """For a Box: a Gaussian through tanh, which is improved along the gradient of the return."""

    centre: Tensor
    radius: Tensor

    def __init__(self, world: World, space: Any, generator: torch.Generator) -> None:
        from gymnasium.spaces import Box

        low, high = (side.astype(float).ravel() for side in (space.low, space.high))
        if np.abs([low, high]).max() >= _UNBOUNDED:
            raise ValueError(f"the agent needs bounds on its actions, got {space}")
        super().__init__(world, space, 2 * len(low), generator)
        for name, values in {"centre": (high + low) / 2, "radius": (high - low) / 2}.items():
            self.register_buffer(name, torch.tensor(values).to(world.low), persistent=False)
        self.offsets = Box(-REACH / len(low), REACH / len(low), low.shape)
        self.noise_size, self.num_trials = len(low), 1
        self.entropies = [x * len(low) for x in ENTROPIES]

    def act(self, seen: Tensor, noise: Tensor | None) -> Tensor:
        return self.centre.addcmul(self._drawn(seen, noise)[0].tanh(), self.radius)

    def trials(self, seen: Tensor, noise: Tensor) -> Trials:
        drawn, log_std = self._drawn(seen, noise)
        squashing = 2 * (drawn - softplus(2 * drawn)) + math.log(4)  # the log of tanh's slope
        entropy = (log_std + squashing + math.log(math.tau * math.e) / 2).sum(-1)
        action = self.centre.addcmul(drawn.tanh(), self.radius)
        return Trials(action[:, None], torch.ones_like(entropy)[:, None], entropy)

    def shifted(self, action: Tensor, offset: Tensor) -> Tensor:
        action = action.addcmul(offset, self.radius)
        return action.clamp(self.centre - self.radius, self.centre + self.radius)

    def random(self, noise: Tensor) -> Tensor:
        return self.centre.addcmul((noise * math.sqrt(0.5)).erf(), self.radius)

    def _drawn(self, seen: Tensor, noise: Tensor | None) -> tuple[Tensor, Any]:
        mean, raw = self._outputs(seen).chunk(2, -1)
        if noise is None:
            return mean, None
        log_std = 6 * (raw + 1).sigmoid() - 5
        return mean.addcmul(log_std.exp(), noise), log_std


class Choosing(Policy):
    """For discrete actions: odds for each entry, which is improved by trying each of its choices.

    An offset of k > 0 takes an entry's kth choice in place of the policy's own.
    """

    first: Tensor
    is_tried: Tensor

    def __init__(self, world: World, space: Any, generator: torch.Generator) -> None:
        from gymnasium.spaces import MultiDiscrete

        features = ActionFeatures(space)
        super().__init__(world, space, features.size, generator)
        self.features, sizes = features, [len(values) for values in features.choices]
        self.groups = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        first = torch.tensor([values.start for values in features.choices])
        self.register_buffer("first", first, persistent=False)
        is_tried = features.column[:, None, None] == torch.arange(len(sizes))
        self.register_buffer("is_tried", is_tried, persistent=False)
        self.offsets = MultiDiscrete(np.add(sizes, 1))
        self.noise_size = self.num_trials = features.size
        self.entropies = [x * float(np.log(sizes).sum()) for x in CHOICE_ENTROPIES]

    def act(self, seen: Tensor, noise: Tensor | None) -> Tensor:
        return self._chosen(self._outputs(seen), noise)

    def trials(self, seen: Tensor, noise: Tensor) -> Trials:
        logits = self._outputs(seen)
        log_odds = torch.cat([logits[..., group].log_softmax(-1) for group in self.groups], -1)
        drawn = self._chosen(logits.detach(), noise)[:, None]
        odds = log_odds.exp()
        return Trials(
            self.features.value[:, None, None].where(self.is_tried, drawn),
            odds.transpose(1, 2) / len(self.groups),
            -(odds * log_odds).sum(-1),
        )

    def shifted(self, action: Tensor, offset: Tensor) -> Tensor:
        return action.where(offset == 0, self.first + offset - 1)

    def random(self, noise: Tensor) -> Tensor:
        return self._chosen(noise, None)

    def _chosen(self, logits: Tensor, noise: Tensor | None) -> Tensor:
        if noise is not None:  # as Gumbel's
            logits = logits - (-torch.special.log_ndtr(noise)).log()
        return self.first + torch.stack([logits[..., x].argmax(-1) for x in self.groups], -1)


def policy_for(world: World, space: Any, generator: torch.Generator) -> Policy:
    return (Choosing if world.model._actions.discrete else Squashed)(world, space, generator)
