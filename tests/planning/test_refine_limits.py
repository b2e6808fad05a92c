"""Refining at limits and on unstable plants, against SciPy and the Riccati equation."""

import subprocess

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

import cem_torch as cem

pytestmark = pytest.mark.filterwarnings("error")
ENGINES = pytest.mark.parametrize("compile", [False, True], ids=["eager", "native"])
REFINED = {"refine": 1, "iterations": 1, "seed": 0}


def cart(state, action):
    speed = state[:, 1:] + 0.1 * action
    return torch.cat([state[:, :1] + 0.1 * speed, speed], 1)


def to_two(state, action):
    return (state[:, 0] - 2) ** 2 + 0.1 * action[:, 0] ** 2


def slow(state, action, next_state):
    return next_state[:, 1] - 0.5


def in_a_disc(state, action, next_state):
    return next_state.square().sum(1) - 0.64


def at_rest(state, action, next_state, t):
    return torch.where((t == 14)[:, None], next_state.abs() - 0.01, -1.0)


def best_cost(start, constraint, change):
    def rolled(actions):
        states, actions = [torch.tensor([start]).double()], torch.tensor(actions)[:, None]
        for action in actions:
            states.append(cart(states[-1], action[None]))
        return torch.cat(states[:-1]), actions, torch.cat(states[1:])

    def room(actions):
        times = [torch.arange(15)] * (constraint is at_rest)
        changes = np.diff(actions, prepend=0)
        values = constraint(*rolled(actions), *times).numpy()
        return np.concatenate([-values.ravel(), change - changes, change + changes])

    rules = {"bounds": [(-2, 2)] * 15, "constraints": {"type": "ineq", "fun": room}}
    return minimize(lambda u: float(to_two(*rolled(u)[:2]).sum()), np.zeros(15), **rules).fun


@ENGINES
@pytest.mark.parametrize(
    ("constraint", "change"), [(slow, None), (slow, 0.5), (in_a_disc, None), (at_rest, None)]
)
def test_the_plan_is_the_constrained_optimum(compile, constraint, change):
    settings = {"constraint": constraint, "max_change": change, "compile": compile}
    planner = cem.Planner(cart, to_two, (-2, 2), horizon=15, **settings | REFINED | {"refine": 3})
    plan = planner.plan([0.3, 0.0])
    assert plan.feasible and plan.limits["constraint"].max() <= 0
    assert plan.cost == pytest.approx(best_cost([0.3, 0], constraint, change or 9), rel=2e-3)


@pytest.mark.parametrize("settings", [{}, REFINED], ids=["default", "refined"])
def test_a_terminal_set_is_met(settings):
    settings = {"horizon": 15, "constraint": at_rest, "compile": True, **settings}
    planner, met = cem.Planner(cart, lambda x, u: u[:, 0] ** 2, (-3, 3), **settings), 0
    for seed in range(20):
        planner.reset(seed=seed)
        met += planner.plan([0.6, 0.0]).feasible
    assert met == 20


@ENGINES
def test_from_beyond_a_limit_it_returns_as_fast_as_it_can(compile):
    planner = cem.Planner(cart, to_two, (-1, 1), constraint=slow, compile=compile, **REFINED)
    run = cem.simulate(planner, [-5.0, 1.05], 9)
    np.testing.assert_allclose(run.states[1:, 1], [0.95, 0.85, 0.75, 0.65, 0.55] + [0.5] * 4, 2e-3)
    assert run.feasible.tolist() == [False] * 5 + [True] * 4


@pytest.mark.parametrize(("compile", "horizon"), [(False, 100), (True, 400)])
def test_an_unstable_plant_at_a_long_horizon_costs_what_riccati_says(compile, horizon):
    a, b = torch.tensor([[1, 0.05], [0.75, 1]]), torch.tensor([[0], [0.15]])
    planner = cem.Planner(
        lambda x, u: x @ a.T + u @ b.T,
        lambda x, u: x.square().sum(1) + 0.1 * u[:, 0] ** 2,
        (-5, 5),
        horizon=horizon,
        compile=compile,
        **REFINED,
    )
    value, run = solve_discrete_are(a, b, np.eye(2), 0.1), cem.simulate(planner, [0.1, 0], 8)
    paid = run.costs.sum() + run.states[-1] @ value @ run.states[-1]
    assert paid == pytest.approx(0.01 * value[0, 0], rel=2e-3)


