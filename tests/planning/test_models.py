"""Particles, policies, structured states and chunks."""

import math
from collections import namedtuple

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import START, UNIT, distance, drive, planner, recorded, slide, stay
from scipy import stats

import cem_torch as cem
from cem_torch.planning.search import scoring


@pytest.mark.parametrize(
    ("risk", "reduce"),
    [
        ({}, lambda c: c.mean()),
        ({"risk": "worst"}, lambda c: c.max()),
        (
            {"risk": "cvar", "tail_fraction": 0.3},
            lambda c: c.sort().values[-2:] @ torch.tensor([1, 2.0]) / 3,
        ),
    ],
)
def test_each_particle_keeps_its_model_and_their_totals_are_reduced(risk, reduce):
    gains = torch.tensor([0.2, 1.0, -0.5, 2.0, 0.7])

    def dynamics(state, action, particle, num_particles):
        assert torch.equal(particle.view(num_particles, -1).T.unique(dim=0)[0], torch.arange(5))
        return slide(state, action * gains[particle, None])

    states = torch.stack([START, -2 * START])
    plan = planner(dynamics, particles=5, num_envs=2, num_samples=47, **risk).plan(states)
    for state, actions, cost in zip(states, plan.actions, plan.cost, strict=True):
        state, totals = state.expand(5, 2), 0
        for action in actions:
            totals, state = totals + distance(state, action), slide(state, action * gains[:, None])
        torch.testing.assert_close(cost, reduce(totals))


@pytest.mark.parametrize(("risk", "expected"), [("mean", 0.8), ("worst", 0.0), ("cvar", 0.0)])
def test_risk_changes_the_choice(risk, expected):
    """A gamble that three particles of four reward, and one punishes."""
    slopes = torch.tensor([-0.8, -0.8, -0.8, 0.8])
    p = planner(
        stay,
        lambda s, a, particle: a[:, 0] * slopes[particle] + 0.25 * a[:, 0] ** 2,
        particles=4,
        risk=risk,
        horizon=1,
        iterations=4,
    )
    assert p(START).item() == pytest.approx(expected, abs=0.03)


def test_noise_is_normal_common_to_candidates_and_fresh_for_each_step():
    seen = []

    def dynamics(state, action, noise):
        seen.append(torch.cat([noise["a"], noise["b"]], 1).view(50, 2, 48, 2))
        return state

    p = planner(dynamics, lambda s, a: a, particles=50, num_envs=2, horizon=4)
    for _ in range(2):
        p({"a": torch.zeros(2, 1), "b": torch.zeros(2, 1)})
    noise = torch.stack(seen).view(2, 2, 4, 50, 2, 48, 2)  # steps, iterations, t, P, B, N, parts
    assert (noise == noise[:, :1, ..., :1, :]).all()
    distinct = noise[:, 0, ..., 0, :].flatten()
    assert len(distinct.unique()) == len(distinct) and stats.kstest(distinct, "norm").pvalue > 1e-3


@pytest.mark.parametrize("risk", ["mean", "worst", "cvar"])
@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_one_non_finite_particle_rules_a_candidate_out(risk, bad):
    def cost(state, action, particle):
        return (-action[:, 0]).where((particle != 2) | (action[:, 0] < 0.5), bad)

    assert 0.4 < planner(stay, cost, particles=8, risk=risk, horizon=1)(START) < 0.5


def test_a_sequence_model_gets_particles_too():
    def rollout(state, actions, particle):
        return (actions[:, 0, 0] - 0.2 * particle).square()

    p = cem.Planner.from_rollout(rollout, UNIT, horizon=1, particles=3, seed=0)
    assert p(START).item() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("space", [UNIT, spaces.Discrete(5, start=-2)])
@pytest.mark.parametrize("method", ["icem", "predictive_sampling", cem.MPPI(execute="best")])
def test_a_policy_finds_what_sampling_cannot(space, method):
    """Only one exact sequence costs nothing."""

    def policy(state):
        return (state[:, 0] % 3 - 1).view(-1, *space.shape)

    def cost(state, action):
        return (action != policy(state)).view(-1).float()

    settings = {"space": space, "method": method, "horizon": 25, "num_envs": 2}
    states = torch.tensor([[0.0], [1.0]])
    guided = planner(lambda s, a: s + 1, cost, policy=policy, policy_samples=2, **settings)
    assert guided.plan(states).cost.tolist() == [0, 0]
    assert (planner(lambda s, a: s + 1, cost, **settings).plan(states).cost > 5).all()


def test_a_policy_sees_the_states_that_a_rate_limit_allows():
    seen = []
    planner(torch.add, policy=lambda s: seen.append(s.item()) or -s.sign(), max_change=0.1)([1.0])
    assert seen[:4] == pytest.approx([1, 0.9, 0.7, 0.4])


def test_a_wild_policy_is_kept_in_bounds():
    def dynamics(state, action):
        assert (action.abs() <= 1).all()
        return slide(state, action)

    p = planner(dynamics, policy=lambda s, t: (50 / (t - 1.0) * (t - 1))[:, None], knots=3)
    assert drive(p).isfinite().all()


