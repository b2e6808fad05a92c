"""Refinement against closed forms: a linear plant with a quadratic cost has one."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from gymnasium import spaces
from plants import METHODS, START, UNIT, box, distance, drive, planner, slide, stay

import cem_torch as cem
from cem_torch.simulators import GymnasiumRollout

pytestmark = pytest.mark.filterwarnings("error")
A = torch.tensor([[1, 0.2, 0], [0, 1, 0.2], [0.1, 0, 0.9]], dtype=torch.float64)
B = torch.tensor([[0, 0.1], [0.2, 0], [0.1, 0.3]], dtype=torch.float64)
X = torch.tensor([1.0, -0.5, 0.3], dtype=torch.float64)
WIDE = box([-20, -40], [30, 10], np.float64)
VALUE = torch.from_numpy(scipy.linalg.solve_discrete_are(A, B, np.eye(3), 0.1 * np.eye(2)))
GAIN = -torch.linalg.solve(0.1 * torch.eye(2) + B.T @ VALUE @ B, B.T @ VALUE @ A)


def linear(state, action):
    return state @ A.T + action @ B.T


def quadratic(state, action):
    return state.square().sum(1) + 0.1 * action.square().sum(1)


def to_go(state):
    return ((state @ VALUE) * state).sum(1)


def regulator(dynamics=linear, cost=quadratic, space=WIDE, **settings):
    settings = {"horizon": 8, "iterations": 1, "refine": 1, "dtype": torch.float64, **settings}
    return planner(dynamics, cost, space, **settings)


def total(actions, state=X, cost=quadratic, discount=1.0):
    paid, state = 0, state[None]
    for t, action in enumerate(torch.as_tensor(actions).view(-1, 1, 2)):
        paid, state = paid + discount**t * cost(state, action), linear(state, action)
    return paid.item()


def least(function, size, bounds=None, **settings):
    options = {"ftol": 1e-13, "maxiter": 500}
    start = np.zeros(size)
    return scipy.optimize.minimize(
        function, start, bounds=bounds, method="SLSQP", options=options, **settings
    ).fun


@pytest.mark.parametrize("method", METHODS)
def test_one_step_gives_the_riccati_action_and_gains(method):
    plan = regulator(terminal_cost=to_go, method=method).plan(X)
    torch.testing.assert_close(plan.action, GAIN @ X, atol=2e-3, rtol=0)
    torch.testing.assert_close(plan.gains, GAIN.expand(8, 2, 3), atol=2e-3, rtol=0)
    assert plan.cost == pytest.approx(to_go(X[None]).item(), rel=1e-5)


def test_bounds_and_discount_reach_the_constrained_minimum():
    space = box([-0.5, -1], [1, 0.2], np.float64)
    plan = regulator(space=space, refine=5, discount=0.9).plan(X, bounds=([-0.3, -1], [1, 1]))
    best = least(lambda u: total(u, discount=0.9), 16, [(-0.3, 1), (-1, 0.2)] * 8)
    assert plan.cost == pytest.approx(best, rel=1e-5)
    is_held = plan.actions[:, 1] == -1
    assert is_held.any() and not plan.gains[is_held, 1].any() and plan.gains[0, 0].all()


def test_rate_limits_are_kept_and_their_minimum_is_nearly_reached():
    plan = regulator(space=box([-2, -2], [2, 2], np.float64), refine=8, max_change=0.3).plan(X)
    changes = np.kron(np.eye(8) - np.eye(8, k=-1), np.eye(2))
    best = least(total, 16, constraints=scipy.optimize.LinearConstraint(changes, -0.3, 0.3))
    assert np.abs(changes @ plan.actions.flatten().numpy()).max() <= 0.3 + 1e-9
    assert plan.cost == pytest.approx(best, rel=2e-3)


def test_a_cost_on_the_change_of_action_is_minimised_in_one_step():
    def cost(state, action, previous_action):
        return quadratic(state, action) + (action - previous_action).square().sum(1)

    best = least(
        lambda u: total(u) + np.square(np.diff(u.reshape(8, 2), axis=0, prepend=0)).sum(), 16
    )
    assert regulator(cost=cost).plan(X).cost == pytest.approx(best, rel=1e-5)


def test_knots_reach_the_best_curve():
    def curve(knots):
        return np.stack([np.interp(range(7), [0, 3, 6], k) for k in knots.reshape(2, 3)], 1)

    plan = regulator(horizon=7, knots=3).plan(X)
    assert plan.cost == pytest.approx(least(lambda k: total(curve(k)), 6), rel=1e-5)


def test_a_batch_of_dict_states_with_context_and_an_end():
    def dynamics(state, action):
        return {"x": linear(state["x"], action), "left": state["left"] - 1}

    def cost(state, action, context):
        return quadratic(state["x"] - context, action)

    goals, left = torch.stack([0 * X, -X]), torch.tensor([3, 6])
    made = regulator(dynamics, cost, num_envs=2, terminated=lambda s: s["left"] == 0)
    plan = made.plan({"x": X.expand(2, 3), "left": left}, goals)
    for paid, goal, steps in zip(plan.cost, goals, left, strict=True):
        best = least(lambda u, g=goal: total(u, cost=lambda s, a: quadratic(s - g, a)), 2 * steps)
        assert paid == pytest.approx(best, rel=1e-5)
    assert plan.gains.shape == (2, 8, 2, 3)


def test_whole_sequences_and_large_states_take_quasi_newton_steps():
    def rollout(state, actions):
        paid = 0
        for action in actions.unbind(1):
            paid, state = paid + quadratic(state, action), linear(state, action)
        return paid

    def padded(state, action):
        state[:, :3] = linear(state[:, :3], action)
        return state

    settings = {"horizon": 8, "iterations": 1, "refine": 3, "seed": 0}
    plans = [
        cem.Planner.from_rollout(rollout, WIDE, **settings).plan(X),
        cem.Planner(padded, quadratic, WIDE, **settings).plan(torch.cat([X, X.new_zeros(200)])),
    ]
    for plan in plans:
        assert plan.cost == pytest.approx(least(total, 16), rel=2e-3) and plan.gains is None


ROUGH = torch.rand(1, 1, 9, 9, generator=torch.Generator().manual_seed(0))
HARD = {
    "a cost map": {
        "cost": lambda s, a: torch.nn.functional.grid_sample(
            ROUGH, s[None, None], align_corners=True
        ).flatten()
    },
    "steps": {"cost": lambda s, a: (3 * s).round().square().sum(1) - 0.1 * s[:, 0]},
    "a NaN gradient": {"cost": lambda s, a: distance(s, a) + (0 * a[:, 0]).sqrt()},
    "a constraint": {"constraint": lambda s, a, next_state: -0.25 - next_state[:, 1]},
    "particles": {
        "dynamics": lambda s, a, particle: slide(s, a * (1 - 1.5 * particle[:, None])),
        "particles": 2,
        "risk": "worst",
    },
}


@pytest.mark.parametrize("case", HARD)
def test_the_refined_plan_is_never_worse_than_the_sampled_one(case):
    starts = torch.randn(40, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor(
        [0.5, 0.1]
    )
    sampled, refined = (planner(num_envs=40, refine=n, **HARD[case]).plan(starts) for n in (0, 2))
    assert (refined.feasible >= sampled.feasible).all() and refined.actions.isfinite().all()
    assert (refined.cost <= sampled.cost + 1e-5)[sampled.feasible].all()


def test_a_numpy_model_warns_once_and_plans_as_without():
    def dynamics(state, action):
        return slide(torch.from_numpy(state.numpy()), action)

    with pytest.warns(RuntimeWarning, match="cannot be differentiated") as caught:
        assert torch.equal(drive(planner(dynamics, refine=1)), drive(planner()))
    assert len(caught) == 1


def test_between_plans_the_gains_answer_a_disturbance_as_the_regulator_would():
    made = regulator(terminal_cost=to_go, replan_every=4, num_envs=2)
    state = X.expand(2, 3)
    for step in range(7):
        if step == 2:
            made.reset([True, False])
        if step == 5:
            stored, made = (
                made.state_dict(),
                regulator(terminal_cost=to_go, replan_every=4, num_envs=2),
            )
            made.load_state_dict(stored)
        plan = made.plan(state)
        torch.testing.assert_close(plan.action, state @ GAIN.T, atol=3e-3, rtol=0)
        torch.testing.assert_close(plan.action, plan.actions[:, 0])
        state = linear(state, plan.action) + 0.3 * X.roll(step)


def test_weights_get_no_gradient_and_inference_mode_is_no_obstacle():
    layer = torch.nn.Bilinear(2, 1, 2)
    expected = planner(layer, refine=1)(START)
    made = planner(layer, refine=1)
    with torch.inference_mode():
        assert torch.equal(made(START.clone()), expected)
    assert layer.weight.grad is None and not expected.requires_grad


def test_what_has_no_gradient_is_refused_with_the_cause():
    for space in (spaces.Discrete(3), box([0], [5], np.int64)):
        with pytest.raises(ValueError, match="discrete actions have no gradient"):
            planner(space=space, refine=1)
    with pytest.raises(ValueError, match="a simulator has no gradients"):
        cem.Planner.from_rollout(GymnasiumRollout(gym.make("Pendulum-v1")), UNIT, refine=1)
    with pytest.raises(ValueError, match="refine must be at least 0"):
        planner(refine=-1)


@pytest.mark.parametrize("compile", [False, True])
def test_a_first_plan_gets_two_more_steps_in_its_own_environment(compile):
    def cost(state, action):  # each of Newton's steps takes a third off the way to the state
        return (action[:, 0] - state[:, 0]) ** 4

    method, states = cem.MPPI(std=1e-4), torch.zeros(2, 1)
    made = planner(stay, cost, method=method, num_envs=2, refine=1, compile=compile)
    made(states)
    made.reset([True, False])
    left = 0.9 - made(states + 0.9)[:, 0]
    assert left.tolist() == pytest.approx([0.9 * (2 / 3) ** 3, 0.9 * 2 / 3], abs=0.01)


@pytest.mark.parametrize("compile", [False, True])
def test_squared_norms_give_the_riccati_gains_exactly_at_the_goal(compile):
    def cost(state, action):
        return state.norm(dim=1) ** 2 + 0.1 * action.norm(dim=1) ** 2

    made = regulator(cost=cost, space=([-1, -1], [1, 1]), terminal_cost=to_go, compile=compile)
    torch.testing.assert_close(made.plan(0 * X).gains, GAIN.expand(8, 2, 3), atol=2e-3, rtol=0)
