"""Which engine runs, and what happens when it cannot."""

from collections.abc import Mapping
from typing import Any

import torch

from cem_torch import checks
from cem_torch.compiler.errors import NoCompiler, Restless, TooLarge, Unsupported
from cem_torch.planning.engines import inductor
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native.engine import Native
from cem_torch.planning.memory import Detail, Given, Step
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
        self.running: Any = self._first()

    def __getstate__(self) -> dict[str, Any]:
        """What was built is built again, from the cache."""
        return {"eager": self.eager, "compile": self.compile}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.running = self._first()

    def step(self, memory: Any, given: Given, deadline: float | None, detail: Detail) -> Step:
        """As `Eager.step`."""
        while self.running is not self.eager:
            try:
                return self.running.step(memory, given, deadline, detail)
            except Exception as error:
                if isinstance(error, Warning):  # the caller has asked for those to be errors
                    raise
                failure = error
            self.eager.step(memory, given, deadline, detail)  # raises a fault of the model itself
            self.running = self._after(failure)
        return self.eager.step(memory, given, deadline, detail)

    def _first(self) -> Any:
        eager = self.eager
        if self.compile is False:
            return eager
        is_plain = eager.problem.autocast is None and eager.dtype in (torch.float32, torch.float64)
        if self.compile is True and eager.device.type == "cpu" and is_plain:
            return Native(eager)
        return self._inductor()

    def _inductor(self, model_only: bool = False) -> Any:
        eager, options = self.eager, {} if isinstance(self.compile, bool) else self.compile
        return inductor.Inductor(eager.problem, eager.device, eager.dtype, options, model_only)

    def _after(self, failure: Exception) -> Any:
        """The next engine to try."""
        cause = " ".join(str(failure).strip().splitlines()[:2])
        if not isinstance(failure, Unsupported):
            cause = f"{type(failure).__name__}: {cause}"
        if isinstance(failure, TooLarge):
            return self._inductor(model_only=True)
        if isinstance(self.running, Native) and not isinstance(failure, (NoCompiler, Restless)):
            checks.warn(
                f"the native engine cannot run this model, so torch.compile is used: {cause}"
            )
            return self._inductor()
        checks.warn(f"the planner could not be compiled and runs eagerly: {cause}")
        return self.eager
