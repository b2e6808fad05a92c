"""Align two DNA sequences with the fewest edits, checked by dynamic programming.

An alignment is a path through a grid, and a sample holds the move to make at each grid point.
"""

from functools import cache

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

FIRST, SECOND = "GATTACAGGCTTACGA", "GTTACATGGCTACCA"
N, M = len(FIRST), len(SECOND)
# Letters that each move takes from the two sequences: a pair, or one letter against a gap.
MOVES = torch.tensor([[1, 1], [1, 0], [0, 1]])
SAME = torch.tensor([[a == b for b in SECOND + ">"] for a in FIRST + "<"])


def paths(choices):
    """The grid points visited, (samples, N + M + 1, 2). A path stays at the far corner."""
    rows, corner = torch.arange(len(choices)), torch.tensor([N, M])
    points = [choices.new_zeros(len(choices), 2)]
    for _ in range(N + M):
        move = MOVES[choices[(rows, *points[-1].T)]]
        points.append((points[-1] + move).minimum(corner))
    return torch.stack(points, 1)


def edits(choices):
    points = paths(choices)
    taken = points.diff(dim=1).sum(2)
    matched = (taken == 2) & SAME[points[:, :-1].unbind(2)]
    return ((taken > 0) & ~matched).sum(1).float()


@cache
def exact(a=FIRST, b=SECOND):
    """The edit distance."""
    if not a or not b:
        return len(a + b)
    return min(exact(a[1:], b[1:]) + (a[0] != b[0]), exact(a[1:], b) + 1, exact(a, b[1:]) + 1)


def solve(seed=0, **settings):
    odds = torch.ones(N + 1, M + 1, 3)
    odds[N, :, :2] = odds[:N, M, ::2] = 0  # once a sequence is used up, only gaps are left
    return cem.minimize(
        edits,
        D.Categorical(odds),
        num_samples=300,
        elite_fraction=0.1,
        smoothing=0.5,
        patience=8,
        seed=seed,
        **settings,
    )


def main():
    result = solve()
    path = paths(result.x[None])[0].unique_consecutive(dim=0)
    print(f"exact: {exact()} edits")
    print(f"ours:  {result.fun:g} edits after {result.nfev:,} evaluations")
    for sequence, used in zip((FIRST, SECOND), path.T, strict=True):
        columns = zip(used[:-1], used.diff(), strict=True)
        print("".join(sequence[i] if taken else "-" for i, taken in columns))

    _, ax = plt.subplots(layout="constrained")
    ax.imshow(SAME[:N, :M].numpy(), cmap="Greys", vmax=4)
    ax.plot(*(path.flip(1) - 0.5).T, ".-", color="tab:red")
    ax.set_xticks(range(M), SECOND)
    ax.set_yticks(range(N), FIRST)
    ax.set_title("Best alignment; equal letters in grey")
    plt.savefig("sequence_alignment.png")


if __name__ == "__main__":
    main()
