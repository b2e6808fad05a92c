"""Two ways to run many MuJoCo simulations on threads."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from cem_torch.extras import require
from cem_torch.simulators import mujoco_fields
from cem_torch.simulators.mujoco_models import state_parts

Records = dict[str, np.ndarray]


def make_pool(
    models: list[Any], record: Sequence[str], substeps: int, num_threads: int | None
) -> "Pool":
    """The quickest pool that can simulate these models and compute this record."""
    sleep = int(require("mujoco", "mujoco").mjtEnableBit.mjENBL_SLEEP)
    sleeps = any(model.opt.enableflags & sleep for model in models)
    kind = LoopPool if sleeps or mujoco_fields.after_step(record) else BatchPool
    return kind(models, record, substeps, num_threads)


class Pool(ABC):
    def __init__(
        self, models: list[Any], record: Sequence[str], substeps: int, num_threads: int | None
    ) -> None:
        self.models = [mujoco_fields.with_flags(model, record) for model in models]
        self.templates = mujoco_fields.templates(models, record)
        self.substeps, self.num_threads = substeps, num_threads

    @abstractmethod
    def run(
        self, states: np.ndarray, actions: np.ndarray, model_index: np.ndarray
    ) -> tuple[Records, np.ndarray]:
        """Take actions `(M, H, nu)` from states `(M, S)`, each row in its own model `(M,)`.

        Returns:
            The records `(M, H, ...)`, and the rows `(M,)` in which MuJoCo warned or failed. If it
            fails in all of several rows, the fault is the model's, and its error is raised.
        """

    def _threads(self) -> int:
        return self.num_threads or torch.get_num_threads()

    def _blank_records(self, count: int, steps: int) -> Records:
        return {
            name: np.zeros((count, steps, *like.shape[2:]), like.dtype)
            for name, like in self.templates.items()
        }


class BatchPool(Pool):
    """`mujoco.batch`, which runs whole rollouts in C, and can call nothing but `mj_step`."""

    batch: Any = None

    def run(
        self, states: np.ndarray, actions: np.ndarray, model_index: np.ndarray
    ) -> tuple[Records, np.ndarray]:
        module, count, substeps = require("mujoco.batch", "mujoco"), len(states), self.substeps
        if self.batch is None or self.batch.nsim < count:
            self.batch = module.Batch(self.models[0], max(count, 1), self._threads())
        batch = self.batch
        if len(self.models) > 1:
            batch.set_models([self.models[i] for i in np.resize(model_index, batch.nsim)])
        batch.state[:count] = states
        warnings = batch.warning[:count, :, 1]
        warnings[:] = 0
        controls, steps = actions.repeat(substeps, axis=1), actions.shape[1] * substeps
        records = self._blank_records(count, steps)
        try:
            with _SILENCE:
                batch.rollout(steps, controls, record=[*records], ids=np.arange(count), out=records)
        except module.SimulationError as error:
            if len(error.ids) == count > 1:
                raise
        last_substeps = {name: x[:, substeps - 1 :: substeps].copy() for name, x in records.items()}
        return last_substeps, warnings.any(1) | (batch.status[:count] != 0)


class LoopPool(Pool):
    """Python threads that each step one `MjData`; MuJoCo releases the GIL as it computes.

    This can call further functions after a step, and start each rollout from reset data, which
    sleep needs: what is asleep, and all that was last computed for it, is no part of the state.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.mujoco = require("mujoco", "mujoco")
        self.after_step = mujoco_fields.after_step([*self.templates])
        self.datas: list[Any] = []

    def run(
        self, states: np.ndarray, actions: np.ndarray, model_index: np.ndarray
    ) -> tuple[Records, np.ndarray]:
        states = np.ascontiguousarray(states, self.mujoco.MJTNUM_DTYPE)
        count, horizon, _ = actions.shape
        records, failed = self._blank_records(count, horizon), np.ones(count, bool)
        errors: dict[int, str] = {}
        rows = iter(range(count))  # shared, so that a thread takes the next row when it is free

        def work(data: Any) -> None:
            for row in rows:
                model, out = self.models[model_index[row]], {n: x[row] for n, x in records.items()}
                try:
                    failed[row] = not self._roll(model, data, states[row], actions[row], out)
                except self.mujoco.FatalError as error:
                    errors[row] = str(error)

        threads = max(1, min(self._threads(), count))
        with _SILENCE, ThreadPoolExecutor(threads) as executor:
            while len(self.datas) < threads:
                self.datas.append(self.mujoco.MjData(self.models[0]))
            others = executor.map(work, self.datas[1:threads])
            work(self.datas[0])
            list(others)  # raises what they raised
        if len(errors) == count > 1:
            raise require("mujoco.batch", "mujoco").SimulationError(np.arange(count), errors[0])
        return records, failed

    def _roll(
        self, model: Any, data: Any, state: np.ndarray, actions: np.ndarray, out: Records
    ) -> bool:
        """Record one rollout in `out`, `(H, ...)`. False if a warning cut it short."""
        self.mujoco.mj_resetData(model, data)
        self.mujoco.mj_setState(model, data, state, state_parts())
        control, warnings = data.ctrl, data.warning.number
        warnings[:] = 0
        for t, action in enumerate(actions):
            control[:] = action
            self.mujoco.mj_step(model, data, self.substeps)
            for compute in self.after_step:
                compute(model, data)
            if np.count_nonzero(warnings):
                return False
            for name, values in out.items():
                values[t] = getattr(data, name)
        return True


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
