"""What limits an action: the bounds of a call, and `max_change` from what was really applied."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, box, planner, recorded, slide, static, toward_state

SPACE = box([-0.4, -2], [1, 2])
NAN = float("nan")


@pytest.fixture(params=[(form, method) for form in ("steps", "rollout") for method in METHODS])
def make(request):
    def made(space=SPACE, **settings):
        return static(request.param[0], toward_state, space, method=request.param[1], **settings)

    return made


def test_each_environment_keeps_its_own_bounds_and_uses_them_up(make):
    p, wanted = make(num_envs=2), torch.tensor([[1.0, 0], [1, 0]])
    high = np.array([[0.3, 2], [0.6, 2]])
    for _ in range(3):
        p(wanted)
    speeds = torch.stack([p(wanted, bounds=(-2, high))[:, 0] for _ in range(10)]).double().numpy()
    assert (speeds <= high[:, 0]).all() and (speeds[4:].mean(0) > 0.9 * high[:, 0]).all()
    freed = torch.stack([p(wanted)[:, 0] for _ in range(6)]).numpy()
    assert (freed[2:].mean(0) > high[:, 0] + 0.15).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("settings", [{}, {"knots": 3, "interpolation": "cubic"}])
def test_the_model_sees_no_action_outside_the_bounds(method, settings):
    p, seen = recorded(SPACE, method=method, horizon=7, **settings)
    low, high = np.array([0.1, -0.7]), np.array([0.3, -0.7])
    plan = p.plan(START.double(), bounds=(low, high))
    actions = torch.cat([*seen, plan.actions[None]]).numpy()
    assert (actions >= low).all() and (actions <= high).all()


def test_bounds_hold_between_plans_and_at_rest(make):
    p = make(replan_every=3)
    p.reset(plan=[[1.0, 2.0]])
    assert p([1.0, 2.0])[1] > 1 and p([1.0, 2.0], bounds=(-0.125, 0.125))[1] == 0.125
    with pytest.warns(RuntimeWarning, match="every rollout"):
        assert make()([1e4, 0.0], bounds=(0.25, 1)).tolist() == [0.25, 0.25]


def test_bounds_win_over_max_change(make):
    p = make(max_change=0.1)
    p.reset(action=[1.0, 0.0])
    speed, turn = p([1.0, 2.0], bounds=([0, -2], [0.25, 2]))
    assert speed == 0.25 and abs(turn) < 0.1001
    assert p([1.0, 2.0])[0] < 0.3501


def test_bounds_narrow_a_choice(make):
    p = make(spaces.Discrete(7, start=-1), num_envs=2, horizon=1)
    actions = [p(torch.tensor([[5.0], [-1.0]]), bounds=([0, 0.5], [2.5, 9])) for _ in range(3)]
    assert torch.stack(actions).tolist() == [[2, 1]] * 3


def test_bounds_may_be_a_box_and_cannot_widen_the_space():
    assert planner()(START, bounds=box([-0.25], [0.5])) == -0.25
    assert planner()(9 * START, bounds=(-np.inf, np.inf)) == -1


def test_an_action_may_fall_faster_than_it_rises(make):
    p = make(box([-4, -4], [4, 4]), max_change=box([-0.5, -0.1], [0.1, 0.5]), num_envs=2)
    wanted = torch.tensor([[4.0, 4], [-4, -4]])
    actions = torch.stack([torch.zeros(2, 2), *(p(wanted) for _ in range(6))])
    fastest = torch.tensor([[0.1, 0.5], [-0.5, -0.1]])
    shares = actions.diff(dim=0) / fastest
    assert shares.max() < 1.0001 and (shares.mean(0)[fastest.abs() > 0.2] > 0.6).all()


def test_the_change_is_measured_from_what_was_applied(make):
    p, wanted = make(max_change=0.1, num_envs=2), torch.ones(2, 2)
    applied = torch.tensor([[-0.3, -1.5], [0.5, 1.9]])
    for call in (p, lambda *x, **y: p.plan(*x, **y).action):
        p(wanted)
        assert (call(wanted, applied=applied) - applied).abs().max() < 0.1001


def test_telling_what_was_applied_keeps_the_plan(make):
    told, untold = make(), make()
    told([1.0, 1.0]), untold([1.0, 1.0])
    assert (told([1.0, 1.0], applied=[0, -2]) == untold([1.0, 1.0])).all()


def test_with_a_delay_applied_leaves_the_actions_on_their_way():
    p = planner(delay=1)
    first = p(START)
    states = p.plan(START, applied=[0.5]).states
    torch.testing.assert_close(states[0], slide(START[None], first[None])[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planner()(START, bounds=0.3), r"bounds must be a pair \(low, high\), got 0.3"),
        (lambda: planner()(START, bounds=(0, 1, 2)), "bounds must be a pair"),
        (lambda: planner()(START, bounds=(0.5, 0.1)), "bounds must leave some action"),
        (lambda: planner()(START, bounds=(2, 3)), "bounds must leave some action of Box"),
        (lambda: planner()(START, bounds=(NAN, 1)), "bounds must be free of NaN"),
        (lambda: planner()(START, bounds=(None, 1)), "bounds"),
        (lambda: planner()(START, bounds=([0, 0], 1)), r"of shape \(1,\), got \(2,\)"),
        (lambda: planner(space=spaces.Discrete(3))(START, bounds=(0.2, 0.8)), "must leave some"),
        (lambda: planner()(START, applied=[0, 0]), r"applied must have shape \(1,\), got \(2,\)"),
        (lambda: planner(num_envs=2)(START.repeat(2, 1), applied=[0]), r"shape \(2, 1\)"),
        (lambda: planner()(START, applied=[NAN]), "applied must be finite"),
        (lambda: planner(max_change=box([0.1], [0.2])), "a Box around 0"),
        (lambda: planner(max_change=box([-1, -1], [1, 1])), r"max_change .* shape \(1,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
