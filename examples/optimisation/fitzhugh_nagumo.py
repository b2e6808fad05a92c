"""Fit a neuron's differential equations to noisy voltages (Kroese et al., Cross-Entropy Method)."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import cem_torch as cem
from cem_torch import distributions as D

TRUTH = np.array([[0.2, 0.2, 3.0, -1.0, 1.0]])  # a, b, c, and the first V and R
TIMES, DT = np.linspace(0, 20, 401, retstep=True)


def slope(state, parameters):
    (v, r), (a, b, c) = state.T, parameters.T
    return torch.stack([c * (v - v * v * v / 3 + r), (a - v - b * r) / c], 1)


def voltage(parameters):
    """V at every time: (M, 5) -> (M, 401). Some samples diverge, and get no weight."""
    constants, state = torch.as_tensor(parameters).split(3, 1)
    step, states = cem.discretize(slope, DT), [state]
    for _ in TIMES[1:]:
        states.append(step(states[-1], constants))
    return torch.stack(states, 1)[..., 0].numpy()


def observe(seed):
    return voltage(TRUTH)[0] + np.random.default_rng(seed).normal(0, 0.5, len(TIMES))


@np.errstate(over="ignore")
def squared_error(parameters, context):
    return np.square(voltage(parameters) - np.asarray(context)).sum(1)


def solve(data, seed=0, **settings):
    return cem.minimize(
        squared_error,
        D.Normal(np.array([0.0, 0, 5, 0, 0]), 1.0),
        context=data,
        num_samples=100,
        elite_fraction=0.1,
        smoothing={"mean": 0.9, "std": 0.5},
        min_std=1e-3,
        seed=seed,
        **settings,
    )


def main():
    data = observe(0)
    result = solve(data)
    print("document: 0.19 0.21 3.00 -1.02 1.02")
    print("ours:    ", *(f"{value:.2f}" for value in result.x), f"after {result.nit} iterations")
    print(f"squared error {result.fun:.2f}; of the truth {squared_error(TRUTH, data)[0]:.2f}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(TIMES, data, ".", color="silver", label="data")
    ax.plot(TIMES, voltage(result.x[None])[0], label="fit")
    ax.plot(TIMES, voltage(TRUTH)[0], "--", color="black", label="truth")
    ax.set(xlabel="time", ylabel="V")
    ax.legend()
    plt.savefig("fitzhugh_nagumo.png")


if __name__ == "__main__":
    main()
