"""Copies of a Gymnasium environment that never draw, and the check that they are faithful."""

import copy
import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Snapshot(NamedTuple):
    """An environment at one moment, in a form that can go to another process."""

    pickled: bytes
    restore: Callable[[Any, Any], object] | None = None
    saved: Any = None

    def open(self, scratch: Any = None) -> Any:
        """An environment in this state. `scratch`, an earlier result, may be reused for it."""
        if scratch is None or self.restore is None:
            scratch = _Unpickler(io.BytesIO(self.pickled)).load()
            scratch.unwrapped.render_mode = None
            if self.restore is not None:
                scratch.reset(seed=1)
        if self.restore is not None:
            self.restore(scratch, copy.deepcopy(self.saved))
        return scratch


def pickled(env: Any) -> bytes:
    import cloudpickle  # comes with Gymnasium; it also takes the lambdas that wrappers hold

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> str | None:
            return "drawing" if type(item).__module__.partition(".")[0] == "pygame" else None

    Pickler(buffer := io.BytesIO()).dump(env)
    return buffer.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> None:
        return None


def check_copies(env: Any, snapshot_of: Callable[[Any], Snapshot]) -> None:
    """Raise unless a copy steps as its original does. A stand-in plays the original."""
    from gymnasium.utils.env_checker import data_equivalence

    original = Snapshot(pickled(env)).open()
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    original.reset(seed=0)
    for _ in range(3):
        if any(original.step(space.sample())[2:4]):
            original.reset()
    snapshot, random = snapshot_of(original), copy.deepcopy(original.unwrapped.np_random)
    actions = [space.sample() for _ in range(8)]

    def play(instance: Any) -> list[Any]:
        instance.unwrapped.np_random, results = copy.deepcopy(random), []
        for action in actions:
            results.append(copy.deepcopy(instance.step(action)[:3]))
            if results[-1][2]:
                break
        return results

    twin = snapshot.open()
    played = [play(twin), play(snapshot.open(twin))]
    for step, expected in enumerate(play(original)):
        for results in played:
            parts = zip(
                ("observation", "reward", "termination"), results[step], expected, strict=True
            )
            for name, got, wanted in parts:
                if not (data_equivalence(got, wanted) or _close(got, wanted)):
                    raise ValueError(f"its {name} differs from the original's at step {step + 1}")


def _close(a: Any, b: Any) -> bool:
    return np.isscalar(a) and np.isscalar(b) and bool(np.isclose(a, b))
