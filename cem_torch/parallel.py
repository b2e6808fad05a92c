"""Rows of work in chunks, here or on any `concurrent.futures.Executor`."""

import math
import uuid
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from cem_torch import checks

_DEFAULT_CHUNKS = 16


class Workers:
    """Chunks depend on the rows alone and return in order, so workers cannot affect a result."""

    def __init__(self, executor: Executor | None, chunk_size: int | None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            hint = "; pass its get_executor()" if hasattr(executor, "get_executor") else ""
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {executor!r}{hint}"
            )
        self.executor = executor
        self.chunk_size = None if chunk_size is None else checks.integer("chunk_size", chunk_size)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Workers":
        return self  # copies share the executor

    def spans(self, rows: int) -> list[slice]:
        size = self.chunk_size or math.ceil(rows / (_DEFAULT_CHUNKS if self.executor else 1))
        return [slice(first, first + size) for first in range(0, rows, size)]

    def map(self, function: Callable[[Any], Any], chunks: list[Any]) -> list[Any]:
        if self.executor is None:
            return [function(chunk) for chunk in chunks]
        futures = []
        try:
            for chunk in chunks:
                futures.append(self.executor.submit(_call, function, chunk, uuid.uuid4().hex))
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _call(function: Callable[[Any], Any], chunk: Any, nonce: str) -> Any:
    """The nonce stops Dask from answering equal calls of a noisy function from one result."""
    return function(chunk)
