import math

import numpy as np
import pytest
import torch
from scipy import optimize

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.optimisation import result, run

START = D.Normal([3.0, -2.0], 2.0)


def sphere(x):
    return (x - 1).square().sum(1)


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def ellipsoid(x):
    rotation = torch.linalg.qr(torch.randn(10, 10, generator=torch.Generator().manual_seed(0))).Q
    return ((x - 1) @ rotation).square() @ torch.logspace(0, 6, 10)


def rastrigin(x):
    return (x.square() + 10 - 10 * (2 * math.pi * x).cos()).sum(1)


class Counted:
    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, x):
        self.seen.append(x)
        return self.function(x)


@pytest.mark.parametrize("valley", [rosenbrock, ellipsoid])
def test_the_full_covariance_search_solves_curved_valleys(valley):
    start = D.MultivariateNormal(torch.zeros(10), 0.25 * torch.eye(10))
    settings = {"target": 1e-8, "max_evaluations": 30_000, "num_problems": 10, "seed": 0}
    assert cem.minimize(valley, start, **settings).success.sum() >= 9
    assert not cem.minimize(valley, start, smoothing=0.7, **settings).success.any()


@pytest.mark.parametrize(
    "start",
    [
        {"low": [-5] * 4, "high": [0.5, 5, 5, 5]},
        {"low": [-5, -5, 1, -5], "high": [0.5, 5, 1, 5]},
        {"distribution": D.Normal([-1e3] * 4, 1), "low": -5, "high": [0.5, 5, 5, 5]},
        {"distribution": D.MultivariateNormal([9] * 4, torch.eye(4)), "high": [0.5, 5, 5, 5]},
        {"distribution": D.Beta(1, 1, -5, [0.5, 5, 5, 5])},
        {"distribution": D.TruncatedNormal(0, 5, -5, [0.5, 5, 5, 5]), "smoothing": 0.5},
    ],
)
def test_a_box_is_never_left_and_its_edge_is_found(start):
    objective = Counted(sphere)
    found = cem.minimize(objective, **start, num_problems=8, max_iterations=80, seed=0)
    seen = torch.cat(objective.seen)
    assert seen[:, 0].max() <= 0.5 and seen.max() <= 5 and (seen.min() >= -5 or "low" not in start)
    assert (found.fun - 0.25).median() < 1e-3


def test_a_far_optimum_is_reached_without_collapse(device):
    found = cem.minimize(sphere, D.Normal(torch.full((5,), 300.0, device=device), 0.1), seed=0)
    assert found.success and found.fun < 1e-8 and found.x.device == device


def test_a_vast_box_does_not_stop_early():
    assert cem.minimize(sphere, low=[-1e9] * 2, high=[1e9] * 2, seed=0).fun < 1e-8


def test_mixed_variables():
    def objective(d):
        best = torch.tensor([3.0, 0.0, 2.0])[d["kind"]]
        return best + (d["size"][:, 0] - d["kind"]).square() + (d["bits"] - 1).abs().sum(1)

    start = D.Product(
        size=D.Normal([0], 3), kind=D.Categorical([1] * 3), bits=D.Bernoulli([0.5] * 4)
    )
    found = cem.minimize(objective, start, num_problems=10, seed=0)
    assert (found.fun < 1e-6).sum() >= 9 and found.x["kind"].median() == 1


def test_maximize_reports_in_the_objectives_own_sign():
    found = cem.maximize(lambda x: 5 - sphere(x), START, target=4.999, seed=0)
    assert found.success and 4.999 <= found.fun <= 5 and found.fun == 5 - sphere(found.x[None])
    bests = [iterate.best for iterate in found.history]
    assert bests == sorted(bests) and bests[-1] == found.fun and len(bests) == found.nit


@pytest.mark.parametrize(
    ("rule", "success", "holds"),
    [
        ({"min_std": 0.01}, True, lambda r: r.history[-1].spread < 0.01 <= r.history[-2].spread),
        ({"min_change": 0.01}, True, lambda r: 1e-4 < r.history[-1].spread < 0.05),
        ({"target": 1e-4}, True, lambda r: r.fun <= 1e-4 < r.history[-2].best),
        ({"max_iterations": 3}, False, lambda r: r.nit == 3),
        ({"max_evaluations": 450}, False, lambda r: r.nfev == 400),
        ({"callback": lambda iterate: iterate.nit == 2}, False, lambda r: r.nit == 2),
    ],
)
def test_each_stopping_rule(rule, success, holds):
    objective = Counted(sphere)
    found = cem.minimize(objective, START, seed=0, **rule)
    assert [found.reason] == list(rule) and found.success is success and holds(found)
    assert found.nfev == len(torch.cat(objective.seen))


