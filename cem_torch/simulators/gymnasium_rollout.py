"""Any Gymnasium environment as the model of itself."""

import zlib
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.parallel import Workers
from cem_torch.simulators.copies import Frozen, Snapshot, check_copies
from cem_torch.tree import Tree, leaves


class GymnasiumRollout:
    """Minus the reward that copies of a live environment pay, for `Planner.from_rollout`.

    Each call starts from where `env` is now, so the state given to the planner is not used. The
    live environment is never stepped. Copies draw other random numbers than it will, so a plan
    cannot foresee its luck, and each of the planner's particles draws its own. A rollout ends on
    termination, and ignores truncation.

    Args:
        env: A single environment, with any wrappers.
        save: `save(env) -> anything`, for an environment that does not survive pickling.
        restore: `restore(other_env, saved)` puts another instance, just reset, into the
            saved state.
        discount: The reward of step t is multiplied by discount^t.
        executor: Where rollouts run; by default, here.
        chunk_size: Rollouts in each task of the executor; by default a sixteenth of them.
    """

    def __init__(
        self,
        env: Any,
        *,
        save: Callable[[Any], Any] | None = None,
        restore: Callable[[Any, Any], object] | None = None,
        discount: float = 1.0,
        executor: Executor | None = None,
        chunk_size: int | None = None,
    ) -> None:
        import gymnasium as gym  # on use, to keep `import cem_torch` quick

        if not isinstance(env, gym.Env):
            raise TypeError(f"env must be a single Gymnasium environment, got {env!r}")
        if save is not None or restore is not None:
            checks.function("save", save)
            checks.function("restore", restore)
        self.env, self.action_space = env, env.action_space
        self._save, self._restore = save, restore
        self._discount = checks.number("discount", discount, "(0, 1]")
        self._workers = Workers(executor, chunk_size)
        try:
            self._template = None if save is None else Frozen(env)
            check_copies(env, self._snapshot)
        except Exception as error:
            if save is not None:
                remedy = "save and restore must cover all of its state"
            elif isinstance(env.unwrapped, gym.utils.EzPickle):
                remedy = (
                    "an EzPickle environment is rebuilt without its state: give save and restore"
                )
            else:
                remedy = "draw random numbers from np_random only, or give save and restore"
            raise ValueError(
                f"a copy of {env.unwrapped} does not step as the original does: {error}; {remedy}"
            ) from error

    def __call__(self, state: Tree, actions: Tensor, particle: Tensor | None = None) -> Tensor:
        """The cost (M,) of actions (M, H, ...). Rows of one `particle` (M,) have the same luck."""
        if not all(x.isclose(x[:1], 0, 0, equal_nan=True).all() for x in leaves(state)):
            raise ValueError(
                "a GymnasiumRollout plans for its one environment, so leave out num_envs"
            )
        sequences = checks.array(checks.tensor("actions", actions)).astype(self.action_space.dtype)
        if sequences.ndim < 2 or sequences.shape[2:] != self.action_space.shape:
            raise ValueError(
                f"actions must be (M, H) actions of shape {self.action_space.shape}, "
                f"got {sequences.shape}"
            )
        # The same luck for every candidate, and other luck once the environment has drawn again.
        seed = zlib.crc32(repr(self.env.unwrapped.np_random.bit_generator.state).encode())
        seeds = np.full(len(sequences), seed) + (0 if particle is None else checks.array(particle))
        play = partial(_play, self._snapshot(self.env), self._discount)
        chunks = [(sequences[span], seeds[span]) for span in self._workers.spans(len(sequences))]
        return -torch.from_numpy(np.concatenate(self._workers.map(play, chunks)))

    def _snapshot(self, env: Any) -> Snapshot:
        if self._save is None or self._template is None:
            return Snapshot(Frozen(env))
        return Snapshot(self._template, self._restore, self._save(env))


def _play(snapshot: Snapshot, discount: float, chunk: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The return of each sequence of actions, played with the luck of its seed."""
    sequences, seeds = chunk
    returns, env = np.zeros(len(sequences)), None
    for row, sequence in enumerate(sequences):
        env = snapshot.open(env)
        env.unwrapped.np_random = np.random.default_rng(seeds[row])
        for t, action in enumerate(sequence.copy()):
            _, reward, terminated, _, _ = env.step(action)
            returns[row] += discount**t * reward
            if terminated:
                break
    return returns
