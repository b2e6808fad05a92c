"""Action spaces as the planner sees them: how to sample plans, and what a sample means.

A plan is (B, K, A): environments, knots, and the action flattened. Samples are (K, A, B, N),
always floating: positions in half-ranges from the centre of a box, or indices of choices.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.distributions import Categorical, Normal
from cem_torch.distributions.categorical import one_hot
from cem_torch.planning.methods import Method

_UNBOUNDED = 1e30  # Gymnasium often writes infinity as the largest float32


class Actions(ABC):
    """One action space, on one device and in one dtype."""

    rest: Tensor  # (A,) the plan before any planning

    def __init__(self, space: Any, method: Method) -> None:
        self.std, self.std_weight = method.std, float(method.std_weight())
        self.shape: tuple[int, ...] = tuple(space.shape)
        self.size = math.prod(self.shape)
        self.numpy_dtype, self.whole = space.dtype, not np.issubdtype(space.dtype, np.floating)

    @abstractmethod
    def around(self, plan: Tensor) -> Any:
        """A distribution of plans near `plan`."""

    @abstractmethod
    def reopen(self, distribution: Any) -> Any:
        """The distribution a new step starts from, given the one that the last step ended on."""

    @abstractmethod
    def draw(self, distribution: Any, noise: Tensor, scale: Tensor | None) -> Tensor:
        """Samples from standard normal noise (K, A, B, N), each shrunk by scale (K, 1, 1, N)."""

    @abstractmethod
    def clip(self, samples: Tensor) -> Tensor:
        """Samples (K, A, B, N) moved inside the space."""

    @abstractmethod
    def decode(self, samples: Tensor) -> Tensor:
        """Samples (..., A) as actions (..., A), always inside the space."""

    @abstractmethod
    def encode(self, actions: Tensor) -> Tensor:
        """Actions (..., A) as the nearest samples (..., A)."""

    def checked(self, name: str, actions: Any, rows: int) -> Tensor:
        """A user's actions (rows, *shape) as (rows, A). What is not finite becomes rest."""
        actions = checks.tensor(name, actions).to(self.rest.device)
        if actions.shape != (rows, *self.shape):
            expected = (rows, *self.shape)
            raise ValueError(f"{name} must give actions {expected}, got {tuple(actions.shape)}")
        flat, rest = actions.reshape(rows, self.size), self.decode(self.rest)
        return flat.where(flat.isfinite(), rest).to(rest.dtype)

    def to_numpy(self, actions: Tensor) -> np.ndarray:
        return checks.array(actions).astype(self.numpy_dtype)


class Continuous(Actions):
    """A Box. An action with an infinite bound has a half-range of 1."""

    def __init__(
        self, space: Any, method: Method, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(space, method)
        low, high = (torch.tensor(b.ravel().astype(float)) for b in (space.low, space.high))
        bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED)
        centre = ((low + high) / 2).where(bounded, torch.zeros_like(low).clamp(low, high))
        half = ((high - low) / 2).where(bounded, 1.0)
        unit = half.where(half > 0, 1.0)
        lowest, highest = (low - centre) / unit, (high - centre) / unit
        self.centre, self.unit, self.lowest, self.highest = (
            x.to(device, dtype) for x in (centre, unit, lowest, highest)
        )
        # Where a bound is not a number of this dtype, round it inward.
        near_low, near_high = low.to(dtype), high.to(dtype)
        inner_low = near_low.where(near_low >= low, near_low.nextafter(near_high))
        inner_high = near_high.where(near_high <= high, near_high.nextafter(near_low))
        self.action_bounds = _constants(device, dtype, inner_low, inner_high)
        self.sample_bounds = _constants(
            device, dtype, *(x[:, None, None] for x in (lowest, highest))
        )
        is_unit = (half == 1).all() and (centre == 0).all()
        self.scaling = None if is_unit else _constants(device, dtype, half, centre)
        self.bounds = space.low, space.high
        self.rest = torch.zeros_like(self.centre)

    def around(self, plan: Tensor) -> Normal:
        return object.__new__(Normal).replace(mean=plan, std=torch.full_like(plan, self.std))

    def reopen(self, distribution: Normal) -> Normal:
        return self.around(distribution.mean)

    def draw(self, distribution: Normal, noise: Tensor, scale: Tensor | None) -> Tensor:
        if scale is not None:
            noise = noise * scale
        return as_column(distribution.mean).addcmul(noise, as_column(distribution.std))

    def clip(self, samples: Tensor) -> Tensor:
        return samples.clamp(*self.sample_bounds)

    def decode(self, samples: Tensor) -> Tensor:
        if self.scaling is None:
            actions = samples.clamp(*self.action_bounds)
        else:
            actions = (samples * self.scaling[0]).add_(self.scaling[1]).clamp_(*self.action_bounds)
        return actions.round() if self.whole else actions

    def encode(self, actions: Tensor) -> Tensor:
        return ((actions - self.centre) / self.unit).clamp(self.lowest, self.highest)

    def to_numpy(self, actions: Tensor) -> np.ndarray:
        low, high = self.bounds
        return np.asarray(np.minimum(np.maximum(super().to_numpy(actions), low), high))


