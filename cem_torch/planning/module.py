"""The planner as a torch Module: its children, its device and dtype, and its stored state."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from cem_torch import storage
from cem_torch.planning import noise, stored
from cem_torch.planning.engines.choice import Compile, Engine
from cem_torch.planning.memory import Memory
from cem_torch.planning.problem import Problem
from cem_torch.tree import leaves, tree_map


class PlanningModule(nn.Module):
    """Owns a problem's engine and memory, and keeps them where the model and the states are."""

    def __init__(
        self, problem: Problem, compile: Compile, seed: int, device: Any, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        if dtype is not None and not getattr(dtype, "is_floating_point", False):
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        self._problem, self._seed = problem, seed
        self._raises_on_mismatch = self._is_assigned = False  # while a state dict is loaded
        for function in problem.model.functions:
            if function.module is not None:
                self.add_module(function.name, function.module.to(device, dtype))

        # The first floating-point tensor of the model, by its place, since it may be replaced.
        tables = [m._parameters for m in self.modules()] + [m._buffers for m in self.modules()]
        places = (
            (table, name)
            for table in tables
            for name, x in table.items()
            if x is not None and x.is_floating_point()
        )
        self._anchor: Any = next(places, None)
        self._follows_device = device is None and self._anchor is None
        self._follows_dtype = dtype is None and self._anchor is None
        self._model_was = self._where_model_is()
        like = torch.empty(0).to(device, dtype)
        self._engine = Engine(problem, compile, *(self._model_was or (like.device, like.dtype)))
        self._memory = self._engine.eager.timeline.start(self._keys(seed))

    @property
    def device(self) -> torch.device:
        """The device that it plans on. `.to()` moves both the planner and its model."""
        return self._engine.eager.device

    @property
    def dtype(self) -> torch.dtype:
        """The floating-point type that it plans in. States and contexts are cast to it."""
        return self._engine.eager.dtype

    @property
    def _modules(self) -> dict[str, Any]:
        """Module's children, less any that holds this planner, as when it plans over a method."""
        children = vars(self)["_modules"]
        others = {name: child for name, child in children.items() if not _holds(child, self, set())}
        return children if len(others) == len(children) else others

    @_modules.setter
    def _modules(self, children: dict[str, Any]) -> None:
        vars(self)["_modules"] = children

    def get_extra_state(self) -> dict[str, Any]:
        return stored.pack(self._problem, self._unpacked())

    def set_extra_state(self, state: Any) -> None:
        adopts_dtype = self._follows_dtype or self._is_assigned
        memory = stored.unpack(self._problem, state, self._unpacked(), adopts_dtype)
        self._move(memory.plan.device, memory.plan.dtype)
        self._memory = memory

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """As a Module's. Without `strict`, a plan that was made with other settings is left out."""
        self._raises_on_mismatch = strict
        try:
            return super().load_state_dict(state_dict, strict, assign)
        finally:
            self._raises_on_mismatch = False

    def _load_from_state_dict(
        self,
        state: Any,
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: Any,
        unexpected: Any,
        errors: Any,
    ) -> None:
        """Torch does not say here whether an owner's load is strict, but heeds `unexpected`."""
        if (key := f"{prefix}_extra_state") in state:
            storage.check("Planner", state[key])
        self._is_assigned = metadata.get("assign_to_params_buffers", False)
        try:
            super()._load_from_state_dict(
                state, prefix, metadata, strict, missing, unexpected, errors
            )
        except ValueError as error:
            if self._raises_on_mismatch:
                raise
            unexpected.append(f"{key} ({error}; strict=False leaves its plan out)")
        finally:
            self._is_assigned = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Module's hook for `.to`, `.double`, `.cuda` and the like. What it sets, stays."""
        moved = fn(torch.empty(0, device=self.device, dtype=self.dtype))
        other = torch.float16 if self.dtype == torch.float32 else torch.float32
        self._follows_dtype &= fn(moved.to(other)).dtype != moved.dtype
        try:
            self._follows_device &= fn(moved.to("meta")).is_meta and not moved.is_meta
        except (NotImplementedError, RuntimeError):  # it has tried to copy to a device
            self._follows_device = False
        self._move(moved.device, moved.dtype)
        return super()._apply(fn, recurse)

    def _place_for(self, state: Any) -> tuple[torch.device, torch.dtype]:
        """Go where the model has gone. With no model or setting to say, the state's place."""
        if self._anchor is not None and (where := self._where_model_is()) != self._model_was:
            self._move(*where)
            self._model_was = where
        eager = self._engine.eager
        device, dtype = eager.device, eager.dtype
        for part in [state] if isinstance(state, Tensor) else reversed(leaves(state)):
            if isinstance(part, Tensor):
                device = part.device if self._follows_device else device
                dtype = part.dtype if self._follows_dtype and part.is_floating_point() else dtype
        return device, dtype

    def _where_model_is(self) -> Any:
        table, name = self._anchor or (None, None)
        if table is None or name not in table or (tensor := table[name]) is None:
            return vars(self).get("_model_was")
        return tensor.device, tensor.dtype

    def _move(self, device: torch.device, dtype: torch.dtype) -> None:
        if dtype == self._engine.eager.dtype and device == self._engine.eager.device:
            return
        memory = self._unpacked()
        engine = Engine(self._problem, self._engine.compile, device, dtype)
        if memory.plan.is_meta:  # which holds no values
            self._memory = engine.eager.timeline.start(self._keys(self._seed, device))
        else:
            self._memory = tree_map(
                lambda x: x.to(device, dtype if x.is_floating_point() else None), memory
            )
        self._engine = engine

    def _unpacked(self) -> Memory:
        return self._engine.eager.unpack(self._memory)

    def _keys(self, seed: int, device: torch.device | None = None) -> Tensor:
        return noise.make_keys(seed, self._problem.num_envs or 1).to(device or self.device)


def _holds(module: nn.Module | None, target: nn.Module, seen: set[int]) -> bool:
    if module is None or module is target or id(module) in seen:
        return module is target
    seen.add(id(module))
    children = vars(module).get("_modules", {})
    return any(_holds(child, target, seen) for child in children.values())
