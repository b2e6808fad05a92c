"""A search that stalled is no success, and one that converged is."""

import pytest
import torch

import cem_torch as cem
from cem_torch import distributions as D

BOX = {"low": [-5] * 3, "high": [5] * 3}
MANY = {"num_problems": 10, "seed": 0}
STARTS = [
    BOX,
    {**BOX, "max_evaluations": 20_000},
    {"distribution": D.Normal([0.0] * 3, 3)},
    {"distribution": D.Beta([1.0] * 3, 1, -5, 5)},
]


def sphere(x):
    return (x - 1).square().sum(1)


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


@pytest.mark.parametrize("start", STARTS)
def test_an_offset_gives_the_answer_or_names_the_rounding(start):
    offsets = torch.tensor([0, 1, -10, 1e3, 1e4, 1e5, -1e6, 1e7, 1e9, 1e12])
    found = cem.minimize(lambda x, context: context + sphere(x), **start, context=offsets, **MANY)
    assert found.success[:3].all() and (found.x[found.success] - 1).abs().max() < 0.01
    assert found.reason[5:] == ["rounding"] * 5 and "dtype=torch.float64" in found.message[5]


def test_the_remedy_for_rounding_works():
    found = cem.minimize(lambda x: 1e6 + rosenbrock(x), **BOX, dtype=torch.float64, **MANY)
    assert found.success.all() and (found.x - 1).abs().max() < 1e-3


def test_variables_too_coarse_for_their_valley_are_no_success():
    def valley(x):
        return rosenbrock((x.double() - 50_000) * 1.37)

    found = cem.minimize(valley, low=[49_995] * 3, high=[50_005] * 3, **MANY)
    assert (found.fun[found.success] < 1e-3).all() and "rounding" in found.reason


def test_a_variable_with_no_effect_does_not_spoil_convergence():
    found = cem.minimize(lambda x: 1 + sphere(x[:, :2]), **BOX, dtype=torch.float64, **MANY)
    assert found.success.all() and (found.x[:, :2] - 1).abs().max() < 1e-6


def test_patience_on_noise_is_no_success():
    generator = torch.Generator().manual_seed(0)
    found = cem.minimize(
        lambda x: sphere(x) + torch.randn(len(x), generator=generator), **BOX, **MANY
    )
    assert not found.success.any() and "noisy=True" in found.message[0]


def test_short_patience_is_a_success_only_at_the_optimum():
    found = cem.minimize(rosenbrock, **BOX, patience=2, **MANY)
    assert (found.fun[found.success] < 1e-3).all() and not found.success.all()
    weights = torch.rand(30, 30, generator=torch.Generator().manual_seed(0))
    tours = cem.minimize(
        lambda t: weights[t, t.roll(1, 1)].sum(1), D.Tour(30), smoothing=0.01, patience=2, seed=0
    )
    assert not tours.success and "raise patience" in tours.message


def test_a_kink_is_followed_to_the_last_digits():
    found = cem.minimize(lambda x: (x - 1).abs().sum(1), **BOX, dtype=torch.float64, **MANY)
    assert found.success.all() and found.fun.max() < 1e-9


def test_an_unused_budget_points_to_restarts():
    ample = cem.minimize(sphere, **BOX, max_evaluations=100_000, seed=0)
    assert ample.success and "restarts" in ample.message
    for settings in [{"max_evaluations": ample.nfev + 50}, {"target": 0.1}, {"restarts": 1}]:
        found = cem.minimize(sphere, **BOX, seed=0, **settings)
        assert found.success and "restarts" not in found.message


def test_a_restart_is_cut_short_when_it_settles_in_a_worse_basin():
    rows = []

    def worse_later(x):
        rows.append(len(x))
        return sphere(x) + (len(x) > rows[0])

    found = cem.minimize(worse_later, **BOX, restarts=1, dtype=torch.float64, seed=0)
    assert found.success and found.reason == "min_std" and found.distribution.spread.max() < 1e-6
    assert found.history[-1].spread > 1e-4 and rows[-1] == 2 * rows[0]


def test_a_budget_of_evaluations_needs_no_more_than_cma_es():
    """pycma's median here is 3,880: see scripts/bench/optimisation.py."""
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(10, 10, generator=generator)).Q.double()
    found = cem.minimize(
        lambda x: ((x - 1) @ rotation).square() @ torch.logspace(0, 6, 10).double(),
        D.MultivariateNormal(torch.zeros(10), 0.25 * torch.eye(10)),
        target=1e-8,
        max_evaluations=10_000,
        dtype=torch.float64,
        **MANY,
    )
    assert found.success.all() and found.nfev.median() < 1.1 * 3880
