"""Which device and dtype a planner works in."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch.tree import leaves

Place = tuple[torch.device, torch.dtype]


class Placement:
    """It follows the model. With no model or setting to say, it follows the states.

    Attributes:
        first: Where the planner starts.
    """

    def __init__(self, models: list[nn.Module], device: Any, dtype: torch.dtype | None) -> None:
        if dtype is not None and not getattr(dtype, "is_floating_point", False):
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        modules = [part for model in models for part in model.to(device, dtype).modules()]
        # The first floating-point tensor of the model, by its place, since it may be replaced.
        tables = [m._parameters for m in modules] + [m._buffers for m in modules]
        places = (
            (table, name)
            for table in tables
            for name, x in table.items()
            if x is not None and x.is_floating_point()
        )
        self._anchor: Any = next(places, None)
        self.follows_device = device is None and self._anchor is None
        self.follows_dtype = dtype is None and self._anchor is None
        self._model_was: Any = None
        like = torch.empty(0).to(device, dtype)
        self.first: Place = self.model_moved_to() or (like.device, like.dtype)

    def model_moved_to(self) -> Place | None:
        """Where the model is, if that is not where it was when last asked."""
        table, name = self._anchor or (None, None)
        if table is None or name not in table or (tensor := table[name]) is None:
            return None
        was, self._model_was = self._model_was, (tensor.device, tensor.dtype)
        return None if was == self._model_was else self._model_was

    def for_state(self, state: Any, device: torch.device, dtype: torch.dtype) -> Place:
        """The place for a call, given the present one."""
        for part in [state] if isinstance(state, Tensor) else reversed(leaves(state)):
            if isinstance(part, Tensor):
                device = part.device if self.follows_device else device
                dtype = part.dtype if self.follows_dtype and part.is_floating_point() else dtype
        return device, dtype

    def moved_by(self, fn: Callable[[Tensor], Tensor], device: Any, dtype: torch.dtype) -> Place:
        """The place after `.to`, `.double`, `.cuda` or the like. What that sets, stays."""
        moved = fn(torch.empty(0, device=device, dtype=dtype))
        other = torch.float16 if dtype == torch.float32 else torch.float32
        self.follows_dtype &= fn(moved.to(other)).dtype != moved.dtype
        try:
            self.follows_device &= fn(moved.to("meta")).is_meta and not moved.is_meta
        except (NotImplementedError, RuntimeError):  # it has tried to copy to a device
            self.follows_device = False
        return moved.device, moved.dtype
