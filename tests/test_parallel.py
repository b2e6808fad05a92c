"""Executors, among them a real Dask cluster of processes on this machine."""

import multiprocessing
import os
import pickle
import signal
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import cem_torch as cem
from cem_torch import distributions as D

START = D.Normal([2.0, -1.0], 1.0)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def everything(executor):
    """Results of each caller. Lambdas travel by value, so workers need not import this file."""
    found = cem.maximize(
        lambda x: -float(x @ x),
        START,
        constraint=lambda x: 0.5 - x[0],
        vectorized=False,
        max_iterations=3,
        executor=executor,
        seed=0,
    )
    estimate = cem.estimate_probability(
        lambda x: x.sum(1), START, 6, executor=executor, chunk_size=2000, seed=0
    )
    env = gym.make("Pendulum-v1")
    observation, _ = env.reset(seed=0)
    rollout = cem.simulators.GymnasiumRollout(env, executor=executor)
    planner = cem.Planner.from_rollout(rollout, env.action_space, horizon=5, num_samples=20, seed=0)
    return found.x.tolist(), found.fun, estimate.value, planner.plan(observation).actions.tolist()


@pytest.mark.parametrize("workers", [1, 3])
def test_threads_give_the_serial_results(workers):
    with ThreadPoolExecutor(workers) as executor:
        assert everything(executor) == everything(None)


@pytest.mark.slow
def test_a_cluster(client, tmp_path):
    """One test, since a cluster takes long to start."""
    executor = client.get_executor()
    assert everything(executor) == everything(None)

    def broken_objective(x):
        return 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        cem.minimize(broken_objective, START, executor=executor)
    assert "broken_objective" in "".join(traceback.format_exception(caught.value))

    # Equal chunks of a noisy function are each evaluated.
    noisy = cem.minimize(
        lambda x: np.random.default_rng().normal(size=len(x)),
        D.Normal([0.0], 0.0),
        num_samples=32,
        chunk_size=1,
        max_iterations=1,
        executor=executor,
    )
    assert noisy.fun < noisy.history[0].mean - 0.5

    marker, owner = tmp_path / "killed", os.getpid()

    def fatal_once(x):
        if os.getpid() != owner and x.abs().max() < 1 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x.square().sum(1)

    survived, serial = (
        cem.minimize(fatal_once, START, max_iterations=6, seed=0, executor=e)
        for e in (executor, None)
    )
    assert marker.exists() and torch.equal(survived.x, serial.x) and survived.nfev == serial.nfev

    pickled = []

    class Table(list):
        def __reduce__(self):
            pickled.append(None)
            return list, (self[:],)

    table = Table(range(100_000))  # too large to go with every chunk
    large, serial = (
        cem.minimize(lambda x: x[:, 0] ** 2 + table[5], START, max_iterations=3, seed=0, executor=e)
        for e in (executor, None)
    )
    assert large.fun == serial.fun and len(pickled) == 1

    with pytest.raises(TypeError, match="get_executor"):
        cem.minimize(fatal_once, START, executor=client)


class WeighingPool(ProcessPoolExecutor):
    """Two processes, and the size of each task."""

    def __init__(self):
        super().__init__(2, mp_context=multiprocessing.get_context("fork"))
        self.sizes = []

    def submit(self, *task):
        self.sizes.append(len(pickle.dumps(task)))
        return super().submit(*task)


def test_lambdas_run_on_a_process_pool():
    with WeighingPool() as executor:
        assert everything(executor) == everything(None)


@pytest.mark.parametrize("callback", [None, lambda iterate: False])
def test_a_large_objective_is_not_sent_with_every_chunk(callback):
    table = np.arange(100_000.0)
    settings = {"max_iterations": 20, "callback": callback, "seed": 0}
    with WeighingPool() as executor:
        found, serial = (
            cem.minimize(lambda x: x[:, 0] ** 2 + table[5], START, executor=e, **settings)
            for e in (executor, None)
        )
    assert torch.equal(found.x, serial.x) and len(executor.sizes) >= 300
    # Once for each worker, unless the pool hands it to one that has it already.
    assert 1 <= sum(size > table.nbytes for size in executor.sizes) <= 20


def test_workers_see_what_a_callback_changes():
    table = np.zeros(100_000)
    with WeighingPool() as executor:
        found = cem.minimize(
            lambda x: 0 * x[:, 0] + table[0],
            START,
            max_iterations=3,
            callback=lambda iterate: table.fill(iterate.nit),
            executor=executor,
        )
    assert [iterate.mean for iterate in found.history] == [0, 1, 2]


def test_work_goes_out_in_chunks():
    sizes = []
    with ThreadPoolExecutor(1) as executor:
        for chunk_size in (None, 30):
            cem.minimize(
                lambda x: sizes.append(len(x)) or x[:, 0],
                START,
                max_iterations=1,
                executor=executor,
                chunk_size=chunk_size,
            )
    assert sizes == [7] * 14 + [2] + [30] * 3 + [10]
