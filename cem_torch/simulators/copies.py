"""Copies of a Gymnasium environment that never draw: by pickling, or from a factory."""

import copy
import io
import pickle
import sys
import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

_DRAWING = "drawing"

Job = TypeVar("Job")
Result = TypeVar("Result")


class Frozen:
    """An environment pickled without its drawing surfaces, of which `thaw` makes copies.

    Classes are kept out of the pickle. cloudpickle stores those of a script or notebook by value,
    and loading one overwrites the live class with methods that see a stale copy of their globals.
    So are MuJoCo's model and data, which are far quicker to copy than to unpickle.

    Args:
        whole: Keep the attributes of an `EzPickle` environment, which asks to be built anew.
    """

    def __init__(self, env: Any, *, whole: bool = False) -> None:
        import cloudpickle  # comes with Gymnasium; it also takes the lambdas that wrappers hold
        from gymnasium.utils import EzPickle

        kept: list[Any] = []
        places: dict[int, int] = {}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, item: Any) -> int | str | None:
                if isinstance(item, type) or _is_mujoco(item, "MjModel", "MjData"):
                    if places.setdefault(id(item), len(kept)) == len(kept):
                        kept.append(item)
                    return places[id(item)]
                return _DRAWING if _is_drawing(item) else None

            def reducer_override(self, item: Any) -> Any:
                if whole and getattr(type(item), "__getstate__", None) is EzPickle.__getstate__:
                    return object.__new__, (type(item),), vars(item), None, None, _set_attributes
                return super().reducer_override(item)

        Pickler(buffer := io.BytesIO()).dump(env)
        self._pickled, self._kept = buffer.getvalue(), [copy.copy(item) for item in kept]

    def thaw(self) -> Any:
        """A new copy. All share one MuJoCo model, which is not the live environment's."""
        kept = [copy.copy(item) if _is_mujoco(item, "MjData") else item for item in self._kept]
        env = _Unpickler(self._pickled, kept).load()
        env.unwrapped.render_mode = None
        return env


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, kept: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._kept = kept

    def persistent_load(self, key: Any) -> Any:
        return None if key == _DRAWING else self._kept[key]


def _set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    vars(instance).update(attributes)


def _is_mujoco(item: Any, *classes: str) -> bool:
    return type(item).__name__ in classes and type(item).__module__.startswith("mujoco")


def _is_drawing(item: Any) -> bool:
    """Whether it is a MuJoCo viewer, or a surface or clock of pygame's (but not a rectangle)."""
    module = type(item).__module__
    if module == "gymnasium.envs.mujoco.mujoco_rendering":
        return isinstance(item, sys.modules[module].BaseRender)
    if module.partition(".")[0] != "pygame":
        return False
    try:
        item.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except TypeError:
        return True
    return False


class Spares:
    """Instances from `make`, which are used again, and closed when this is dropped if `closes`."""

    def __init__(self, make: Callable[[], Any], closes: bool) -> None:
        self._make, self._closes = make, closes
        self._idle: list[Any] = []
        if closes:
            weakref.finalize(self, _close_all, self._idle)

    def take(self) -> Any:
        try:
            return self._idle.pop()
        except IndexError:
            return self._make()

    def give_back(self, env: Any) -> None:
        self._idle.append(env)

    def __reduce__(self) -> tuple[Any, ...]:
        return Spares, (self._make, self._closes)


def _close_all(envs: list[Any]) -> None:
    for env in envs:
        env.close()


class Snapshot:  # not a dataclass or a tuple, whose fields Dask would pickle one by one
    """An environment at one moment, in a form that can go to another process."""

    def __init__(
        self,
        source: Frozen | Spares,
        restore: Callable[[Any, Any], object] | None = None,
        saved: Any = None,
    ) -> None:
        self.source, self.restore, self.saved = source, restore, saved

    def map(self, play: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> list[Result]:
        """`play(env, job)` for each job, each on an environment in this state."""
        if isinstance(self.source, Frozen):
            return [play(self.source.thaw(), job) for job in jobs]
        assert self.restore is not None
        env, results = self.source.take(), []
        try:
            for job in jobs:
                env.reset(seed=1)  # so that nothing of an earlier rollout, such as its end, remains
                self.restore(env, copy.deepcopy(self.saved))
                results.append(play(env, job))
        finally:
            self.source.give_back(env)
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        """Classes and functions that a worker cannot import go by value, with any executor."""
        import cloudpickle

        return _Sent, (cloudpickle.dumps((self.source, self.restore, self.saved)),)


class _Sent:
    """A snapshot on its way to a worker, unpacked only on use.

    Dask also unpickles a task in the process that sends it, where the live classes are.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    @cached_property
    def map(self) -> Callable[..., Any]:
        return Snapshot(*pickle.loads(self._pickled)).map
