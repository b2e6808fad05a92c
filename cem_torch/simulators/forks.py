"""Copies of an environment that cannot be pickled: each lives in a fork of this process."""

import gc
import os
import pickle
import random
import signal
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

import numpy as np
import torch

from cem_torch.simulators.copies import Job, Result

_in_fork = False


class Forks:
    """The live environment, as a `Snapshot` that never leaves this machine.

    A fork cannot use the files, pipes and sockets that this process has open. So an environment
    that drives a robot or another program through one fails there, and moves nothing.

    Args:
        patience: Seconds to wait for a fork, which has none of this process's other threads.
    """

    def __init__(self, env: Any, patience: float | None = None) -> None:
        if not hasattr(os, "fork"):
            raise OSError("this system cannot fork")
        self._env, self._patience = env, patience

    def map(self, play: Callable[[Any, Job], Result], jobs: Iterable[Job]) -> list[Result]:
        """`play(env, job)` for each job, in as many forks at a time as torch has threads."""
        running: deque[tuple[int, Connection]] = deque()
        results = []
        try:
            for job in jobs:
                if len(running) == torch.get_num_threads():
                    results.append(self._collect(running))
                running.append(self._start(play, job))
            while running:
                results.append(self._collect(running))
        finally:
            for pid, pipe in running:
                _end(pid, pipe)
        return results

    def _start(self, play: Callable[[Any, Any], Any], job: Any) -> tuple[int, Connection]:
        receiver, sender = Pipe(duplex=False)
        with sender, warnings.catch_warnings():
            # From 3.12, Python warns of any other thread, and torch and tqdm have idle ones.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            if (pid := os.fork()) == 0:
                _serve(sender, play, self._env, job)
        return pid, receiver

    def _collect(self, running: deque[tuple[int, Connection]]) -> Any:
        """The result of the oldest fork."""
        _, pipe = running[0]
        if not pipe.poll(self._patience):
            raise TimeoutError(f"it gave no answer in {self._patience:g} s")
        try:
            result, failure = pickle.loads(pipe.recv_bytes())
        except EOFError:
            raise RuntimeError("the process that held a copy of the environment died") from None
        _end(*running.popleft())
        if failure is not None:
            raise RuntimeError(failure)
        return result


def seed_globals(seed: int) -> None:
    """In a fork, seed the global generators, which would otherwise foretell the parent's draws."""
    if _in_fork:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)


def _serve(pipe: Connection, play: Callable[[Any, Any], Any], env: Any, job: Any) -> NoReturn:
    """The whole life of a fork. It leaves without running the parent's exit handlers."""
    global _in_fork
    try:
        _in_fork = True
        gc.disable()  # a collection would copy the whole heap, and run the parent's finalizers
        for descriptor in {*map(int, os.listdir("/dev/fd"))} - {0, 1, 2, pipe.fileno()}:
            with suppress(OSError):  # the listing's own is closed already
                os.close(descriptor)
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)  # its pool of threads did not come along
        try:
            if env.unwrapped.render_mode is not None:
                env.unwrapped.render_mode = None
            answer = pickle.dumps((play(env, job), None))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}\n\nIn the fork:\n{traceback.format_exc()}"
            answer = pickle.dumps((None, cause))
        pipe.send_bytes(answer)
    finally:
        os._exit(0)


def _end(pid: int, pipe: Connection) -> None:
    pipe.close()
    with suppress(ChildProcessError):  # where SIGCHLD is ignored, the system reaps it
        if os.waitpid(pid, os.WNOHANG)[0] == 0:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
