"""`torch.compile` for one planner, with a way back to eager."""

import types
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch


class Compiled:
    """`function` compiled whole on its first call. If that fails, it warns and runs eagerly."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        from cem_torch.planning.columns import SplitColumns  # imports the compiler, which is slow

        def entry(*arguments: Any) -> Any:
            return function(*arguments)

        # The compiler caches, and limits recompiles, by code object: give each planner its own.
        own = types.FunctionType(entry.__code__.replace(), globals(), closure=entry.__closure__)
        settings = {"post_grad_custom_pre_pass": SplitColumns(), "size_asserts": False, **options}
        self.function, self.options = function, options
        self.compiled: Callable[..., Any] | None = torch.compile(
            own, fullgraph=True, dynamic=False, options=settings
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.function, self.options)

    def __call__(self, *arguments: Any) -> Any:
        if self.compiled is None:
            return self.function(*arguments)
        try:
            return self.compiled(*arguments)
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).strip().splitlines()[:2])}"
        result = self.function(*arguments)  # a fault of the model itself is raised here, plainly
        self.compiled = None
        warnings.warn(
            f"the planner could not be compiled and runs eagerly. {cause}",
            RuntimeWarning,
            stacklevel=2,
        )
        return result
