"""Timing shared by the benchmarks."""

import time
from collections.abc import Callable

import numpy as np


def interleaved(
    calls: dict[str, Callable[[], object]], seconds: float = 3.0, rounds: int = 10
) -> dict[str, np.ndarray]:
    """The duration of each call in seconds. Calls take turns, so that all meet the same machine.

    The first call of each turn only warms the caches.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()
            deadline = time.perf_counter() + seconds / rounds / len(calls)
            while True:
                start = time.perf_counter()
                call()
                times[name].append((end := time.perf_counter()) - start)
                if end > deadline:
                    break
    return {name: np.array(values) for name, values in times.items()}
