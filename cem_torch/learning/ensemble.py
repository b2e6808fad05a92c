"""A probabilistic ensemble, in the manner of PETS (Chua et al., 2018)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from cem_torch import checks, storage
from cem_torch.learning.angles import Angles
from cem_torch.learning.network import Networks, Normaliser
from cem_torch.learning.spaces import ActionFeatures, state_shape

_LOG_STD_RANGE = (-5.0, 1.0)  # for targets of unit variance


class Ensemble(nn.Module):
    """Networks that each predict a Gaussian over the change of state: a planner's `dynamics`.

    Args:
        observation_space: A Gymnasium Box of any shape.
        action_space: A Gymnasium Box, Discrete, MultiDiscrete or MultiBinary.
        members: The number of networks, E.
        hidden: The width of each hidden layer. With none, the mean is linear.
        reward: Also learn the reward, which `cost` then offers to the planner.
        ending: Also learn the chance that the task ends, which `step` gives.
        dynamics: `(state, action) -> next state`, which may be somewhat wrong. The networks then
            learn only its error.
        seed: Of the first weights. None draws one from torch's global generator.
    """

    # The networks' outputs are the change of state, the reward, the reward if the step is the
    # last, and a choice between going on and ending. The columns of a choice hold logits.
    _is_choice: Tensor
    _emphasis: Tensor  # of each output, in training
    _known: Callable[[Tensor, Tensor], Tensor] | None

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        *,
        members: int = 5,
        hidden: Sequence[int] = (64, 64),
        reward: bool = False,
        ending: bool = False,
        dynamics: Callable[[Tensor, Tensor], Tensor] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden must be a sequence of widths, got {hidden!r}")
        checks.choice("reward", reward, (False, True))
        checks.choice("ending", ending, (False, True))
        checks.function("dynamics", dynamics, optional=True)
        self.members = checks.integer("members", members)
        self.hidden = tuple(checks.integer("each of hidden", width) for width in hidden)
        self.learns_reward, self._learns_ending = reward, ending
        vars(self)["_known"] = dynamics  # as no child, so that it is neither trained nor stored
        self._shape = state_shape(observation_space)
        self._size = size = math.prod(self._shape)
        self._actions, self._angles = ActionFeatures(action_space), Angles(size)
        self._widths = [size, reward * (1 + ending), 2 * ending]
        inputs = size * (1 if dynamics is None else 2) + self._actions.size
        outputs = sum(self._widths)
        self._state_choices: list[slice] = getattr(observation_space, "groups", [])
        self._choices = self._state_choices + [slice(outputs - 2, outputs)] * ending
        self.register_buffer("_is_choice", torch.zeros(outputs, dtype=torch.bool), persistent=False)
        for columns in self._choices:
            self._is_choice[columns] = True
        self.register_buffer("_emphasis", torch.ones(outputs))
        self._inputs, self._outputs = Normaliser(inputs), Normaliser(outputs)
        generator = torch.Generator(torch.get_default_device()).manual_seed(checks.seed(seed))
        self._networks = Networks(self.members, [inputs, *self.hidden, 2 * outputs], generator)

    def forward(
        self, state: Tensor, action: Tensor, noise: Tensor | None = None, num_particles: int = 1
    ) -> Tensor:
        """The next states (M, ...) of states (M, ...) under actions (M, ...).

        The rows are `num_particles` equal blocks, and block p is predicted by member p % E.
        `noise` holds standard normals shaped like `state`; without it the result is the mean.
        """
        return self.step(state, action, noise, num_particles)[0]

    def cost(self, state: Tensor, action: Tensor, num_particles: int = 1) -> Tensor:
        """Minus the expected reward, (M,). Members share the rows as in `forward`."""
        if (reward := self.step(state, action, None, num_particles)[1]) is None:
            raise ValueError("this Ensemble has no cost: make it with reward=True")
        return -reward

    def step(
        self, state: Tensor, action: Tensor, noise: Tensor | None = None, num_particles: int = 1
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """As `forward`, with the expected reward (M,) and the chance of ending (M,), if learned."""
        flat, action = self._flat(state, action)
        if num_particles < 1 or len(flat) % num_particles:
            raise ValueError(f"num_particles must divide the {len(flat)} rows, got {num_particles}")
        flat, action = (x.unflatten(0, (num_particles, -1)) for x in (flat, action))
        noise = None if noise is None else noise.reshape(flat.shape)
        following, *rest = self._step(self._angles(flat), action, noise)
        reward, ending = (None if x is None else x.flatten() for x in rest)
        return following.reshape(state.shape), reward, ending

    def predict(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Every member's mean and std of the next state, (E, M, ...) each."""
        flat, flat_action = (x.expand(self.members, -1, -1) for x in self._flat(state, action))
        if not self._actions.knows(action):
            raise ValueError(f"action must be in the action space, got {action}")
        base, features = self._features(self._angles(flat), flat_action)
        mean, log_std = gaussian(self._networks(self._inputs(features)))
        mean = self._reached(base, self._outputs.restore(mean)[..., : self._size], None)
        std = log_std[..., : self._size].exp() * self._noise_unit()
        return mean.reshape(self.members, *state.shape), std.reshape(self.members, *state.shape)

    def get_extra_state(self) -> Tensor:
        """The format version and the kind of action; a tensor, like the rest of the state."""
        return torch.tensor([storage.version_of("Ensemble"), self._actions.discrete], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        version, discrete = map(int, state.tolist())
        stored = storage.pack("Ensemble", format_version=version, discrete_actions=bool(discrete))
        storage.check("Ensemble", stored, discrete_actions=self._actions.discrete)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any, **more: Any) -> None:  # type: ignore[override]
        """Format version 1 knew no angles and no emphasis."""
        if (extra := state.get(f"{prefix}_extra_state")) is not None and extra[0] == 1:
            like = state.get(f"{prefix}_inputs.mean", self._inputs.mean)
            state[f"{prefix}_emphasis"] = like.new_ones(self._emphasis.shape)
            for name, _ in self._angles.named_buffers():
                state[f"{prefix}_angles.{name}"] = like.new_zeros(self._size)
        super()._load_from_state_dict(state, prefix, *rest, **more)

    def _flat(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The arguments of a call, checked, as (M, S) and (M, A)."""
        if not isinstance(state, Tensor) or not isinstance(action, Tensor):
            found = f"{type(state).__name__} and {type(action).__name__}"
            raise TypeError(f"state and action must be tensors, got {found}")
        rows = state.shape[:1]
        if state.shape != (*rows, *self._shape) or action.shape != (*rows, *self._actions.shape):
            raise ValueError(
                f"expected a batch of states of shape {self._shape} and of actions of shape "
                f"{self._actions.shape}, got {tuple(state.shape)} and {tuple(action.shape)}"
            )
        size = math.prod(self._actions.shape)
        return state.reshape(*rows, self._size), action.reshape(*rows, size)

    def _step(self, state: Tensor, action: Tensor, noise: Tensor | None) -> tuple[Tensor, Any, Any]:
        """`step` on flat blocks (P, N, ...), whose angles are in range."""
        base, features = self._features(state, action)
        mean, raw = self._networks(self._inputs(features)).chunk(2, -1)
        change, rewards, logits = self._outputs.restore(mean).split(self._widths, -1)
        if noise is not None:
            std = _bounded(raw.detach()[..., : self._size]).exp() * self._noise_unit()
            change = change.addcmul(std, noise)
        ending = (logits[..., 1] - logits[..., 0]).sigmoid() if self._learns_ending else None
        reward = None
        if self.learns_reward:
            reward = rewards[..., 0]
            reward = reward if ending is None else reward.lerp(rewards[..., 1], ending)
        return self._reached(base, change, noise), reward, ending

    def _features(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The state (..., S) that the change is added to, and the networks' inputs (..., F)."""
        base, features = state, [state, self._actions(action)]
        if self._known is not None:
            given = action.long() if self._actions.discrete else action.to(state.dtype)
            given = given.reshape(-1, *self._actions.shape)
            base = self._known(state.reshape(-1, *self._shape).clone(), given.clone())
            base = base.reshape(state.shape)
            features.append(self._angles.shortest(base - state))  # errors often grow with it
        return base, torch.cat(features, -1).to(self._inputs.mean)

    def _noise_unit(self) -> Tensor:
        return (self._outputs.std * ~self._is_choice)[: self._size]

    def _reached(self, base: Tensor, change: Tensor, noise: Tensor | None) -> Tensor:
        """The next state. Each choice in it is drawn by `noise`, or else is the likeliest."""
        state = self._angles(base + change)
        for columns in self._state_choices:
            scores = logits = change[..., columns]
            if noise is not None:  # as Gumbel's
                scores = logits - (-torch.special.log_ndtr(noise[..., columns])).log()
            drawn = (scores == scores.amax(-1, keepdim=True)).to(state.dtype)
            if logits.requires_grad:  # it takes the gradient of the chances
                chances = logits.log_softmax(-1).exp()
                drawn = drawn + (chances - chances.detach())
            state[..., columns] = drawn
        return state


def gaussian(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """What the networks gave as a mean and a log std, both normalised."""
    mean, raw = outputs.chunk(2, -1)
    return mean, _bounded(raw)


def _bounded(raw: Tensor) -> Tensor:
    low, high = _LOG_STD_RANGE
    return low + softplus(high - low - softplus(high - raw.contiguous()))
