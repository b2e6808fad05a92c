"""Rows of work in chunks, here or on any `concurrent.futures.Executor`."""

import contextlib
import hashlib
import math
import os
import pickle
import platform
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from cem_torch import checks

_DEFAULT_CHUNKS = 16
_SMALL = 2**14  # bytes of a function that cost less to send each time than to ask about
_MISSES = 3  # after this many, a chunk takes the function along whoever else does
_KEPT = 4  # functions that are remembered, here and by each worker

Function = Callable[[Any], Any]


class Workers:
    """Chunks depend on the rows alone and return in order, so workers cannot affect a result.

    A function is pickled once. Chunks carry only its name, and a worker that does not know the
    name says so and is sent the function.
    """

    def __init__(self, executor: Executor | None, chunk_size: int | None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            hint = "; pass its get_executor()" if hasattr(executor, "get_executor") else ""
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {executor!r}{hint}"
            )
        self.executor = executor
        self.chunk_size = None if chunk_size is None else checks.integer("chunk_size", chunk_size)
        self._parcels: OrderedDict[int, _Parcel] = OrderedDict()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Workers":
        return self  # copies share the executor

    def spans(self, rows: int) -> list[slice]:
        size = self.chunk_size or math.ceil(rows / (_DEFAULT_CHUNKS if self.executor else 1))
        return [slice(first, first + size) for first in range(0, rows, size)]

    def forget(self) -> None:
        """Pickle each function anew, since it may have changed. It travels only if it has."""
        self._parcels.clear()

    def map(self, function: Function, chunks: list[Any]) -> list[Any]:
        if (executor := self.executor) is None:
            return [function(chunk) for chunk in chunks]
        by_name = isinstance(executor, ProcessPoolExecutor)
        parcel = _remember(self._parcels, id(function), lambda: _Parcel(function, by_name))
        running: dict[Future, tuple[int, str | None]] = {}  # its chunk, and whom it is to supply
        results, misses = [None] * len(chunks), [0] * len(chunks)

        def submit(index: int, supplies: str | None = None) -> None:
            letter = _Letter(parcel, enclosed=supplies is not None)
            future = executor.submit(_call, letter, chunks[index], uuid.uuid4().hex)
            running[future] = index, supplies

        try:
            for index in range(len(chunks)):
                submit(index)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index, _ = running.pop(future)
                    if not isinstance(result := future.result(), _Unknown):
                        results[index] = result
                        continue
                    misses[index] += 1
                    coming = any(whom == result.worker for _, whom in running.values())
                    submit(index, None if coming and misses[index] < _MISSES else result.worker)
            return results
        except BaseException:
            for future in running:
                future.cancel()
            raise


class _Parcel:
    """A function, pickled when it first has to leave this process."""

    def __init__(self, function: Function, by_name: bool) -> None:
        self.function, self._by_name = function, by_name
        self._packed: tuple[str, bytes] | None = None

    def packed(self) -> tuple[str, bytes]:
        """A name that follows from the contents, and the contents."""
        if self._packed is None:
            contents = self._pickled()
            self._packed = hashlib.sha256(contents).hexdigest(), contents
        return self._packed

    def _pickled(self) -> bytes:
        # A pool's workers have the main module, with the globals that an initializer gave it.
        if self._by_name:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                return pickle.dumps(self.function)
        import cloudpickle  # on use, to keep `import cem_torch` quick

        return cloudpickle.dumps(self.function)


class _Letter:
    """A function in this process, which pickling turns into a `_Reference`.

    It is no dataclass, since Dask would pickle the fields of one to name each task.
    """

    def __init__(self, parcel: _Parcel, enclosed: bool) -> None:
        self.parcel, self.enclosed = parcel, enclosed

    def __reduce__(self) -> tuple[Any, ...]:
        name, contents = self.parcel.packed()
        return _Reference, (name, contents if self.enclosed or len(contents) < _SMALL else None)


@dataclass(frozen=True)
class _Reference:
    name: str
    contents: bytes | None = field(repr=False)


@dataclass(frozen=True)
class _Unknown:
    """A worker's answer to a name that it does not know."""

    worker: str


class _Thread(threading.local):
    """Each thread of a worker has its own copy of a function, which need not be thread-safe."""

    def __init__(self) -> None:
        self.functions: OrderedDict[str, Function] = OrderedDict()


_received: OrderedDict[str, bytes] = OrderedDict()
_receiving = threading.Lock()
_thread = _Thread()


def _call(sent: _Letter | _Reference, chunk: Any, nonce: str) -> Any:
    """The nonce stops Dask from answering equal calls of a noisy function from one result."""
    if isinstance(sent, _Letter):
        return sent.parcel.function(chunk)
    with _receiving:
        if sent.contents is None and sent.name not in _received:
            return _Unknown(f"{platform.node()}:{os.getpid()}")
        contents = _remember(_received, sent.name, lambda: sent.contents)
    return _remember(_thread.functions, sent.name, lambda: pickle.loads(contents))(chunk)


def _remember(cache: OrderedDict, key: Any, make: Callable[[], Any]) -> Any:
    """The value of `key`, made if it is missing. Those longest unused are dropped."""
    if key not in cache:
        cache[key] = make()
    cache.move_to_end(key)
    while len(cache) > _KEPT:
        cache.popitem(last=False)
    return cache[key]
