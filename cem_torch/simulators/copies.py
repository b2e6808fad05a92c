"""Copies of a Gymnasium environment that never draw, and the check that they are faithful."""

import copy
import io
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

_DRAWING = "drawing"


class Frozen:
    """An environment pickled without its drawing surfaces, of which `thaw` makes copies.

    Classes are kept out of the pickle. cloudpickle stores those of a script or notebook by value,
    and loading one overwrites the live class with methods that see a stale copy of their globals.
    """

    def __init__(self, env: Any) -> None:
        import cloudpickle  # comes with Gymnasium; it also takes the lambdas that wrappers hold

        classes: dict[type, int] = {}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, item: Any) -> int | str | None:
                if isinstance(item, type):
                    return classes.setdefault(item, len(classes))
                return _DRAWING if _is_drawing(item) else None

        Pickler(buffer := io.BytesIO()).dump(env)
        self._pickled, self._classes = buffer.getvalue(), list(classes)

    def thaw(self) -> Any:
        env = _Unpickler(self._pickled, self._classes).load()
        env.unwrapped.render_mode = None
        return env


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._classes = classes

    def persistent_load(self, key: Any) -> type | None:
        return None if key == _DRAWING else self._classes[key]


def _is_drawing(item: Any) -> bool:
    """Whether it is pygame's and cannot be pickled: a surface or a clock, but not a rectangle."""
    if type(item).__module__.partition(".")[0] != "pygame":
        return False
    try:
        item.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except TypeError:
        return True
    return False


class Snapshot:  # not a dataclass or a tuple, whose fields Dask would pickle one by one
    """An environment at one moment, in a form that can go to another process."""

    def __init__(
        self, frozen: Frozen, restore: Callable[[Any, Any], object] | None = None, saved: Any = None
    ) -> None:
        self.frozen, self.restore, self.saved = frozen, restore, saved

    def open(self, scratch: Any = None) -> Any:
        """An environment in this state. `scratch`, an earlier result, may be reused for it."""
        if self.restore is None:
            return self.frozen.thaw()
        env = self.frozen.thaw() if scratch is None else scratch
        env.reset(seed=1)  # so that nothing of an earlier rollout, such as its end, carries over
        self.restore(env, copy.deepcopy(self.saved))
        return env

    def __reduce__(self) -> tuple[Any, ...]:
        """Classes and functions that a worker cannot import go by value, with any executor."""
        import cloudpickle

        return _Sent, (cloudpickle.dumps((self.frozen, self.restore, self.saved)),)


class _Sent:
    """A snapshot on its way to a worker, unpacked only on use.

    Dask also unpickles a task in the process that sends it, where the live classes are.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    @cached_property
    def open(self) -> Callable[..., Any]:
        return Snapshot(*pickle.loads(self._pickled)).open


def check_copies(env: Any, snapshot_of: Callable[[Any], Snapshot]) -> None:
    """Raise unless a copy steps as its original does. A stand-in plays the original."""
    from gymnasium.utils.env_checker import data_equivalence

    original = Frozen(env).thaw()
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
