"""A probabilistic ensemble, in the manner of PETS (Chua et al., 2018)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch import checks, storage
from cem_torch.learning.network import Networks, Normaliser
from cem_torch.learning.spaces import ActionFeatures, state_shape


class Ensemble(nn.Module):
    """Networks that each predict a Gaussian over the change of state: a planner's `dynamics`.

    Args:
        observation_space: A Gymnasium Box of any shape.
        action_space: A Gymnasium Box, Discrete, MultiDiscrete or MultiBinary.
        members: The number of networks, E.
        hidden: The width of each hidden layer. With none, the mean is linear.
        reward: Also learn the reward, which `cost` then offers to the planner.
        seed: Of the first weights. None draws one from torch's global generator.
    """

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        *,
        members: int = 5,
        hidden: Sequence[int] = (64, 64),
        reward: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden must be a sequence of widths, got {hidden!r}")
        checks.choice("reward", reward, (False, True))
        self.members = checks.integer("members", members)
        self.hidden = tuple(checks.integer("each of hidden", width) for width in hidden)
        self.learns_reward = reward
        self._shape = state_shape(observation_space)
        self._size = math.prod(self._shape)
        self._actions = ActionFeatures(action_space)
        inputs, outputs = self._size + self._actions.size, self._size + reward
        self._inputs, self._outputs = Normaliser(inputs), Normaliser(outputs)
        generator = torch.Generator(torch.get_default_device()).manual_seed(checks.seed(seed))
        self._networks = Networks(self.members, [inputs, *self.hidden, outputs], generator)

    def forward(
        self, state: Tensor, action: Tensor, noise: Tensor | None = None, num_particles: int = 1
    ) -> Tensor:
        """The next states (M, ...) of states (M, ...) under actions (M, ...).

        The rows are `num_particles` equal blocks, and block p is predicted by member p % E.
        `noise` holds standard normals shaped like `state`; without it the result is the mean.
        """
        change, log_std = self._gaussian(self._features(state, action), num_particles)
        change, log_std = change[:, : self._size], log_std[:, : self._size]
        if noise is not None:
            change = change.addcmul(log_std.exp(), noise.reshape(change.shape))
        return state + self._restore(change, slice(self._size)).view(state.shape)

    def cost(self, state: Tensor, action: Tensor, num_particles: int = 1) -> Tensor:
        """Minus the expected reward, (M,). Members share the rows as in `forward`."""
        if not self.learns_reward:
            raise ValueError("this Ensemble has no cost: make it with reward=True")
        mean, _ = self._gaussian(self._features(state, action), num_particles)
        return -self._restore(mean[:, -1], -1)

    def predict(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Every member's mean and std of the next state, (E, M, ...) each."""
        features = self._features(state, action).repeat(self.members, 1)
        if not self._actions.knows(action):
            raise ValueError(f"action must be in the action space, got {action}")
        change, log_std = self._gaussian(features, self.members)
        columns, shape = slice(self._size), (self.members, *state.shape)
        mean = state + self._restore(change[:, columns], columns).view(shape)
        return mean, (log_std.exp() * self._outputs.std)[:, columns].reshape(shape)

    def get_extra_state(self) -> Tensor:
        """The format version and the kind of action; a tensor, like the rest of the state."""
        return torch.tensor([storage.version_of("Ensemble"), self._actions.discrete], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        version, discrete = map(int, state.tolist())
        stored = storage.pack("Ensemble", format_version=version, discrete_actions=bool(discrete))
        storage.check("Ensemble", stored, discrete_actions=self._actions.discrete)

    def _features(self, state: Tensor, action: Tensor) -> Tensor:
        """The networks' inputs (M, F), before they are normalised."""
        if not isinstance(state, Tensor) or not isinstance(action, Tensor):
            found = f"{type(state).__name__} and {type(action).__name__}"
            raise TypeError(f"state and action must be tensors, got {found}")
        rows = state.shape[:1]
        if state.shape != (*rows, *self._shape) or action.shape != (*rows, *self._actions.shape):
            raise ValueError(
                f"expected a batch of states of shape {self._shape} and of actions of shape "
                f"{self._actions.shape}, got {tuple(state.shape)} and {tuple(action.shape)}"
            )
        features = [state.reshape(*rows, self._size), self._actions(action)]
        return torch.cat(features, 1).to(self._inputs.mean)

    def _gaussian(self, features: Tensor, blocks: int) -> tuple[Tensor, Tensor]:
        """The normalised outputs' mean and log std, (M, outputs) each."""
        if blocks < 1 or len(features) % blocks:
            raise ValueError(f"num_particles must divide the {len(features)} rows, got {blocks}")
        mean, log_std = self._networks(self._inputs(features).unflatten(0, (blocks, -1)))
        return mean.flatten(0, 1), log_std.flatten(0, 1)

    def _restore(self, outputs: Tensor, columns: slice | int) -> Tensor:
        """Some columns of the normalised outputs, in the data's own units."""
        return self._outputs.mean[columns].addcmul(outputs, self._outputs.std[columns])
