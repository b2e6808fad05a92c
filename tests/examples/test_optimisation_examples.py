"""The optimisation examples reach their reference figures as rates over seeds.

A rate's bound lies about three standard errors from the rate expected.
"""

import numpy as np
import pytest
import torch
from example_files import load
from scipy.integrate import solve_ivp


def rate(hits):
    return np.asarray(hits).mean()


@pytest.mark.parametrize(("start", "checked"), [(-10.0, 0.96), (-6.0, 0.98)])
def test_two_bumps(start, checked):
    result = load("two_bumps").solve(start=start, num_problems=1000)
    assert rate((result.x - 2).abs() < 0.05) == pytest.approx(checked, abs=0.02)


def test_sphere():
    result = load("sphere").solve(num_problems=100)
    assert (result.nit == 100).all()
    assert rate(result.fun < 1e-12) >= 0.95


def test_rastrigin_with_elites():
    result = load("rastrigin").solve(num_problems=400)
    assert rate(result.fun < 1e-6) == pytest.approx(0.9, abs=0.05)


def test_soft_weights_find_rastrigins_basin_but_narrow_slowly():
    example = load("rastrigin")
    result = example.solve(weights=example.WEIGHTS["MPPI"], num_problems=200)
    assert rate(result.fun < 1e-2) >= 0.95
    assert rate(result.fun < 1e-6) < 0.5


def test_cem_is_mppi_at_temperature_zero_for_one_elite_only():
    def first_mean(**weights):
        result = load("rastrigin").solve(weights=weights, num_problems=20, callback=lambda _: True)
        return result.distribution.mean

    cold = first_mean(temperature=1e-9)
    assert torch.allclose(cold, first_mean(elite_fraction=1 / 200))
    assert rate((cold - first_mean(elite_fraction=0.1)).norm(dim=1) > 0.05) >= 0.9


def test_the_slides_cut_has_its_six_edges():
    example = load("max_cut_six")
    edges = [(1, 2), (2, 3), (3, 5), (2, 4), (4, 5), (4, 6)]
    assert example.cut_weight(example.SLIDES_CUT) == sum(example.EDGES[edge] for edge in edges)


def test_max_cut_of_400_nodes():
    result = load("max_cut").solve(num_problems=16)
    found = result.fun == 40000
    iterations = 1 + sum(iterate.best < 40000 for iterate in result.history)
    assert rate(found) >= 0.625  # 7 of 8 expected
    assert 18 <= iterations[found].median() <= 20
    assert (result.x[found] == (torch.arange(400) < 200)).all()


def test_fitzhugh_nagumo_integrator():
    def slope(_, state):
        v, r = state
        return 3 * (v - v**3 / 3 + r), -(v - 0.2 + 0.2 * r) / 3

    example = load("fitzhugh_nagumo")
    exact = solve_ivp(slope, (0, 20), [-1, 1], t_eval=example.TIMES, rtol=1e-9, atol=1e-9)
    assert example.voltage(example.TRUTH)[0] == pytest.approx(exact.y[0], abs=2e-3)


@pytest.mark.slow
def test_fitzhugh_nagumo_fit():
    example = load("fitzhugh_nagumo")
    data = np.stack([example.observe(seed) for seed in range(16)])
    result = example.solve(data, num_problems=len(data))
    assert rate(result.fun.numpy() < example.squared_error(example.TRUTH, data)) >= 0.875
    assert 34 <= result.nit.median() <= 42
    assert np.median(result.x, 0) == pytest.approx(example.TRUTH[0], abs=0.1)


def test_maze():
    example = load("maze")
    assert rate([example.solve(seed).fun == example.exact() for seed in range(10)]) >= 0.9


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("max_cut_six", 0.85),
        ("travelling_salesman", 0.9),
        ("quadratic_assignment", 0.7),
        ("vehicle_routing", 0.9),
        ("sequence_alignment", 0.9),
        ("clustering", 0.9),
    ],
)
@pytest.mark.slow
def test_the_exact_answer_is_found(name, least):
    example = load(name)
    result = example.solve(num_problems=40)
    assert rate((result.fun / example.exact() - 1).abs() < 1e-4) >= least


def test_the_line_simulation_agrees_with_its_markov_chain():
    example = load("buffer_allocation")
    allocations = [(5, 3, 1), (0, 0, 9), (3, 3, 3)]
    runs = example.simulate(np.repeat(allocations, 20, 0), np.random.default_rng(0), events=20_000)
    exact = [example.throughput(sizes) for sizes in allocations]
    assert runs.reshape(3, -1).mean(1) == pytest.approx(exact, rel=0.015)


def test_buffer_allocation():
    example = load("buffer_allocation")
    found = [tuple(sizes) for sizes in example.sizes_of(example.solve(num_problems=10).x).tolist()]
    best = example.ranking()[0]
    assert rate([sizes == best for sizes in found]) >= 0.4
    assert np.mean([*map(example.throughput, found)]) > 0.99 * example.throughput(best)


@pytest.mark.slow
def test_cartpole_policy_passes_gymnasiums_threshold():
    example = load("cartpole_policy")
    returns = [example.evaluate(example.solve(seed)[0]) for seed in range(1, 4)]
    assert np.median(returns) >= 475
