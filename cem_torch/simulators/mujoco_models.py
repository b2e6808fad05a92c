"""Loading MuJoCo models, and checking that several can stand in for each other."""

import copy
import os
from typing import Any

import numpy as np

from cem_torch.extras import require

# The kinds of object whose order the state and the recorded fields follow, and their counts.
_OBJECTS = {"body": "nbody", "joint": "njnt", "geom": "ngeom", "site": "nsite", "sensor": "nsensor"}


def load(model: Any) -> list[Any]:
    """A path, an `MjModel` or a list of them, as models of one layout that nobody else holds."""
    if not isinstance(model, list | tuple):
        return [_load_one("model", model)]
    if not model:
        raise ValueError(f"model must hold at least one model, got {model!r}")
    models = [_load_one(f"model[{i}]", each) for i, each in enumerate(model)]
    _check_alike(models)
    return models


def control_ranges(model: Any) -> np.ndarray:
    """The lowest and highest value of each control, `(nu, 2)`; infinite where it has no limits."""
    limited = model.actuator_ctrllimited.astype(bool)[:, None]
    return np.where(limited, model.actuator_ctrlrange, [-np.inf, np.inf])


def state_parts() -> int:
    """The `mjtState` bits of all that the next steps depend on."""
    return int(require("mujoco", "mujoco").mjtState.mjSTATE_INTEGRATION)


def state_slice(model: Any, name: str) -> slice:
    """Where a part, such as "qpos" or "ctrl", lies in a state."""
    mujoco = require("mujoco", "mujoco")
    part = int(getattr(mujoco.mjtState, f"mjSTATE_{name.upper()}"))
    start = mujoco.mj_stateSize(model, state_parts() & (part - 1))  # parts lie in order of bits
    return slice(start, start + mujoco.mj_stateSize(model, part))


def _load_one(name: str, model: Any) -> Any:
    mujoco = require("mujoco", "mujoco")
    if isinstance(model, str | os.PathLike):
        model = mujoco.MjModel.from_xml_path(os.fspath(model))
    if not isinstance(model, mujoco.MjModel):
        raise TypeError(f"{name} must be the path of an MJCF file or an MjModel, got {model!r}")
    if model.nu == 0:
        raise ValueError(f"{name} must have an actuator to plan for, and has none")
    return copy.copy(model)


def _check_alike(models: list[Any]) -> None:
    expected = _shared_traits(models[0])
    pool = require("mujoco.batch", "mujoco").Batch(models[0], 1, 1, persistent=True)
    for i, model in enumerate(models[1:], 1):
        for trait, found in _shared_traits(model).items():
            if found != expected[trait]:
                raise ValueError(
                    f"model[{i}] must have the {trait} of model[0], {expected[trait]}, got {found}"
                )
        try:
            pool.set_models([model])  # compares every size in MjData
        except (ValueError, require("mujoco", "mujoco").FatalError):
            raise ValueError(
                f"model[{i}] must have the layout of model[0], and its MjData has other sizes"
            ) from None


def _shared_traits(model: Any) -> dict[str, Any]:
    """What gives a state, an action and a record their meaning."""
    names = {
        f"{kind} names": [getattr(model, kind)(i).name for i in range(getattr(model, count))]
        for kind, count in _OBJECTS.items()
    }
    return {
        **names,
        "joint types": model.jnt_type.tolist(),
        "actuator names": [model.actuator(i).name for i in range(model.nactuator)],
        "control ranges": control_ranges(model).tolist(),
        "timestep": model.opt.timestep,
        "plugin settings": bytes(model.plugin_attr),  # kept in MjData, which the models share
    }
