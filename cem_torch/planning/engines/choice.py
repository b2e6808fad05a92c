"""Which engine runs, and what happens when it cannot."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from cem_torch.planning.engines import inductor
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.memory import Given, Step
from cem_torch.planning.problem import Problem

Compile = bool | Mapping[str, Any]


def checked_compile(compile: Any) -> Compile:
    if not isinstance(compile, (bool, Mapping)):
        raise TypeError(f"compile must be True, False or a dict, got {compile!r}")
    return compile if isinstance(compile, bool) else inductor.checked_options(compile)


class Engine:
    """The quickest engine that `compile` allows and that can run the model.

    Attributes:
        eager: The definition, whose parts serve everything but the step itself.
    """

    def __init__(
        self, problem: Problem, compile: Compile, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.eager, self.compile = Eager(problem, device, dtype), compile
        self.running: Any = self.eager if compile is False else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "running": self.eager if self.running is self.eager else None}

    @property
    def name(self) -> str:
        return "inductor" if self.running is None else self.running.name

    def step(self, memory: Any, given: Given, deadline: float | None, detailed: bool) -> Step:
        """As `Eager.step`."""
        eager = self.eager
        if self.running is eager:
            return eager.step(memory, given, deadline, detailed)
        try:
            if self.running is None:
                options = {} if isinstance(self.compile, bool) else self.compile
                self.running = inductor.Inductor(eager.problem, eager.device, eager.dtype, options)
            return self.running.step(memory, given, deadline, detailed)
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).strip().splitlines()[:2])}"
        taken = eager.step(memory, given, deadline, detailed)  # raises a fault of the model itself
        self.running = eager
        warnings.warn(
            f"the planner could not be compiled and runs eagerly. {cause}",
            RuntimeWarning,
            stacklevel=2,
        )
        return taken
