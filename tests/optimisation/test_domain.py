"""Bounds, fixed variables, whole numbers, a first guess and the dtype."""

import itertools
import math

import numpy as np
import pytest
import torch
from mixed_integer import VESSEL_OPTIMUM, vessel_cost, vessel_limits
from scipy import optimize, stats

import cem_torch as cem
from cem_torch import distributions as D

BOX = {"low": [-5] * 4, "high": [5] * 4}


def sphere(x):
    return (x - 1).square().sum(1)


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def test_fixed_variables_cost_nothing():
    settings = {"target": 1e-8, "max_evaluations": 2500, "num_problems": 20, "seed": 0}
    plain = cem.minimize(rosenbrock, **BOX, **settings)
    low, high = [0.3] * 20 + [-5] * 4, [0.3] * 20 + [5] * 4
    fixed = cem.minimize(lambda x: rosenbrock(x[:, 20:]), low=low, high=high, **settings)
    assert fixed.success.sum() >= 15 and (fixed.x[:, :20] == 0.3).all()
    assert fixed.nfev.median() < 1.3 * plain.nfev.median()


@pytest.mark.parametrize(
    "settings", [{}, {"smoothing": 0.7}, {"injections": 1}, {"target_ess": 0.3}]
)
@pytest.mark.parametrize("start", [None, D.MultivariateNormal([0, 0], [[4, 1], [1, 4]])])
def test_a_variable_stays_fixed_under_every_update(start, settings):
    found = cem.minimize(sphere, start, low=[0.3, -5], high=[0.3, 5], seed=0, **settings)
    assert found.success and found.x.tolist() == pytest.approx([0.3, 1], abs=0.01)
    assert found.distribution.spread[0] == 0
    assert found.start.log_prob(found.x[None]).isfinite().all()


def test_an_optimum_on_the_bounds_is_met_exactly():
    slopes = torch.logspace(0, 2, 12) * (-1) ** torch.arange(12)
    found = cem.minimize(
        lambda x: x @ slopes, low=[-1] * 12, high=[2] * 12, num_problems=10, seed=0
    )
    assert found.success.all() and (found.x == torch.where(slopes > 0, -1, 2)).all()


def test_bounded_least_squares_match_scipy():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(9, 8)), 4 * random.normal(size=9)
    exact = optimize.lsq_linear(a, b, (-1, 1), method="bvls")
    assert 2 <= np.abs(exact.active_mask).sum() < 8
    found = cem.minimize(
        lambda x: ((x.numpy() @ a.T - b) ** 2).sum(1) / 2,
        low=-np.ones(8),
        high=1,
        num_problems=10,
        seed=0,
    )
    np.testing.assert_allclose(found.fun, exact.cost, rtol=1e-9)
    assert found.success.all()


def test_each_orthogonal_draw_follows_the_distribution():
    covariance = np.array([[2.0, 0.8, 0], [0.8, 1.0, -0.3], [0, -0.3, 0.5]])
    start = D.MultivariateNormal(np.ones(3), covariance)
    x = cem.Search(start, num_samples=5, num_problems=10_000, seed=0).ask().numpy() - 1
    for row in (0, 2, 4):
        np.testing.assert_allclose(np.cov(x[:, row].T), covariance, atol=0.1)
        assert stats.kstest(x[:, row, 1], "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "start",
    [
        {"low": [-3.5] * 4, "high": [3.2] * 4},
        {"low": [-3.5] * 4, "high": [3.2] * 4, "smoothing": 0.7},
        {"distribution": D.Normal([0.0] * 4, 2), "low": -3.5, "high": 3.2},
        {"distribution": D.TruncatedNormal([0.0] * 4, 2, -3.5, 3.2)},
    ],
)
def test_whole_numbers_match_enumeration(start):
    seen = []

    def objective(x):
        seen.append(x)
        return (x - torch.tensor([0.3, -1.6, 9.0, 0.25])).square().sum(1) + 0.3 * x[:, 0] * x[:, 1]

    found = cem.minimize(objective, **start, integrality=[1, 1, 1, 0], num_problems=10, seed=0)
    tried = torch.cat(seen)[:, :3]
    assert tried.unique().tolist() == list(range(-3, 4))
    grid = torch.tensor([(*k, 0.25) for k in itertools.product(range(-3, 4), repeat=3)])
    assert (found.fun - objective(grid).min() < 1e-4).sum() >= 9 and found.success.sum() >= 9


