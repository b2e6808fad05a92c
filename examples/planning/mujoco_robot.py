"""Steer a three-joint arm in MuJoCo through goals that change while it moves."""

import mujoco
import numpy as np

import cem_torch as cem
from cem_torch.simulators import MujocoRollout

ARM = """
<mujoco>
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint damping="0.5" armature="0.02" axis="0 1 0"/>
    <geom type="capsule" size="0.02" contype="0"/>
    <motor ctrlrange="-4 4"/>
  </default>
  <worldbody>
    <body name="turret">
      <joint name="turn" axis="0 0 1"/>
      <geom fromto="0 0 0 0 0 0.2"/>
      <body name="upper_arm" pos="0 0 0.2">
        <joint name="shoulder" range="-120 60"/>
        <geom fromto="0 0 0 0.3 0 0"/>
        <body name="forearm" pos="0.3 0 0">
          <joint name="elbow" range="-150 150"/>
          <geom fromto="0 0 0 0.25 0 0"/>
          <site name="hand" pos="0.25 0 0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="turn"/><motor joint="shoulder"/><motor joint="elbow"/></actuator>
  <sensor><framelinvel name="hand_velocity" objtype="site" objname="hand"/></sensor>
</mujoco>
"""
GOALS = [[0.2, 0.3, 0.4], [0.3, -0.2, 0.1]]
SUBSTEPS = 4


def cost(trajectory, actions, context):
    """Be near the goal, and slow: (M, H)."""
    distance = (trajectory.site("hand") - context[:, None]).norm(dim=-1)
    return distance + 0.02 * trajectory.sensor("hand_velocity").square().sum(-1)


def solve(seed=0):
    """The hand's distance from each goal after 1.2 s."""
    model = mujoco.MjModel.from_xml_string(ARM)
    data = mujoco.MjData(model)
    rollout = MujocoRollout(model, cost, substeps=SUBSTEPS)
    planner = cem.Planner.from_rollout(
        rollout, rollout.action_space, horizon=6, num_samples=48, iterations=2, seed=seed
    )
    distances = []
    for goal in GOALS:
        for _ in range(30):
            data.ctrl = planner(rollout.state(data), context=goal)
            mujoco.mj_step(model, data, SUBSTEPS)
        distances.append(np.linalg.norm(data.site("hand").xpos - goal))
    return distances


def main():
    for goal, distance in zip(GOALS, solve(), strict=True):
        print(f"the hand stops {1000 * distance:.1f} mm from {goal}")


if __name__ == "__main__":
    main()
