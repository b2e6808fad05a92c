"""Look-up of tasks by the id of their Gymnasium environment."""

import difflib

from cem_envs.acrobot import Acrobot
from cem_envs.cartpole import CartPole
from cem_envs.mountain_car import MountainCar
from cem_envs.mountain_car_continuous import MountainCarContinuous
from cem_envs.mujoco.half_cheetah import HalfCheetah
from cem_envs.mujoco.hopper import Hopper
from cem_envs.mujoco.inverted_double_pendulum import InvertedDoublePendulum
from cem_envs.mujoco.inverted_pendulum import InvertedPendulum
from cem_envs.mujoco.reacher import Reacher
from cem_envs.mujoco.swimmer import Swimmer
from cem_envs.mujoco.walker2d import Walker2d
from cem_envs.pendulum import Pendulum
from cem_envs.task import BaseTask
from cem_envs.vehicle import Vehicle

_TASKS: list[BaseTask] = [
    Pendulum(),
    CartPole(),
    Acrobot(),
    MountainCar(),
    MountainCarContinuous(),
    Vehicle(),
    InvertedPendulum(),
    InvertedDoublePendulum(),
    Reacher(),
    Swimmer(),
    Hopper(),
    Walker2d(),
    HalfCheetah(),
]


def names() -> list[str]:
    """The ids of the environments that have a ready task."""
    return [task.name for task in _TASKS]


def get(name: str) -> BaseTask:
    """The task for the environment `name`; `ValueError`, with the nearest name, if it has none."""
    for task in _TASKS:
        if task.name == name:
            return type(task)()
    known = {candidate.lower(): candidate for candidate in names()}
    [nearest] = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)
    raise ValueError(f"no task is named {name!r}; the nearest is {known[nearest]!r}")
