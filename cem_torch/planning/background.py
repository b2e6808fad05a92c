"""Planning on a thread of its own, for a loop that cannot wait."""

import math
import threading
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from typing_extensions import Self

from cem_torch import checks
from cem_torch.functions import copy
from cem_torch.planning.planner import Planner, runner_of
from cem_torch.planning.refining.nominal import variables
from cem_torch.planning.refining.refiner import AS_BROKEN, SHARES
from cem_torch.planning.search.memory import Detail, Given, Memory
from cem_torch.tree import leaves

_SLACK = 1e-6  # steps, so that a clock's rounding does not hold a step back


class _Schedule(NamedTuple):
    """A plan in NumPy, which is read without letting go of the GIL."""

    start: float  # the time of the state that it was made from
    actions: np.ndarray  # (H, B, A)
    gains: np.ndarray | None = None  # (H, B, A, X), as in `Feedback` but in the actions' units
    path: np.ndarray | None = None  # (H, B, X)
    limits: np.ndarray | None = None  # (H, B, L, 1 + X + A), as `Refiner.outlook` gives them


class Background:
    """Runs a planner on a thread, within a `with` block. A call returns at once.

    The thread plans from the newest state that it was given. Leave the planner alone until the
    block has ended.

    Args:
        planner: Any whose `replan_every` is 1.
        dt: The seconds that one step of its model takes.
    """

    _newest: tuple[float, Given] | None  # a state that the thread has not yet taken, and its time
    _schedule: _Schedule | None
    _error: BaseException | None

    def __init__(self, planner: Planner, *, dt: float) -> None:
        self._runner = runner_of(planner)
        if (every := self._runner.problem.replan_every) != 1:
            raise ValueError(
                f"Background plans as often as it can: replan_every must be 1, got {every}"
            )
        self._dt = checks.number("dt", dt, "(0, inf)")
        self._thread: threading.Thread | None = None
        self._news = threading.Condition()
        self._forget()

    @property
    def age(self) -> float:
        """The seconds since the state that the present plan was found for; infinite before one."""
        return time.monotonic() - self._found_at

    def __enter__(self) -> Self:
        if self._thread is not None:
            raise RuntimeError("this Background is already running")
        self._forget()
        self._thread = threading.Thread(target=self._work, name="cem_torch planner", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        with self._news:
            thread, self._thread = self._thread, None
            self._news.notify()
        assert thread is not None
        thread.join()
        if kind is None:
            self._raise_error()

    def __call__(self, state: Any, context: Any = None) -> Any:
        """The latest plan's action for this moment: a tensor for a tensor, else NumPy.

        Gains, if the plan has any, correct it for `state`. With no plan left, it is rest.
        """
        if self._thread is None:
            raise RuntimeError(
                "a Background works within its block: `with Background(...) as control`"
            )
        self._raise_error()
        now, runner = time.monotonic(), self._runner
        given = runner.given(state, context)
        given = given._replace(state=copy(given.state), context=copy(given.context))
        schedule = self._schedule or self._first_schedule(given, now)
        action = self._limited(self._action(schedule, given, now), now)
        self._last = action.copy()
        with self._news:  # last, since the thread will want the GIL
            self._newest = now, given
            self._news.notify()

        actions = runner.eager.timeline.actions
        action = action.reshape(
            actions.shape if runner.problem.num_envs is None else (-1, *actions.shape)
        )
        if isinstance(first := leaves(state)[0], torch.Tensor):
            return torch.from_numpy(action).to(
                first.device, runner.eager.dtype if action.dtype.kind == "f" else None
            )
        return actions.as_space(action)[()]

    def _forget(self) -> None:
        self._newest = self._schedule = self._error = None
        self._step_before: tuple[Any, Any] = None, None  # a step of a plan, and the action then
        self._found_at, self._late_plans = -math.inf, 0

    def _raise_error(self) -> None:
        if (error := self._error) is not None:
            self._error = None
            raise error

    def _first_schedule(self, given: Given, now: float) -> _Schedule:
        """Rest, until there is a plan."""
        timeline = self._runner.eager.timeline
        memory, space = timeline.begin(self._runner.unpacked(), given), timeline.actions
        self._bounds = checks.array(space.low), checks.array(space.high)
        in_force, rest = (
            self._as_actions(x.permute(1, 2, 0)[..., None])
            for x in (memory.sent[:, -1:], timeline.resting(memory))
        )
        self._last, self._returned = in_force[0], deque([(-math.inf, in_force[0])])
        self._rest = rest[0]
        self._holds = False if timeline.holds is None else checks.array(timeline.holds)
        self._schedule = _Schedule(now, rest[:0])
        return self._schedule

    def _action(self, schedule: _Schedule, given: Given, now: float) -> np.ndarray:
        steps = max(0, (now - schedule.start) / self._dt + _SLACK)
        if (step := int(steps)) >= len(schedule.actions):
            return np.where(self._holds, self._last, self._rest)
        action, late = schedule.actions[step], steps - self._runner.problem.delay
        if schedule.gains is None or schedule.path is None or late < 0:
            return action.copy()
        # The path starts where the first action takes effect, and is known only at whole steps.
        before, after = (schedule.path[min(int(late) + i, len(schedule.path) - 1)] for i in (0, 1))
        state = checks.array(variables(given.state))
        offsets = state - (before + late % 1 * (after - before))[:, : state.shape[1]]
        if before.shape != state.shape:  # the gains answer the action of the step before too
            if self._step_before[0] != (schedule.start, step):
                self._step_before = (schedule.start, step), self._last
            planned = schedule.path[min(step, len(schedule.path) - 1), :, state.shape[1] :]
            offsets = np.concatenate([offsets, (self._step_before[1] - planned) * (step > 0)], 1)
        correction = np.einsum("bax,bx->ba", schedule.gains[step], offsets)
        correction = np.nan_to_num(correction, posinf=0, neginf=0)
        if schedule.limits is None:
            return (action + correction).clip(*self._bounds)
        # As between plans: as much of the correction as keeps the constraint.
        tried = (action + np.reshape(SHARES, (-1, 1, 1)) * correction).clip(*self._bounds)
        fixed, moved = np.split(schedule.limits[step], [1 + offsets.shape[1]], -1)
        values = fixed[..., 0] + np.einsum("blx,bx->bl", fixed[..., 1:], offsets)
        broken = (values + np.einsum("bla,nba->nbl", moved, tried - action)).clip(0).sum(-1)
        best = (broken <= AS_BROKEN * broken.min(0)).argmax(0)
        return tried[best, np.arange(len(best))].astype(action.dtype)

    def _limited(self, action: np.ndarray, now: float) -> np.ndarray:
        """Within `max_change` of what was returned a step ago, whichever plan that came from."""
        if (changes := self._runner.problem.changes) is None:
            return action
        returned = self._returned
        while len(returned) > 1 and returned[1][0] <= now - self._dt * (1 - _SLACK):
            returned.popleft()
        action = action.clip(*(returned[0][1] + changes.numpy()[:, None])).astype(action.dtype)
        returned.append((now, action.copy()))
        return action

    def _work(self) -> None:
        chosen, origin = None, 0.0  # the last plan's memory, and the time of its first step
        while True:
            with self._news:
                self._news.wait_for(lambda: self._thread is None or self._newest is not None)
                if self._thread is None or self._newest is None:
                    return
                (now, given), self._newest = self._newest, None
            try:
                steps = 0 if chosen is None else round((now - origin) / self._dt)
                memory = self._runner.memory if chosen is None else self._shifted(chosen, steps)
                origin, chosen = (
                    now if chosen is None else origin + steps * self._dt,
                    self._plan(memory, given, now),
                )
            except BaseException as error:
                self._error = error

    def _shifted(self, memory: Memory, steps: int) -> Memory:
        eager = self._runner.eager
        for _ in range(min(steps, eager.problem.horizon + eager.problem.num_sent)):
            memory = eager.timeline.conclude(memory, memory.left < 0, memory.left < 0)
            memory = eager.timeline.advance(memory, eager.timeline.actions.range, None)[1]
        return eager.sampler.reopen(memory)

    def _plan(self, memory: Any, given: Given, now: float) -> Memory:
        """Publish a new schedule, and return the memory that holds its plan."""
        runner = self._runner
        taken = runner.step(memory, given, Detail.PLAN)
        runner.commit(taken, given)
        assert taken.details is not None
        chosen, timeline = taken.details.memory, runner.eager.timeline
        actions = self._as_actions(timeline.planned(chosen, timeline.actions.range))
        feedback = []
        if (refiner := runner.eager.refiner) is not None and chosen.feedback is not None:
            with runner.eager.evaluating():
                outlook = refiner.outlook(chosen, given)
            feedback = [checks.array(x) for x in outlook]
        self._schedule = _Schedule(now, actions, *feedback)
        self._found_at = self._found_at if taken.failed else now
        self._warn_if_late(time.monotonic() - now)
        return chosen

    def _warn_if_late(self, seconds: float) -> None:
        covered = self._runner.problem.horizon * self._dt
        self._late_plans += seconds >= covered
        if seconds >= covered and self._late_plans == 2:  # the first may have been compiling
            checks.warn(
                f"plans arrive too late to be used: a search took {seconds:.2g} s, and a plan "
                f"covers {covered:.2g} s; lower num_samples or iterations, or set time_limit"
            )

    def _as_actions(self, steps: torch.Tensor) -> np.ndarray:
        """Steps (T, A, B, 1) as actions (T, B, A)."""
        timeline = self._runner.eager.timeline
        actions = timeline.executed(steps, timeline.actions.range)
        return checks.array(actions.reshape(*actions.shape[:2], -1).transpose(0, 1))
