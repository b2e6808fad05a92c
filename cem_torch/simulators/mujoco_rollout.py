"""Rollouts on MuJoCo's threaded batch stepping."""

import copy
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks
from cem_torch.extras import require
from cem_torch.functions import UserFunction, check_context
from cem_torch.simulators.mujoco_trajectory import MujocoTrajectory
from cem_torch.tree import Tree


class MujocoRollout(nn.Module):
    """A MuJoCo model and a cost, as the `rollout` of `Planner.from_rollout`.

    A rollout in which MuJoCo warns or fails, as it does on divergence, costs infinity. One thread
    at a time may call an instance; a copy has its own pool.

    Args:
        model: The path of an MJCF file, or an `MjModel`, which is copied.
        cost: `(trajectory, actions (M, H, nu)) -> (M,)`, or `(M, H)` to be summed, where
            `trajectory` is a `MujocoTrajectory`. It may also name `context`.
        substeps: Physics steps for which each action is held.
        record: The array fields of `MjData` that the cost can read.
        num_threads: The size of the pool; by default, `torch.get_num_threads()`.
    """

    def __init__(
        self,
        model: Any,
        cost: Callable[..., Tensor],
        *,
        substeps: int = 1,
        record: Sequence[str] = ("qpos", "qvel", "xpos", "site_xpos", "sensordata"),
        num_threads: int | None = None,
    ) -> None:
        super().__init__()
        self._model = _load(model)
        self._cost = UserFunction("cost", cost, 2, ("context",))
        self.add_module("cost", self._cost.module)  # for the planner to move, save and put in eval
        self._substeps = checks.integer("substeps", substeps)
        if isinstance(record, str) or not all(isinstance(name, str) for name in record):
            raise TypeError(f"record must be a sequence of MjData field names, got {record!r}")
        self._num_threads = (
            None if num_threads is None else checks.integer("num_threads", num_threads)
        )
        self._batch: Any = None
        # A rollout of no simulations gives each field's shape and dtype, or refuses its name.
        self._templates = self._simulations(1).rollout(1, record=tuple(record), ids=[])

    @property
    def model(self) -> Any:
        """A copy of the `MjModel`, for a live simulation."""
        return copy.copy(self._model)

    @property
    def action_space(self) -> Any:
        """The model's control ranges, `(nu,)`. A control without limits is unbounded."""
        from gymnasium.spaces import Box  # on use, to keep `import cem_torch` quick

        limited = self._model.actuator_ctrllimited.astype(bool)[:, None]
        low, high = np.where(limited, self._model.actuator_ctrlrange, [-np.inf, np.inf]).T
        return Box(low, high, dtype=np.float64)

    @staticmethod
    def state(data: Any) -> np.ndarray:
        """A copy `(S,)` of all in an `MjData` that its next steps depend on."""
        mujoco = require("mujoco", "mujoco")
        if not isinstance(data, mujoco.MjData):
            raise TypeError(f"data must be a mujoco.MjData, got {data!r}")
        parts = mujoco.mjtState.mjSTATE_INTEGRATION
        state = np.empty(mujoco.mj_stateSize(data.model, parts))
        mujoco.mj_getState(data.model, data, state, parts)
        return state

    def forward(self, state: Tensor, actions: Tensor, context: Tree = None) -> Tensor:
        """The total cost `(M,)` of `actions` `(M, H, nu)`, taken from `state` `(M, S)`."""
        check_context([self._cost], context)
        trajectory, diverged = self._simulate(state, actions)
        extras = {} if context is None else {"context": context}
        cost = self._cost.function(trajectory, actions, **extras)
        cost = checks.tensor("the result of cost", cost)
        if cost.shape == actions.shape[:2]:
            cost = cost.sum(1)
        elif cost.shape not in ((len(actions),), (len(actions), 1)):
            raise ValueError(
                f"cost must return one value a rollout, shape ({len(actions)},), or one a step, "
                f"{tuple(actions.shape[:2])}; got {tuple(cost.shape)}"
            )
        if cost.ndim > 1:
            cost = cost[:, 0]
        if diverged.any():
            cost = torch.where(torch.from_numpy(diverged).to(cost.device), torch.inf, cost)
        return cost if cost.is_floating_point() else cost.to(actions.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_batch": None}

    def _simulate(self, state: Tensor, actions: Tensor) -> tuple[MujocoTrajectory, np.ndarray]:
        """The trajectories, and which of them `(M,)` diverged."""
        if actions.ndim != 3 or actions.shape[2] != self._model.nu:
            raise ValueError(
                f"actions must have shape (M, H, {self._model.nu}), got {tuple(actions.shape)}"
            )
        count, substeps = len(actions), self._substeps
        batch = self._simulations(count)
        if not isinstance(state, Tensor) or state.shape != (count, batch.nstate):
            raise ValueError(
                f"state must be MujocoRollout.state(data), {batch.nstate} numbers for each of "
                f"{count} rollouts; got {getattr(state, 'shape', type(state).__name__)}"
            )

        def as_tensor(values: np.ndarray) -> Tensor:
            return checks.cast(torch.from_numpy(values.copy()), state.device, state.dtype)

        batch.state[:count] = checks.array(state)
        initial = as_tensor(batch.qpos[:count]), as_tensor(batch.qvel[:count])
        records, diverged = self._step(checks.array(actions).repeat(substeps, axis=1))
        fields = {name: as_tensor(x[:, substeps - 1 :: substeps]) for name, x in records.items()}
        dt = substeps * self._model.opt.timestep
        return MujocoTrajectory(self._model, fields, *initial, dt), diverged

    def _step(self, controls: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Apply controls `(M, T, nu)`: the records `(M, T, ...)`, and the divergences `(M,)`."""
        batch, (count, steps, _) = self._batch, controls.shape
        records = {
            name: np.zeros((count, steps, *like.shape[2:]), like.dtype)
            for name, like in self._templates.items()
        }
        warnings = batch.warning[:count, :, 1]
        warnings[:] = 0
        try:
            with _SILENCE:
                batch.rollout(steps, controls, record=[*records], ids=np.arange(count), out=records)
        except require("mujoco.batch", "mujoco").SimulationError as error:
            if len(error.ids) == count > 1:  # the fault is the model's, not one plan's
                raise
        return records, warnings.any(1) | (batch.status[:count] != 0)

    def _simulations(self, count: int) -> Any:
        """The pool, with room for at least `count` simulations."""
        if self._batch is None or self._batch.nsim < count:
            threads = self._num_threads or torch.get_num_threads()
            self._batch = require("mujoco.batch", "mujoco").Batch(self._model, count, threads)
        return self._batch


class _Silence:
    """Keeps MuJoCo's log, which is global, off while any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    def __enter__(self) -> None:
        config = require("mujoco", "mujoco").MjLogConfig
        with self.lock:
            if self.inside == 0:
                self.saved, silent = config.get(), config.get()
                silent.logto_console = silent.logto_file = False
                silent.set()
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if self.inside == 0:
                self.saved.set()


_SILENCE = _Silence()


def _load(model: Any) -> Any:
    """An `MjModel` that nobody else holds."""
    mujoco = require("mujoco", "mujoco")
    if isinstance(model, str | os.PathLike):
        model = mujoco.MjModel.from_xml_path(os.fspath(model))
    if not isinstance(model, mujoco.MjModel):
        raise TypeError(f"model must be the path of an MJCF file or an MjModel, got {model!r}")
    if model.nu == 0:
        raise ValueError("model must have an actuator to plan for, and has none")
    return copy.copy(model)