def test_a_value_function_stands_in_for_the_horizon():
    """For x' = x + u at cost x^2 + u^2, the value is phi x^2, and the best action -x / phi."""
    phi = (1 + 5**0.5) / 2
    p = planner(
        lambda s, a: s + a,
        lambda s, a: s**2 + a**2,
        terminal_cost=lambda s: phi * s**2,
        horizon=1,
        iterations=5,
    )
    assert p([1.0]) == pytest.approx(-1 / phi, abs=0.01)


Latent = namedtuple("Latent", "image memory")


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x, v: {"x": x, "v": v}, lambda s: (s["x"], s["v"])),
        (lambda x, v: (x, {"v": v}), lambda s: (s[0], s[1]["v"])),
        (
            lambda x, v: Latent(x[..., None, None].expand(*x.shape, 3, 3), v),
            lambda s: (s.image[..., 1, 1], s.memory),
        ),
    ],
)
def test_structured_states_plan_as_flat_ones(pack, unpack):
    def flat(state):
        return torch.cat(unpack(state), -1)

    p = planner(
        lambda s, a: pack(*slide(flat(s), a).split(1, -1)), lambda s, a: distance(flat(s), a)
    )
    plan, expected = p.plan(pack(*START.split(1))), planner().plan(START)
    torch.testing.assert_close(plan.actions, expected.actions)
    torch.testing.assert_close(flat(plan.states), expected.states)


def test_numpy_parts_and_integer_parts():
    def dynamics(state, action):
        return {"x": slide(state["x"], action), "count": state["count"] + 1}

    p = planner(dynamics, lambda s, a: distance(s["x"], a))
    assert p.plan({"x": START, "count": torch.tensor(3)}).states["count"].tolist() == [
        *range(3, 10)
    ]
    assert isinstance(p({"x": np.ones(2), "count": 0}), np.ndarray)


def everything(rows, **settings):
    def dynamics(state, action, noise, context):
        rows.append(len(state))
        return slide(state, action) + 0.01 * noise * context

    def cost(state, action, next_state, t, context, particle):
        rows.append(len(state))
        return (
            (next_state - context).square().sum(1)
            + 0.1 * t * action[:, 0] ** 2
            + particle * state[:, 1]
        )

    p = planner(
        dynamics,
        cost,
        terminated=lambda s, t: s[:, 1] < -0.1 * t - 0.15,
        constraint=lambda s, a, context: s - context - 1.2,
        terminal_cost=lambda s: s[:, 0],
        discount=0.9,
        particles=3,
        num_envs=2,
        delay=1,
        **settings,
    )
    states, context = torch.stack([START, -START]), torch.tensor([[0.1, 0.0], [0.5, 0.2]])
    return torch.stack([p(states, context) for _ in range(3)])


def test_chunks_bound_the_rows_and_change_nothing():
    rows = []
    torch.testing.assert_close(everything(rows, chunk_size=61), everything([]))
    assert max(rows) == 60


@pytest.mark.parametrize("numbers", [1, 5000])
def test_costs_asked_for_several_steps_at_once_are_the_same(numbers, monkeypatch):
    expected = everything(all_steps := [])
    monkeypatch.setattr(scoring, "_TOGETHER_NUMBERS", numbers)
    torch.testing.assert_close(everything(some_steps := []), expected)
    assert max(some_steps) < max(all_steps)


@pytest.mark.filterwarnings("error:the planner could not be compiled")
@pytest.mark.parametrize("chunk_size", [None, 144])
def test_every_option_compiles(chunk_size):
    class Unlogged(list):
        def append(self, _):
            pass

    settings = {"horizon": 2, "risk": "cvar", "max_change": 0.6, "chunk_size": chunk_size}
    if chunk_size is None:
        settings["policy"] = lambda s: -s[:, :1]
    compiled, eager = (everything(Unlogged(), compile=on, **settings) for on in (True, False))
    torch.testing.assert_close(compiled, eager, atol=1e-3, rtol=0)


def test_autocast_lowers_the_model_and_not_the_state():
    layer, seen = torch.nn.Linear(2, 2), set()

    def dynamics(state, action):
        seen.add((state.dtype, (change := layer(state)).dtype))
        return change

    assert planner(dynamics, autocast=torch.bfloat16)(START).dtype == torch.float32
    assert seen == {(torch.float32, torch.bfloat16)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: planner(risk="worst"), "needs several particles"),
        (lambda: planner(particles=4, tail_fraction=0.1), 'needs risk="cvar"'),
        (lambda: planner(lambda s, a, noise: s), "particles must be given"),
        (lambda: planner(policy_samples=2), "needs a policy"),
        (lambda: planner(policy=lambda s: s, policy_samples=48), "num_samples must exceed"),
        (lambda: planner(policy=lambda s: s)(START), r"policy must give actions \(1, 1\)"),
        (lambda: planner(num_envs=4, particles=2, chunk_size=7), "chunk_size must be at least 8"),
        (lambda: recorded(policy=lambda s: s), "takes no policy"),
        (lambda: planner(lambda s, a: s["x"])({"x": START}), "dynamics must return"),
        (lambda: planner(compile={"fast": True}), "Inductor's options"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
