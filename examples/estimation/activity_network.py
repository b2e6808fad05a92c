"""How likely is a project of eight activities to last 20 or more? (Kroese et al., section 2)"""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

PATHS = [[0, 3, 5, 7], [0, 3, 6], [0, 4, 7], [1, 7], [2, 5, 7], [2, 6]]
ARTICLE = """\
  1       7.32             mean 1.93  1.12  1.39  1.83  1.32  1.81  1.37  1.96
  2      12.01             mean 3.33  1.09  1.58  2.98  1.50  2.95  1.58  3.32
  3         20             mean 5.03  1.00  1.88  4.63  1.51  4.73  1.47  5.14"""


def duration(x):
    return torch.stack([x[:, path].sum(1) for path in PATHS]).amax(0)


def solve(seed=0, **settings):
    return cem.estimate_probability(duration, D.Exponential([1] * 8), 20, seed=seed, **settings)


def textbook(seed=0):
    return solve(seed, method="textbook", num_samples=100_000, final_samples=1_000_000)


def main():
    ours, default = textbook(), solve()
    print(f"article: 4.15e-06, error 1%\n{ARTICLE}")
    print(f"ours:    {ours.value:.3g}, error {ours.relative_error:.1%}; {ours.message}")
    print(ours.table())
    print(
        f"default: {default.value:.3g}, error {default.relative_error:.1%}, {default.nfev} samples"
    )
    print("checked: 4.275e-06, with a second level of 13.06")
    cem.plot.levels(default)
    plt.savefig("activity_network.png")


if __name__ == "__main__":
    main()
