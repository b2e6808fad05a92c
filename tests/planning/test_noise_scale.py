"""The default method finds its own scale, and a method that is given one keeps it.

Each environment has random numbers of its own, and stands for a seed.
"""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import START, box, drive, planner, recorded, static, stay, toward_state

import cem_torch as cem

KINDS = [cem.CEM, cem.ICEM, cem.MPPI, cem.PredictiveSampling]
WHEELS = box([-0.4, -2], [1, 2])
SEEDS = 10


def roll(state, action):
    (speed, turn), heading = action.unbind(1), state[:, 2]
    return state + 0.1 * torch.stack([speed * heading.cos(), speed * heading.sin(), turn], 1)


def robots(cost, **settings):
    return cem.Planner(roll, cost, WHEELS, horizon=15, num_envs=SEEDS, seed=0, **settings)


def test_a_straight_line_is_driven_without_weaving():
    def along_x(state, action):
        return 5 * state[:, 1] ** 2 + state[:, 2] ** 2 - action[:, 0] * state[:, 2].cos()

    start = torch.tensor([0, 0.1, 0]).repeat(SEEDS, 1)
    speed, turn = drive(robots(along_x), start, 45, roll)[30:].unbind(-1)
    is_calm = (turn.square().mean(0).sqrt() < 0.05) & (speed.mean(0) > 0.99)
    assert is_calm.sum() >= SEEDS - 1


@pytest.mark.parametrize("max_change", [None, [0.025, 0.05]])
def test_a_parked_robot_does_not_lurch(max_change):
    p = robots(lambda state, action: state.square().sum(1), max_change=max_change)
    assert not drive(p, torch.zeros(SEEDS, 3), 5, roll).any()


def test_after_a_quiet_spell_a_new_goal_is_chased_as_by_a_fresh_planner():
    goal = torch.zeros(2)

    def to_goal(state, action):
        return (state[:, :2] - goal).square().sum(1) + 0.01 * action.square().sum(1)

    def paid(p):
        state, total = torch.zeros(SEEDS, 3), 0
        for action in drive(p, state, 20, roll):
            total = total + to_goal(state := roll(state, action), action)
        return total

    quiet = robots(to_goal)
    drive(quiet, torch.zeros(SEEDS, 3), 20, roll)
    goal += torch.tensor([0.5, 1.0])
    assert (paid(quiet) < 1.05 * paid(robots(to_goal)).median()).sum() >= SEEDS - 1


def test_each_action_finds_a_scale_of_its_own_and_a_few_samples_stay_wide():
    p, seen = recorded(box([-1, -1], [1, 1]), lambda u: u[..., 0].square().sum(1), horizon=5)
    drive(p, steps=10)
    sensitive, idle = (seen[-3][:, 0] - seen[-3][0, 0]).abs().T
    assert sensitive.quantile(0.8) < 0.01 < 0.05 < idle.quantile(0.8) and sensitive.max() > 0.3


def test_with_few_samples_no_action_is_favoured_by_its_place():
    p = static("steps", toward_state, box([-1] * 12, [1] * 12), num_samples=32, num_envs=100)
    wanted = torch.full((100, 12), 0.5)
    errors = (drive(p, wanted, 15, stay)[5:] - wanted).abs().flatten(0, 1).median(0).values
    assert errors.max() < 2 * errors.min()


@pytest.mark.parametrize(
    ("method", "released"),
    [
        ("cem", [-0.9143, -0.9126, -0.7818, -0.0985]),
        ("mppi", [-0.999, -0.996, -0.9984, 0.2283]),
        ("predictive_sampling", [-1, -1, -1, 0.3877]),
        (cem.ICEM(std=1), [-1, -1, -1, 0.4421]),
        (cem.ICEM(std=0.3), [-1, -1, -1, 0.4121]),
        (cem.CEM(std=0.2), [-0.4048, -0.6101, -0.6567, -0.4293]),
    ],
)
def test_the_others_act_as_in_the_first_release(method, released):
    """The figures are what that release returns for the same call."""
    assert drive(planner(method=method)).flatten().tolist() == pytest.approx(released, abs=2e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_each_action_may_have_a_std_of_its_own(kind):
    method = kind(std=np.array([0.2, 0.01]), scale_range=1, local_fraction=0)
    settings = {"horizon": 2, "num_samples": 2000, "iterations": 1, "num_envs": 2}
    p, seen = recorded(box([-1, -50], [1, 50]), method=method, **settings)
    p(START.repeat(2, 1))
    np.testing.assert_allclose(seen[0].std(0), [[0.2, 0.5]] * 2, rtol=0.06)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("space", [WHEELS, spaces.MultiDiscrete([3, 2])])
def test_equal_stds_are_the_same_as_one(kind, space):
    one, each = (drive(planner(space=space, method=kind(std=std))) for std in (0.25, [0.25] * 2))
    assert torch.equal(one, each)


@pytest.mark.parametrize(
    ("std", "space", "message"),
    [
        ([1, 0], WHEELS, "std must be"),
        ([1, 1, 1], WHEELS, r"std must be a number, or of shape \(2,\)"),
        ([0.5, 2], spaces.MultiBinary(2), "at most 1 for discrete"),
    ],
)
def test_a_bad_std_is_named(std, space, message):
    with pytest.raises(ValueError, match=message):
        planner(space=space, method=cem.MPPI(std=std))
