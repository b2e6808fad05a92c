"""Events with several failure modes, each margin in its own units."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from rare_events import RP77, Problem, normals, plane
from scipy import stats
from series_systems import SHAPES, system

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.estimation import witnesses

TAIL = stats.norm.sf


def close(estimate, truth):
    return estimate.success and abs(estimate.value / truth - 1) <= 4 * estimate.relative_error


def halves(x):
    """Two independent standard normals, each made of half of the variables."""
    return x.view(len(x), 2, -1).sum(2) / math.sqrt(x.shape[1] / 2)


def two_units(rescale):
    def performance(x):
        a, b = halves(x).T
        return torch.minimum(5 - a, rescale(4.5 - b))

    return Problem(performance, normals(40), TAIL(5) + TAIL(4.5))


@pytest.mark.parametrize(
    "rescale", [lambda g: 100 * g, lambda g: 1e-3 * g**3, lambda g: 9 * g.sign()]
)
def test_a_margin_in_other_units_is_counted(rescale):
    problem = two_units(rescale)
    assert all(close(problem.estimate(seed=seed), problem.probability) for seed in range(2))


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_series_systems_drawn_at_random(shape, separate):
    for seed in range(2):
        problem = system(shape, seed, separate=separate, rescaled=True, sizes=(10, 24))
        assert close(problem.estimate(seed=seed), problem.probability)


@pytest.mark.parametrize("seed", [1, 6, 41])
@pytest.mark.slow
def test_a_sum_that_is_too_small_is_found_beside_sums_that_are_too_large(seed):
    problem = system("sums", seed, rescaled=True)
    separate = system("sums", seed, rescaled=True, separate=True)
    inputs = problem.estimate(seed=seed, target_error=0.05).samples(1000)
    assert (separate.performance(inputs) <= 0).double().mean(0).min() > 0.04  # truly 0.11 or more


def test_a_mode_is_found_behind_one_that_every_wide_sample_meets():
    radius = stats.chi2(30).isf(3e-6)

    def performance(x):
        ball = radius - x[:, 10:].square().sum(1)
        return torch.minimum(ball / 100, 100 * (4.5 - x[:, :10].sum(1) / 10**0.5))

    problem = Problem(performance, normals(40), 3e-6 + TAIL(4.5))
    assert all(close(problem.estimate(seed=seed), problem.probability) for seed in range(2))


def test_levels_that_lead_nowhere_do_not_hide_the_event():
    def performance(x):
        a, b = halves(x).T
        return torch.minimum(1e-3 * (1.1 - a.tanh()), 4.5 - b)

    assert close(Problem(performance, normals(20), 0).estimate(seed=0), TAIL(4.5))


def test_a_budget_too_small_to_follow_a_lead_withholds_trust():
    problem = two_units(lambda g: 100 * g)
    for budget in (1500, 2500, 4000, 8000):
        for seed in range(2):
            e = problem.estimate(max_evaluations=budget, seed=seed)
            assert e.nfev <= budget
            assert not e.trusted or abs(e.value / problem.probability - 1) < 4 * e.relative_error


def test_separate_margins_give_one_answer_in_any_units():
    def estimate(rescale, **settings):
        def margins(x):
            a, b = halves(x).T
            return torch.stack([4.2 - a, rescale(4 - b)], 1)

        return Problem(margins, normals(32), 0).estimate(seed=0, **settings)

    plain = estimate(lambda g: g)
    assert close(plain, TAIL(4.2) + TAIL(4))
    assert plain.shares == pytest.approx([TAIL(4.2), TAIL(4)] / (TAIL(4.2) + TAIL(4)), abs=0.03)
    with ThreadPoolExecutor(2) as executor:
        cubed = estimate(lambda g: 1e3 * g**3, executor=executor)
    assert (cubed.value, cubed.nfev, cubed.shares) == (plain.value, plain.nfev, plain.shares)


def test_margins_that_are_flat_or_remote_or_pass_or_fail():
    def margins(x):
        a, b = halves(x).T
        return torch.stack([4 - a, 1 + 0 * a, 30 + a, (4 - b).sign()], 1)

    for seed in range(2):
        estimate = Problem(margins, normals(12), 0).estimate(seed=seed)
        assert close(estimate, 2 * TAIL(4))
        assert estimate.shares == pytest.approx([0.5, 0, 0, 0.5], abs=0.04)


@pytest.mark.parametrize("settings", [{}, {"method": "crude"}, {"vectorized": False}])
def test_margins_that_fail_together_each_have_their_share(settings):
    estimate = cem.estimate_probability(lambda x: x, normals(2), 1, seed=0, **settings)
    either = 1 - stats.norm.cdf(1) ** 2
    assert close(estimate, either)
    assert estimate.shares == pytest.approx([TAIL(1) / either] * 2, abs=0.05)


def test_a_nan_margin_matters_only_where_no_other_fails():
    def broken(limit):
        return lambda x: torch.stack([x[:, 0], x[:, 1].where(x[:, 0] < limit, math.nan)], 1)

    assert close(cem.estimate_probability(broken(4), normals(2), 4, seed=0), 2 * TAIL(4))
    assert not cem.estimate_probability(broken(3.5), normals(2), 4, seed=0).trusted


def test_a_small_budget_is_planned_for_and_gives_a_sound_wide_answer():
    runs = [RP77.estimate(max_evaluations=5000, seed=seed) for seed in range(12)]
    assert all(e.value > 0 and e.nfev <= 5000 for e in runs)
    sound = [e for e in runs if e.trusted and not e.success and "wider than asked" in e.message]
    assert sum(e.interval[0] <= RP77.probability <= e.interval[1] for e in sound) >= 9


def test_a_thousand_variables_take_no_more_evaluations_than_a_few():
    problem = plane(1000)
    estimate = problem.estimate(seed=0)
    assert close(estimate, problem.probability) and estimate.nfev < 35_000


@pytest.mark.parametrize("room", [20_000, 600])
def test_samples_follow_the_law_given_the_event(room, monkeypatch):
    monkeypatch.setattr(witnesses, "_MAX_ROWS", room)
    inputs = [stats.expon(scale=3), stats.norm(10, 2)]
    estimate = cem.estimate_probability(lambda x: x[:, 0], inputs, 45, seed=0)
    x = pickle.loads(pickle.dumps(estimate)).samples(300)
    assert x.shape == (300, 2) and x[:, 0].min() >= 45 and len(x.unique(dim=0)) > 280
    assert stats.kstest(x[:, 0] - 45, inputs[0].cdf).pvalue > 1e-3  # it has no memory
    assert stats.kstest(x[:, 1], inputs[1].cdf).pvalue > 1e-3
    assert len(estimate.samples(50_000)) == 50_000


def test_samples_show_each_mode_and_keep_named_parts():
    nominal = D.Product(load=D.Normal([5.0], 2.0), broken=D.Bernoulli([0.01] * 2))

    def margins(x):
        return torch.stack([x["load"][:, 0] - 12, x["broken"].sum(1) - 2], 1)

    x = cem.estimate_probability(margins, nominal, 0, seed=0).samples(1000)
    assert (margins(x).amax(1) >= 0).all()
    overloaded = np.mean(x["load"].numpy() >= 12)
    assert overloaded == pytest.approx(TAIL(3.5) / (TAIL(3.5) + 1e-4), abs=0.06)


def test_samples_say_why_there_are_none():
    with pytest.raises(ValueError, match="samples needs an estimate of a probability"):
        cem.estimate_expectation(lambda x: 1 + x[:, 0] ** 2, normals(1), seed=0).samples(5)
    with pytest.raises(ValueError, match="n must be at least 1"):
        cem.estimate_probability(lambda x: x[:, 0], normals(1), 0, seed=0).samples(0)
