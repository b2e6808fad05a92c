"""A MuJoCo arm follows a moving point in real time, while its planner works in the background.

The control loop runs at 200 Hz and never waits, although a plan takes several of its ticks.
"""

import time

import mujoco
import numpy as np
import torch

import cem_torch as cem
from cem_torch.simulators import MujocoRollout

ARM = """
<mujoco>
  <option timestep="0.005" integrator="implicitfast" gravity="0 0 0"/>
  <default>
    <joint armature="0.05"/>
    <geom type="capsule" size="0.02" fromto="0 0 0 0.3 0 0" contype="0"/>
    <position kp="100" kv="10" ctrlrange="-3 3"/>
  </default>
  <worldbody>
    <body>
      <joint name="shoulder"/><geom/>
      <body pos="0.3 0 0"><joint name="elbow"/><geom/><site name="hand" pos="0.3 0 0"/></body>
    </body>
  </worldbody>
  <actuator><position joint="shoulder"/><position joint="elbow"/></actuator>
  <keyframe><key qpos="-0.5 1.4" ctrl="-0.5 1.4"/></keyframe>
</mujoco>
"""
SUBSTEPS, HORIZON = 8, 6


def target(seconds):
    return np.stack([0.35 + 0.1 * np.cos(2 * seconds), 0.1 + 0.1 * np.sin(2 * seconds)], -1)


def cost(trajectory, actions, context):
    """`context` is where the point will be after each step, (M, H, 2)."""
    error = trajectory.site("hand")[..., :2] - context
    return error.square().sum(-1) + 2e-5 * trajectory.qvel.square().sum(-1)


def main():
    model = mujoco.MjModel.from_xml_string(ARM)
    data, rollout = mujoco.MjData(model), MujocoRollout(model, cost, substeps=SUBSTEPS)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    sizes = {"horizon": HORIZON, "num_samples": 32, "iterations": 2}
    planner = cem.Planner.from_rollout(rollout, rollout.action_space, dtype=torch.float64, **sizes)
    dt = SUBSTEPS * model.opt.timestep

    errors, ages, began = [], [], time.monotonic()
    with cem.Background(planner, dt=dt) as control:
        while data.time < 2:
            ahead = target(data.time + dt * np.arange(1, HORIZON + 1))
            data.ctrl = control(rollout.state(data), ahead)
            mujoco.mj_step(model, data)
            if data.time > 1:
                errors.append(np.linalg.norm(data.site("hand").xpos[:2] - target(data.time)))
                ages.append(control.age)
            time.sleep(max(0, began + data.time - time.monotonic()))
    print(f"the hand stays {1000 * np.mean(errors):.1f} mm from the point, on average")
    print(f"the plan in use is {1000 * np.median(ages):.0f} ms old")


if __name__ == "__main__":
    main()
