import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from example_files import load

import cem_torch as cem
from cem_torch.simulators import MujocoRollout

mujoco = pytest.importorskip("mujoco")

XML = """
<mujoco>
  <worldbody>
    <geom type="plane" size="1 1 1"/>
    <body name="marker" mocap="true"/>
    <body name="cart" pos="0 0 0.1">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <geom size="0.1"/>
      <site name="top" pos="0 0 0.1"/>
    </body>
  </worldbody>
  <actuator>
    <general joint="z" ctrlrange="-1 3" dyntype="filter" dynprm="0.05"/>
    <motor joint="x"/>
  </actuator>
  <sensor>
    <jointvel joint="x"/>
    <accelerometer name="imu" site="top"/>
  </sensor>
</mujoco>
"""


def final_x(trajectory, actions):
    return trajectory.qpos[:, -1, 0]


@pytest.fixture
def model():
    return mujoco.MjModel.from_xml_string(XML)


@pytest.fixture
def data(model):
    """A simulation in contact, with an activation, an outside force and a moved mocap body."""
    data = mujoco.MjData(model)
    data.ctrl, data.mocap_pos, data.qfrc_applied = [2, 50], [[1, 2, 3]], [5, 0]
    mujoco.mj_step(model, data, 20)
    return data


def inputs(data, count=4, horizon=5):
    generator = torch.Generator().manual_seed(0)
    actions = torch.rand(count, horizon, 2, generator=generator, dtype=torch.float64)
    return torch.tensor(MujocoRollout.state(data)).repeat(count, 1), actions


def make_planner(rollout, **settings):
    return cem.Planner.from_rollout(
        rollout, rollout.action_space, horizon=4, num_samples=16, seed=0, **settings
    )


@pytest.mark.parametrize("num_threads", [1, 3])
def test_trajectory_is_exactly_what_stepping_gives(model, data, num_threads):
    seen = []
    rollout = MujocoRollout(
        model, lambda t, a: seen.append(t) or final_x(t, a), substeps=3, num_threads=num_threads
    )
    state, actions = inputs(data)
    rollout(state, actions)
    [trajectory] = seen
    assert trajectory.dt == pytest.approx(0.006)
    for row, plan in enumerate(actions):
        live = copy.copy(data)
        np.testing.assert_array_equal(trajectory.initial_qpos[row], live.qpos)
        np.testing.assert_array_equal(trajectory.initial_qvel[row], live.qvel)
        for t, action in enumerate(plan):
            live.ctrl = action.numpy()
            mujoco.mj_step(model, live, 3)
            for predicted, real in [
                (trajectory.qpos, live.qpos),
                (trajectory.qvel, live.qvel),
                (trajectory.body("cart"), live.body("cart").xpos),
                (trajectory.body("marker"), [1, 2, 3]),
                (trajectory.site("top"), live.site("top").xpos),
                (trajectory.sensor("imu"), live.sensor("imu").data),
            ]:
                np.testing.assert_array_equal(predicted[row, t], real)


def test_batches_of_any_size_and_order_agree(model, data):
    rollout = MujocoRollout(model, final_x)
    state, actions = inputs(data, 6)
    state[:, 1] += torch.arange(6)
    few, everything = rollout(state[4:], actions[4:]), rollout(state, actions)
    assert torch.equal(everything[4:], few)
    assert torch.equal(rollout(state[3:], actions[3:]), everything[3:])


def test_action_space_has_the_control_ranges_of_a_file(tmp_path):
    (path := tmp_path / "cart.xml").write_text(XML)
    space = MujocoRollout(path, final_x).action_space
    assert space.low.tolist() == [-1, -np.inf] and space.high.tolist() == [3, np.inf]


def test_live_simulation_and_rollout_leave_each_other_alone(model, data):
    rollout, twin = MujocoRollout(model, final_x), copy.copy(data)
    make_planner(rollout)(rollout.state(data))
    rollout.state(data)[:] = 0
    for live in (data, twin):
        mujoco.mj_step(model, live, 5)
    np.testing.assert_array_equal(rollout.state(data), rollout.state(twin))

    state, actions = inputs(data)
    before = rollout(state, actions)
    model.actuator_gear[:] = rollout.model.actuator_gear[:] = 0
    assert torch.equal(copy.deepcopy(rollout)(state, actions), before)


