"""`previous_action` and `env_index`."""

import pytest
import torch
from plants import METHODS, START, UNIT, box, planner, stay

import cem_torch as cem

SPACE = box([-1], [3])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("settings", [{}, {"delay": 2}, {"particles": 2, "chunk_size": 40}])
def test_every_function_can_name_the_previous_action(method, settings):
    called = set()

    def checked(name, result):
        def of_state(state, previous_action):
            torch.testing.assert_close(previous_action, state)
            called.add(name)
            return result(state)

        def of_both(state, action, previous_action):
            of_state(state, previous_action)
            return result(action)

        return of_both if name in ("dynamics", "cost", "constraint") else of_state

    results = {
        "dynamics": torch.clone,
        "cost": lambda action: (action - 2).square(),
        "constraint": lambda action: action - 2.5,
        "terminal_cost": torch.square,
        "terminated": lambda state: state[:, 0] < -0.9,
        "policy": lambda state: state + 0.1,
    }
    functions = {name: checked(name, result) for name, result in results.items()}
    p = planner(space=SPACE, method=method, num_envs=2, rest=0.5, **functions, **settings)
    acting = [torch.full((2, 1), 0.5)] * (1 + settings.get("delay", 0))
    for _ in range(4):
        acting.append(p(acting.pop(0)))
    applied = torch.tensor([[-0.5], [1.5]])
    p.plan(applied, applied=applied)
    assert called == set(results)


@pytest.mark.parametrize("method", METHODS)
def test_a_rollout_gets_the_action_before_its_first(method):
    def rollout(state, actions, previous_action):
        torch.testing.assert_close(previous_action, state)
        return (actions - 2).square().sum((1, 2))

    p = cem.Planner.from_rollout(rollout, SPACE, horizon=3, method=method, num_envs=2, seed=0)
    state = torch.tensor([[-0.5], [1.5]])
    p.reset(action=state)
    assert (p(p(state)) > 1).all()
    p(state, applied=state)


def test_a_price_on_change_gives_the_closed_form_compromise():
    def cost(state, action, previous_action):
        return (action - 1).square() + 3 * (action - previous_action).square()

    p = planner(stay, cost, horizon=1, iterations=6)
    actions = torch.cat([p(START) for _ in range(4)])
    torch.testing.assert_close(actions, 1 - 0.75 ** torch.arange(1, 5), atol=0.01, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["steps", "rollout"])
@pytest.mark.parametrize("settings", [{}, {"particles": 2, "chunk_size": 60, "delay": 1}])
def test_indexing_by_environment_equals_a_context(method, form, settings):
    goals = torch.tensor([[-0.6], [0.1], [0.7]])

    def cost(state, action, context):
        return (action.flatten(1) - context).square().sum(1)

    def make(cost):
        shared = {"method": method, "num_envs": 3, "horizon": 3, "seed": 0, **settings}
        if form == "rollout":
            return cem.Planner.from_rollout(cost, UNIT, num_samples=48, **shared)
        return planner(stay, cost, **shared)

    indexed = make(lambda state, action, env_index: cost(state, action, goals[env_index]))
    assert torch.equal(indexed(torch.zeros(3, 1)), make(cost)(torch.zeros(3, 1), goals))


@pytest.mark.parametrize("num_envs", [None, 3])
def test_every_function_can_name_the_environment(num_envs):
    def offset(state, env_index):
        assert env_index.dtype == torch.int64 and torch.equal(env_index, state[:, 0].long())
        return state[:, :1] - env_index[:, None]

    p = planner(
        lambda s, a, env_index: s + offset(s, env_index),
        lambda s, a, env_index: a + offset(s, env_index),
        constraint=lambda s, a, env_index: offset(s, env_index),
        terminal_cost=offset,
        terminated=lambda s, env_index: offset(s, env_index) > 0,
        policy=offset,
        policy_samples=2,
        particles=2,
        num_envs=num_envs,
    )
    assert (p(torch.arange(3.0)[:, None] if num_envs else torch.zeros(1)) < 0).all()
