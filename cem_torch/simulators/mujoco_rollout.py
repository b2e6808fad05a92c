"""Rollouts on MuJoCo's threaded batch stepping."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks
from cem_torch.extras import require
from cem_torch.functions import UserFunction, check_context
from cem_torch.planning.problem.protocols import Controls, Simulation
from cem_torch.simulators.mujoco_models import control_ranges, load, state_parts, state_slice
from cem_torch.simulators.mujoco_pools import Pool, make_pool
from cem_torch.simulators.mujoco_servos import set_points
from cem_torch.simulators.mujoco_trajectory import MujocoTrajectory
from cem_torch.tree import Tree

_OFFERED = ("context", "previous_action", "env_index", "particle", "num_particles")


class MujocoRollout(nn.Module):
    """A MuJoCo model and a cost, as the `rollout` of `Planner.from_rollout`.

    A rollout in which MuJoCo warns or fails, as it does on divergence, costs infinity. One thread
    at a time may call an instance; a copy has its own pool.

    Args:
        model: The path of an MJCF file, or an `MjModel`, which is copied. A list of them, of one
            layout, randomises the physics: particle p runs on model `p % len(model)`.
        cost: `(trajectory, actions (M, H, nu)) -> (M,)`, or `(M, H)` to be summed, where
            `trajectory` is a `MujocoTrajectory`. It may also name `context`, `previous_action`,
            `env_index`, `particle` and `num_particles`.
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
        self._models = load(model)
        self._model, self._num_models = self._models[0], len(self._models)
        self._state_size = require("mujoco", "mujoco").mj_stateSize(self._model, state_parts())
        self._slices = {name: state_slice(self._model, name) for name in ("qpos", "qvel", "ctrl")}
        self._holds, self._reach = set_points(self._model)
        self._cost = UserFunction("cost", cost, 2, _OFFERED)
        self.add_module("cost", self._cost.module)  # for the planner to move, save and put in eval
        self._substeps = checks.integer("substeps", substeps)
        if isinstance(record, str) or not all(isinstance(name, str) for name in record):
            raise TypeError(f"record must be a sequence of MjData field names, got {record!r}")
        self._num_threads = (
            None if num_threads is None else checks.integer("num_threads", num_threads)
        )
        self._record = tuple(record)
        self._pool: Pool | None = self._new_pool()  # now, since it checks the record

    @property
    def model(self) -> Any:
        """A copy of the `MjModel`, or of the first of several, for a live simulation."""
        return copy.copy(self._model)

    @property
    def action_space(self) -> Any:
        """The model's control ranges, `(nu,)`. A control without limits is unbounded."""
        from gymnasium.spaces import Box  # on use, to keep `import cem_torch` quick

        low, high = control_ranges(self._model).T
        return Box(low, high, dtype=np.float64)

    @staticmethod
    def state(data: Any) -> np.ndarray:
        """A copy `(S,)` of all in an `MjData` that its next steps depend on."""
        mujoco = require("mujoco", "mujoco")
        if not isinstance(data, mujoco.MjData):
            raise TypeError(f"data must be a mujoco.MjData, got {data!r}")
        parts = state_parts()
        state = np.empty(mujoco.mj_stateSize(data.model, parts))
        mujoco.mj_getState(data.model, data, state, parts)
        return state

    def forward(
        self,
        state: Tensor,
        actions: Tensor,
        context: Tree = None,
        *,
        previous_action: Tensor | None = None,
        env_index: Tensor | None = None,
        particle: Tensor | None = None,
        num_particles: int = 1,
    ) -> Tensor:
        """The total cost `(M,)` of `actions` `(M, H, nu)`, taken from `state` `(M, S)`.

        Args:
            previous_action: The action in force before the first, `(M, nu)`; by default, the
                state's own control.
            env_index: The environment of each row, `(M,)` int64; by default 0.
            particle: The particle of each row, `(M,)` int64, which picks its model; by default 0.
            num_particles: How many particles there are.
        """
        check_context([self._cost], context)
        self._check_call(state, actions, particle)
        zeros = torch.zeros(len(actions), dtype=torch.int64, device=actions.device)
        particle = zeros if particle is None else particle
        if previous_action is None:
            previous_action = self._control_in_force(state)
        trajectory, diverged = self._simulate(state, actions, particle)
        cost = self._cost.on_own(
            trajectory,
            actions,
            context=context,
            previous_action=previous_action,
            env_index=zeros if env_index is None else env_index,
            particle=particle,
            num_particles=num_particles,
        )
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

    def __simulation__(self) -> Simulation:
        holds, reach = torch.tensor(self._holds), torch.tensor(self._reach)
        return Simulation(self._num_models, Controls(holds, reach, self._control_in_force))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pool": None}

    def _control_in_force(self, state: Tensor) -> Tensor:
        """The controls `(B, nu)` in states `(B, S)`, as a view."""
        self._check_state(state)
        return state[:, self._slices["ctrl"]]

    def _simulate(
        self, state: Tensor, actions: Tensor, particle: Tensor
    ) -> tuple[MujocoTrajectory, np.ndarray]:
        """The trajectories, and which of them `(M,)` diverged."""
        self._pool = self._pool or self._new_pool()
        states, model_index = checks.array(state), checks.array(particle) % self._num_models
        records, diverged = self._pool.run(states, checks.array(actions), model_index)

        def as_tensor(values: np.ndarray) -> Tensor:
            return checks.cast(torch.from_numpy(values), state.device, state.dtype)

        qpos, qvel = (states[:, self._slices[name]].copy() for name in ("qpos", "qvel"))
        fields = {name: as_tensor(values) for name, values in records.items()}
        dt = self._substeps * self._model.opt.timestep
        return MujocoTrajectory(self._model, fields, as_tensor(qpos), as_tensor(qvel), dt), diverged

    def _new_pool(self) -> Pool:
        return make_pool(self._models, self._record, self._substeps, self._num_threads)

    def _check_call(self, state: Tensor, actions: Tensor, particle: Tensor | None) -> None:
        if actions.ndim != 3 or actions.shape[2] != self._model.nu:
            raise ValueError(
                f"actions must have shape (M, H, {self._model.nu}), got {tuple(actions.shape)}"
            )
        self._check_state(state)
        count = len(actions)
        if len(state) != count:
            raise ValueError(
                f"state must have a row for each of {count} rollouts, got {len(state)}"
            )
        if particle is not None and (particle.shape != (count,) or particle.is_floating_point()):
            raise ValueError(
                f"particle must be integers of shape ({count},), "
                f"got {particle.dtype} of shape {tuple(particle.shape)}"
            )

    def _check_state(self, state: Tensor) -> None:
        if not isinstance(state, Tensor) or state.shape[1:] != (self._state_size,):
            raise ValueError(
                f"state must be MujocoRollout.state(data), {self._state_size} numbers a row; "
                f"got {getattr(state, 'shape', type(state).__name__)}"
            )