class Choices(Actions):
    """Discrete, MultiDiscrete and MultiBinary. Actions reach the model as int64.

    `std` is the chance that a step is drawn evenly. As in a box, a method that fits its std
    (by `std_weight`) gets that share back at each new step, and the rest stays throughout.
    """

    def __init__(
        self, space: Any, sizes: Any, method: Method, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(space, method)
        if np.max(sizes) > 2 / torch.finfo(dtype).eps:
            raise ValueError(f"{dtype} cannot count {np.max(sizes)} choices; plan in a wider dtype")
        allowed = torch.arange(int(np.max(sizes)), device=device)
        sizes, start = (
            torch.tensor(np.broadcast_to(x, self.shape).ravel().astype(np.int64), device=device)
            for x in (sizes, getattr(space, "start", 0))
        )
        self.start, self.last = start, sizes - 1
        self.even = (allowed < sizes[:, None]).to(dtype) / sizes[:, None]
        self.rest = (self.last // 2).to(dtype)

    def around(self, plan: Tensor) -> Categorical:
        probs = self.even.lerp(one_hot(plan, self.even).to(plan.dtype), 0.01)
        return object.__new__(Categorical).replace(probs=probs)

    def reopen(self, distribution: Categorical) -> Categorical:
        chance = min(self.std * self.std_weight, 0.9)
        return distribution.replace(probs=distribution.probs.lerp(self.even, chance))

    def draw(self, distribution: Categorical, noise: Tensor, scale: Tensor | None) -> Tensor:
        """Correlated noise keeps each step's own probabilities, and makes choices persist."""
        uniform = 0.5 + 0.5 * (noise * 0.5**0.5).erf()
        likeliest = as_column(distribution.centre)
        probs = distribution.probs.lerp(self.even, self.std * (1 - self.std_weight))
        samples = torch.zeros_like(noise)
        for value, below in enumerate(probs.cumsum(-1).unbind(-1)[:-1]):
            edge = as_column(below)
            if scale is not None:
                edge = (likeliest <= value).to(edge.dtype).lerp(edge, scale.sqrt())
            samples = samples + (edge <= uniform)
        return samples

    def clip(self, samples: Tensor) -> Tensor:
        return samples.minimum(self.last[:, None, None])

    def decode(self, samples: Tensor) -> Tensor:
        return samples.long() + self.start

    def encode(self, actions: Tensor) -> Tensor:
        return (actions.long() - self.start).clamp(min=0).minimum(self.last).to(self.even.dtype)


def _constants(device: torch.device, dtype: torch.dtype, *values: Tensor) -> tuple[Any, ...]:
    """Plain numbers where all actions agree on them, which is quicker; otherwise tensors."""
    values = tuple(x.to(dtype) for x in values)
    if all(len(x.unique()) == 1 for x in values):
        return tuple(x.flatten()[0].item() for x in values)
    return tuple(x.to(device) for x in values)


def as_column(plan: Tensor) -> Tensor:
    """A plan (B, K, A) as a single sample, (K, A, B, 1)."""
    return plan.permute(1, 2, 0)[..., None]


def actions_of(space: Any, method: Method, device: torch.device, dtype: torch.dtype) -> Actions:
    from gymnasium import spaces  # on use, to keep `import cem_torch` quick

    if isinstance(space, spaces.Box):
        return Continuous(space, method, device, dtype)
    if isinstance(space, spaces.Discrete):
        return Choices(space, space.n, method, device, dtype)
    if isinstance(space, spaces.MultiDiscrete):
        return Choices(space, space.nvec, method, device, dtype)
    if isinstance(space, spaces.MultiBinary):
        return Choices(space, 2, method, device, dtype)
    raise TypeError(
        "action_space must be a Gymnasium Box, Discrete, MultiDiscrete or MultiBinary, "
        f"got {space!r}"
    )
