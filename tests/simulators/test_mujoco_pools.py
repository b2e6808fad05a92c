"""Fields that need more than `mj_step`, models that sleep, and several models at once."""

import copy
import pickle

import numpy as np
import pytest
import torch

from cem_torch.simulators import MujocoRollout

mujoco = pytest.importorskip("mujoco")

XML = """
<mujoco>
  <size memory="1M"/>
  <option sleep_tolerance="0.001"><flag sleep="{sleep}"/></option>
  <worldbody>
    <geom type="plane" size="1 1 1" pos="0 0 {floor}"/>
    <body name="cart" pos="0 0 0.099">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <geom size="0.1" mass="{mass}" condim="1" priority="1"/>
      <site name="top"/>
      <body><joint name="arm" axis="0 1 0"/><geom pos="0.02 0 0.2" size="0.03"/></body>
    </body>
    <body name="box" pos="0.25 0 0.05"><freejoint/><geom type="box" size=".05 .05 .05"/></body>
    {more}
  </worldbody>
  <actuator><motor joint="x" gear="200" ctrlrange="-1 1"/></actuator>
  <sensor>{sensor}</sensor>
</mujoco>
"""
LATE_FIELDS = ("cfrc_ext", "cfrc_int", "cacc", "subtree_linvel", "subtree_angmom")
BOTH_POOLS = pytest.mark.parametrize("record", [("qpos",), ("qpos", "cacc")])


def source(sleep="disable", mass=1, floor=0, more="", sensor='<jointvel name="v" joint="x"/>'):
    return XML.format(sleep=sleep, mass=mass, floor=floor, more=more, sensor=sensor)


def make(**parts):
    return mujoco.MjModel.from_xml_string(source(**parts))


class Keep:
    """A cost that keeps its trajectory."""

    def __call__(self, trajectory, actions):
        self.fields = trajectory._fields
        return trajectory.qpos[:, -1, 0]


def inputs(data, count=3, horizon=12):
    generator = torch.Generator().manual_seed(0)
    actions = torch.rand(count, horizon, 1, generator=generator, dtype=torch.float64)
    return torch.tensor(MujocoRollout.state(data)).repeat(count, 1), actions


def live(model, data, plan, record, substeps=1):
    """Each field after each action, as Gymnasium would compute it."""
    data, history = copy.copy(data), {name: [] for name in record}
    for action in plan:
        data.ctrl = action.numpy()
        mujoco.mj_step(model, data, substeps)
        mujoco.mj_rnePostConstraint(model, data)
        mujoco.mj_subtreeVel(model, data)
        for name in record:
            history[name].append(np.copy(getattr(data, name)))
    return {name: np.array(values) for name, values in history.items()}


@pytest.mark.parametrize("integrator", ["EULER", "RK4", "IMPLICITFAST"])
@pytest.mark.parametrize("sensor", ["", '<accelerometer site="top"/><subtreelinvel body="cart"/>'])
def test_late_fields_are_those_of_the_live_simulation(integrator, sensor):
    model, cost = make(sensor=sensor), Keep()
    model.opt.integrator = getattr(mujoco.mjtIntegrator, f"mjINT_{integrator}")
    data, record = mujoco.MjData(model), ("qpos", "qvel", "sensordata", "ncon", *LATE_FIELDS)
    mujoco.mj_step(model, data, 5)
    state, actions = inputs(data)
    MujocoRollout(model, cost, substeps=3, record=record, num_threads=2)(state, actions)
    assert all(cost.fields[name].abs().max() > 0.01 for name in LATE_FIELDS)
    for row, plan in enumerate(actions):
        for name, real in live(model, data, plan, record, 3).items():
            np.testing.assert_array_equal(cost.fields[name][row], real, name)


