"""The check that copies of a Gymnasium environment step as their original does."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from cem_torch import checks
from cem_torch.simulators.copies import Snapshot
from cem_torch.simulators.forks import Forks, seed_globals

_LEAD_IN, _COMPARED = 3, 8  # steps before a copy is made, and after
_PATIENCE = 30  # seconds

Steps = list[tuple[Any, Any, Any]]  # the observation, reward and termination of each


class Mismatch(ValueError):
    """A copy does not step as its original does."""


def check_copies(stand_in: Any, snapshot_of: Callable[[Any], Snapshot], tolerance: float) -> None:
    """Raise unless two copies in a row step as `stand_in` does, which is reset and stepped."""
    actions = _lead_in(stand_in)
    copies = snapshot_of(stand_in).map(_record, [actions, actions])
    original = _record(stand_in, actions)
    for played in copies:
        _compare(played, original, tolerance)


def check_forks(env: Any, tolerance: float) -> None:
    """Raise unless two forks of `env`, which is left as it is, run and step alike."""

    def play(fork: Any, _: int) -> Steps:
        return _record(fork, _lead_in(fork))

    first, second = Forks(env, _PATIENCE).map(play, range(2))
    _compare(second, first, tolerance)


def _lead_in(env: Any) -> list[Any]:
    """Play the start of an episode, and give actions to go on with."""
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    seed_globals(0)
    env.reset(seed=0)
    for _ in range(_LEAD_IN):
        if any(env.step(space.sample())[2:4]):
            env.reset()
    return [space.sample() for _ in range(_COMPARED)]


def _record(env: Any, actions: list[Any]) -> Steps:
    env.unwrapped.np_random, steps = np.random.default_rng(0), []
    for action in copy.deepcopy(actions):
        steps.append(copy.deepcopy(env.step(action)[:3]))
        if steps[-1][2]:
            break
    return steps


def _compare(played: Steps, original: Steps, tolerance: float) -> None:
    """Report the largest difference, which is the tolerance that would let it pass."""
    gaps = [
        (_gap(got, wanted), name, step)
        for step, parts in enumerate(zip(played, original, strict=False), 1)
        for name, got, wanted in zip(("observation", "reward", "termination"), *parts, strict=True)
    ]
    gap, name, step = max(gaps, key=lambda found: found[0])
    if gap > tolerance:
        size = f" by {gap:.2g} (the tolerance is {tolerance:g})" if gap < math.inf else ""
        raise Mismatch(f"its {name} differs from the original's{size} at step {step}")


def _gap(got: Any, wanted: Any) -> float:
    """The largest difference, relative for values above 1; infinite between unlike things."""
    if isinstance(wanted, Mapping):
        if not isinstance(got, Mapping) or got.keys() != wanted.keys():
            return math.inf
        got, wanted = [got[key] for key in wanted], list(wanted.values())
    if isinstance(wanted, tuple | list):
        if not isinstance(got, tuple | list) or len(got) != len(wanted):
            return math.inf
        return max(map(_gap, got, wanted), default=0.0)
    a, b = (np.asarray(checks.array(x) if torch.is_tensor(x) else x) for x in (got, wanted))
    if a.shape != b.shape or a.dtype.kind not in "iuf" or b.dtype.kind not in "iuf":
        return 0.0 if np.array_equal(a, b) else math.inf
    a, b = a.astype(float), b.astype(float)
    differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
    if not np.isfinite([a[differ], b[differ]]).all():
        return math.inf
    return float((abs(a[differ] - b[differ]) / abs(b[differ]).clip(min=1)).max(initial=0))
