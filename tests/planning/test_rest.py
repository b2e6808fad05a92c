"""Where a plan starts, and what the planner does when it finds none."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, box, indifferent, planner, recorded, static, toward_state

pytestmark = pytest.mark.filterwarnings("ignore:every rollout had")
LOPSIDED = box([-0.4, 0, 250], [1, 6, 350])
REST = torch.tensor([0.0, 3, 300])
GOAL = torch.tensor([0.8, 5, 330])
BLOCKED = torch.full((3,), 1e4)


@pytest.fixture(params=[(form, method) for form in ("steps", "rollout") for method in METHODS])
def make(request):
    def made(cost=toward_state, space=LOPSIDED, **settings):
        return static(request.param[0], cost, space, method=request.param[1], **settings)

    return made


@pytest.mark.parametrize("rest", [None, [0.1, 0.7, 251.3]])
def test_with_nothing_to_gain_the_planner_stays_exactly_at_rest(make, rest):
    p = make(indifferent, rest=rest, num_envs=2)
    expected = REST if rest is None else torch.tensor(rest)
    for _ in range(3):
        assert torch.equal(p(torch.zeros(2, 3)), expected.expand(2, 3))


def test_rest_is_exact_between_knots_too():
    for interpolation in ("hold", "linear", "cubic"):
        p = static("steps", indifferent, LOPSIDED, horizon=7, knots=3, interpolation=interpolation)
        assert torch.equal(torch.stack([p(START) for _ in range(3)]), REST.expand(3, 3))


@pytest.mark.parametrize(
    ("space", "rest", "expected"),
    [
        (box([-3, -np.inf, 2], [0, np.inf, 2]), None, [-1.5, 0, 2]),
        (box([-1, 2], [9, 6], np.int64), None, [0, 4]),
        (spaces.Discrete(5, start=-1), None, 0),
        (spaces.Discrete(5), None, 2),
        (spaces.Discrete(5), 4, 4),
        (spaces.MultiDiscrete([3, 4]), [0, 3], [0, 3]),
        (box([[0, 0]], [[0.1, 1]]), 0.1, [[0.1, 0.1]]),
    ],
)
def test_rest_in_each_kind_of_space(space, rest, expected):
    action = static("steps", indifferent, space, rest=rest)([0.0])
    assert space.contains(action)
    np.testing.assert_allclose(action, expected, rtol=2e-7)


def test_the_first_change_is_measured_from_rest_also_after_a_reset(make):
    p = make(rest=[-0.4, 0, 250], max_change=0.1)
    for _ in range(2):
        first, *_ = [p(GOAL) for _ in range(3)]
        assert (first - torch.tensor([-0.4, 0, 250])).abs().max() < 0.1001
        p.reset()


def test_a_blocked_planner_follows_its_plan_to_the_end_and_then_rests(make):
    p, free = make(num_envs=2), make(num_envs=2)
    plan, _ = (each.plan(GOAL.repeat(2, 1)).actions for each in (p, free))
    with pytest.warns(RuntimeWarning, match="previous plan to its end, and then rests"):
        actions = torch.stack([p(torch.stack([BLOCKED, GOAL])) for _ in range(6)], 1)
    assert (plan[0] != REST).any(1).all()
    torch.testing.assert_close(actions[0, :3], plan[0, 1:])
    assert torch.equal(actions[0, 3:], REST.expand(3, 3))
    assert torch.equal(actions[1], torch.stack([free(GOAL.repeat(2, 1))[1] for _ in range(6)]))
    assert p(GOAL.repeat(2, 1))[0, 2] > 310


@pytest.mark.parametrize("settings", [{}, {"knots": 3}, {"replan_every": 2}])
def test_the_reported_plan_of_a_blocked_planner_is_what_it_goes_on_to_do(settings):
    p = static("steps", toward_state, LOPSIDED, horizon=6, **settings)
    p(GOAL), p(GOAL)
    plan = p.plan(BLOCKED)
    assert not plan.feasible and torch.equal(plan.actions[-1], REST)
    torch.testing.assert_close(torch.stack([p(BLOCKED) for _ in range(5)]), plan.actions[1:])


def test_it_can_rest_at_once(make):
    p = make(on_failure="rest", num_envs=2)
    p(GOAL.repeat(2, 1))
    with pytest.warns(RuntimeWarning, match="the planner rests"):
        blocked, free = p(torch.stack([BLOCKED, GOAL]))
    assert torch.equal(blocked, REST) and free[2] > 310


def test_it_comes_to_rest_no_faster_than_allowed(make):
    p = make(space=box([-1], [2]), on_failure="rest", max_change=0.25)
    p.reset(action=[0.9])
    actions = torch.cat([p(BLOCKED[:1]) for _ in range(5)])
    torch.testing.assert_close(actions, torch.tensor([0.65, 0.4, 0.15, 0, 0]))


def test_it_can_raise_and_is_then_unchanged(make):
    p, spared = (make(on_failure="raise", num_envs=2) for _ in range(2))
    goals = GOAL.repeat(2, 1)
    p(goals), spared(goals)
    for call in (p, p.plan):
        with pytest.raises(RuntimeError, match="every rollout had a NaN or infinite cost"):
            call(torch.stack([GOAL, BLOCKED]), applied=REST.repeat(2, 1))
    assert torch.equal(p.plan(goals).actions, spared.plan(goals).actions)


def test_a_given_plan_stands_unless_a_better_is_found_and_its_last_action_is_held(make):
    p, plan = make(indifferent, num_envs=2), torch.stack([GOAL, REST + 0.5])
    p.reset(plan=plan)
    expected = plan[[0, 1, 1, 1]].expand(2, 4, 3)
    torch.testing.assert_close(p.plan(torch.zeros(2, 3)).actions, expected)


def test_each_environment_can_be_given_a_plan_of_its_own(make):
    p = make(indifferent, spaces.Discrete(5), num_envs=3)
    p.reset([True, False, True], plan=[[0, 1, 3, 4], [1, 1, 1, 1], [4, 3, 1, 0]])
    actions = torch.stack([p(torch.zeros(3, 1)) for _ in range(4)], 1)
    assert actions.tolist() == [[0, 1, 3, 4], [2, 2, 2, 2], [4, 3, 1, 0]]


def test_a_given_plan_is_followed_while_blocked_for_as_long_as_it_lasts(make):
    p = make()
    p.reset(plan=GOAL.repeat(2, 1))
    actions = torch.stack([p(BLOCKED) for _ in range(3)])
    torch.testing.assert_close(actions, torch.stack([GOAL, GOAL, REST]))


def test_a_given_plan_leads_to_an_optimum_that_sampling_would_miss():
    key = torch.tensor([0.9, -0.9] * 4)[:, None]
    p, _ = recorded(cost=lambda u: (u - key).abs().amax((1, 2)).clamp(max=0.1), horizon=8)
    assert p.plan(START).cost > 0.099
    p.reset(plan=key + 0.05)
    assert p.plan(START).cost < 0.0501


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planner(rest=2), "rest must be an action of Box"),
        (lambda: planner(rest=float("nan")), "rest must be"),
        (lambda: planner(rest=[0, 0]), r"rest must be a number, or of shape \(1,\)"),
        (lambda: planner(space=spaces.Discrete(3), rest=0.5), "rest must be an action of Discr"),
        (lambda: planner(on_failure="stop"), "on_failure must be"),
        (lambda: planner().reset(plan=torch.zeros(7, 1)), "plan must be 1 to 6 actions"),
        (lambda: planner().reset(plan=torch.zeros(0, 1)), "plan must be 1 to 6 actions"),
        (lambda: planner().reset(plan=torch.zeros(6)), r"of shape \(1,\); got shape \(6,\)"),
        (lambda: planner(num_envs=2).reset(plan=torch.zeros(3, 6, 1)), "or 2 such plans"),
        (lambda: planner().reset(plan=[[float("nan")]]), "plan must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
