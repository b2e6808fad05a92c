import numpy as np
import pytest

from cem_torch.simulators import MujocoRollout
from cem_torch.simulators.mujoco_servos import BOLD_TURN

mujoco = pytest.importorskip("mujoco")

XML = """
<mujoco>
  <extension><plugin plugin="mujoco.pid"/></extension>
  <option gravity="0 0 0" integrator="implicitfast"><flag contact="disable"/></option>
  <statistic extent="3"/>
  <default><joint damping="1"/><geom size="0.1" mass="0.02"/></default>
  <worldbody>
    <site name="origin"/><site name="far" pos="-1 0 0"/>
    <body><joint name="hinge"/><geom/><site name="wheel"/></body>
    <body><joint name="ball" type="ball"/><geom/></body>
    <body><joint name="left" type="slide" range="0 0.04"/><geom/></body>
    <body><joint name="right" type="slide" range="0 0.04"/><geom/></body>
    <body><joint name="rail" type="slide" axis="1 0 0"/><geom/><site name="cart"/></body>
  </worldbody>
  <tendon>
    <fixed name="grip"><joint joint="left" coef="0.5"/><joint joint="right" coef="0.5"/></fixed>
    <fixed name="belt"><joint joint="hinge" coef="-3"/></fixed>
    <spatial name="rope" range="0.5 1.5"><site site="far"/><site site="cart"/></spatial>
  </tendon>
  <actuator>{}</actuator>
</mujoco>
"""
AFFINE = 'biastype="affine" biasprm="0 -20 -1"'
DC = 'joint="hinge" resistance="1" motorconst="1"'
TURN = BOLD_TURN


def rollout_of(actuators):
    model = mujoco.MjModel.from_xml_string(XML.format(actuators))
    return MujocoRollout(model, lambda trajectory, actions: actions.sum(-1))


def settled(data, joint):
    """How far a joint is from its zero once it has come to rest."""
    mujoco.mj_step(data.model, data, 1500)
    position = data.joint(joint).qpos
    return abs(position[0]) if len(position) == 1 else 2 * np.arccos(position[0])


@pytest.mark.parametrize(
    ("actuator", "joint", "move"),
    [
        ('<position joint="hinge" kp="9" ctrlrange="-6 6"/>', "hinge", TURN),
        ('<position joint="hinge" kp="9" gear="-4" timeconst="0.05"/>', "hinge", TURN),
        (f'<general joint="hinge" gainprm="2" {AFFINE}/>', "hinge", TURN),
        (f'<general joint="hinge" gaintype="affine" gainprm="-5" {AFFINE}/>', "hinge", TURN),
        (f'<general joint="hinge" dyntype="filter" dynprm="0.05" {AFFINE}/>', "hinge", TURN),
        ('<pid joint="hinge" kp="9" gear="2" input="pos"/>', "hinge", TURN),
        (f'<dcmotor {DC} gear="2" input="pos" controller="9"/>', "hinge", TURN),
        (
            '<plugin joint="hinge" plugin="mujoco.pid"><config key="kp" value="9"/></plugin>',
            "hinge",
            TURN,
        ),
        ('<position tendon="belt" kp="9"/>', "hinge", TURN),
        ('<position site="wheel" refsite="origin" gear="0 0 0 0 0 2" kp="9"/>', "hinge", TURN),
        ('<position joint="ball" gear="0 2 0" kp="9"/>', "ball", TURN),
        # For a length, half of the range counts as a radian.
        ('<position joint="left" kp="9" gear="2" ctrlrange="-9 9"/>', "left", TURN * 0.02),
        ('<position joint="rail" kp="9" ctrlrange="-2 2"/>', "rail", TURN * 2),
        ('<position joint="rail" kp="9"/>', "rail", TURN * 1.5),
        ('<position site="cart" refsite="origin" kp="9" ctrlrange="-1 1"/>', "rail", TURN),
        (
            f'<general tendon="grip" gainprm="0.0031373" ctrlrange="0 255" {AFFINE}/>',
            "left",
            TURN * 0.02,
        ),
        ('<general tendon="rope" biastype="affine" biasprm="9 -9"/>', "rail", TURN * 0.5),
    ],
)
def test_a_set_point_changed_by_its_reach_makes_a_bold_move(actuator, joint, move):
    rollout = rollout_of(actuator)
    assert rollout._holds.tolist() == [True]
    data = mujoco.MjData(rollout.model)
    data.ctrl = rollout._reach
    assert settled(data, joint) == pytest.approx(move, rel=0.02)


@pytest.mark.parametrize(("chart", "size"), [("expmap", 3), ("quat", 4)])
def test_an_orientation_servo_holds_all_its_controls(chart, size):
    rollout = rollout_of(
        f'<orientation joint="ball" kp="9" input="{chart}"/><position joint="hinge" gear="3"/>'
    )
    assert rollout._holds.tolist() == [True] * (size + 1)
    data = mujoco.MjData(rollout.model)
    data.ctrl[-2:] += rollout._reach[-2:]
    assert [settled(data, "ball"), settled(data, "hinge")] == pytest.approx([TURN] * 2, rel=0.05)


def test_of_several_inputs_only_the_position_holds():
    rollout = rollout_of(
        f'<dcmotor {DC} input="none"/><pid joint="hinge" input="vel ff"/>'
        f'<pid joint="hinge" input="pos vel ff"/><dcmotor {DC} input="pos voltage" controller="9"/>'
    )
    assert rollout._holds.tolist() == [False, False, True, False, False, True, False]
    np.testing.assert_array_equal(rollout._reach, np.where(rollout._holds, TURN, np.inf))


@pytest.mark.parametrize(
    "actuator",
    [
        '<motor joint="hinge" ctrlrange="-1 1"/>',
        '<velocity joint="hinge" ctrlrange="-1 1"/>',
        '<intvelocity joint="hinge" actrange="-1 1"/>',
        '<damper joint="hinge" ctrlrange="0 1"/>',
        '<cylinder joint="left" bias="0 -1 0"/>',
        '<muscle tendon="rope" lengthrange="0.5 1.5"/>',
        f"<dcmotor {DC}/>",
        '<position site="cart"/>',  # without a refsite it has no length, and is a thruster
    ],
)
def test_other_actuators_do_not_hold_and_may_use_their_whole_range(actuator):
    rollout = rollout_of(actuator)
    assert rollout._holds.tolist() == [False] and rollout._reach.tolist() == [np.inf]
