"""Action spaces as the planner sees them: how to sample plans, and what a sample means.

A plan is (B, K, A): environments, knots, and the action flattened. Samples are (K, A, B, N),
always floating: positions in half-ranges from the centre of a box, or indices of choices.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.distributions import Categorical, Normal
from cem_torch.distributions.categorical import one_hot

_UNBOUNDED = 1e30  # Gymnasium often writes infinity as the largest float32


class Range(NamedTuple):
    """The bounds of one call. Each is a number, or broadcasts against samples (K, A, B, N)."""

    low: Any  # of actions
    high: Any
    lowest: Any  # of samples
    highest: Any
    is_whole: bool = False  # whether these are the space's own

    def clip(self, samples: Tensor) -> Tensor:
        return samples.clamp(self.lowest, self.highest)


class Actions(ABC):
    """One action space, on one device and in one dtype. An action is origin + unit x sample.

    Attributes:
        low, high, origin, unit: (A,) each.
        range: The whole space.
    """

    def __init__(self, space: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.space, self.dtype = space, dtype
        self.shape: tuple[int, ...] = tuple(space.shape)
        self.size = math.prod(self.shape)
        self.whole = not np.issubdtype(space.dtype, np.floating)
        low, high = (torch.tensor(bound, device="cpu") for bound in bounds_of(space))
        origin, unit = self._frame(low, high)
        edges = *round_inward(low, high, dtype), (low - origin) / unit, (high - origin) / unit
        self.range = Range._make((*_constants(device, dtype, *edges), True))
        self.low, self.high, self.origin, self.unit = (
            x.to(device, dtype) for x in (*edges[:2], origin, unit)
        )

    @abstractmethod
    def _frame(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The origin and the unit of samples."""

    @abstractmethod
    def around(self, plan: Tensor, std: Tensor) -> Any:
        """A distribution of plans near `plan`, for a method's `std` (A,)."""

    @abstractmethod
    def values(self, samples: Tensor, within: Range) -> Tensor:
        """Samples as actions in the same layout."""

    def decode(self, samples: Tensor, within: Range) -> Tensor:
        """Samples (T, A, B, N) as actions (T, B, N, *shape), always inside the range."""
        actions = self.values(samples, within).movedim(1, -1)
        return actions.reshape(*actions.shape[:-1], *self.shape)

    def encode(self, actions: Tensor) -> Tensor:
        """Actions (..., A) as the nearest samples (..., A)."""
        return (actions.to(self.dtype).clamp(self.low, self.high) - self.origin) / self.unit

    def narrowed(self, bounds: tuple[Tensor, Tensor] | None) -> Range:
        """The range of a call whose `bounds`, (B, A) each, lie inside the space."""
        if bounds is None:
            return self.range
        return Range._make((*(x.T[..., None] for x in (*bounds, *map(self.encode, bounds))), False))

    def to_numpy(self, actions: Tensor) -> np.ndarray:
        return self.as_space(checks.array(actions))

    def as_space(self, actions: np.ndarray) -> np.ndarray:
        """In the space's own dtype."""
        return actions.astype(self.space.dtype)