def test_patience_ends_a_search_that_no_longer_improves():
    found = cem.minimize(lambda x: sphere(x).round(), START, patience=3, seed=0)
    means = [iterate.mean for iterate in found.history]
    assert found.reason == "patience" and means.index(min(means)) == found.nit - 4
    assert not found.success and "still wide" in found.message


def test_the_time_limit_is_kept(monkeypatch):
    objective = Counted(sphere)
    monkeypatch.setattr(run.time, "monotonic", lambda: len(objective.seen))  # a second a call
    found = cem.minimize(objective, START, time_limit=4.5, seed=0)
    assert found.reason == "time_limit" and found.nit == 4 and not found.success


def test_a_missed_target_is_a_failure():
    found = cem.minimize(sphere, START, target=-1, seed=0)
    assert not found.success and "target was not reached" in found.message


def test_problems_are_independent_and_stop_by_themselves():
    rows = []

    def objective(x, context):
        rows.append(len(x))
        return (x - context).square().sum(1)

    goals = torch.tensor([[0.0, 0.0], [5.0, 5.0], [900.0, -900.0]])
    starts = [D.Normal([0.0, 0.0], std) for std in (0.01, 1, 1)]
    found = cem.minimize(objective, starts, context=goals, target=1e-5, seed=0)
    torch.testing.assert_close(found.x, goals, atol=0.01, rtol=0)
    assert found.nit[0] < found.nit[1] < found.nit[2] and found.nfev.sum() == sum(rows)
    frozen = found.history[found.nit[0] - 1].distribution
    assert torch.equal(frozen.mean[0], found.distribution.mean[0])
    goals[2] = 1
    assert torch.equal(
        cem.minimize(objective, starts, context=goals, target=1e-5, seed=0).x[:2], found.x[:2]
    )


@pytest.mark.parametrize("remedy", [{"restarts": 4}, {"injections": 8}])
def test_restarts_and_injections_escape_local_minima(remedy):
    settings = {"num_samples": 30, "smoothing": 0.9, "min_std": 1e-3, "num_problems": 40, "seed": 0}
    plain, helped = (
        cem.minimize(rastrigin, D.Normal([3.0, -3.0], 3), **settings, **extra)
        for extra in ({}, remedy)
    )
    assert (plain.fun < 0.1).sum() <= 20 and (helped.fun < 0.1).sum() >= 32
    assert (helped.fun <= plain.fun).all() and helped.success.all()
    assert (rastrigin(helped.distribution.mean) - helped.fun).median() < 0.01


def test_each_restart_doubles_the_population_within_the_budget():
    objective = Counted(sphere)
    found = cem.minimize(
        objective, START, num_samples=20, min_std=0.01, restarts=9, max_evaluations=2000, seed=0
    )
    sizes = sorted({len(x) for x in objective.seen})
    assert sizes[:3] == [20, 40, 80] and found.nfev <= 2000


def test_a_noisy_answer_is_not_the_luckiest_draw():
    generator = torch.Generator().manual_seed(0)
    objective = Counted(lambda x: sphere(x) + torch.randn(len(x), generator=generator))
    found = cem.minimize(
        objective, START, noisy=True, max_evaluations=3000, num_problems=20, seed=0
    )
    assert torch.equal(found.x, found.distribution.mean)
    assert sphere(found.x).mean() < 0.5 * sphere(found.best_x).mean()
    assert (found.fun - sphere(found.x)).mean().abs() < 0.1 and found.best_fun.mean() < -2.5
    assert found.nfev.sum() == len(torch.cat(objective.seen)) and found.nfev.max() <= 3000


def test_a_restart_cut_short_does_not_replace_a_converged_noisy_answer():
    settings = {"noisy": True, "min_std": 1e-2, "seed": 0}
    plain = cem.minimize(sphere, START, **settings)
    cut = cem.minimize(sphere, START, restarts=1, max_iterations=plain.nit + 1, **settings)
    assert cut.nit == plain.nit + 1 and torch.equal(cut.x, plain.x)


def test_a_noisy_target_must_hold_afresh():
    calls = iter([-9.0, 0.0])
    found = cem.minimize(lambda x: sphere(x) * 0 + next(calls), START, noisy=True, target=-1)
    assert not found.success and "target was not reached" in found.message


def test_one_problems_budget_does_not_stop_anothers_restarts():
    starts = [START, D.Normal([1e15, 1e15], 1e8)]
    found = cem.minimize(sphere, starts, min_std=0.1, restarts=1, max_iterations=30, seed=0)
    alone = cem.minimize(sphere, START, min_std=0.1, seed=0)
    assert found.reason == ["min_std", "max_iterations"] and found.nit[0] > 1.5 * alone.nit


