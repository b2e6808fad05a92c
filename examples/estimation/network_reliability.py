"""How likely are failed links to cut two corners of a 3 x 3 grid apart? Checked by enumeration."""

import matplotlib.pyplot as plt
import torch

import cem_torch as cem
from cem_torch import distributions as D

LINKS = [(n, n + 1) for n in range(9) if n % 3 < 2] + [(n, n + 3) for n in range(6)]
FAILURE = D.Bernoulli(torch.linspace(0.001, 0.004, len(LINKS), dtype=torch.float64))


def closeness(failed):
    """Minus the fewest working links whose loss would part the corners: 0 once they are apart.

    Unlike a plain yes or no, this gives the levels something to climb.
    """
    sides = (torch.arange(1, 256, 2)[:, None] >> torch.arange(9)) & 1  # node 0 in, node 8 out
    crossing = torch.stack([sides[:, a] != sides[:, b] for a, b in LINKS]).to(failed)
    return -((1 - failed) @ crossing).amin(1)


def exact():
    states = ((torch.arange(2 ** len(LINKS))[:, None] >> torch.arange(len(LINKS))) & 1).double()
    masses = FAILURE.probs.where(states == 1, 1 - FAILURE.probs).prod(1)
    return masses[closeness(states) >= 0].sum().item()


def solve(seed=0, **settings):
    return cem.estimate_probability(closeness, FAILURE, 0, seed=seed, **settings)


def main():
    print(f"exact:          {exact():.4g}")
    # With fewer samples a level, the textbook method loses one of the two smallest cuts.
    for method, num_samples in (("textbook", 100_000), ("mixture", None)):
        estimate = solve(method=method, num_samples=num_samples)
        print(
            f"ours, {method}: {estimate.value:.4g}, error {estimate.relative_error:.1%}, "
            f"{estimate.nfev} evaluations; {estimate.message}\n{estimate.table()}"
        )
    cem.plot.levels(estimate)
    plt.savefig("network_reliability.png")


if __name__ == "__main__":
    main()
