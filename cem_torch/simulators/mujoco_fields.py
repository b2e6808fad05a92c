"""The fields of `MjData` that `mj_step` does not compute, and what to do about each."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cem_torch.extras import require

_COMPUTED_BY = {
    "mj_rnePostConstraint": {"cacc", "cfrc_ext", "cfrc_int"},
    "mj_subtreeVel": {"subtree_linvel", "subtree_angmom"},
}

# The engine's workspace and diagnostics, which it fills only for some models.
_COMPUTED_ONLY_WITH = {
    "some integrators": {"qH", "qHDiagInv", "qDeriv", "qLU"},
    "some flex solvers": {
        "flexelem_krot",
        "flexedge_hessian",
        "flexvert_hessian",
        "flexvert_lambda",
    },
    "tendon friction": {"ten_tref"},
    "the fwdinv flag": {"solver_fwdinv"},
    "the bvactive setting": {"bvh_active"},
}


def templates(models: list[Any], record: Sequence[str]) -> dict[str, np.ndarray]:
    """An empty array `(0, 1, ...)` like each field. Refuses those that nothing would compute."""
    pool = require("mujoco.batch", "mujoco").Batch(models[0], 1, 1, persistent=True)
    empty = pool.rollout(1, record=tuple(record), ids=[])  # refuses unknown names
    if "qfrc_inverse" in record:
        raise ValueError(
            "record cannot hold 'qfrc_inverse': it comes from inverse dynamics, which a rollout "
            "does not run; record qfrc_actuator and qfrc_applied instead"
        )
    for condition, names in _COMPUTED_ONLY_WITH.items():
        for name in names.intersection(record):
            if not all(_step_writes(model, name) for model in models):
                raise ValueError(
                    f"record cannot hold {name!r}: MuJoCo computes it only with {condition}, "
                    "and not for this model"
                )
    return empty


def after_step(record: Sequence[str]) -> list[Callable[[Any, Any], None]]:
    """The functions of a model and its data that complete the record after `mj_step`."""
    mujoco = require("mujoco", "mujoco")
    return [
        getattr(mujoco, function)
        for function, names in _COMPUTED_BY.items()
        if names.intersection(record)
    ]


def with_flags(model: Any, record: Sequence[str]) -> Any:
    """The model, or a copy that has the flags on which the record depends."""
    if "energy" in record:
        model = copy.copy(model)
        model.opt.enableflags |= require("mujoco", "mujoco").mjtEnableBit.mjENBL_ENERGY
    return model


def _step_writes(model: Any, name: str) -> bool:
    mujoco = require("mujoco", "mujoco")
    data = mujoco.MjData(model)
    field = getattr(data, name)
    field[...] = np.pi  # a mark that no computation leaves
    marked = field.copy()
    mujoco.mj_step(model, data)
    return field.size == 0 or not np.array_equal(field, marked)
