import dataclasses
import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import plants
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, planner, recorded
from scipy import linalg, stats

import cem_torch as cem

FREE = spaces.Box(-np.inf, np.inf, (1,))


def linear_plant(name):
    if name == "double integrator":
        return np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), 10.0
    if name == "inverted pendulum":
        return np.array([[1, 0.1], [0.5, 1]]), np.array([[0.0], [0.2]]), 8.0
    return np.kron(np.eye(2), [[1, 0.2], [-0.2, 1]]), np.kron([[1, 0.3], [0, 1]], [[0], [0.2]]), 4.0


@pytest.mark.parametrize("name", ["double integrator", "inverted pendulum", "two oscillators"])
@pytest.mark.slow
def test_defaults_come_close_to_the_riccati_optimum(name, device):
    """Each environment has a start and random numbers of its own."""
    a, b, bound = linear_plant(name)
    value = linalg.solve_discrete_are(a, b, np.eye(len(a)), 0.1 * np.eye(b.shape[1]))
    a, b, value = (torch.tensor(x, dtype=torch.float32, device=device) for x in (a, b, value))
    state = torch.randn(160, len(a), generator=torch.Generator().manual_seed(0)).to(device)
    state = state / state.norm(dim=1, keepdim=True)

    def dynamics(x, u):
        return x @ a.T + u @ b.T

    def cost(x, u):
        return x.square().sum(1) + 0.1 * u.square().sum(1)

    space = spaces.Box(-bound, bound, (b.shape[1],))
    planner = cem.Planner(dynamics, cost, space, horizon=15, num_envs=160, seed=0)
    optimum, paid = (state @ value * state).sum(), 0
    for _ in range(40):
        action = planner(state)
        paid, state = paid + cost(state, action).sum(), dynamics(state, action)
    assert 0.9999 < (paid + (state @ value * state).sum()) / optimum < 1.05


@pytest.mark.parametrize("control_cost", [0.0, 0.5])
def test_mppi_reaches_its_closed_form(control_cost):
    """N(m, s^2) x exp(-(u - 1)^2 / T) has mean (m / s^2 + 2 / T) / (1 / s^2 + 2 / T).

    With the control cost at T, the prior is N(0, s^2) whatever m is.
    """
    method = cem.MPPI(temperature=0.5, std=0.5, control_cost=control_cost)
    planner, _ = recorded(
        FREE, lambda u: (u[:, 0] - 1) ** 2, method=method, horizon=1, num_samples=40_000
    )
    assert planner(START).item() == pytest.approx(0.5 if control_cost else 0.875, abs=0.01)


def test_cem_executes_the_smoothed_mean_of_its_elites():
    method = cem.CEM(elite_fraction=0.25, smoothing=0.6)
    planner, seen = recorded(
        cost=lambda u: u.sum((1, 2)), method=method, horizon=3, num_samples=20, iterations=1
    )
    plan = planner.plan(START)
    elites = seen[0][seen[0].sum((1, 2)).argsort()[:5]]
    torch.testing.assert_close(plan.actions, 0.6 * elites.mean(0))
    assert plan.effective_sample_size == pytest.approx(5)


def test_plain_samples_are_normal_around_the_plan():
    planner, seen = recorded(FREE, method=cem.CEM(std=0.3), horizon=4, num_samples=4000)
    planner(START)
    assert stats.kstest(seen[0][:2000].flatten() / 0.3, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "method",
    ["icem", "predictive_sampling", cem.CEM(execute="best"), cem.MPPI(execute="best")],
)
def test_executing_the_best_means_the_best_of_all_iterations(method):
    def cost(u):
        return (7 * u + 1).sin().sum((1, 2))

    planner, seen = recorded(cost=cost, method=method, horizon=5, num_samples=30)
    plan = planner.plan(START)
    assert plan.cost == pytest.approx(cost(torch.cat(seen[:3])).min().item())


def test_icem_carries_elites_over_and_shifts_them():
    def cost(u):
        return (u - torch.linspace(-1, 1, 5)[:, None]).square().sum((1, 2))

    planner, seen = recorded(cost=cost, horizon=5, num_samples=100, iterations=2)
    planner(START), planner(START)
    best = [u[cost(u).argsort()[:3]] for u in seen]
    assert torch.equal(seen[1][:3], best[0])
    assert torch.equal(seen[2][:3], best[1][:, [1, 2, 3, 4, 4]])


def test_a_shrinking_population_keeps_its_number_of_elites():
    method = cem.ICEM(population_decay=2, ranked=False, keep_fraction=1)
    assert recorded(method=method)[0].plan(START).effective_sample_size == 21