@pytest.mark.parametrize("bad", [1e12, np.nan])
def test_divergence_costs_infinity_in_silence(model, data, bad, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rollout = MujocoRollout(model, final_x, num_threads=2)
    state, actions = inputs(data)
    healthy, wild = rollout(state, actions), actions.clone()
    wild[1, 2, 1] = wild[3, -1, 1] = bad
    cost = rollout(state, wild)
    assert cost[1::2].isposinf().all() and torch.equal(cost[::2], healthy[::2])
    assert torch.equal(rollout(state, actions), healthy)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


def test_unstable_physics_costs_infinity(model):
    model.jnt_stiffness[0] = 1e9
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    state, actions = inputs(mujoco.MjData(model), horizon=20)
    actions[0] = 0
    cost = MujocoRollout(model, final_x)(state, actions)
    assert cost.isfinite().tolist() == [True, False, False, False]


def test_copies_run_in_threads_and_restore_the_log(model, data):
    rollout, arguments = MujocoRollout(model, final_x), inputs(data, 16, 50)
    with ThreadPoolExecutor(4) as pool:
        costs = list(pool.map(lambda _: copy.deepcopy(rollout)(*arguments), range(16)))
    assert all(torch.equal(cost, rollout(*arguments)) for cost in costs)
    log = mujoco.MjLogConfig.get()
    assert log.logto_console and log.logto_file


def test_each_environment_follows_its_context(model, data):
    def cost(trajectory, actions, context):
        return (actions[..., 0] - context["level"][:, None]) ** 2

    rollout = MujocoRollout(model, cost)
    planner, states = (
        make_planner(rollout, num_envs=2, iterations=8),
        np.stack([rollout.state(data)] * 2),
    )
    actions = planner(states, context={"level": [0.0, 2.0]})
    np.testing.assert_allclose(actions[:, 0], [0, 2], atol=0.4)
    with pytest.raises(ValueError, match="names context"):
        planner(states)
    with pytest.raises(ValueError, match="context was given"):
        make_planner(MujocoRollout(model, final_x))(states[0], context=1.0)


def test_the_cost_gets_what_it_names(model, data):
    seen = []

    def cost(trajectory, actions, previous_action, env_index, particle, num_particles):
        seen.append([*(x.tolist() for x in (previous_action, env_index, particle)), num_particles])
        previous_action.zero_(), env_index.add_(1)
        return actions.sum(-1)

    rollout, (state, actions) = MujocoRollout(model, cost), inputs(data, count=2)
    rollout(state, actions)
    assert seen.pop() == [[[2, 50], [2, 50]], [0, 0], [0, 0], 1]
    assert rollout._control_in_force(state).tolist() == [[2, 50], [2, 50]]
    rows = {"env_index": torch.tensor([0, 1]), "particle": torch.tensor([2, 3])}
    rollout(state, actions, previous_action=torch.eye(2), num_particles=4, **rows)
    assert seen.pop() == [[[1, 0], [0, 1]], [0, 1], [2, 3], 4]


def test_a_planner_spreads_its_particles_over_the_models(model, data):
    moon, heights = copy.copy(model), {}
    moon.opt.gravity[2] = -1.6

    def cost(trajectory, actions, particle):
        heights.update({p: trajectory.qpos[particle == p, -1, 1] for p in (0, 1)})
        return actions.sum(-1)

    data.qpos[1] = 1
    make_planner(MujocoRollout([model, moon], cost), particles=2)(MujocoRollout.state(data))
    fall = 0.5 * (9.81 - 1.6) * 0.008 * 0.010  # four Euler steps
    np.testing.assert_allclose(heights[1] - heights[0], fall, rtol=0.01)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copied_planner_continues_alike(model, data, clone):
    planner, state = make_planner(MujocoRollout(model, final_x)), MujocoRollout.state(data)
    planner(state)
    np.testing.assert_array_equal(clone(planner)(state), planner(state))


def test_a_module_as_cost_belongs_to_the_planner(model, data):
    class Value(torch.nn.Linear):
        def forward(self, trajectory, actions):
            assert not self.training
            return super().forward(trajectory.qpos[:, -1])

    value = Value(2, 1)
    make_planner(MujocoRollout(model, value), dtype=torch.float64)(MujocoRollout.state(data))
    assert value.weight.dtype == torch.float64


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"model": 3}, TypeError, "model must be the path"),
        ({"model": []}, ValueError, "at least one model"),
        ({"model": [3]}, TypeError, r"model\[0\] must be the path"),
        ({"model": "absent.xml"}, ValueError, "absent.xml"),
        ({"model": mujoco.MjModel.from_xml_string("<mujoco/>")}, ValueError, "actuator"),
        ({"cost": lambda trajectory: 0}, TypeError, "cost must take 2"),
        ({"substeps": 0}, ValueError, "substeps"),
        ({"num_threads": 0}, ValueError, "num_threads"),
        ({"record": "qpos"}, TypeError, "record"),
        ({"record": ["xposs"]}, ValueError, "xposs"),
    ],
)
def test_bad_settings_are_refused(model, settings, error, message):
    with pytest.raises(error, match=message):
        MujocoRollout(**{"model": model, "cost": final_x, **settings})


def test_bad_calls_are_refused(model, data):
    state, actions = inputs(data)
    with pytest.raises(ValueError, match="MujocoRollout.state"):
        MujocoRollout(model, final_x)(state[:, :4], actions)
    with pytest.raises(ValueError, match="MujocoRollout.state"):
        MujocoRollout(model, final_x)._control_in_force(state[:, :4])
    with pytest.raises(ValueError, match="a row for each of 4"):
        MujocoRollout(model, final_x)(state[:1], actions)
    with pytest.raises(ValueError, match=r"particle must be integers of shape \(4,\)"):
        MujocoRollout(model, final_x)(state, actions, particle=torch.arange(3))
    with pytest.raises(ValueError, match=r"actions must have shape \(M, H, 2\)"):
        MujocoRollout(model, final_x)(state, actions[..., :1])
    with pytest.raises(ValueError, match="cost must return"):
        MujocoRollout(model, lambda t, a: t.qpos)(state, actions)
    with pytest.raises(AttributeError, match="'qpos' is not recorded"):
        MujocoRollout(model, final_x, record=["qvel"])(state, actions)
    with pytest.raises(TypeError, match="MjData"):
        MujocoRollout.state(model)


def test_missing_mujoco_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[mujoco\]"):
        MujocoRollout("robot.xml", final_x)


def test_example_arm_reaches_its_goals():
    assert max(load("mujoco_robot").solve()) < 0.03
