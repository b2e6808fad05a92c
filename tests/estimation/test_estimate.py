import math

import numpy as np
import pytest
import torch
from rare_events import BENCHMARKS, FAR_TAILS, OTHERS, normals
from scipy import stats
from torch import distributions as td

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.estimation.tally import Tally

PROBLEMS = {**BENCHMARKS, **FAR_TAILS, **OTHERS}


def first(x):
    return x[:, 0]


def total(x):
    return x.sum(1)


def close(estimate, truth):
    """Within four of its own standard errors, and those small."""
    error = estimate.relative_error
    return error <= 0.1 and abs(estimate.value - truth) <= 4 * error * abs(truth)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "largest of 100"])
def test_the_default_solves_each_benchmark(name):
    for seed in range(2):
        estimate = PROBLEMS[name].estimate(seed=seed)
        assert estimate.success and estimate.relative_error <= 0.02 and estimate.nfev <= 300_000
        assert close(estimate, PROBLEMS[name].probability)


@pytest.mark.slow
def test_error_bars_match_repeated_runs():
    scores, held = [], 0
    for problem in map(BENCHMARKS.get, ["RP22", "RP110", "RP111"]):
        for seed in range(25):
            e = problem.estimate(seed=seed)
            held += e.interval[0] <= problem.probability <= e.interval[1]
            scores.append((e.value / problem.probability - 1) / e.relative_error)
    assert held >= 66 and 0.75 < np.std(scores) < 1.3 and abs(np.mean(scores)) < 0.4


def test_the_textbook_method_misses_the_mode_that_the_default_finds():
    problem = BENCHMARKS["RP110"]
    values = [
        problem.estimate(method="textbook", final_samples=10_000, seed=s).value for s in range(5)
    ]
    assert np.median(values) < 0.05 * problem.probability


def test_a_textbook_level_is_equation_9():
    seen, means = [], np.array([1.0, 2.0])

    def performance(x):
        seen.append(x.numpy())
        return x.sum(1)

    estimate = cem.estimate_probability(
        performance, D.Exponential(means), 30, method="textbook", final_samples=2000, seed=0
    )
    v = means
    for x, level, proposal in zip(seen, estimate.levels, estimate.proposals, strict=False):
        assert level == min(30, np.sort(x.sum(1))[900])
        weights = (x.sum(1) >= level) * np.prod(v / means * np.exp(x / v - x / means), 1)
        v = weights @ x / weights.sum()
        np.testing.assert_allclose(proposal.mean, v)
    x = seen[-1]
    terms = (x.sum(1) >= 30) * np.prod(v / means * np.exp(x / v - x / means), 1)
    assert len(x) == 2000 and estimate.value == pytest.approx(terms.mean())
    assert estimate.relative_error == pytest.approx(terms.std(ddof=1) / terms.mean() / 2000**0.5)
    assert len(estimate.table().splitlines()) == 1 + len(estimate.levels) == len(seen)


@pytest.mark.parametrize("method", ["mixture", "textbook", "mcmc"])
@pytest.mark.parametrize(
    ("nominal", "level", "truth"),
    [
        (D.Exponential([1] * 4), 20, stats.gamma(4).sf(20)),
        (D.Normal([1] * 4, 2), 24, stats.norm.sf(5)),
        (D.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 2]]), 10, stats.norm.sf(5)),
        (D.Bernoulli([0.1] * 20), 11, stats.binom(20, 0.1).sf(10)),
        (D.Categorical([[0.81, 0.18, 0.01]] * 10), 11, stats.binom(20, 0.1).sf(10)),
        (D.Beta([1] * 3, 1), 2.9, 0.1**3 / 6),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_method_in_each_family(method, nominal, level, truth):
    assert close(cem.estimate_probability(total, nominal, level, method=method, seed=0), truth)


def test_marginals_from_torch_and_scipy_together():
    estimate = cem.estimate_probability(total, [stats.gamma(3), td.Exponential(1.0)], 60, seed=0)
    assert estimate.success and close(estimate, stats.gamma(4).sf(60))


def test_markov_chains_fit_a_large_network_better_than_likelihood_ratios():
    level, nominal = stats.gamma(100).isf(1e-9), D.Exponential([1] * 100)
    settings = {"final_samples": 20_000, "seed": 0}
    chains, ratios = (
        cem.estimate_probability(total, nominal, level, method=m, **settings)
        for m in ("mcmc", "textbook")
    )
    assert chains.success and close(chains, 1e-9) and not ratios.success


def test_crude_sampling_and_a_given_proposal():
    crude = cem.estimate_probability(
        first, normals(1), 2, method="crude", final_samples=50_000, seed=0
    )
    assert close(crude, stats.norm.sf(2)) and crude.nfev == 50_000 and crude.levels == []
    for nominal in (normals(1), [stats.norm()], [td.Normal(0.0, 1.0)]):
        shifted = cem.estimate_probability(first, nominal, 6, proposal=D.Normal([6], 1), seed=0)
        assert close(shifted, stats.norm.sf(6))
    earlier = cem.estimate_probability(first, [stats.expon()], 20, seed=0).proposal
    again = cem.estimate_probability(first, [stats.expon()], 21, proposal=earlier, seed=1)
    assert close(again, math.exp(-21))


