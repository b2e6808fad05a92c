"""Move an arm of position servos from its home pose to a point, with default settings.

The planner starts from the set points in force, and samples them at a scale that suits a servo.
"""

import matplotlib.pyplot as plt
import mujoco
import numpy as np
import torch

import cem_torch as cem
from cem_torch.simulators import MujocoRollout

ARM = """
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" armature="0.05"/>
    <geom type="capsule" size="0.025" contype="0"/>
    <position kp="200" kv="30" ctrlrange="-6.28 6.28"/>
  </default>
  <worldbody>
    <body name="turret">
      <joint name="turn" axis="0 0 1"/>
      <geom fromto="0 0 0 0 0 0.15"/>
      <body name="upper_arm" pos="0 0 0.15">
        <joint name="shoulder"/>
        <geom fromto="0 0 0 0.35 0 0"/>
        <body name="forearm" pos="0.35 0 0">
          <joint name="elbow"/>
          <geom fromto="0 0 0 0.3 0 0"/>
          <site name="hand" pos="0.3 0 0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="turn"/><position joint="shoulder"/><position joint="elbow"/>
  </actuator>
  <keyframe><key name="home" qpos="-0.6 -1.8 2.2" ctrl="-0.6 -1.8 2.2"/></keyframe>
</mujoco>
"""
GOAL = np.array([0.45, 0.25, 0.2])
SUBSTEPS = 4


def cost(trajectory, actions):
    """Be at the goal, and move gently: (M, H)."""
    error = trajectory.site("hand") - torch.from_numpy(GOAL)
    return error.square().sum(-1) + 3e-3 * trajectory.qvel.square().sum(-1)


def solve(seed=0):
    """At each step, the set points (T, 3), and the base, joints and hand in space (T, 4, 3)."""
    model = mujoco.MjModel.from_xml_string(ARM)
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, model.key("home").id)
    mujoco.mj_forward(model, data)
    rollout = MujocoRollout(model, cost, substeps=SUBSTEPS)
    planner = cem.Planner.from_rollout(
        rollout, rollout.action_space, horizon=8, num_samples=32, dtype=torch.float64, seed=seed
    )
    commands, poses = [], []
    for _ in range(45):
        commands.append(data.ctrl.copy())
        poses.append(np.vstack([data.xpos[1:], data.site("hand").xpos]))
        data.ctrl = planner(rollout.state(data))
        mujoco.mj_step(model, data, SUBSTEPS)
    return np.array(commands), np.array(poses)


def main():
    commands, poses = solve()
    print(f"the first command moves a set point by {abs(commands[1] - commands[0]).max():.2f} rad")
    print(f"the hand stops {1000 * np.linalg.norm(poses[-1, -1] - GOAL):.1f} mm from its goal")

    figure = plt.figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    for pose in poses[::3]:
        left.plot(*pose.T, "o-", color="slategray", alpha=0.3)
    left.plot(*poses[-1].T, "ko-", linewidth=3)
    left.plot(*poses[:, -1].T, color="C3", label="hand")
    left.plot(*GOAL, "*", color="C2", markersize=14, label="goal")
    left.locator_params(nbins=4)
    left.set(xlabel="x, m", ylabel="y, m", zlabel="z, m", aspect="equal")
    left.legend()
    right.plot(
        0.01 * SUBSTEPS * np.arange(len(poses)), commands, label=["turn", "shoulder", "elbow"]
    )
    right.set(xlabel="seconds", ylabel="set point, rad")
    right.legend()
    plt.savefig("servo_arm.png")


if __name__ == "__main__":
    main()
