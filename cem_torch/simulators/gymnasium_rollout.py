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
from cem_torch.planning.problem.protocols import Simulation
from cem_torch.simulators.copies import Frozen, Snapshot, Spares
from cem_torch.simulators.fidelity import Mismatch, check_copies, check_forks
from cem_torch.simulators.forks import Forks, seed_globals
from cem_torch.tree import Tree, leaves


class GymnasiumRollout:
    """Minus the reward that copies of a live environment pay, for `Planner.from_rollout`.

    Each call starts from where `env` is now, so the state given to the planner is not used. The
    live environment is never stepped. Copies draw other random numbers than it will, so a plan
    cannot foresee its luck, and each of the planner's particles draws its own. A rollout ends on
    termination, and ignores truncation.

    Copies come from `save` and `restore` if those are given, and else from pickling. What does
    not survive pickling is copied by forking this process for each rollout, which is slower.

    Args:
        env: A single environment, with any wrappers.
        save: `save(env) -> anything`, the whole state of the environment.
        restore: `restore(other_env, saved)` puts another instance, just reset, into the
            saved state.
        make: `make() -> env` builds those instances, where `env` cannot be pickled.
        tolerance: How far a copy's observations and rewards may be from the original's in the
            check on construction. It is relative for values above 1.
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
        make: Callable[[], Any] | None = None,
        tolerance: float = 1e-4,
        discount: float = 1.0,
        executor: Executor | None = None,
        chunk_size: int | None = None,
    ) -> None:
        import gymnasium as gym  # on use, to keep `import cem_torch` quick

        if not isinstance(env, gym.Env):
            raise TypeError(f"env must be a single Gymnasium environment, got {env!r}")
        checks.function("make", make, optional=True)
        if make is not None and save is None and restore is None:
            raise TypeError("make needs save and restore, to put what it makes into env's state")
        if save is not None or restore is not None:
            checks.function("save", save)
            checks.function("restore", restore)
        self.env, self.action_space = env, env.action_space
        self._save, self._restore = save, restore
        self._discount = checks.number("discount", discount, "(0, 1]")
        self._workers = Workers(executor, chunk_size)
        self._spares: Spares | None = None
        self._forks = False
        tolerance = checks.number("tolerance", tolerance, "[0, inf]")
        if save is None:
            self._choose_copies(tolerance)
        else:
            self._check_restoring(make, tolerance)

    def __simulation__(self) -> Simulation:
        return Simulation()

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

    def _snapshot(self, env: Any) -> Any:
        if self._save is not None and self._spares is not None:
            return Snapshot(self._spares, self._restore, self._save(env))
        return Forks(env) if self._forks else Snapshot(Frozen(env, whole=True))

    def _choose_copies(self, tolerance: float) -> None:
        """Settle on pickling if it is faithful, and else on forking."""
        try:
            return check_copies(Frozen(self.env, whole=True).thaw(), self._snapshot, tolerance)
        except Exception as error:
            pickled = f"pickled, {_cause(error)}"
        if self._workers.executor is not None:
            raise self._refusal(
                f"{pickled}; and a fork cannot go to an executor",
                "Give save and restore, or leave out executor",
            )
        try:
            check_forks(self.env, tolerance)
        except Mismatch as error:
            remedy = "Draw random numbers from np_random only, or raise tolerance"
            raise self._refusal(f"{pickled}; forked, {error}", remedy) from error
        except Exception as error:
            remedy = "Give save, restore and make"
            raise self._refusal(f"{pickled}; forked, {_cause(error)}", remedy) from error
        self._forks = True

    def _check_restoring(self, make: Callable[[], Any] | None, tolerance: float) -> None:
        import gymnasium as gym

        try:
            self._spares = Spares(make or Frozen(self.env).thaw, closes=make is not None)
            stand_in = self._spares.take()
        except Exception as error:
            if make is not None:
                raise
            raise self._refusal(_cause(error), "Give make, to build other instances") from error
        if not isinstance(stand_in, gym.Env) or stand_in.unwrapped is self.env.unwrapped:
            raise TypeError(f"make must return a new Gymnasium environment, got {stand_in!r}")
        if stand_in.action_space != self.action_space:
            raise ValueError(
                f"a copy must have the action space {self.action_space}, "
                f"got {stand_in.action_space}"
            )
        try:
            check_copies(stand_in, self._snapshot, tolerance)
        except Exception as error:
            remedy = "Have save and restore cover all of its state"
            remedy += ", or raise tolerance" if isinstance(error, Mismatch) else ""
            raise self._refusal(_cause(error), remedy) from error
        self._spares.give_back(stand_in)

    def _refusal(self, cause: str, remedy: str) -> ValueError:
        """The remedy has a line of its own, which a caller that cannot offer it may leave out."""
        return ValueError(
            f"a copy of {self.env.unwrapped} does not step as the original does: {cause}\n{remedy}."
        )


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _play(snapshot: Snapshot, discount: float, chunk: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The return of each sequence of actions, played with the luck of its seed."""
    return np.array(snapshot.map(partial(_return, discount), zip(*chunk, strict=True)))


def _return(discount: float, env: Any, job: tuple[np.ndarray, int]) -> float:
    sequence, seed = job
    env.unwrapped.np_random, total = np.random.default_rng(seed), 0.0
    seed_globals(int(seed))
    for t, action in enumerate(sequence.copy()):
        _, reward, terminated, _, _ = env.step(action)
        total += discount**t * float(reward)
        if terminated:
            break
    return total