def test_the_proposal_of_a_common_event_can_be_reused():
    nominal = D.Normal([10], 2)
    proposal = cem.estimate_probability(first, nominal, 11, seed=0).proposal
    assert close(cem.estimate_probability(first, nominal, 11, proposal=proposal, seed=1), 0.30854)


def test_numbers_are_not_rounded_to_float32_on_the_way():
    estimate = cem.estimate_probability(first, D.Bernoulli([1 - 1e-7]), 0, direction="<=", seed=0)
    assert close(estimate, 1e-7)


def test_chains_keep_the_budget():
    settings = {"method": "mcmc", "num_samples": 5000, "max_evaluations": 1000}
    assert cem.estimate_probability(first, normals(1), 3, **settings).nfev <= 1000


def test_a_proposal_that_leaves_inputs_out_is_flagged():
    for nominal in (normals(1), [stats.norm()]):
        estimate = cem.estimate_probability(
            torch.abs, nominal, 3, proposal=D.Exponential([3]), seed=0
        )
        assert not estimate.success and "never draws inputs of probability 0.5" in estimate.message


def test_correlated_inputs():
    matrix = np.array([[1, 0.6], [0.6, 1]])
    truth = stats.norm.sf(9 / math.sqrt(3.2))
    for nominal in (
        td.MultivariateNormal(torch.zeros(2), torch.tensor(matrix).float()),
        stats.multivariate_normal([0, 0], matrix),
    ):
        assert close(cem.estimate_probability(total, nominal, 9, seed=0), truth)
    lognormals = [stats.lognorm(1)] * 2
    product = cem.estimate_probability(
        lambda x: x.prod(1), lognormals, math.exp(9), correlation=matrix, seed=0
    )
    assert close(product, truth)


@pytest.mark.parametrize("method", ["mixture", "textbook", "crude"])
def test_signed_expectations(method):
    def h(x):
        return x[:, 0] ** 3 - 2 * x[:, 1].exp()

    estimate = cem.estimate_expectation(h, D.Normal([0.5, 0], 1), method=method, seed=0)
    assert close(estimate, 1.625 - 2 * math.exp(0.5)) and estimate.interval[1] < 0


@pytest.mark.parametrize(
    ("h", "truth"),
    [
        (lambda x: (4 * x.sum(1)).exp(), math.exp(24)),
        (lambda x: (x[:, 0] - 6).clamp(min=0), stats.norm.pdf(6) - 6 * stats.norm.sf(6)),
    ],
)
def test_expectations_that_live_in_the_tail(h, truth):
    estimate = cem.estimate_expectation(h, normals(3), seed=0)
    assert estimate.success and close(estimate, truth)


def test_a_function_that_is_always_zero_is_not_trusted():
    estimate = cem.estimate_expectation(
        lambda x: 0 * x[:, 0], normals(2), max_evaluations=100_000, seed=0
    )
    assert estimate.value == 0 and not estimate.trusted and "no sample" in estimate.message


def test_an_expectation_of_zero_says_that_it_missed_the_relative_target():
    estimate = cem.estimate_expectation(first, normals(1), max_evaluations=40_000, seed=0)
    assert not estimate.success and "target_error" in estimate.message
    assert -0.03 < estimate.interval[0] < estimate.interval[1] < 0.03


@pytest.mark.parametrize(
    ("direction", "truth"),
    [
        (">=", 1 - 0.9**5),
        (">", stats.binom(5, 0.1).sf(1)),
        ("<", 0.9**5),
        ("<=", stats.binom(5, 0.1).cdf(1)),
    ],
)
def test_directions(direction, truth):
    assert close(
        cem.estimate_probability(total, D.Bernoulli([0.1] * 5), 1, direction=direction, seed=0),
        truth,
    )


@pytest.mark.parametrize("method", ["mixture", "textbook", "crude"])
def test_a_certain_event_is_one(method):
    estimate = cem.estimate_probability(first, D.Exponential([1]), 0, method=method, seed=0)
    assert (
        estimate.value == 1
        and estimate.success
        and 0.99 < estimate.interval[0] < 1 == estimate.interval[1]
    )


@pytest.mark.parametrize("method", ["mixture", "textbook", "mcmc"])
@pytest.mark.parametrize(
    "performance", [lambda x: x[:, 0].sin(), lambda x: 0 * x[:, 0], lambda x: x[:, 0].tanh()]
)
def test_an_impossible_event_is_a_bounded_failure(method, performance):
    estimate = cem.estimate_probability(
        performance, normals(2), 2, method=method, max_evaluations=50_000, seed=0
    )
    assert not estimate.success and "level was not reached" in estimate.message
    assert estimate.value == 0 and estimate.nfev <= 50_000


@pytest.mark.parametrize("method", ["mixture", "textbook", "mcmc"])
def test_plateaus_are_passed(method):
    estimate = cem.estimate_probability(
        lambda x: (x[:, 0] / 1.2).floor(), normals(1), 5, method=method, seed=0
    )
    assert close(estimate, stats.norm.sf(6))