@pytest.mark.parametrize("name", [*LATE_FIELDS, "energy"])
def test_a_field_is_computed_when_asked_for_alone_and_changes_nothing_else(name):
    model, cost = make(), Keep()
    state, actions = inputs(mujoco.MjData(model))
    rollout = MujocoRollout(model, cost, record=["qpos", name])
    assert torch.equal(rollout(state, actions), MujocoRollout(model, Keep())(state, actions))
    assert rollout.model.opt.enableflags == 0
    model.opt.enableflags |= mujoco.mjtEnableBit.mjENBL_ENERGY
    real = live(model, mujoco.MjData(model), actions[1], [name])[name]
    np.testing.assert_array_equal(cost.fields[name][1], real)
    assert real.any()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("qfrc_inverse", "inverse dynamics"), ("qDeriv", "integrators"), ("solver_fwdinv", "flag")],
)
def test_a_field_that_nothing_computes_is_refused(name, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        MujocoRollout(make(), Keep(), record=[name])


def test_a_field_that_only_this_integrator_computes_is_accepted():
    model, cost = make(), Keep()
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICIT
    MujocoRollout(model, cost, record=["qpos", "qDeriv"])(*inputs(mujoco.MjData(model)))
    assert cost.fields["qDeriv"].any()


@BOTH_POOLS
def test_divergence_costs_infinity_and_leaves_no_trace(record, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    model = make()
    rollout = MujocoRollout(model, Keep(), record=record, substeps=2, num_threads=2)
    state, actions = inputs(mujoco.MjData(model), count=4)
    healthy, fast, wild = rollout(state, actions), state.clone(), actions.clone()
    fast[0, 1 + model.nq], wild[2, -1] = 1e12, np.nan
    cost = rollout(fast, wild)
    assert cost[::2].isposinf().all() and torch.equal(cost[1::2], healthy[1::2])
    assert torch.equal(rollout(state, actions), healthy)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


@BOTH_POOLS
def test_an_error_costs_infinity_unless_every_rollout_has_it(record):
    good, broken = make(), make()
    broken.opt.integrator = 99
    state, actions = inputs(mujoco.MjData(good))
    rollout = MujocoRollout([good, broken], Keep(), record=record)
    cost = rollout(state, actions, particle=torch.arange(3))
    assert cost.isposinf().tolist() == [False, True, False]
    with pytest.raises(RuntimeError, match="integrator"):
        rollout(state, actions, particle=torch.ones(3, dtype=torch.int64))


def test_bodies_fall_asleep_and_wake_as_in_the_live_simulation():
    hanging = '<body pos="0 1 1" sleep="init"><freejoint/><geom size="0.1"/></body>'
    model, cost = make(sleep="enable", more=hanging), Keep()
    data, record = mujoco.MjData(model), ("qpos", "xpos", "tree_awake", "cfrc_ext")
    state, actions = inputs(data, horizon=30)
    actions[0], actions[:, :20] = 0, 0
    MujocoRollout(model, cost, substeps=10, record=record, num_threads=1)(state, actions)
    box = cost.fields["tree_awake"][..., 1]
    assert box[:, 19].tolist() == [0, 0, 0] and box[:, -1].tolist() == [0, 1, 1]
    for row, plan in enumerate(actions):
        for name, real in live(model, data, plan, record, 10).items():
            np.testing.assert_array_equal(cost.fields[name][row], real, name)


def test_a_state_with_a_sleeping_body_gives_one_result_close_to_the_live_one():
    model, cost = make(sleep="enable"), Keep()
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, 200)
    assert not data.tree_awake[1]
    state, actions = inputs(data, horizon=40)
    actions[0] = 0  # leaves the box asleep for the next row; the others push it
    rollout = MujocoRollout(model, cost, substeps=2, num_threads=1)
    rollout(state, actions)
    together = cost.fields["qpos"]
    assert together[1, -1, 3] > 0.26
    for row in (2, 1, 1, 0):
        rollout(state[[row]], actions[[row]])
        assert torch.equal(cost.fields["qpos"][0], together[row])
        real = live(model, data, actions[row], ["qpos"], 2)["qpos"]
        np.testing.assert_allclose(together[row], real, atol=1e-3)


@pytest.mark.parametrize("sleep", ["disable", "enable"])
def test_each_particle_runs_on_its_own_model(sleep, tmp_path):
    (path := tmp_path / "light.xml").write_text(source(sleep=sleep))
    models = [make(sleep=sleep, mass=mass, floor=(1 - mass) / 100) for mass in (1, 2, 3)]
    rollout = MujocoRollout((path, *models[1:]), cost := Keep(), record=["qpos", "geom_xpos"])
    assert rollout._num_models == 3 and rollout.model.body("cart").mass == 1
    state, actions = inputs(mujoco.MjData(models[0]), count=5)
    for particle in ([4, 0, 2, 3, 1], [2, 1], None):
        count = len(particle or [0] * 3)
        rollout(state[:count], actions[:count], particle=particle and torch.tensor(particle))
        for row in range(count):
            model = models[particle[row] % 3 if particle else 0]
            for name, real in live(model, mujoco.MjData(model), actions[row], cost.fields).items():
                np.testing.assert_array_equal(cost.fields[name][row], real, name)


@BOTH_POOLS
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_its_models(record, clone):
    rollout = MujocoRollout([make(), make(mass=2)], Keep(), record=record)
    state, actions = inputs(mujoco.MjData(make()))
    cost = rollout(state, actions, particle=torch.arange(3))
    assert torch.equal(clone(rollout)(state, actions, particle=torch.arange(3)), cost)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('name="box"', 'name="crate"', "body names"),
        ('name="arm"', 'name="arm" type="slide"', "joint types"),
        ('ctrlrange="-1 1"', 'ctrlrange="-1 2"', "control ranges"),
        ("<option ", '<option timestep="0.01" ', "timestep"),
        ("<size ", '<size nuserdata="2" ', "layout"),
    ],
)
def test_models_that_differ_in_more_than_physics_are_refused(old, new, message):
    other = mujoco.MjModel.from_xml_string(source().replace(old, new))
    with pytest.raises(ValueError, match=rf"model\[2\] must have the {message}"):
        MujocoRollout([make(), make(), other], Keep())
