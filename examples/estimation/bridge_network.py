"""How likely is the shortest path over a bridge to be 2 or more? (Kroese and Rubinstein)"""

import time

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

PATHS = [[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]]
NOMINAL = D.Exponential([0.25, 0.4, 0.1, 0.3, 0.2])
SLIDES = """\
  1      0.575             mean 0.513 0.718 0.122 0.474 0.335
  2      1.032             mean 0.873 1.057 0.120 0.550 0.436
  3      1.502             mean 1.221 1.419 0.121 0.707 0.533
  4      1.917             mean 1.681 1.803 0.132 0.638 0.523
  5          2             mean 1.692 1.901 0.129 0.712 0.564"""


def shortest(x):
    return torch.stack([x[:, path].sum(1) for path in PATHS]).amin(0)


def solve(seed=0, method="textbook", final_samples=100_000):
    return cem.estimate_probability(
        shortest, NOMINAL, 2, method=method, final_samples=final_samples, seed=seed
    )


def main():
    start = time.perf_counter()
    ours = solve()
    middle = time.perf_counter()
    crude = solve(method="crude", final_samples=10_000_000)
    seconds = middle - start, time.perf_counter() - middle
    print(f"slides: 1.34e-05, error 0.03, 625 times less effort than crude sampling\n{SLIDES}")
    print(f"ours:   {ours.value:.3g}, error {ours.relative_error:.3f}\n{ours.table()}")
    print(f"crude:  {crude.value:.3g}, error {crude.relative_error:.3f}, {crude.nfev} evaluations")
    # An error falls with the square root of the effort.
    to_match = (crude.relative_error / ours.relative_error) ** 2
    print(
        f"at equal error, {to_match * crude.nfev / ours.nfev:.0f} times fewer evaluations "
        f"and {to_match * seconds[1] / seconds[0]:.0f} times less time"
    )
    cem.plot.levels(ours)
    plt.savefig("bridge_network.png")


if __name__ == "__main__":
    main()
