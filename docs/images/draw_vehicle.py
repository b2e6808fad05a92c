"""Draw vehicle.png: the rollouts and the chosen plan, part of the way through an episode."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import cem_envs

task = cem_envs.get("cem_envs/Vehicle-v0")
planner = task.planner(seed=0, num_samples=400, iterations=1)
env = gym.make(task.name)
env.reset(seed=3)
context, driven = task.context(env), []
for _ in range(18):
    driven.append(task.state(env))
    plan = planner.plan(driven[-1], context, samples=True)
    env.step(plan.action)

# Turn the scene so that the goal lies to the right of the start.
start, goal = driven[0][:2], context["goal"]
cos, sin = (goal - start) / np.linalg.norm(goal - start)


def place(points):
    return ((np.asarray(points)[..., :2] - start) @ [[cos, -sin], [sin, cos]]).T


figure = Figure(figsize=(8, 4), layout="constrained")
axes = figure.subplots()
for obstacle in context["obstacles"]:
    axes.add_patch(Circle(place(obstacle), obstacle[2], color="slategray", zorder=3))
rollouts = axes.plot(*place(plan.sampled_states), color="C0", alpha=0.2, linewidth=0.8)
rollouts[0].set_label("sampled rollouts")
axes.plot(*place(plan.states), color="C1", linewidth=3, label="chosen plan", zorder=4)
axes.plot(*place(driven), "k-o", linewidth=2, markevery=[-1], label="driven", zorder=5)
axes.plot(*place(goal), "*", color="C2", markersize=16, label="goal", zorder=5)
axes.set(xlim=(-0.5, 10.5), ylim=(-2.6, 2.6), aspect="equal")
axes.set_axis_off()
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig(Path(__file__).with_name("vehicle.png"), dpi=110)
