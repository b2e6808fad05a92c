"""What a planner takes from a `MujocoRollout`: where to start, how to rest, how far to sample."""

import numpy as np
import pytest
import torch
from plants import METHODS

import cem_torch as cem
from cem_torch.simulators import MujocoRollout
from cem_torch.simulators.mujoco_servos import BOLD_TURN

mujoco = pytest.importorskip("mujoco")
pytestmark = pytest.mark.filterwarnings("ignore:every rollout had")

ROBOT = """
<mujoco>
  <option timestep="0.02" gravity="0 0 0" integrator="implicitfast"/>
  <default><geom size="0.1" contype="0"/></default>
  <worldbody>
    <body><joint name="turret"/><geom/></body>
    <body><joint name="wheel" damping="0.1"/><geom/></body>
  </worldbody>
  <actuator>
    <position joint="turret" kp="20" dampratio="1" ctrlrange="-6 6"/>
    <motor joint="wheel" ctrlrange="-1 3"/>
  </actuator>
</mujoco>"""
MODEL = mujoco.MjModel.from_xml_string(ROBOT)


def state_at(angle, torque=0.0):
    data = mujoco.MjData(MODEL)
    data.qpos[0], data.ctrl = angle, [angle, torque]
    return MujocoRollout.state(data)


def make(cost, wrap=lambda rollout: rollout, **settings):
    rollout = MujocoRollout(MODEL, cost, substeps=2, record=["qpos", "qvel"], num_threads=1)
    settings = {"horizon": 4, "num_samples": 32, "dtype": torch.float64, "seed": 0, **settings}
    return cem.Planner.from_rollout(wrap(rollout), rollout.action_space, **settings)


def indifferent(trajectory, actions):
    return torch.zeros(len(actions))


def onward(trajectory, actions, context):
    """More of each control is better, and an infinite context blocks every rollout."""
    return context - actions.sum((1, 2))


@pytest.mark.parametrize("method", METHODS)
def test_each_environment_starts_from_its_control_in_force(method):
    p = make(indifferent, method=method, num_envs=2)
    np.testing.assert_allclose(p(np.stack([state_at(2, 1), state_at(-3)])), [[2, 1], [-3, 0]])
    p.reset([False, True])
    np.testing.assert_allclose(p(np.stack([state_at(4), state_at(5)])), [[2, 1], [5, 0]])


@pytest.mark.parametrize("method", METHODS)
def test_the_first_change_is_measured_from_the_control_in_force(method):
    action = make(onward, method=method, max_change=0.05)(state_at(-4, 2), 0.0)
    assert np.abs(action - [-4, 2]).max() < 0.05 + 1e-9


def test_a_given_rest_action_or_plan_is_started_from_instead():
    np.testing.assert_allclose(make(indifferent, rest=[1, 2])(state_at(4)), [1, 2])
    for told in ({"action": [1, 2]}, {"plan": [[1, 2]]}):
        p = make(indifferent)
        p.reset(**told)
        np.testing.assert_allclose(p(state_at(4)), [1, 2])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("on_failure", "steps"), [("rest", 1), ("continue", 4)])
def test_at_rest_a_servo_holds_its_last_command_and_a_motor_lets_go(method, on_failure, steps):
    p, state = make(onward, method=method, on_failure=on_failure), state_at(2, 1)
    actions = np.stack([p(state, 0.0), *(p(state, np.inf) for _ in range(steps + 1))])
    servo, motor = actions[steps - 1]
    assert abs(servo - 2) < 1.5 and motor != 0
    assert actions[steps:].tolist() == [[servo, 0]] * 2


def test_a_given_rest_holds_for_servos_too():
    p = make(onward, on_failure="rest", rest=[-1, 0.5])
    p(state_at(2), 0.0)
    assert p(state_at(2), np.inf).tolist() == [-1, 0.5]


def first_samples(method, **settings):
    seen = []

    def cost(trajectory, actions):
        seen.append(actions[:, 0])
        return indifferent(trajectory, actions)

    make(cost, method=method, horizon=1, num_samples=1000, iterations=1, **settings)(state_at(1, 1))
    return seen[0].numpy()


def test_a_servo_is_sampled_in_radians_and_a_motor_in_half_ranges():
    np.testing.assert_allclose(first_samples("cem").std(0), [0.5 * BOLD_TURN, 1], rtol=0.1)


def test_a_given_std_is_in_half_ranges_for_both():
    np.testing.assert_allclose(first_samples(cem.CEM(std=0.1)).std(0), [0.6, 0.2], rtol=0.1)


def test_a_wrapped_rollout_is_a_function_like_any_other():
    samples = first_samples("cem", wrap=lambda rollout: lambda s, a: rollout(s, a))
    np.testing.assert_allclose(np.median(samples, 0), [0, 0], atol=0.05)
    assert samples[:, 0].std() == pytest.approx(3, rel=0.1)


def test_with_default_settings_a_servo_goes_to_its_goal_without_a_jump():
    def cost(trajectory, actions):
        return (trajectory.qpos[..., 0] - 3) ** 2 + 1e-3 * trajectory.qvel.square().sum(-1)

    p, robots = make(cost, horizon=8, num_envs=8), [mujoco.MjData(MODEL) for _ in range(8)]
    for data in robots:
        data.qpos[0] = data.ctrl[0] = 2
    commands = []
    for _ in range(25):
        commands.append(p(np.stack([MujocoRollout.state(data) for data in robots])))
        for data, action in zip(robots, commands[-1], strict=True):
            data.ctrl = action
            mujoco.mj_step(MODEL, data, 2)
    errors = np.array([abs(data.qpos[0] - 3) for data in robots])
    assert ((errors < 0.01) & (np.abs(commands[0][:, 0] - 2) < 0.7)).sum() >= 7