def test_the_population_shrinks_and_every_rollout_is_counted():
    planner, seen = recorded(method=cem.ICEM(population_decay=1.25), num_samples=40)
    planner(START)
    assert [len(u) for u in seen] == [40, 32, 25]
    assert planner.plan(START).num_rollouts == planner.num_rollouts == 97


@pytest.mark.parametrize("method", METHODS)
def test_discrete_plans_match_brute_force(method):
    starts = torch.randn(40, 2, generator=torch.Generator().manual_seed(0)) * 0.3
    space = spaces.Discrete(3, start=-1)

    def cost(state, action, next_state):
        return next_state.square().sum(-1)

    totals = []
    for actions in itertools.product([-1, 0, 1], repeat=5):
        state, total = starts, 0
        for action in actions:
            state = plants.slide(state, torch.full((40,), action))
            total = total + state.square().sum(-1)
        totals.append(total)
    planner = cem.Planner(plants.slide, cost, space, horizon=5, method=method, num_envs=40, seed=0)
    found = planner.plan(starts).cost <= torch.stack(totals).amin(0) * 1.05
    assert found.float().mean() >= 0.85


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_spline_samples_follow_their_knots(interpolation):
    planner, seen = recorded(FREE, horizon=13, knots=4, interpolation=interpolation, iterations=1)
    planner(START)
    steps = seen[0][-40:, :, 0].numpy()
    knots = steps[:, ::4]
    if interpolation == "hold":
        expected = knots.repeat(4, 1)[:, :13]
    elif interpolation == "linear":
        expected = np.stack([np.interp(np.arange(13), [0, 4, 8, 12], row) for row in knots])
    else:
        from scipy.interpolate import CubicHermiteSpline

        padded = np.pad(knots, [(0, 0), (1, 1)], mode="edge")
        slopes = (padded[:, 2:] - padded[:, :-2]) / 8
        expected = CubicHermiteSpline([0, 4, 8, 12], knots, slopes, axis=1)(np.arange(13))
    np.testing.assert_allclose(steps, expected, atol=1e-5)


@pytest.mark.parametrize("interpolation", [None, "hold", "linear"])
def test_a_shifted_plan_is_exact_and_held_past_its_end(interpolation):
    ramp = torch.linspace(-0.8, 0.8, 9)[:, None]
    planner, seen = recorded(
        cost=lambda u: (u - ramp).square().sum((1, 2)) * (len(seen) <= 4),  # then flat
        horizon=9,
        knots=interpolation and 3,
        interpolation=interpolation,
    )
    first = planner.plan(START).actions
    assert first[-1] > first[0] + 0.5
    for shift in range(1, 12):
        expected = first[(torch.arange(9) + shift).clamp(max=8)]
        torch.testing.assert_close(planner.plan(START).actions, expected)


@pytest.mark.parametrize("space", [(-1, 1), spaces.Discrete(3, start=-1)])
@pytest.mark.parametrize("method", [cem.ICEM(), cem.ICEM(std=1), cem.PredictiveSampling()])
def test_a_method_from_a_config_file_is_equal_and_plans_alike(method, space):
    loaded = type(method)(**json.loads(json.dumps(dataclasses.asdict(method))))
    plans = [planner(space=space, method=x).plan(START).actions for x in (method, loaded)]
    assert loaded == method and torch.equal(*plans)


def test_adaptation_is_a_field_that_a_std_turns_off():
    methods = cem.ICEM(), cem.ICEM(std=1, adaptive=True), cem.ICEM(std=1), cem.ICEM(adaptive=False)
    on, asked_on, off, asked_off = (planner(method=x).plan(START).actions for x in methods)
    assert torch.equal(on, asked_on) and torch.equal(off, asked_off) and not torch.equal(on, off)
    with pytest.raises(ValueError, match="adaptive needs a Box"):
        planner(space=spaces.Discrete(3), method=cem.ICEM(adaptive=True))


def test_defaults_read_as_numbers_and_a_replaced_one_is_the_users():
    assert (cem.CEM().std, cem.ICEM().scale_range, cem.ICEM().population(100, 1)) == (0.5, 30, 100)
    assert dataclasses.replace(cem.ICEM(), std=0.5) == cem.ICEM(std=0.5)


def test_a_method_that_the_last_release_pickled_opens():
    stored = Path(__file__).parents[1] / "stored" / "icem_067656f.pickle"
    assert pickle.loads(stored.read_bytes()) == cem.ICEM(keep_fraction=0.2)
