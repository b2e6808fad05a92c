"""The best rollouts of a cold search so far, with the states that they reached."""

from functools import partial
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

    def between(self, places: Tensor, share: float) -> tuple[Tensor, Tree]:
        """Plans and paths a `share` of the way from each of these rollouts to every one.

        There are (places x n) of them. Integers and truth values stay as they were.
        """

        def along(dim: int, part: Tensor) -> Tensor:
            near = part.index_select(dim, places).unsqueeze(dim + 1)
            near, far = torch.broadcast_tensors(near, part.unsqueeze(dim))
            mixed = near.lerp(far, share) if part.is_floating_point() else near
            return mixed.flatten(dim, dim + 1)

        return along(1, self.plans), tree_map(partial(along, 3), self.path)

    def mixed(self, weights: Tensor) -> Tree:
        """Affine combinations of the paths, by weights (B, m, n) that add up to 1.

        Each number stays within the range that it has in the pool, so that a cost may index a
        table by it. Integers and truth values come from the rollout with the most weight.
        """

        def mix(part: Tensor) -> Tensor:
            if not part.is_floating_point():
                envs = torch.arange(len(weights), device=weights.device)[:, None]
                return part[:, :, envs, weights.argmax(-1)]
            numbers = weights @ part[..., None].flatten(4).to(weights.dtype)
            numbers = numbers.view(*numbers.shape[:4], *part.shape[4:]).to(part.dtype)
            return numbers.clamp_(part.amin(3, keepdim=True), part.amax(3, keepdim=True))

        return tree_map(mix, self.path)
