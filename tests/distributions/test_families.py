"""Each family against SciPy, enumeration and numerical maximum likelihood."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from cem_torch import distributions as D
from cem_torch.distributions.normal import normal_quantile
from cem_torch.tree import leaves, stack, tree_map

FAMILIES = {
    "normal": D.Normal([0.0, 2.0], [1.0, 0.5]),
    "multivariate": D.MultivariateNormal([0.0, 1.0], [[2.0, 0.8], [0.8, 1.0]]),
    "truncated": D.TruncatedNormal([0.0, 3.0], 1.0, -1, 2),
    "beta": D.Beta([2.0, 0.7], [3.0, 1.5], -1, 4),
    "exponential": D.Exponential([1.0, 3.0]),
    "bernoulli": D.Bernoulli([0.3, 0.8]),
    "categorical": D.Categorical([[0.2, 0.5, 0.3], [0.5, 0.5, 0.0]]),
    "tour": D.Tour(np.arange(1.0, 17).reshape(4, 4) % 5 + 1),
    "symmetric tour": D.Tour(5, symmetric=True),
    "permutation": D.Permutation(np.arange(1.0, 17).reshape(4, 4) % 5 + 1),
    "mixture": D.Mixture([D.Normal([-2.0], 1.0), D.Normal([3.0], 0.5)], [0.3, 0.7]),
    "product": D.Product(x=D.Normal([0.0], 1.0), k=D.Categorical([0.3, 0.7])),
}


def weighted_draws(family, n=400, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return family.sample(n, generator), torch.rand(n, generator=generator).double() * 3


def softmax(v, rows):
    return special.softmax(v.reshape(rows, -1), 1)


def covariance(v):
    factor = np.array([[v[2], 0], [v[3], v[4]]])
    return factor @ factor.T


def off_diagonal(v):
    return softmax(v + np.where(np.eye(4).ravel(), -np.inf, 0), 4)


# For each family: free parameters to start from, and the log likelihood of samples under them.
LIKELIHOODS = {
    "normal": ([0, 0, 1, 1], lambda v, x: stats.norm(v[:2], abs(v[2:])).logpdf(x).sum(1)),
    "multivariate": (
        [0, 0, 1, 0, 1],
        lambda v, x: stats.multivariate_normal(v[:2], covariance(v)).logpdf(x),
    ),
    "truncated": (
        [0, 0, 1, 1],
        lambda v, x: stats.truncnorm.logpdf(
            x, (-1 - v[:2]) / abs(v[2:]), (2 - v[:2]) / abs(v[2:]), v[:2], abs(v[2:])
        ).sum(1),
    ),
    "beta": ([0] * 4, lambda v, x: stats.beta.logpdf(x, *np.exp([v[:2], v[2:]]), -1, 5).sum(1)),
    "exponential": ([0, 0], lambda v, x: stats.expon.logpdf(x, scale=np.exp(v)).sum(1)),
    "bernoulli": ([0, 0], lambda v, x: stats.bernoulli.logpmf(x, special.expit(v)).sum(1)),
    "categorical": ([0] * 6, lambda v, x: np.log(softmax(v, 2)[[0, 1], x]).sum(1)),
    "mixture": (
        [-1, 1, 1, 1, 0],
        lambda v, x: np.log(stats.norm.pdf(x, v[:2], abs(v[2:4])) @ special.expit([v[4], -v[4]])),
    ),
    "product": (
        [0, 1, 0, 0],
        lambda v, x: (
            stats.norm.logpdf(x["x"][:, 0], v[0], abs(v[1])) + np.log(softmax(v[2:], 1)[0, x["k"]])
        ),
    ),
}


def most_likely(start, log_likelihood, samples, weights):
    x, shares = tree_map(torch.Tensor.numpy, samples), (weights / weights.sum()).numpy()
    return optimize.minimize(lambda v: -log_likelihood(v, x) @ shares, np.array(start, float))


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_weighted_fit_is_the_maximum_likelihood(name):
    family = FAMILIES[name].to(torch.float64)
    samples, weights = weighted_draws(family)
    ours = family.fit(samples, weights).log_prob(samples) @ weights / weights.sum()
    assert ours.item() == pytest.approx(
        -most_likely(*LIKELIHOODS[name], samples, weights).fun, abs=3e-5
    )


@pytest.mark.parametrize("name", ["tour", "permutation"])
def test_orderings_fit_the_likeliest_chain(name):
    family = FAMILIES[name].to(torch.float64)
    samples, weights = weighted_draws(family)
    matrix = off_diagonal if name == "tour" else lambda v: softmax(v, 4)
    rows = np.roll(samples.numpy(), 1, 1) if name == "tour" else np.arange(4)
    found = most_likely([0] * 16, lambda v, x: np.log(matrix(v)[rows, x]).sum(1), samples, weights)
    np.testing.assert_allclose(family.fit(samples, weights).probs, matrix(found.x), atol=1e-3)


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (D.Normal(1.0, 2.0), stats.norm(1, 2)),
        (D.Exponential(3.0), stats.expon(scale=3)),
        (D.Beta(0.6, 2.0, -1, 3), stats.beta(0.6, 2, -1, 4)),
        (D.TruncatedNormal(0.0, 1.0, -0.5, 2), stats.truncnorm(-0.5, 2)),
        (D.TruncatedNormal(0.0, 1.0, 1, math.inf), stats.truncnorm(1, math.inf)),
        (D.TruncatedNormal(0.0, 1.0, 60, 61), stats.truncnorm(60, 61)),
        (D.TruncatedNormal(0.0, 1.0, -9, -8), stats.truncnorm(-9, -8)),
    ],
)
def test_continuous_samples_and_densities_match_scipy(family, reference):
    family = family.to(torch.float64)
    samples, _ = weighted_draws(family, 20_000)
    assert stats.kstest(samples, reference.cdf).pvalue > 1e-3
    np.testing.assert_allclose(family.log_prob(samples), reference.logpdf(samples), atol=1e-5)


def test_correlated_and_mixed_samples_have_their_moments():
    samples, _ = weighted_draws(FAMILIES["multivariate"], 50_000)
    np.testing.assert_allclose(samples.T.cov(), [[2.0, 0.8], [0.8, 1.0]], atol=0.04)
    samples, _ = weighted_draws(FAMILIES["mixture"], 20_000)
    cdf = lambda x: 0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.norm.cdf(x, 3, 0.5)  # noqa: E731
    assert stats.kstest(samples[:, 0], cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "support"),
    [
        ("bernoulli", list(itertools.product([0.0, 1.0], repeat=2))),
        ("categorical", list(itertools.product(range(3), range(2)))),
        ("tour", [(0, *rest) for rest in itertools.permutations([1, 2, 3])]),
        ("permutation", list(itertools.permutations(range(4)))),
    ],
)
def test_discrete_samples_follow_log_prob(name, support):
    support, (samples, _) = torch.tensor(support), weighted_draws(FAMILIES[name], 20_000)
    counts = (samples[:, None] == support).all(-1).sum(0).numpy()
    masses = FAMILIES[name].log_prob(support).double().exp().numpy()
    assert counts.sum() == 20_000 and masses.sum() == pytest.approx(1, abs=1e-5)
    assert stats.chisquare(counts, 20_000 * masses / masses.sum()).pvalue > 1e-3


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("update", ["fit", "adapt"])
def test_a_batch_of_problems_updates_as_each_alone(name, update, device):
    family = FAMILIES[name].to(device, torch.float64)
    batch = stack([family, family])
    samples = batch.sample(60, torch.Generator(device).manual_seed(0))
    weights = torch.rand(60, 2, generator=torch.Generator().manual_seed(1)).double().to(device)
    together = getattr(batch, update)(samples, weights)
    alone = getattr(family, update)(tree_map(lambda x: x[:, 1], samples), weights[:, 1])
    for a, b in zip(
        leaves((together, together.centre)), leaves((alone, alone.centre)), strict=True
    ):
        torch.testing.assert_close(a[1], b)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("update", ["fit", "adapt"])
def test_a_single_elite_leaves_a_usable_distribution(name, update):
    family, generator = FAMILIES[name].to(torch.float32), torch.Generator().manual_seed(0)
    for _ in range(30):
        family = getattr(family, update)(family.sample(1, generator), torch.ones(1))
        assert all(x.isfinite().all() for x in leaves((family, family.sample(5, generator))))


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (D.Bernoulli([1, 0.5]), 1.0),
        (D.Bernoulli([0, 0.5]), 0.0),
        (D.Normal([0.3, 0], [0, 1]), 0.3),
        (D.TruncatedNormal(0, 1, [0.3, -1], [0.3, 1]), 0.3),
        (D.Categorical([[0, 0, 1], [1, 1, 1]]), 2),
    ],
)
def test_fixed_components_stay_fixed(family, value):
    for seed in range(20):
        samples, weights = weighted_draws(family, 50, seed)
        assert (samples[:, 0] == value).all() and family.log_prob(samples).isfinite().all()
        family = family.blend(family.fit(samples, weights.float()), 0.7)


def test_a_covariance_from_fewer_samples_than_dimensions_is_positive_definite():
    family = D.MultivariateNormal(torch.zeros(30), torch.eye(30))
    samples, weights = weighted_draws(family, 3)
    fitted = family.fit(samples, weights.float())
    assert torch.linalg.eigvalsh(fitted.covariance.double()).min() > 0
    expected = samples.T.cov(correction=0, aweights=weights.float())
    torch.testing.assert_close(fitted.covariance, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("mean", [0.0, 1e3, -1e9])
def test_a_box_in_a_thousand_dimensions_with_the_mean_anywhere(mean):
    family = D.TruncatedNormal(torch.full((1000,), mean), 1.0, -0.1, 0.1)
    samples, weights = weighted_draws(family, 20)
    assert (samples.abs() <= 0.1).all()
    assert all(p.isfinite().all() for p in leaves(family.fit(samples, weights.float())))


def test_the_normal_quantile_holds_far_into_the_tail():
    log_p = -torch.logspace(-3, 8, 300, dtype=torch.float64)
    np.testing.assert_allclose(normal_quantile(log_p), special.ndtri_exp(log_p.numpy()), rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: D.Normal(0, -1), "std must be finite and at least 0, got -1"),
        (lambda: D.Normal([0, math.nan], 1), "mean must be free of NaN"),
        (lambda: D.Normal([0, 0], [1, 1, 1]), r"mean \(2,\), std \(3,\)"),
        (lambda: D.Normal([], 1), "at least one value"),
        (lambda: D.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: D.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: D.MultivariateNormal([0, 0], [1, 1]), r"\(d, d\)"),
        (lambda: D.TruncatedNormal(0, 1, 2, 1), "high - low"),
        (lambda: D.Beta(0, 1), "alpha"),
        (lambda: D.Exponential(0), "mean"),
        (lambda: D.Bernoulli(1.5), r"probs must be in \[0, 1\], got 1.5"),
        (lambda: D.Categorical([0, 0]), "sum"),
        (lambda: D.Tour(0), "n must be at least 1"),
        (lambda: D.Permutation([[1, 1]]), "square"),
        (lambda: D.Mixture([D.Normal(0, 1), D.Normal([0, 0], 1)]), "one shape"),
        (lambda: D.Product(x=3), "distributions"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
