"""Which of a MuJoCo model's controls are position set points, and how far they may jump."""

from typing import Any

import numpy as np

from cem_torch.extras import require
from cem_torch.simulators.mujoco_models import control_ranges

BOLD_TURN = 0.15
"""A bold but sane change of a set point, in radians. For a length, half its range is a radian."""

_PID_PLUGIN = """
<mujoco>
  <extension><plugin plugin="mujoco.pid"><instance name="pid"/></plugin></extension>
  <worldbody><body><joint name="j"/><geom size="1"/></body></worldbody>
  <actuator><plugin joint="j" instance="pid"/></actuator>
</mujoco>"""


def set_points(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which controls `(nu,)` are position set points, and a bold change `(nu,)` of each control.

    The change is in the control's own units, and infinite for all but the set points.
    """
    mujoco = require("mujoco", "mujoco")
    reach = np.full(model.nu, np.inf)
    for actuator, first in enumerate(model.actuator_ctrladr):
        if not (slope := _length_per_control(model, actuator)):
            continue
        if model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_SO3:
            size = model.actuator_ctrlnum[actuator]  # a quaternion's 4 move by half the angle
            reach[first : first + size] = BOLD_TURN / 2 if size == 4 else BOLD_TURN
        else:  # of several inputs, the position is the first
            span = slope * np.ptp(control_ranges(model)[first])
            reach[first] = (_bold_length(model, actuator, span) or np.inf) / slope
    return np.isfinite(reach), reach


def _length_per_control(model: Any, actuator: int) -> float:
    """How far a unit of its first control moves the actuator's rest length; 0 if it is no servo."""
    mujoco = require("mujoco", "mujoco")
    dyn, gain, position = mujoco.mjtDyn, mujoco.mjtGain, int(mujoco.mjtCtrlInput.mjINPUT_POS)
    kind, inputs = int(model.actuator_gaintype[actuator]), model.actuator_ctrlspec[actuator]
    dynamics = int(model.actuator_dyntype[actuator])
    if dynamics in (dyn.mjDYN_INTEGRATOR, dyn.mjDYN_MUSCLE, dyn.mjDYN_USER):
        return 0
    if (instance := model.actuator_plugin[actuator]) >= 0:
        # Python cannot read a plugin's name, so compare its number with a known one's.
        return float(
            model.plugin[instance] == mujoco.MjModel.from_xml_string(_PID_PLUGIN).plugin[0]
        )
    if kind == gain.mjGAIN_SO3:
        return 1
    if kind in (gain.mjGAIN_PID, gain.mjGAIN_DCMOTOR):
        return float(inputs & position != 0)
    gains, stiffness = model.actuator_gainprm[actuator], -model.actuator_biasprm[actuator, 1]
    is_fixed = kind == gain.mjGAIN_FIXED or (kind == gain.mjGAIN_AFFINE and not gains[1:3].any())
    is_sprung = model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE and stiffness > 0
    return abs(gains[0]) / stiffness if is_fixed and is_sprung and inputs in (0, position) else 0


def _bold_length(model: Any, actuator: int, span: float) -> float:
    """A bold change of the actuator's length, of which its control can command `span`.

    It is 0 for a transmission that has no length.
    """
    mujoco = require("mujoco", "mujoco")
    trn, kind = mujoco.mjtTrn, int(model.actuator_trntype[actuator])
    target, reference = model.actuator_trnid[actuator]
    gear = model.actuator_gear[model.actuator_outadr[actuator]]
    ratio, norm = abs(gear[0]), np.linalg.norm

    def shift(ratio: float, limited: bool = False, limits: Any = None) -> float:
        travel = min(span, ratio * np.ptp(limits)) if limited else span
        return BOLD_TURN / 2 * (travel if np.isfinite(travel) else ratio * model.stat.extent)

    def joint_move(joint: int, ratio: float) -> float:
        if model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_SLIDE:
            return shift(ratio, model.jnt_limited[joint], model.jnt_range[joint])
        return 0 if model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE else BOLD_TURN * ratio

    if kind in (trn.mjTRN_JOINT, trn.mjTRN_JOINTINPARENT):
        is_ball = model.jnt_type[target] == mujoco.mjtJoint.mjJNT_BALL
        return joint_move(target, float(norm(gear[:3])) if is_ball else ratio)
    if kind == trn.mjTRN_TENDON:
        path = model.tendon_adr[target] + np.arange(model.tendon_num[target])
        whole = shift(ratio, model.tendon_limited[target], model.tendon_range[target])
        if model.wrap_type[path[0]] != mujoco.mjtWrap.mjWRAP_JOINT:
            return whole
        joints, ratios = model.wrap_objid[path], ratio * np.abs(model.wrap_prm[path])
        moves = sum(map(joint_move, joints, ratios))
        slides = model.jnt_type[joints] == mujoco.mjtJoint.mjJNT_SLIDE
        return min(moves, whole) if slides.all() else moves
    if kind == trn.mjTRN_SITE and reference >= 0:
        return shift(float(norm(gear[:3]))) if gear[:3].any() else BOLD_TURN * float(norm(gear[3:]))
    return shift(ratio) if kind == trn.mjTRN_SLIDERCRANK else 0