def test_without_refining_diverging_rollouts_get_advice_once():
    planner = cem.Planner(lambda x, u: 1.5 * x + u, lambda x, u: x[:, 0] ** 2, (-1, 1), horizon=90)
    with pytest.warns(RuntimeWarning, match="refine=1") as caught:
        cem.simulate(planner, [0.1], 12)
    assert len(caught) == 1


@ENGINES
def test_the_gains_keep_a_limit_between_replans(compile):
    def cost(state, action, t, context):
        return (state[:, 0] - context - 0.1 * t) ** 2 + 0.1 * action[:, 0] ** 2

    def plant(state, action, t):
        return cart(state, action) - (t == 6)[:, None] * torch.tensor([0.3, 0])

    settings = {"constraint": slow, "replan_every": 5, "compile": compile, **REFINED}
    planner = cem.Planner(cart, cost, (-50, 50), horizon=15, **settings)
    run = cem.simulate(planner, [0, 0.5], 15, lambda t: 0.1 * t, plant)
    assert 0.499 < run.states[1:, 1].max() <= 0.5 + 1e-5


def test_the_gains_know_the_previous_action():
    """On a linear plant, right gains do what replanning does."""

    def cost(state, action, previous_action):
        return state.square().sum(1) + 5 * (action - previous_action)[:, 0] ** 2

    def plant(state, action, t):
        return cart(state, action) + 0.03 * (t[:, None] * torch.tensor([1.3, 2.9])).sin()

    settings = {"horizon": 80, "compile": True, **REFINED}
    planners = (cem.Planner(cart, cost, (-20, 20), replan_every=n, **settings) for n in (1, 10))
    always, seldom = (cem.simulate(x, [0.0, 0], 30, plant=plant).actions for x in planners)
    np.testing.assert_allclose(seldom, always, atol=0.01 * np.abs(always).max())


@pytest.mark.parametrize("method", ["cem", "icem", "mppi"])
def test_no_method_averages_the_two_ways_around_an_obstacle(method):
    def ahead(state, action):
        return state + 0.1 * torch.cat([torch.ones_like(action), action], 1)

    def cost(state, action):
        is_hit = (state[:, 0] - 3) ** 2 + state[:, 1] ** 2 < 0.25
        return {"hit": 100.0 * is_hit, "rest": 0.1 * state[:, 1] ** 2 + 0.01 * action[:, 0] ** 2}

    planner = cem.Planner(ahead, cost, (-1, 1), method=method, compile=True)
    runs = [cem.simulate(planner, [0.0, 0], 40, seed=seed).states for seed in range(20)]
    assert min(((x - [3, 0]) ** 2).sum(1).min() for x in runs) > 0.2


def test_exported_c_says_that_no_plan_is_feasible_and_brakes(tmp_path):
    planner = cem.Planner(cart, to_two, (-1, 1), constraint=slow, compile=True, **REFINED)
    planner.export(tmp_path, torch.zeros(2))
    (tmp_path / "main.c").write_text("""
#include <stdio.h>
#include "planner.h"
static planner_memory memory;
int main(void) {
    float states[2][2] = {{0, 3}, {0, 0}}, action[1];
    for (int i = 0; i < 2; i++) {
        planner_reset(&memory, 0);
        int status = planner_step(&memory, states[i], 0, action);
        printf("%d %d %.2f\\n", status == PLANNER_INFEASIBLE, status == PLANNER_OK, action[0]);
    }
}""")
    line = ["cc", "-Wno-psabi", "main.c", "planner.c", "-lm", "-o", "main"]
    subprocess.run(line, cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "main").split() == b"1 0 -1.00 0 1 1.00".split()
    refused = subprocess.run([*line, "-ffinite-math-only"], cwd=tmp_path, capture_output=True)
    assert refused.returncode and b"NaN" in refused.stderr