def test_an_objective_may_reuse_its_output_buffer():
    buffer = torch.empty(10)
    found = cem.minimize(lambda x: buffer.copy_(sphere(x)), START, chunk_size=10, max_iterations=2)
    assert found.fun == sphere(found.x[None])


def test_general_constraints_match_slsqp():
    def limits(x):
        return torch.stack([x.square().sum(1) - 1, x[:, 0] - 0.5], 1)

    exact = optimize.minimize(
        lambda x: ((x - 1) ** 2).sum(),
        [0, 0],
        constraints={"type": "ineq", "fun": lambda x: [1 - x @ x, 0.5 - x[0]]},
    )
    found = cem.minimize(sphere, low=[-50, -50], high=[50, 50], constraint=limits, seed=0)
    assert found.success and (limits(found.x[None]) <= 0).all()
    assert found.fun == pytest.approx(exact.fun, abs=1e-4)
    impossible = cem.minimize(sphere, START, constraint=lambda x: x.square().sum(1) + 1, seed=0)
    assert not impossible.success and "breaks the constraint" in impossible.message
    assert impossible.x.norm() < 0.01


@pytest.mark.parametrize("settings", [{}, {"smoothing": 0.7}, {"target_ess": 0.1}])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_scores_never_win(settings, bad):
    found = cem.minimize(
        lambda x: (sphere(x) - 9).where(x[:, 0] < 2, bad), START, seed=0, **settings
    )
    assert found.success and found.fun == pytest.approx(-9, abs=1e-3)


def test_all_scores_non_finite_is_a_failure_with_its_cause():
    found = cem.minimize(lambda x: sphere(x) * math.nan, START, seed=0)
    assert not found.success and "NaN" in found.message and found.nit == 10
    assert torch.equal(found.distribution.mean, START.mean) and math.isnan(found.fun)


@pytest.mark.parametrize("scale", [2.0**-27, 2.0**27])
@pytest.mark.parametrize("settings", [{}, {"target_ess": 0.1}])
def test_the_scale_of_the_objective_does_not_matter(scale, settings):
    a, b = (
        cem.minimize(lambda x, s=s: s * sphere(x), START, max_iterations=5, seed=0, **settings)
        for s in (1, scale)
    )
    torch.testing.assert_close(a.distribution.mean, b.distribution.mean)


def test_a_flat_objective_stops_without_drifting_to_a_bound():
    found = cem.minimize(lambda x: 0 * x[:, 0], low=[0], high=[1], num_problems=50, seed=0)
    assert found.distribution.spread.isfinite().all()
    assert 0.4 < found.distribution.mean.mean() < 0.6


def test_plain_python_objectives_get_one_float64_array_at_a_time(capsys):
    def objective(x):
        assert x.dtype == np.float64 and x.shape == (2,)
        value = math.hypot(x[0] - 0.1, x[1]) ** 2
        x[:] = 7
        return value

    found = cem.minimize(
        objective, low=[-1, -1], high=[1, 1], vectorized=False, progress=True, seed=0
    )
    assert isinstance(found.x, np.ndarray) and found.x == pytest.approx([0.1, 0], abs=1e-6)
    assert "best=" in capsys.readouterr().err
    with pytest.raises(ValueError, match="set vectorized=False"):
        cem.minimize(lambda x: x.sum(), START)


def test_a_seeded_call_leaves_the_global_generators_alone():
    before = torch.get_rng_state()
    a, b = (cem.minimize(sphere, D.Beta([1, 1], 1), max_iterations=3, seed=0) for _ in range(2))
    assert torch.equal(a.x, b.x) and torch.equal(before, torch.get_rng_state())


def test_a_long_history_keeps_a_bounded_even_spread_of_distributions(monkeypatch):
    monkeypatch.setattr(result, "_KEPT_NUMBERS", 40)
    found = cem.minimize(rosenbrock, START, max_iterations=35, seed=0)
    assert [i.nit for i in found.history if i.distribution is not None] == list(range(1, 36, 4))


def test_a_family_of_ones_own_needs_only_sample_and_fit():
    class Poisson(D.Distribution):
        def __init__(self, rate):
            self.rate = rate

        def sample(self, num_samples, generator=None):
            return torch.poisson(self.rate.expand(num_samples, *self.rate.shape), generator)

        def fit(self, samples, weights):
            return self.replace(rate=weights @ samples / weights.sum())

    found = cem.minimize(lambda x: (x - 17).abs().sum(1), Poisson(torch.ones(2)), seed=0)
    assert found.x.tolist() == [17, 17]
