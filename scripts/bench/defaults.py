"""Control with default settings: nothing is given but the horizon and the budget.

Every figure is over five seeds, and those of surprises over 1,000. The robots are read from
DATA/robots: ur5e.xml and go1.xml, which are MuJoCo Menagerie's, with their scenes.
"""

import argparse
from functools import partial
from pathlib import Path

import mujoco
import numpy as np
import refinement
import smooth_plants
import torch
from gymnasium.spaces import Box

import cem_envs
import cem_torch as cem
from cem_envs.evaluation import evaluate
from cem_torch.simulators import MujocoRollout

WHEELS = Box(np.float32([-0.4, -2]), np.float32([1, 2]))  # speed and turn rate


def servo_run(path, cost, steps, seed):
    """The live data and the largest change of a control, after each step from the home pose."""
    model = mujoco.MjModel.from_xml_path(str(path))
    data, rollout = mujoco.MjData(model), MujocoRollout(model, cost, substeps=10)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    planner = cem.Planner.from_rollout(
        rollout, rollout.action_space, horizon=15, num_samples=32, dtype=torch.float64, seed=seed
    )
    for _ in range(steps):
        before = data.ctrl.copy()
        if seed is not None:
            data.ctrl = planner(rollout.state(data))
        mujoco.mj_step(model, data, 10)
        yield data, np.abs(data.ctrl - before).max()


def arm(args):
    goal = np.array([0.3, 0.4, 0.5])

    def cost(trajectory, actions):
        error = trajectory.site("attachment_site") - torch.tensor(goal)
        return error.square().sum(-1) + 1e-3 * trajectory.qvel.square().sum(-1)

    errors, jumps, contacts = [], [], 0
    for seed in args.seeds:
        for step, (data, jump) in enumerate(
            servo_run(args.data / "robots/ur5e.xml", cost, 50, seed)
        ):
            contacts += data.ncon
            jumps += [jump] * (step == 0)
        errors.append(np.linalg.norm(data.site("attachment_site").xpos - goal))
    print(
        f"UR5e reach: at worst {1e3 * max(errors):.1f} mm off, first jump {max(jumps):.2f} rad, "
        f"{contacts} contacts"
    )


def quadruped(args):
    def posture(qpos, qvel):
        upright = 100 * (qpos[..., 2] - 0.27) ** 2 + 10 * (qpos[..., 4:7] ** 2).sum(-1)
        return upright + (qpos[..., :2] ** 2).sum(-1) + 0.1 * (qvel[..., :6] ** 2).sum(-1)

    def paid(seed):
        run = servo_run(
            args.data / "robots/go1.xml", lambda t, a: posture(t.qpos, t.qvel), 25, seed
        )
        return sum(posture(data.qpos, data.qvel) for data, _ in run)

    costs = [paid(seed) for seed in args.seeds]
    print(
        f"Go1 standing: cost {min(costs):.2f} to {max(costs):.2f}; doing nothing {paid(None):.2f}"
    )


def roll(state, action):
    (speed, turn), heading = action.unbind(1), state[:, 2]
    return state + 0.05 * torch.stack([speed * heading.cos(), speed * heading.sin(), turn], 1)


def along_x(state, action):
    return 5 * state[:, 1] ** 2 + state[:, 2] ** 2 - action[:, 0] * state[:, 2].cos()


def drive(planner, steps, state=None, **arguments):
    """States and actions (steps, seeds, ...) of wheeled robots, one for each seed."""
    states, actions = [torch.zeros(planner.num_envs, 3) if state is None else state], []
    for _ in range(steps):
        actions.append(planner(states[-1], **arguments))
        states.append(roll(states[-1], actions[-1]))
    return torch.stack(states[1:]), torch.stack(actions)


def wheeled(args, cost=along_x, **settings):
    """Each environment has random numbers of its own, and stands for a seed."""
    return cem.Planner(roll, cost, WHEELS, num_envs=len(args.seeds), seed=args.seeds[0], **settings)


def line(args):
    for horizon in (30, 56):
        speed, turn = drive(wheeled(args, horizon=horizon), 60)[1][20:].unbind(-1)
        print(
            f"straight line, horizon {horizon}: RMS turn rate at worst "
            f"{turn.square().mean(0).sqrt().max():.3f}, at speed {speed.mean(0).min():.3f}"
        )


def limit(args):
    for method in ("icem", "predictive_sampling", "mppi", "cem"):
        planner = wheeled(args, method=method)
        state = drive(planner, 10)[0][-1]
        speed = drive(planner, 50, state, bounds=([-0.3, -2], [0.3, 2]))[1][..., 0].double()
        print(
            f"limit drops to 0.3, {method}: peak {speed.max():.3f}, "
            f"settles at {speed[20:].mean(0).min():.3f} or more"
        )


def surprises(args):
    def to_goal(state, action, context):
        return (state[:, :2] - context).square().sum(1) + 0.01 * action.square().sum(1)

    def past_wall(state, action, context):
        gap = (state[:, 0] - context[:, 0]).abs().maximum(state[:, 1].abs() - 0.2)
        return 1 + along_x(state, action) - 4.5 * state[:, 1] ** 2 + 50 * (gap < 0.15)

    # A robot that is trapped pays many times as much, so five seeds would tell nothing.
    args = argparse.Namespace(seeds=range(args.seeds[0], args.seeds[0] + 1000))
    cases = {
        "the goal jumps": (to_goal, [0.0, 0.0], [-1.0, 1.5]),
        "a wall appears": (past_wall, [100.0], [6.0]),
    }
    for name, (cost, *contexts) in cases.items():
        before, after = (torch.tensor(x).expand(len(args.seeds), -1) for x in contexts)
        paid = []
        for is_reset in (False, True):
            planner = wheeled(args, cost, compile=True)
            states, actions = drive(planner, 100, context=before)
            if is_reset:
                planner.reset(action=actions[-1])
            steps = zip(*drive(planner, 60, states[-1], context=after), strict=True)
            paid.append(sum(cost(*step, after) for step in steps).mean())
        print(f"{name}: {paid[0] / paid[1]:.3f} times the cost of a planner just reset")


def smooth(args):
    print("| Plant | Cost over IPOPT's | Jitter | IPOPT's jitter |\n|---|--:|--:|--:|")
    for name, plant in smooth_plants.PLANTS.items():
        run = partial(smooth_plants.closed_loop, plant)
        best, calm = run(smooth_plants.ipopt(plant))
        runs = [run(smooth_plants.planner(plant, seed=seed)) for seed in args.seeds]
        cost, jitter = np.mean(runs, 0)
        print(f"| {name} | {cost / best:.3f} | {jitter:.4f} | {calm:.4f} |", flush=True)


def pendulum(args):
    settings = {"method": "icem", "terminated": None, "horizon": 30}
    task = cem_envs.get("Pendulum-v1")
    returns = [np.mean(evaluate(task, range(20), seed=seed, **settings)) for seed in args.seeds]
    print(f"Pendulum-v1, 100 rollouts: {np.mean(returns):.1f}, at worst {min(returns):.1f}")


PARTS = {
    part.__name__: part
    for part in (arm, quadruped, line, limit, surprises, smooth, pendulum, *refinement.PARTS)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
