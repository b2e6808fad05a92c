"""One call of a planner: its inputs are checked, an engine takes a step, and that is then kept."""

import copy
import re
import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.compiler.errors import NoCompiler, Restless, TooLarge, Unsupported
from cem_torch.functions import check_context
from cem_torch.inputs import as_batch
from cem_torch.planning.engines import inductor
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.groups import LARGE_CONTEXT
from cem_torch.planning.engines.native.engine import Native
from cem_torch.planning.engines.placement import Placement
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.search import arguments, noise
from cem_torch.planning.search.memory import DIVERGING, INFEASIBLE, Detail, Given, Memory, Step
from cem_torch.tree import Tree, as_given, leaves, tree_map

_PATIENCE = 5  # steps in trouble, after which it says what to try


class Runner:
    """Holds a planner's memory, and the quickest engine that is allowed and can run the model.

    `start` and `step` are functions of an explicit memory, for any number of rows. Only `commit`
    changes the planner's own.

    Attributes:
        eager: The definition of a step, whose parts serve everything but the step itself.
        memory: In the form of the engine that took the last step.
    """

    def __init__(
        self, problem: Problem, compile: Any, seed: int | None, placement: Placement
    ) -> None:
        self.problem, self.placement = problem, placement
        self._seed, self._given_seed = checks.seed(seed), seed
        self._has_fitted = False  # whether a state's rollouts were found to fit in memory
        self._troubled = self._advised = 0  # steps in a row, and the troubles that were named
        self.eager = Eager(problem, *placement.first)
        self.memory: Any = self.start(self._seed)
        self.compile(compile)

    def __getstate__(self) -> dict[str, Any]:
        """What was built is built again, from the cache."""
        return {**vars(self), "engine": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.engine: Any = self._first_engine()

    def given(
        self,
        state: Any,
        context: Any,
        bounds: Any = None,
        applied: Any = None,
        proposals: Any = None,
        rows: int | None = None,
    ) -> Given:
        """The arguments of a call as batches of tensors, in the place where it will run.

        They lead with `rows`, by default the planner's `num_envs`.
        """
        problem, placement, rows = self.problem, self.placement, rows or self.problem.num_envs
        check_context(problem.model.functions, context)
        if (place := placement.model_moved_to()) is not None:
            self.move(*place)
        place = placement.for_state(state, self.eager.device, self.eager.dtype)
        state = as_batch("state", state, rows, *place)
        if context is not None:
            context = tree_map(_guarded, as_batch("context", context, rows, *place))
        self.move(*place)  # only now, so that a refused input changes nothing
        if not self._has_fitted:
            problem.check_fits(*place, limits.size_of(state) // (rows or 1))
            self._has_fitted = True
        timeline = self.eager.timeline
        return Given(
            state,
            context,
            None if bounds is None else arguments.bounds(bounds, timeline),
            None if applied is None else arguments.applied(applied, timeline),
            None if proposals is None else arguments.proposals(proposals, rows, timeline),
        )

    def start(self, seed: int, rows: int | None = None, is_alike: bool = False) -> Memory:
        """The memory of environments that have seen nothing, by default as many as the planner's.

        With `is_alike`, they all draw the same random numbers.
        """
        keys = self.keys(seed, rows)
        return self.eager.timeline.start(keys[:1].expand_as(keys) if is_alike else keys)

    def step(self, memory: Any, given: Given, detail: Detail, is_timed: bool = True) -> Step:
        """As `Eager.step`. An engine that cannot take the step gives way to the next."""
        deadline = self._deadline() if is_timed else None
        while self.engine is not self.eager and given.proposals is None:
            try:
                return self.engine.step(memory, given, deadline, detail)
            except Exception as error:
                if isinstance(error, Warning):  # the caller has asked for those to be errors
                    raise
                failure = error
            self._eager_step(memory, given, deadline, detail)  # raises a fault of the model itself
            self.engine = self._engine_after(failure)
        return self._eager_step(memory, given, deadline, detail)

    def solve(self, given: Given, seed: int | None) -> Step:
        """A step from a cold start. It runs eagerly, as the size of its batch may be any."""
        seed = checks.seed(self._given_seed if seed is None else seed)
        memory = self.start(seed, len(leaves(given.state)[0]))
        (engine := copy.copy(self.eager)).solves = True
        try:
            taken = engine.step(memory, given, self._deadline(), Detail.SEARCH)
        except (RuntimeError, IndexError) as error:
            if type(error) in (RuntimeError, IndexError) and getattr(given.state, "ndim", 0) == 1:
                error.args = (f"{error}. If this is one state, give solve a batch of it, (1, ...)",)
            raise
        if taken.failed:
            cause = "every rollout from one of the states had a NaN or infinite cost"
            if self.problem.on_failure == "raise":
                raise RuntimeError(cause)
            checks.warn(f"{cause}; its plan is to rest, and is not feasible")
        return taken

    def commit(self, taken: Step, given: Given) -> None:
        """The one place where a step changes the planner, so that a failed step changes nothing."""
        if taken.failed:
            self.warn_of_failure()
        self._troubled = self.heed(taken, self.memory, given, self._troubled)
        self.memory = taken.shifted

    def heed(self, taken: Step, memory: Any, given: Given, troubled: int) -> int:
        """The troubled steps in a row, with this one. Too many of them bring advice."""
        troubled = troubled + 1 if taken.trouble and not taken.failed else 0
        if troubled == _PATIENCE:
            self._advise(taken.trouble & ~self._advised, memory, given)
        return troubled

    def warn_of_failure(self) -> None:
        cause = "every rollout had a NaN or infinite cost"
        if self.problem.on_failure == "raise":
            raise RuntimeError(cause)
        rests = self.problem.on_failure == "rest"
        response = "rests" if rests else "keeps its previous plan to its end, and then rests"
        checks.warn(f"{cause}; the planner {response}")

    def for_state(self, state: Any) -> "Runner":
        """Itself, or a copy if a call with this state would move it."""
        if (place := self.placement.model_moved_to()) is not None:
            self.move(*place)
        place = self.eager.device, self.eager.dtype
        if (wanted := self.placement.for_state(state, *place)) == place:
            return self
        (moved := copy.copy(self)).move(*wanted)
        return moved

    def output(self, value: Tree, state: Any, is_action: bool, is_batched: bool = False) -> Any:
        """A batched result in the form that the state was given in."""
        is_batched = is_batched or self.problem.num_envs is not None
        if not isinstance(value, Tensor):
            parts = tree_map(lambda part: self.output(part, state, is_action, is_batched), value)
            return as_given(parts, int(is_batched))
        value = value if is_batched else value[0]
        given = state if isinstance(state, Tensor) else leaves(state)[0]
        if isinstance(given, Tensor):
            return checks.cast(value, given.device, value.dtype)
        return (self.eager.timeline.actions.to_numpy if is_action else checks.array)(value)[()]

    def unpacked(self) -> Memory:
        return self.eager.unpack(self.memory)

    def keys(self, seed: int, rows: int | None = None) -> Tensor:
        return noise.make_keys(seed, rows or self.problem.num_envs or 1).to(self.eager.device)

    def compile(self, compile: Any) -> None:
        if not isinstance(compile, (bool, Mapping)):
            raise TypeError(f"compile must be True, False or a dict, got {compile!r}")
        self._compile = compile if isinstance(compile, bool) else inductor.checked_options(compile)
        self.memory = self.unpacked()
        self.engine = self._first_engine()

    def move(self, device: torch.device, dtype: torch.dtype) -> None:
        if dtype == self.eager.dtype and device == self.eager.device:
            return
        memory, self.eager = self.unpacked(), Eager(self.problem, device, dtype)
        self.engine = self._first_engine()
        if memory.plan.is_meta:  # which holds no values
            self.memory = self.start(self._seed)
        else:
            self.memory = tree_map(
                lambda x: x.to(device, dtype if x.is_floating_point() else None), memory
            )

    def _deadline(self) -> float | None:
        limit = self.problem.time_limit
        return None if limit is None else time.perf_counter() + limit

    def _advise(self, trouble: int, memory: Any, given: Given) -> None:
        self._advised |= trouble
        if trouble & DIVERGING:
            checks.warn(
                "nearly all rollouts diverge, step after step; try refine=1, which plans under "
                "feedback, or a stabilising policy, or a shorter horizon"
            )
        elif trouble & INFEASIBLE:
            with self.eager.evaluating():
                limits = self.eager.outcome(self.eager.unpack(memory), given)[1].named[1]
            name = max(limits, key=lambda x: float(limits[x].clamp(min=0).nansum()))
            what = "the constraint" if name == "constraint" else f"the limit {name!r}"
            checks.warn(
                f"no sampled plan keeps {what}, step after step; if it can be kept, try "
                "refine=1 for a smooth model, or else more samples or a longer horizon"
            )

    def _eager_step(self, memory: Any, given: Given, *rest: Any) -> Step:
        """Errors that may come from how the planner was set up get a word of advice."""
        try:
            return self.eager.step(memory, given, *rest)
        except (RuntimeError, IndexError, ValueError) as error:
            kind, shape = type(error), tuple(getattr(given.state, "shape", ()))[1:]
            may_be_batch = len(shape) == 2 and self.problem.num_envs is None
            if kind is RuntimeError and re.search("dtype|Double|double", str(error)):
                advice = f"The planner works in {self.eager.dtype}; if the model does not, give it"
                error.args = (f"{advice} dtype=. Torch says: {error}",)
            elif kind in (RuntimeError, IndexError, ValueError) and may_be_batch:
                advice = f"If the state's shape {shape} is a batch, give num_envs={shape[0]}"
                error.args = (f"{error}. {advice}",)
            raise

    def _first_engine(self) -> Any:
        eager = self.eager
        if self._compile is False:
            return eager
        is_plain = eager.problem.autocast is None and eager.dtype in (torch.float32, torch.float64)
        if self._compile is True and eager.device.type == "cpu" and is_plain:
            return Native(eager)
        return self._inductor()

    def _inductor(self, model_only: bool = False) -> Any:
        eager, options = self.eager, {} if isinstance(self._compile, bool) else self._compile
        return inductor.Inductor(eager.problem, eager.device, eager.dtype, options, model_only)

    def _engine_after(self, failure: Exception) -> Any:
        cause = " ".join(str(failure).strip().splitlines()[:2])
        if not isinstance(failure, Unsupported):
            cause = f"{type(failure).__name__}: {cause}"
        if isinstance(self.engine, Native) and not isinstance(failure, (NoCompiler, Restless)):
            checks.warn(
                f"the native engine cannot run this model, so torch.compile is used: {cause}"
            )
            return self._inductor(model_only=isinstance(failure, TooLarge))
        checks.warn(f"the planner could not be compiled and runs eagerly: {cause}")
        return self.eager


def _guarded(context: Tensor) -> Tensor:
    """A copy, in case a function writes to it. A large one is shared."""
    return context if context[0].nbytes >= LARGE_CONTEXT else context.clone()
