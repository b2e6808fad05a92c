"""How likely is it that gusts push a controlled drone into a wall?"""

import torch

import cem_torch as cem

STEPS, GUST = 15, 1.0  # and the std of each step's gust, in m/s^2


def sideways(state, action, gust=0.0):
    return torch.stack([state[:, 1], action[:, 0] + gust - 0.3 * state[:, 1]], 1)


def cost(state, action):
    return {"place": 10 * state[:, 0] ** 2, "speed": state[:, 1] ** 2, "tilt": 0.1 * action**2}


settings = {"horizon": 6, "num_samples": 16, "iterations": 2, "compile": True}
planner = cem.Planner(cem.discretize(sideways, 0.2), cost, (-1.5, 1.5), **settings)
gusts = cem.distributions.Normal(torch.zeros(STEPS), GUST)


def fly(winds):
    """A closed loop for each row of gusts (N, STEPS)."""
    plant = cem.discretize(lambda x, u, t: sideways(x, u, winds[:, t[0]]), 0.2)
    return cem.simulate(planner, torch.zeros(2), STEPS, plant=plant, num_envs=len(winds))


def farthest(winds):
    return fly(winds).states[..., 0].amax(1)


def solve(seed=0, wall=0.5):
    return cem.estimate_probability(farthest, gusts, wall, seed=seed)


def main():
    for wall in (0.5, 1.4):
        estimate = solve(wall=wall)
        low, high = estimate.interval
        print(f"a wall at {wall} m is hit with a chance of {low:.2g} to {high:.2g}")

    # The likeliest failure has the mildest gusts of those that reach the wall.
    winds = estimate.samples(2000)
    likeliest = winds[winds.norm(dim=1).argmin()]
    figure = cem.plot.run(fly(likeliest[None]))
    figure.axes[0].axhline(wall, color="black", ls=":")
    figure.axes[1].stairs(likeliest, color="black", baseline=None, label="gust")
    figure.axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    figure.savefig("crash_probability.png")


if __name__ == "__main__":
    main()
