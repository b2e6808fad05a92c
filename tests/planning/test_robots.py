"""Constraints, rate limits, time limits, sparse planning, delay and warm-up."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, box, drive, planner, recorded, slide, stay

from cem_torch.planning.engines import eager


@pytest.mark.parametrize("method", METHODS)
def test_feasible_plans_come_first_though_their_mean_is_infeasible(method):
    p = planner(
        stay,
        lambda s, a: 1e6 * a.square(),
        constraint=lambda s, a: 0.5 - a.abs(),
        method=method,
        horizon=1,
        num_envs=20,
    )
    plan = p.plan(torch.zeros(20, 1))
    assert (
        plan.feasible.all() and (plan.action.abs() >= 0.5).all() and plan.action.abs().mean() < 0.55
    )


def test_a_state_constraint_holds_in_closed_loop():
    speeds = []
    for constraint in (None, lambda s, a, next_state: next_state[:, 1].abs() - 0.3):
        actions = drive(planner(constraint=constraint, horizon=10), steps=15)
        speeds.append((0.2 * actions.cumsum(0)).abs().max())
    assert speeds[0] > 0.5 and 0.27 < speeds[1] <= 0.3 + 1e-6


def test_without_a_feasible_plan_the_least_violation_is_reported():
    plan = planner(stay, constraint=lambda s, a: 1 + (a - 0.4).abs(), horizon=1).plan(START)
    assert not plan.feasible and plan.action.item() == pytest.approx(0.4, abs=0.03)
    unavoidable = planner(constraint=lambda s, a, t: (t == 0).float()).plan(START)
    assert not unavoidable.feasible and unavoidable.cost <= planner().plan(START).cost


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "settings", [{}, {"knots": 3, "interpolation": "cubic"}, {"replan_every": 3}]
)
def test_actions_change_no_faster_than_allowed(method, settings):
    limit, space = torch.tensor([0.1, 20.0]), box([-1, 0], [1, 100])
    p, seen = recorded(
        space, lambda u: u.sum((1, 2)), max_change=limit, method=method, horizon=7, **settings
    )
    p.reset(action=[0.9, 90.0])
    actions = torch.stack([torch.tensor([0.9, 90.0])] + [p(START) for _ in range(30)])
    assert (actions.diff(dim=0).abs() <= limit * 1.0001).all() and actions[-1, 1] < 30
    assert (torch.cat(seen).diff(dim=1).abs() <= limit * 1.0001).all()


@pytest.mark.parametrize(("limit", "iterations"), [(0.5, 1), (4.5, 4), (99, 10)])
def test_a_time_limit_returns_the_best_plan_so_far(limit, iterations, monkeypatch):
    p, seen = recorded(
        time_limit=limit, iterations=10, horizon=3, cost=lambda u: (u - 0.3).abs().sum((1, 2))
    )
    monkeypatch.setattr(eager.time, "perf_counter", lambda: len(seen))  # a second a rollout
    plan = p.plan(START)
    assert plan.iterations == iterations and plan.num_rollouts == 256 * iterations
    assert plan.cost == (torch.cat(seen) - 0.3).abs().sum((1, 2)).min()


@pytest.mark.parametrize("settings", [{}, {"knots": 3}, {"space": spaces.Discrete(3, start=-1)}])
def test_several_actions_are_executed_between_plans(settings):
    p = planner(replan_every=3, **settings)
    plans = [p.plan(START) for _ in range(7)]
    assert [plan.iterations for plan in plans] == [2, 0, 0, 2, 0, 0, 2]
    for i in range(6):
        torch.testing.assert_close(plans[i].action, plans[i - i % 3].actions[i % 3])


def test_a_reset_between_plans_replans_that_environment_alone():
    states = START.repeat(2, 1)
    p, untouched = (planner(replan_every=4, num_envs=2) for _ in range(2))
    p(states), untouched(states), p.reset([True, False])
    actions = drive(p, states, 6)
    assert actions[0, 0] < -0.5 and torch.equal(actions[:, 1], drive(untouched, states, 6)[:, 1])


def test_a_known_delay_is_planned_through():
    def closed_loop(delay):
        p = planner(
            lambda s, a: s + a, lambda s, a: s.square(), delay=delay, horizon=4, num_samples=200
        )
        state, queue, states = torch.tensor([2.5]), [torch.zeros(1)] * 2, []
        for _ in range(14):
            queue.append(p(state))
            states.append(state := state + queue.pop(0))
        return torch.cat(states)

    expected = torch.tensor([2.5, 2.5, 1.5, 0.5] + [0] * 10)
    torch.testing.assert_close(closed_loop(2), expected, atol=0.06, rtol=0)
    assert closed_loop(0)[5:].abs().max() > 0.5


def test_delay_counts_time_from_now_and_reaches_a_sequence_model():
    p = planner(stay, lambda s, a, t: (a[:, 0] - t / 10).square(), delay=3, horizon=1, num_envs=400)
    assert ((p(START.repeat(400, 1)) - 0.3).abs() < 0.02).float().mean() > 0.9
    p, seen = recorded(delay=2, horizon=3, cost=lambda u: -u[:, -3:].sum((1, 2)))
    actions = drive(p, steps=3)
    assert seen[-1].shape[1] == 5 and (seen[-1][:, :2] == actions[:2]).all()
    p = planner(delay=1)
    first = p(START)
    torch.testing.assert_close(p.plan(START).states[0], slide(START[None], first[None])[0])


def test_warm_up_compiles_and_leaves_the_planner_as_it_was(monkeypatch):
    warm, cold = (planner(horizon=3, replan_every=2, compile=on) for on in (True, False))
    warm.warm_up(np.ones(2))
    monkeypatch.setattr("cem_torch.planning.engines.native.program.program_of", None)
    torch.testing.assert_close(drive(warm), drive(cold), atol=1e-3, rtol=0)
    assert warm.engine == "native"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: planner(max_change=0), "max_change must be positive"),
        (lambda: planner(max_change=[1, 2]), r"shape \(1,\)"),
        (lambda: planner(space=spaces.Discrete(2), max_change=1), "floating-point Box"),
        (lambda: planner(replan_every=7), "from 1 to 6"),
        (lambda: planner(delay=-1), "delay must be"),
        (lambda: planner(time_limit=0), "time_limit must be"),
        (lambda: planner(constraint=lambda s, a: s[:, 0] > 0)(START), "at most 0 where feasible"),
        (lambda: planner().reset(action=[1, 2]), "action must give"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
