"""Two Dask workers against one, on an objective that takes 20 ms of CPU a sample."""

import time

import numpy as np
from distributed import Client, LocalCluster

import cem_torch as cem
from cem_torch import distributions as D

SAMPLES, ITERATIONS = 160, 2


def objective(x):
    until = time.thread_time() + 0.020
    while time.thread_time() < until:
        pass
    return float(x @ x)


def seconds(function, executor, iterations=ITERATIONS):
    start = time.perf_counter()
    settings = {
        "num_samples": SAMPLES,
        "max_iterations": iterations,
        "vectorized": False,
        "seed": 0,
    }
    cem.minimize(function, D.Normal(np.ones(5), 1), executor=executor, **settings)
    return time.perf_counter() - start


if __name__ == "__main__":
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        first = next(iter(client.scheduler_info()["workers"]))
        one, two = client.get_executor(workers=[first]), client.get_executor()
        seconds(objective, two)  # the workers import torch
        times = np.median([[seconds(objective, e) for e in (one, two)] for _ in range(3)], 0)
        overhead = np.median([seconds(np.linalg.norm, two) for _ in range(5)]) / ITERATIONS / 16
        table = np.random.default_rng(0).random(2_500_000)
        light, heavy = (
            seconds(function, two, 20) / 20
            for function in (lambda x: x @ x, lambda x: x @ x + table[0])
        )
    print(f"an iteration: {light:.2f} s, and {heavy:.2f} s if the objective holds 20 MB")
    print(f"one worker {times[0]:.2f} s, two {times[1]:.2f} s: {times[0] / times[1]:.2f} times")
    print(f"overhead of a chunk: {1000 * overhead:.1f} ms")