def test_whole_numbers_do_not_freeze_from_a_narrow_start():
    start = D.MultivariateNormal([0.0] * 5, 1e-6 * torch.eye(5))
    found = cem.minimize(lambda x: sphere(x - 6), start, integrality=True, num_problems=10, seed=0)
    assert found.success.all() and (found.x == 7).all()


def test_whole_numbers_settle_on_their_bounds():
    slopes = torch.arange(1.0, 21) * (-1) ** torch.arange(20)
    found = cem.minimize(
        lambda x: x @ slopes, low=[0] * 20, high=1, integrality=True, num_problems=5, seed=0
    )
    assert found.success.all() and (found.x == (slopes < 0)).all()


def test_the_pressure_vessel():
    found = cem.minimize(
        vessel_cost,
        low=[1, 1, 10, 10],
        high=[99, 99, 200, 200],
        integrality=[1, 1, 0, 0],
        constraint=vessel_limits,
        restarts=9,
        max_evaluations=8000,
        num_problems=10,
        seed=1,
    )
    assert (found.fun < 1.01 * VESSEL_OPTIMUM).sum() >= 7 and (vessel_limits(found.x) <= 0).all()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "start",
    [BOX, {}, {"low": 0}, {"distribution": D.Normal([9.0] * 4, 1)}, {**BOX, "integrality": True}],
)
def test_the_answer_is_never_worse_than_x0(start, noisy):
    x0, rows = torch.tensor([3.0, 0, 2, 4]), []

    def needle(x):
        rows.append(len(x))
        return sphere(x).where((x != x0).any(1), -1)

    found = cem.minimize(needle, **start, x0=x0.tolist(), noisy=noisy, max_evaluations=500, seed=0)
    assert found.fun == -1 and torch.equal(found.x, x0) and found.nfev == sum(rows) <= 500


def test_x0_for_each_problem_and_for_named_parts():
    x0 = torch.tensor([[1.0, 2.0], [-3.0, 4.0]])
    search = cem.Search(low=-5, high=5, x0=x0, num_problems=2)
    assert torch.equal(search.ask()[:, 0], x0) and torch.equal(search.distribution.mean, x0)
    assert not torch.equal(search.ask()[:, 0], x0)
    start = D.Product(size=D.Normal([0.0], 1), order=D.Permutation(3))
    first = cem.Search(start, x0={"size": [7], "order": [2, 0, 1]}).ask()
    assert first["size"][0] == 7 and first["order"][0].tolist() == [2, 0, 1]


def test_dtype():
    assert cem.Search(**BOX).ask().dtype == torch.float32
    assert cem.Search(low=np.zeros(2), high=1, dtype=torch.float32).ask().dtype == torch.float32
    assert cem.Search(D.Normal([0.1], 0), dtype=torch.float64).ask()[0].item() == 0.1
    found = cem.minimize(sphere, low=[1.7e9 + 0.1], high=[1.7e9 + 9], dtype=torch.float64, seed=0)
    assert found.x.item() == 1.7e9 + 0.1
    plain = cem.minimize(sum, **BOX, vectorized=False, dtype=torch.float32, max_iterations=1)
    assert plain.x.dtype == np.float32


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({**BOX, "x0": [0, 0, 0, 6]}, "x0 must be within the bounds.*got 6"),
        ({**BOX, "x0": [0, 0, 0, 0.5], "integrality": True}, "whole.*got 0.5"),
        ({**BOX, "x0": [0, 0]}, r"x0 \(2,\)"),
        ({**BOX, "x0": [0, 0, 0, math.inf]}, "x0 must be finite"),
        ({"distribution": D.Normal([0, 0], 1), "x0": [0]}, r"x0 must have shape \(2,\)"),
        ({"distribution": D.Normal([0], 1), "high": 1, "x0": [2]}, "within the bounds"),
        ({"distribution": D.Tour(3), "x0": [0, 1, 1]}, "free of repeats"),
        ({"distribution": D.Product(a=D.Tour(3)), "x0": [0]}, "dict of a"),
        ({**BOX, "integrality": [True, False]}, r"integrality must have shape \(4,\)"),
        ({**BOX, "integrality": [0, 1, 2, 3]}, "true or false"),
        ({"low": [0.2], "high": [0.8], "integrality": True}, "a whole number lies"),
        ({"distribution": D.Tour(3), "integrality": True}, "integrality needs a Normal"),
        ({**BOX, "dtype": torch.int64}, "dtype must be one of"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cem.minimize(sphere, **settings)
