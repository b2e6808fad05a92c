"""Recover a cost's weights and a mass from demonstrations, with the planner as a layer.

An expert drives a pendulum toward upright. We see only its states and its actions, and fit a
planner's own parameters with Adam until it acts in the same way.
"""

import torch
from torch import nn

import cem_torch as cem

NAMES = ("angle weight", "speed weight", "mass")
TRUE = torch.tensor([4.0, 0.5, 1.5])


class Controller(nn.Module):
    def __init__(self, values, num_envs):
        super().__init__()
        self.logs = nn.Parameter(values.log())  # logarithms keep them positive
        self.planner = cem.Planner(
            self.dynamics,
            self.cost,
            (-8.0, 8.0),
            horizon=6,
            num_samples=32,
            iterations=1,
            refine=3,
            differentiable=True,
            num_envs=num_envs,
            seed=0,
            compile=True,
        )

    def dynamics(self, state, action):
        angle, speed = state.unbind(1)
        speed = speed + 0.2 * (3 * angle.sin() + action[:, 0] / self.logs[2].exp())
        return torch.stack([angle + 0.2 * speed, speed], 1)

    def cost(self, state, action):
        """The action's weight is fixed, since scaling a whole cost changes no action."""
        return state.square() @ self.logs[:2].exp() + 0.2 * action[:, 0] ** 2

    def forward(self, states):
        return self.planner(states)


def solve(seed=0, updates=150):
    """The parameters that were found."""
    states = torch.randn(32, 2, generator=torch.Generator().manual_seed(seed))
    with torch.no_grad():
        shown = Controller(TRUE, len(states))(states)

    student = Controller(torch.ones(3), len(states))
    optimiser = torch.optim.Adam(student.parameters(), lr=0.15, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for _ in range(updates):
        optimiser.zero_grad()
        nn.functional.mse_loss(student(states), shown).backward()
        optimiser.step()
        schedule.step()
    return student.logs.detach().exp()


def main():
    for name, found, true in zip(NAMES, solve(), TRUE, strict=True):
        print(f"{name}: {found:.3f}, where the expert's is {true:.3f}")


if __name__ == "__main__":
    main()
