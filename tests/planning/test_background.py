"""The clock stands still unless a test moves it, and a gate decides when the thread may plan."""

import math
import threading
import time
import types

import mujoco
import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import START, box, distance, planner, slide, stay

import cem_torch as cem
from cem_torch.planning import background

DT = 0.1


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=1000.0)
    monkeypatch.setattr(background, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def until(condition):
    for _ in range(20_000):
        if condition():
            return
        time.sleep(0.001)
    pytest.fail("the thread never got there")


class Gated:
    """Dynamics that wait while the gate is shut, and note the states that they start from."""

    def __init__(self, dynamics=slide):
        self.dynamics, self.gate, self.is_waiting, self.starts = (
            dynamics,
            threading.Event(),
            False,
            [],
        )
        self.gate.set()

    def __call__(self, state, action, t):
        self.is_waiting = not self.gate.is_set()
        assert self.gate.wait(20)
        self.starts += state[:1, 0][t[:1] == 0].tolist()
        return self.dynamics(state, action)


@pytest.mark.filterwarnings("ignore:plans arrive too late")
@pytest.mark.parametrize("settings", [{}, {"num_envs": 2}, {"space": spaces.Discrete(3)}])
def test_a_call_gives_the_plans_action_for_its_moment_and_then_rest(clock, settings):
    settings = {"rest": 1, **settings}
    state, model = np.array([[0.3, 0], [-1, 0]] if "num_envs" in settings else [0.3, 0]), Gated()
    expected = planner(**settings).plan(state).actions
    expected = expected.swapaxes(0, 1) if "num_envs" in settings else expected
    with cem.Background(planner(model, **settings), dt=DT) as control:
        assert control.age == math.inf and np.all(control(state) == 1)
        until(lambda: control.age == 0)
        model.gate.clear()
        for steps in (0, 0.9, 1, 3.5, 5.99, 6, 500):
            clock.now = 1000 + steps * DT
            action = control(state)
            assert np.all(action == (expected[int(steps)] if steps < 6 else 1))
            assert action.dtype == expected.dtype and control.age == pytest.approx(steps * DT)
        model.gate.set()


def test_the_thread_plans_from_a_copy_of_the_newest_state(clock):
    model, state = Gated(), START.clone()
    model.gate.clear()
    with cem.Background(planner(model, iterations=1), dt=DT) as control:
        control(state)
        until(lambda: model.is_waiting)
        for _ in range(3):
            clock.now += 0.01
            control(state.add_(1))
        state.zero_()
        model.gate.set()
        until(lambda: control.age == 0)
    assert model.starts == [1, 4]


def test_plans_shift_by_the_time_that_really_passed(clock):
    """With a flat cost, the plan that the planner was given is only ever shifted."""
    made = planner(stay, lambda s, a: 0 * s[:, 0], box([-9], [9]), horizon=8)
    made.reset(plan=torch.arange(8.0)[:, None])
    with cem.Background(made, dt=DT) as control:
        for steps in (0, 0.3, 0.6, 0.9, 1.2, 4.1, 5.4):
            clock.now = 1000 + steps * DT
            control(START)
            until(lambda: control.age == 0)
            assert control(START).item() == pytest.approx(round(steps), abs=1e-5)


def test_gains_correct_the_action_for_the_present_state(clock):
    def cost(state, action):
        return distance(state, action) + action[:, 0] ** 2

    settings = {"cost": cost, "space": box([-5], [5]), "refine": 1}
    plan, model = planner(**settings).plan(START), Gated()
    with cem.Background(planner(model, **settings), dt=DT) as control:
        control(START)
        until(lambda: control.age == 0)
        model.gate.clear()
        clock.now += 2.25 * DT
        push, on_path = torch.tensor([0.5, -0.2]), plan.states[2].lerp(plan.states[3], 0.25)
        torch.testing.assert_close(control(on_path + push), plan.actions[2] + plan.gains[2] @ push)
        assert control(on_path - 1e4).item() == 5
        model.gate.set()


def test_max_change_holds_across_plans_and_into_rest(clock):
    made = planner(stay, lambda s, a: (a[:, 0] - s[:, 0]).square(), max_change=0.25)
    actions = []
    with cem.Background(made, dt=DT) as control:
        for call in range(40):
            clock.now = 1000 + call * DT / 2
            actions.append(control([1.0 if call < 15 else -1.0]).item())
            until(lambda: control.age == 0)
    assert max(abs(a - b) for a, b in zip(actions, actions[2:], strict=False)) <= 0.25 + 1e-6
    assert max(actions) > 0.9 and actions[-1] < -0.9


def test_an_error_in_the_model_is_raised_by_the_next_call_and_planning_goes_on(clock):
    def cost(state, action):
        return distance(state, action) / int(state[0, 0] < 50 or 1 // 0)

    with cem.Background(planner(cost=cost), dt=DT) as control:
        control([99.0, 0])
        until(lambda: control._error is not None)
        with pytest.raises(ZeroDivisionError):
            control(START)
        control(START)
        until(lambda: control.age == 0)


def test_ctrl_c_stops_the_thread_and_leaves_a_planner_that_works():
    threads, made = threading.active_count(), planner()
    with pytest.raises(KeyboardInterrupt), cem.Background(made, dt=DT) as control:
        control(START)
        assert threading.active_count() == threads + 1
        raise KeyboardInterrupt
    assert threading.active_count() == threads and made(START).isfinite()
    with pytest.raises(RuntimeError, match="within its block"):
        control(START)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="dt must be in"):
        cem.Background(planner(), dt=0)
    with pytest.raises(ValueError, match="replan_every must be 1"):
        cem.Background(planner(replan_every=2), dt=DT)
    with cem.Background(planner(), dt=DT) as control, pytest.raises(ValueError, match="NaN"):
        control([math.nan, 0])


def test_plans_that_arrive_too_late_warn_once_and_do_not_move_a_servo(clock):
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><worldbody><body><joint name="j" type="slide" axis="1 0 0"/><geom size="0.1"/>'
        '</body></worldbody><actuator><position joint="j" kp="99" ctrlrange="-1 1"/></actuator>'
        "</mujoco>"
    )

    def slow_cost(trajectory, actions):
        clock.now += 1
        return (actions[..., 0] - 1) ** 2

    data, rollout = mujoco.MjData(model), cem.simulators.MujocoRollout(model, slow_cost)
    data.ctrl = 0.25
    made = cem.Planner.from_rollout(rollout, rollout.action_space, horizon=5, iterations=1)
    with pytest.warns(RuntimeWarning) as caught, cem.Background(made, dt=DT) as control:
        for plans in range(1, 5):
            assert control(rollout.state(data)) == 0.25
            until(lambda plans=plans: control._late_plans == plans)
    assert [str(w.message)[:21] for w in caught] == ["plans arrive too late"]