def test_a_nan_is_counted_and_never_taken_as_safe():
    def crashing(limit):
        return lambda x: x[:, 0].where(x[:, 0] < limit, math.nan)

    hidden = cem.estimate_probability(crashing(4.2), normals(2), 4, seed=0)
    assert not hidden.success and hidden.nan_count > 0 and "NaN" in hidden.message
    assert hidden.value < 0.7 * stats.norm.sf(4) and hidden.interval[1] > 0.95 * stats.norm.sf(4)
    harmless = cem.estimate_probability(crashing(9), normals(2), 4, seed=0)
    assert harmless.success and f"{harmless.nan_count} evaluations gave NaN" in harmless.message
    blind = cem.estimate_probability(
        crashing(-math.inf), normals(2), 4, max_evaluations=20_000, seed=0
    )
    assert not blind.success and blind.interval == (0, 1) and blind.nan_count == blind.nfev
    assert not cem.estimate_expectation(
        crashing(1), normals(1), max_evaluations=20_000, seed=0
    ).success


def test_an_infinite_performance_is_a_value():
    estimate = cem.estimate_probability(
        lambda x: x[:, 0].where(x[:, 0] < 4, math.inf), normals(1), 9, seed=0
    )
    assert close(estimate, stats.norm.sf(4))


def test_heavy_tailed_weights_are_flagged():
    settings = {"proposal": D.Normal([3], 0.12), "final_samples": 20_000}
    estimates = [
        cem.estimate_probability(first, normals(1), 3, seed=s, **settings) for s in range(10)
    ]
    assert sum(not e.success and "heavy" in e.message for e in estimates) >= 9


@pytest.mark.parametrize("shape", [0.2, 0.7])
def test_the_tail_index_recovers_a_pareto_shape_across_chunks(shape):
    terms, tally = torch.tensor(stats.genpareto(shape).rvs(200_000, random_state=0)), Tally()
    for chunk in terms.split(7000):
        tally.add(chunk.log() - 600, None, terms[:0])
    assert tally.tail_index == pytest.approx(shape, abs=0.1)
    assert tally.value * math.exp(600) == pytest.approx(terms.mean())
    assert tally.effective_sample_size == pytest.approx(terms.sum() ** 2 / terms.square().sum())


@pytest.mark.parametrize("budget", [100, 3000, 150_000])
def test_the_budget_is_kept_in_bounded_chunks(budget):
    sizes = []

    def performance(x):
        assert x.dtype == torch.float64
        sizes.append(len(x))
        return x[:, 0]

    estimate = cem.estimate_probability(
        performance, normals(50), 3, target_error=1e-4, max_evaluations=budget, seed=0
    )
    assert (
        not estimate.success and estimate.nfev == sum(sizes) <= budget and max(sizes) * 50 <= 2**21
    )


def test_seeds_are_owned_and_plain_python_works():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    a = cem.estimate_probability(first, [stats.norm()], 3, seed=0)
    b = cem.estimate_probability(lambda x: float(x[0]), [stats.norm()], 3, vectorized=False, seed=0)
    assert a.value == b.value and torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    line = cem.plot.levels(a).lines[0]
    assert list(line.get_xdata()) == a.levels and line.get_ydata()[-1] == pytest.approx(
        a.value, rel=0.3
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"direction": "=>"}, "direction must be one of"),
        ({"level": math.nan}, "level must be"),
        ({"nominal": [1.0]}, "each marginal must come from"),
        ({"nominal": "normal"}, "nominal must be"),
        ({"nominal": [td.Normal(torch.zeros(2), 1)]}, "one variable"),
        ({"nominal": [stats.norm(0, -1)]}, "invalid parameters"),
        ({"nominal": [stats.norm()], "method": "textbook"}, "own family"),
        ({"nominal": stats.norm([0, 0])}, "one variable"),
        ({"proposal": D.Bernoulli([0.5, 0.5])}, "discrete where the nominal is"),
        ({"method": "textbook", "smoothing": cem.dynamic_smoothing()}, "must be a number"),
        ({"target_error": 0}, "target_error must be"),
        ({"elite_fraction": 0.1}, "no use here"),
        ({"method": "crude", "proposal": normals(2)}, "not both"),
        ({"proposal": normals(3)}, r"shape \[2\], got \[3\]"),
        ({"correlation": [[2, 0], [0, 1]]}, "ones on its diagonal"),
        ({"correlation": [[1, 2], [2, 1]]}, "positive definite"),
        ({"final_samples": 500, "max_evaluations": 200}, "max_evaluations must be at least 500"),
        ({"performance": lambda x: x.T}, "performance must return one value a row"),
        ({"performance": lambda x: x[..., None]}, "performance must return one value a row"),
        ({"performance": lambda x: x[:, :1] - x[:, 1]}, "broadcast"),
        ({"performance": lambda x: x[:, : 1 + (x.max() > 6)]}, "same number of margins"),
        ({"performance": lambda x: x, "method": "textbook"}, "use the default method"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cem.estimate_probability(
            **{"performance": first, "nominal": normals(2), "level": 3, **settings}
        )