def test_the_header_states_enough_stack(tmp_path):
    """A thread with just that much, over a guard page, takes a step through a network."""
    wide = [torch.nn.Linear(3, 200), torch.nn.Tanh(), torch.nn.Linear(200, 2)]
    net = torch.nn.Sequential(*wide)
    planner = cem.Planner(lambda x, u: net(torch.cat([x, u], 1)), to_two, (-1, 1), **REFINED)
    planner.export(tmp_path, torch.zeros(2))
    (tmp_path / "main.c").write_text("""
#include <pthread.h>
#include "planner.h"
static planner_memory memory;
static void *step(void *status) {
    float state[2] = {0}, action[1];
    planner_reset(&memory, 0);
    *(int *)status = planner_step(&memory, state, 0, action);
    return 0;
}
int main(void) {
    int status = 1;
    pthread_t thread;
    pthread_attr_t small;
    pthread_attr_init(&small);
    if (pthread_attr_setstacksize(&small, PLANNER_STACK_BYTES + 16384)) return 2;
    pthread_attr_setguardsize(&small, 1 << 20);
    pthread_create(&thread, &small, step, &status);
    pthread_join(thread, 0);
    return status;
}""")
    line = "cc -O2 -march=native -Wno-psabi main.c planner.c -lm -lpthread -o main && ./main"
    assert subprocess.run(line, shell=True, cwd=tmp_path).returncode == 0


def layer(cost, differentiable=True, **settings):
    settings |= {"refine": 4, "iterations": 1, "num_samples": 8, "seed": 0, "dtype": torch.float64}
    return cem.Planner(cart, cost, (-2, 2), horizon=6, differentiable=differentiable, **settings)


def assert_right_gradient(loss, value):
    (values := torch.tensor(value, dtype=torch.float64)).requires_grad_()
    found = torch.autograd.grad(loss(values), values)[0]
    with torch.no_grad():
        true = [(loss(values + x) - loss(values - x)) / 2e-3 for x in 1e-3 * torch.eye(len(value))]
    torch.testing.assert_close(found, torch.stack(true), rtol=0.01, atol=1e-4)
    assert found.abs().min() > 1e-3


@pytest.mark.parametrize("field", ["actions", "states", "cost"])
def test_gradients_of_a_plan_at_an_active_limit(field):
    def loss(values):
        weight, top, speed = values
        planner = layer(
            lambda x, u: (x[:, 0] - 2) ** 2 + weight * u[:, 0] ** 2,
            constraint=lambda x, u, next_state: next_state[:, 1] - top,
        )
        plan = planner.plan(torch.stack([0 * speed, speed]))
        assert plan.limits["constraint"].max() > -1e-3
        return getattr(plan, field).square().sum()

    assert_right_gradient(loss, [0.2, 0.3, 0.1])


def test_a_closed_loop_gradient_passes_through_the_previous_action():
    def loss(weight):
        planner = layer(
            lambda x, u, previous_action: (
                x.square().sum(1) + weight * (u - previous_action)[:, 0] ** 2
            )
        )
        state, action = torch.tensor([0.6, 0.1]).double(), None
        for _ in range(4):
            action = planner(state, applied=action)
            state = cart(state[None], action[None])[0]
        return state.square().sum()

    assert_right_gradient(loss, [0.5])


def test_a_failed_environment_leaves_the_gradient_of_the_others():
    def gradient(middle):
        weight = torch.tensor(0.1, requires_grad=True)
        planner = layer(
            lambda x, u, context: (
                x.square().sum(1) + weight * (u[:, 0] ** 2 + context.sqrt() * x[:, 0])
            ),
            num_envs=3,
        )
        actions = planner(torch.full((3, 2), 0.2), torch.tensor([1, middle, 1]))
        return torch.autograd.grad(actions[[0, 2]].sum(), weight)[0].item()

    with pytest.warns(RuntimeWarning, match="every rollout"):
        assert gradient(-1.0) == pytest.approx(gradient(1.0)) != 0