class Continuous(Actions):
    """A Box. An action with an infinite bound has a half-range of 1."""

    def __init__(self, space: Any, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(space, device, dtype)
        is_unit = (space.low == -1).all() and (space.high == 1).all()
        frame = self._frame(*(torch.tensor(bound, device="cpu") for bound in bounds_of(space)))
        self.scaling = None if is_unit else _constants(device, dtype, *frame)

    def _frame(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED)
        centre = ((low + high) / 2).where(bounded, torch.zeros_like(low).clamp(low, high))
        return centre, ((high - low) / 2).where(bounded & (high > low), 1.0)

    def around(self, plan: Tensor, std: Tensor) -> Normal:
        return object.__new__(Normal).replace(mean=plan, std=std.expand_as(plan).contiguous())

    def values(self, samples: Tensor, within: Range) -> Tensor:
        if self.scaling is not None:
            samples = (samples * self.scaling[1]).add_(self.scaling[0])
        actions = samples.clamp(within.low, within.high)
        return actions.round() if self.whole else actions

    def as_space(self, actions: np.ndarray) -> np.ndarray:
        converted = super().as_space(actions)
        return np.asarray(np.minimum(np.maximum(converted, self.space.low), self.space.high))


class Choices(Actions):
    """Discrete, MultiDiscrete and MultiBinary. Actions reach the model as int64."""

    def __init__(self, space: Any, device: torch.device, dtype: torch.dtype) -> None:
        low, high = bounds_of(space)
        if (largest := np.abs([low, high, high - low + 1]).max()) > 2 / torch.finfo(dtype).eps:
            raise ValueError(f"{dtype} cannot count to {largest:.0f}; plan in a wider dtype")
        super().__init__(space, device, dtype)
        sizes = torch.tensor(high - low + 1).to(device, dtype)[:, None]
        self.even = (torch.arange(int((high - low).max()) + 1, device=device) < sizes) / sizes

    def _frame(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        return low, torch.ones_like(low)

    def around(self, plan: Tensor, std: Tensor) -> Categorical:
        probs = self.even.lerp(one_hot(plan, self.even).to(plan.dtype), 0.01)
        return object.__new__(Categorical).replace(probs=probs)

    def encode(self, actions: Tensor) -> Tensor:
        return super().encode(actions.long())

    def values(self, samples: Tensor, within: Range) -> Tensor:
        return (within.clip(samples) + self.origin[:, None, None]).long()


def bounds_of(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest action of a space, float64 (A,) each."""
    if hasattr(space, "low"):
        low, high = space.low, space.high
    elif hasattr(space, "start"):
        low, high = space.start, space.start + getattr(space, "nvec", getattr(space, "n", 0)) - 1
    else:
        low, high = 0, 1
    low, high = (np.broadcast_to(x, space.shape).ravel().astype(float) for x in (low, high))
    return low, high


def round_inward(low: Tensor, high: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The nearest bounds in `dtype` that allow no more than the given ones."""
    near_low, near_high = low.to(dtype), high.to(dtype)
    inner_low = near_low.where(near_low >= low, near_low.nextafter(near_high))
    return inner_low, near_high.where(near_high <= high, near_high.nextafter(inner_low))


def _constants(device: torch.device, dtype: torch.dtype, *values: Tensor) -> tuple[Any, ...]:
    """Plain numbers where all actions agree on them, which is quicker; otherwise (A, 1, 1)."""
    values = tuple(x.to(dtype) for x in values)
    if all(len(x.unique()) == 1 for x in values):
        return tuple(x[0].item() for x in values)
    return tuple(x.to(device)[:, None, None] for x in values)


def as_column(plan: Tensor) -> Tensor:
    """A plan (B, K, A) as a single sample, (K, A, B, 1)."""
    return plan.permute(1, 2, 0)[..., None]


def as_space(given: Any) -> Any:
    """A pair of bounds or a bounded TorchRL spec as a Gymnasium Box; anything else as it is."""
    from gymnasium.spaces import Box  # on use, to keep `import cem_torch` quick

    is_spec = hasattr(getattr(given, "space", None), "low") and hasattr(given, "dtype")
    if not is_spec and not (isinstance(given, (tuple, list)) and len(given) == 2):
        return given
    sides = (given.space.low, given.space.high) if is_spec else given
    low, high = (checks.array(checks.tensor("action_space", side)) for side in sides)
    is_typed = any(isinstance(side, (Tensor, np.ndarray)) for side in sides)
    dtype = (
        np.result_type(low, high) if is_spec or (is_typed and low.dtype == float) else np.float32
    )
    try:
        shape = np.broadcast_shapes(low.shape, high.shape, given.shape if is_spec else (1,))
    except ValueError:
        raise ValueError(
            f"action_space's bounds must broadcast, got {low.shape} and {high.shape}"
        ) from None
    if not (low <= high).all():
        raise ValueError(f"action_space must have low <= high, got {low} and {high}")
    low, high = (np.broadcast_to(side, shape).astype(dtype) for side in (low, high))
    return Box(low, high, dtype=low.dtype.type)


def actions_of(space: Any, device: torch.device, dtype: torch.dtype) -> Actions:
    from gymnasium import spaces  # on use, to keep `import cem_torch` quick

    if isinstance(space, spaces.Box):
        return Continuous(space, device, dtype)
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)):
        return Choices(space, device, dtype)
    raise TypeError(
        "action_space must be a Gymnasium Box, Discrete, MultiDiscrete or MultiBinary, a pair "
        f"(low, high), or a bounded TorchRL spec; got {space!r}"
    )
