"""Random walks learn the shortest way through a maze (after Kroese and Rubinstein's slides).

The slides give only pictures, so this maze is ours. It also shows how to add a family.
"""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

MAZE = """
..#......
#.#.##.#.
....#..#.
.##.#.##.
.#....#..
.#.####.#
...#.....
"""
FREE = torch.tensor([[mark == "." for mark in row] for row in MAZE.split()])
CELLS = FREE.nonzero().float()  # the first is the entrance
EXIT = len(CELLS) - 1
MOVES = (torch.cdist(CELLS, CELLS, p=1) == 1).float()
MOVES[EXIT] = torch.eye(len(CELLS))[EXIT]  # a walk that has arrived stays


class Walk(D.Distribution):
    """A Markov chain from cell 0. Samples are the cells of 150 steps."""

    def __init__(self, odds):
        self.probs = odds / odds.sum(1, keepdim=True)

    def sample(self, num_samples, generator=None):
        cumulative = self.probs.cumsum(1)
        cumulative = cumulative / cumulative[:, -1:]
        cells = [torch.zeros(num_samples, dtype=torch.long)]
        for uniform in torch.rand(150, num_samples, 1, generator=generator):
            cells.append(torch.searchsorted(cumulative[cells[-1]], uniform, right=True)[:, 0])
        return torch.stack(cells, 1)

    def fit(self, samples, weights):
        steps = samples[:, :-1], samples[:, 1:]
        counts = torch.zeros_like(self.probs).index_put(steps, weights[:, None], accumulate=True)
        return Walk(counts.where(counts.any(1, keepdim=True), self.probs))


def length(walks):
    """Steps to the exit; infinite for a walk that never arrives, which then has no weight."""
    return (walks != EXIT).sum(1).float().where(walks[:, -1] == EXIT, torch.inf)


def exact():
    """Breadth-first search."""
    reached, steps = torch.arange(len(CELLS)) == 0, 0
    while not reached[EXIT]:
        reached, steps = reached | MOVES[reached].any(0), steps + 1
    return steps


def solve(seed=0):
    return cem.minimize(
        length,
        Walk(MOVES),
        num_samples=500,
        elite_fraction=0.05,
        smoothing=0.7,
        patience=5,
        seed=seed,
    )


def main():
    result = solve()
    print("document: the walks gather on the optimal trajectory")
    print(f"ours:     {result.fun:g} steps after {result.nit} iterations")
    print(f"exact:    {exact()} steps")

    chains = [result.start, *(iterate.distribution for iterate in result.history)]
    generator = torch.Generator().manual_seed(0)
    _, axes = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
    for ax, iteration in zip(axes, [0, 2, 4, result.nit], strict=True):
        points = CELLS[chains[iteration].sample(30, generator)]
        rows, columns = (points + 0.1 * torch.randn(30, 1, 2, generator=generator)).unbind(-1)
        ax.imshow(FREE.numpy(), cmap="gray")
        ax.plot(columns.T, rows.T, color="tab:red", alpha=0.2)
        ax.set(title=f"iteration {iteration}", xticks=[], yticks=[])
    plt.savefig("maze.png")


if __name__ == "__main__":
    main()
