"""What goes into a planning step, what it carries along, and what comes out."""

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.tree import Tree, tree_map


class Feedback(NamedTuple):
    """The best step at a point x is the plan's plus gains (x - path).

    A point is the state's floating-point numbers and, if anything looks back, the step before.
    """

    gains: Tensor  # (B, H, A, X)
    path: Tensor  # (B, H, X)


class Memory(NamedTuple):
    """Every tensor leads with B, the environments. K is the knots, A the flattened action."""

    distribution: Any  # over plans (B, K, A)
    plan: Tensor  # (B, K, A) the one to execute
    move: Tensor  # (B, K, A) how the mean last moved
    kept: Tensor  # (B, E, K, A) the best samples of the last iteration
    sent: Tensor  # (B, D, A) the last actions returned, oldest first
    clock: Tensor  # (B,) steps since the reset
    keys: Tensor  # (B, 2) the state of the random numbers: for samples, and for particles
    left: Tensor  # (B,) steps of the plan that may be followed if no new one is found
    assumed: Tensor  # (B,) true until an action is sent or told: `sent` is then only rest
    feedback: Feedback | None = None  # once a refining planner has seen a state


class Given(NamedTuple):
    """The arguments of a call. Every tensor leads with B."""

    state: Tree
    context: Tree = None
    bounds: tuple[Tensor, Tensor] | None = None  # (B, A) each, inside the action space
    applied: Tensor | None = None  # (B, A)
    proposals: Tensor | None = None  # (B, n, H, A)


class Scores(NamedTuple):
    """What the candidates of one iteration came to."""

    costs: Tensor  # (N, B)
    violations: Tensor | None  # (N, B), with a constraint

    def ranked(self) -> Tensor:
        """One number (N, B) for each, which is lowest for the best and never NaN."""
        costs, violations = self
        return step.usable(costs if violations is None else step.feasible_first(costs, violations))


def joined(scored: list[Scores]) -> Scores:
    return tree_map(lambda *parts: torch.cat(parts), *scored)


class Tried(NamedTuple):
    """The candidates of one iteration."""

    samples: Tensor  # (K, A, B, N)
    costs: Tensor  # (N, B)
    violations: Tensor | None  # (N, B), with a constraint
    weights: Tensor  # (N or elites, B)


class Detail(IntEnum):
    """How much a step must tell. The candidates can take as long to copy as to try."""

    ACTION = 0
    VERDICT = 1  # only whether it is `feasible`
    PLAN = 2  # the `memory` and `found` of its details
    SEARCH = 3  # all of them


class Step(NamedTuple):
    """The result of a call."""

    action: Tensor  # (B, ...)
    shifted: Any  # the memory for the next step, in the engine's own form
    failed: bool  # whether some environment searched and met no finite cost
    details: "Details | None" = None
    trouble: int = 0  # the bits below, for any environment whose plan is not refined
    feasible: Tensor | None = None  # (B,) as in a `Plan`


INFEASIBLE, DIVERGING = 4, 8  # no candidate kept the constraint; nearly all costs were not finite
HUGE_COST, NEARLY_ALL = 1e20, 0.9


class Details(NamedTuple):
    """What a `Plan` is made from."""

    memory: Memory  # holds the plan that the action comes from
    found: Tensor  # (B,) false where a search ran and met no finite cost
    scores: list[Scores]  # of each iteration
    last: Tried | None  # None between plans
