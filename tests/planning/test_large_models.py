"""Models of whole sequences of states, large contexts, and environments that are not due."""

import pytest
import torch
from plants import START, UNIT, distance, planner, slide, stay

import cem_torch as cem


def slides(state, actions):
    states = [state]
    for action in actions.unbind(1):
        states.append(slide(states[-1], action))
    return torch.stack(states[1:], 1)


def size(state):
    return state.square().sum(1)


@pytest.mark.parametrize(
    "settings",
    [
        {"cost": None, "terminal_cost": size},
        {"cost": distance, "discount": 0.8, "terminated": lambda s: s[:, 0] < 0.9},
        {
            "cost": lambda s, a, t, previous_action: t * size(s) + size(a - previous_action),
            "constraint": lambda s, a, next_state: -0.3 - next_state[:, 1],
            "terminal_cost": size,
            "delay": 2,
        },
    ],
)
def test_a_rollout_of_states_plans_as_its_dynamics_do(settings):
    settings = {"horizon": 6, "num_samples": 48, "seed": 0, "dtype": torch.float64, **settings}
    pair = planner(iterations=3, **settings), cem.Planner.from_rollout(slides, UNIT, **settings)
    for call in [lambda p: p.plan(START, samples=True)] * 2 + [lambda p: p.solve(START[None])]:
        torch.testing.assert_close(*(vars(call(p)) for p in pair))


def test_predicted_states_may_be_of_another_kind_if_only_the_last_is_read():
    def predict(_, actions, context):
        return {"z": slides(context, actions)}

    p = cem.Planner.from_rollout(predict, UNIT, terminal_cost=lambda s: size(s["z"]), horizon=15)
    plan = p.solve(torch.zeros(1, 1), START[None], seed=0)
    assert plan.states is None and plan.cost < 1e-3
    torch.testing.assert_close(plan.cost, size(slides(START[None], plan.actions)[:, -1]))


@pytest.mark.parametrize(
    ("rollout", "message"),
    [
        (lambda s, a: a.sum((1, 2)), r"state after each action, as tensors \(256, 30, \.\.\.\)"),
        (lambda s, a: a, "shaped like the given one"),
    ],
)
def test_a_rollout_that_returns_no_such_states_is_named(rollout, message):
    with pytest.raises(ValueError, match=message):
        cem.Planner.from_rollout(rollout, UNIT, cost=distance)(START)


@pytest.mark.parametrize("entry", ["forward", "solve", "samples"])
def test_a_large_context_is_shared_and_each_environment_gets_its_own(entry):
    goals = torch.tensor([-0.5, 0.0, 0.5])
    maps = goals[:, None, None].repeat(1, 64, 64)

    def cost(state, action, context, env_index):
        assert context.untyped_storage().data_ptr() == maps.data_ptr()
        assert torch.equal(context[:, 0, 0], goals[env_index])
        return size(action - context[:, 0, :1])

    p, states = planner(stay, cost, horizon=2, num_envs=3, iterations=6), torch.zeros(3, 1)
    if entry == "samples":
        actions = p.plan(states, maps, samples=True).action
    else:
        actions = p(states, maps) if entry == "forward" else p.solve(states, maps).action
    torch.testing.assert_close(actions[:, 0], goals, atol=0.05, rtol=0)


def test_a_latent_of_75000_numbers_is_fitted_one_environment_at_a_time():
    generator, rows = torch.Generator().manual_seed(0), []
    basis = torch.randn(2, 75_000, generator=generator)

    def move(z, action):
        rows.append(len(z))
        return z + action @ basis

    p = cem.Planner(
        move,
        None,
        ([-1, -1], [1, 1]),
        terminal_cost=lambda z: z.square().mean(1),
        horizon=2,
        num_samples=20,
        seed=0,
    )
    assert p.solve(torch.tensor([[1.0, -0.5], [0.3, 1.2]]) @ basis).cost.max() < 2e-3
    assert max(rows) <= 20


def test_only_those_that_are_due_are_searched_and_each_plans_as_it_would_alone():
    seen = []

    def dynamics(state, action, env_index):
        seen.append(env_index)
        return slide(state, action)

    shifted, together = (planner(dynamics, num_envs=3, replan_every=3) for _ in range(2))
    states = torch.stack([START, -START, 0.5 * START])
    for p in (shifted, together):
        p(states)
    together.reset()
    expected = together(states)
    shifted.reset([True, False, True])
    seen.clear()
    actions = shifted(states)
    assert torch.cat(seen).unique().tolist() == [0, 2]
    torch.testing.assert_close(actions[::2], expected[::2])
    shifted.reset([False, True, False])
    plan = shifted.plan(states, samples=True)
    for idle in plan.history.isnan(), plan.sampled_costs.isnan(), ~plan.sampled_feasible:
        assert idle.all(1).tolist() == [True, False, True]


@pytest.mark.parametrize("form", ["steps", "rollout"])
def test_refinement_of_an_unbounded_action_goes_far_only_along_a_parabola(form):
    def first_action(push, effort, start):
        settings = {"horizon": 3, "refine": 1, "seed": 0, "terminal_cost": size}
        space = (-torch.inf, torch.inf)
        settings["cost"] = lambda s, a: effort * size(a)
        if form == "steps":
            p = cem.Planner(lambda s, a: s + push(a), action_space=space, **settings)
        else:
            p = cem.Planner.from_rollout(
                lambda s, a: s[:, None] + push(a).cumsum(1), space, **settings
            )
        return p.solve([[start]]).action.item()

    assert first_action(lambda a: a, 1, 2000.0) == pytest.approx(-500, rel=1e-3)
    assert -100 < first_action(lambda a: a / (1 + a * a).sqrt(), 0, 5.0) < -1
