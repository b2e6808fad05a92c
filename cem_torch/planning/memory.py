"""What a planner carries between iterations and between steps."""

from typing import Any, NamedTuple

from torch import Tensor


class Memory(NamedTuple):
    """Every tensor leads with B, the environments. K is the knots, A the flattened action."""

    distribution: Any  # over plans (B, K, A)
    plan: Tensor  # (B, K, A) the one to execute
    move: Tensor  # (B, K, A) how the mean last moved
    kept: Tensor  # (B, E, K, A) the best samples of the last iteration
    sent: Tensor  # (B, D, A) the last actions returned, oldest first
    clock: Tensor  # (B,) steps since the reset
    keys: Tensor  # (B, 2) the state of the random numbers: for samples, and for particles


class Progress(NamedTuple):
    """The result of an iteration: enough to run another, or to stop and act."""

    memory: Memory  # for the next iteration of this step
    advanced: tuple[Tensor, Memory] | None  # the action and the next step's memory, if compiled
    found: Tensor  # (B,) whether any rollout had a finite cost
    samples: Tensor  # (K, A, B, N)
    costs: Tensor  # (N, B)
    weights: Tensor  # (N or elites, B)
