"""One call of a planner: its inputs are checked, a step is taken, and only then is it kept."""

import re
import time
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, limits
from cem_torch.functions import check_context
from cem_torch.inputs import as_batch, attached
from cem_torch.planning import arguments
from cem_torch.planning.eval_mode import EvalMode
from cem_torch.planning.memory import Detail, Given, Step
from cem_torch.planning.module import PlanningModule
from cem_torch.planning.refining import implicit
from cem_torch.tree import Tree, as_given, leaves, tree_map


class CalledModule(PlanningModule):
    """The stages of a call, which `Planner` and `Background` put together."""

    _has_fitted = False  # whether a state's rollouts were found to fit in memory

    def _step(
        self, state: Any, context: Any, bounds: Any, applied: Any, detail: Detail
    ) -> tuple[Step, Given]:
        deadline, given = self._deadline(), self._given(state, context, bounds, applied)
        with EvalMode(self) as has_gradients:
            is_layer = has_gradients and self._problem.differentiable
            detail = max(detail, Detail.PLAN) if is_layer else detail
            taken = self._engine_step(self._memory, given, deadline, detail)
            return self._with_gradient(taken, given, state, context) if is_layer else taken, given

    def _engine_step(
        self, memory: Any, given: Given, deadline: float | None, detail: Detail
    ) -> Step:
        """Errors that may come from how the planner was set up get a word of advice."""
        try:
            return self._engine.step(memory, given, deadline, detail)
        except (RuntimeError, IndexError, ValueError) as error:
            kind, shape = type(error), tuple(getattr(given.state, "shape", ()))[1:]
            may_be_batch = len(shape) == 2 and self._problem.num_envs is None
            if kind is RuntimeError and re.search("dtype|Double|double", str(error)):
                advice = f"The planner works in {self.dtype}; if the model does not, give it dtype="
                error.args = (f"{advice}. Torch says: {error}",)
            elif kind in (RuntimeError, IndexError, ValueError) and may_be_batch:
                advice = f"If the state's shape {shape} is a batch, give num_envs={shape[0]}"
                error.args = (f"{error}. {advice}",)
            raise

    def _deadline(self) -> float | None:
        limit = self._problem.time_limit
        return None if limit is None else time.perf_counter() + limit

    def _with_gradient(self, taken: Step, given: Given, state: Any, context: Any) -> Step:
        assert taken.details is not None
        eager, memory = self._engine.eager, taken.details.memory
        with torch.enable_grad():
            state, context = tree_map(attached, given[:2], (state, context))
            given = given._replace(state=state, context=context)
            within = eager.range_of(given)
            action = implicit.with_gradient(taken.action, eager.scorer, memory, given, within)
        return taken._replace(action=action)

    def _commit(self, taken: Step) -> None:
        """The one place where a step changes the planner, so that a failed step changes nothing."""
        if taken.failed:
            cause = "every rollout had a NaN or infinite cost"
            if self._problem.on_failure == "raise":
                raise RuntimeError(cause)
            rests = self._problem.on_failure == "rest"
            response = "rests" if rests else "keeps its previous plan to its end, and then rests"
            checks.warn(f"{cause}; the planner {response}")
        self.__dict__["_memory"] = taken.shifted  # past Module.__setattr__, which is slow

    def _given(self, state: Any, context: Any, bounds: Any = None, applied: Any = None) -> Given:
        problem = self._problem
        check_context(problem.model.functions, context)
        where = problem.num_envs, *self._place_for(state)
        state = as_batch("state", state, *where)
        if context is not None:
            context = tree_map(torch.clone, as_batch("context", context, *where))
        self._move(*where[1:])  # only now, so that a refused input changes nothing
        timeline = self._engine.eager.timeline
        if not self._has_fitted:
            problem.check_fits(*where[1:], limits.size_of(state) // (problem.num_envs or 1))
            self._has_fitted = True
        return Given(
            state,
            context,
            None if bounds is None else arguments.bounds(bounds, timeline),
            None if applied is None else arguments.applied(applied, timeline),
        )

    def _output(self, value: Tree, state: Any, is_action: bool) -> Any:
        """A batched result in the form that the state was given in."""
        if not isinstance(value, Tensor):
            parts = tree_map(lambda part: self._output(part, state, is_action), value)
            return as_given(parts, 0 if self.num_envs is None else 1)
        if self._problem.num_envs is None:
            value = value[0]
        given = state if isinstance(state, Tensor) else leaves(state)[0]
        if isinstance(given, Tensor):
            return checks.cast(value, given.device, value.dtype)
        convert = self._engine.eager.timeline.actions.to_numpy if is_action else checks.array
        return convert(value)[()]
