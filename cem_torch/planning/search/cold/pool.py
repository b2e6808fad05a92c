"""The best rollouts of a cold search so far, with the states that they reached."""

from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch.planning.search.memory import Scores
from cem_torch.tree import Tree, tree_map


class Pool(NamedTuple):
    """n rollouts for each of B environments. X is the numbers in a plan, knots x actions."""

    plans: Tensor  # (B, n, X)
    scores: Scores  # (n, B)
    path: Tree  # (T, particles, B, n, ...) as `Scorer.predict` gives it; None with costs alone

    def joined(self, other: "Pool") -> "Pool":
        def along(dim: int, a: Tree, b: Tree) -> Tree:
            return tree_map(lambda x, y: torch.cat([x, y], dim), a, b)

        return Pool(*map(along, (1, 0, 3), self, other))

    def taken(self, index: Tensor) -> "Pool":
        """The rollouts at these places (m, B)."""
        envs, places = torch.arange(index.shape[1], device=index.device)[:, None], index.T
        return Pool(
            self.plans[envs, places],
            tree_map(lambda x: x.gather(0, index), self.scores),
            tree_map(lambda x: x[:, :, envs, places], self.path),
        )

    def best(self, count: int) -> "Pool":
        """At most so many, best first. The earlier of equals wins."""
        return self.taken(self.scores.ranked().argsort(dim=0, stable=True)[:count])

    def span(self) -> tuple[Tree, Tree]:
        """The least and the greatest value that each number of the path has taken."""
        lowest = tree_map(lambda x: x.amin(3, keepdim=True), self.path)
        return lowest, tree_map(lambda x: x.amax(3, keepdim=True), self.path)

    def mixed(self, weights: Tensor, span: tuple[Tree, Tree]) -> Tree:
        """Affine combinations of the paths, by weights (B, m, n) that add up to 1.

        They stay within `span`, so a cost never sees a number that no rollout came near. Integers
        and truth values come from the rollout with the most weight.
        """

        def mix(part: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
            if not part.is_floating_point():
                envs = torch.arange(len(weights), device=weights.device)[:, None]
                return part[:, :, envs, weights.argmax(-1)]
            numbers = weights @ part[..., None].flatten(4).to(weights.dtype)
            numbers = numbers.view(*numbers.shape[:4], *part.shape[4:]).to(part.dtype)
            return numbers.clamp_(lowest, highest)

        return tree_map(mix, self.path, *span)
