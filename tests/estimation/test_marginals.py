"""Maps from standard normals, against SciPy's own tail probabilities."""

import inspect

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats._distr_params import distcont
from torch import distributions as td

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.estimation.marginals import log_density, quantile_map
from cem_torch.estimation.quantile_tables import integrated
from cem_torch.estimation.spaces import as_nominal, standard_space
from cem_torch.tree import leaves

U = torch.tensor([-11.5, -7.0, -2.0, -0.3, 0.0, 0.4, 3.0, 8.5, 11.5, 20.0], dtype=torch.float64)


class DensityOnly(stats.rv_continuous):
    """SciPy reaches its upper tail through 1 - p."""

    def _pdf(self, x):
        return np.exp(-x)

    def _ppf(self, p):
        return -np.log1p(-p)


@pytest.mark.parametrize(
    ("marginal", "reference"),
    [
        (td.Normal(1.0, 2.0), stats.norm(1, 2)),
        (td.LogNormal(0.5, 0.25), stats.lognorm(0.25, scale=np.exp(0.5))),
        (td.Exponential(0.5), stats.expon(scale=2)),
        (td.Gamma(0.5, 2.0), stats.gamma(0.5, scale=0.5)),
        (td.Gamma(4096.0, 1.0), stats.gamma(4096)),
        (td.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (td.Gumbel(1000.0, 0.125), stats.gumbel_r(1000, 0.125)),
        (td.StudentT(3.0), stats.t(3)),
        (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (td.Cauchy(0.0, 1.0), stats.cauchy()),
        (td.TransformedDistribution(td.Exponential(1.0), td.ExpTransform()), stats.pareto(1)),
        (stats.gamma(3), stats.gamma(3)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (DensityOnly(a=0)(), stats.expon()),
    ],
    ids=lambda m: type(m).__name__,
)
def test_continuous_marginals_hold_far_into_both_tails(marginal, reference):
    u = U[1:] if isinstance(marginal, td.TransformedDistribution) else U  # 1 + 1e-30 is 1
    x = quantile_map(marginal)(u).numpy()
    tails = np.where(u > 0, reference.sf(x), reference.cdf(x))
    np.testing.assert_allclose(tails, stats.norm.sf(u.abs()), rtol=1e-3)


@pytest.mark.parametrize(
    ("marginal", "reference"),
    [
        (td.Poisson(4.0), stats.poisson(4)),
        (stats.poisson(4), stats.poisson(4)),
        (td.Binomial(200, 0.25), stats.binom(200, 0.25)),
        (td.Geometric(0.5), stats.geom(0.5, loc=-1)),
        (td.Bernoulli(2.0**-60), stats.binom(1, 2.0**-60)),
        (td.Categorical(torch.ones(4)), stats.randint(0, 4)),
    ],
    ids=lambda m: type(m).__name__,
)
def test_discrete_marginals_step_where_their_tails_do(marginal, reference):
    u = U[U != 0]
    x = quantile_map(marginal)(u).numpy()
    upper, tail = u.numpy() > 0, stats.norm.sf(u.abs())
    beyond = np.where(upper, reference.sf(x), reference.cdf(x - 1))
    including = np.where(upper, reference.sf(x - 1), reference.cdf(x))
    assert ((beyond <= tail) & (tail <= including)).all()


@pytest.mark.parametrize(
    "family",
    [
        D.Normal([[0.0, 1.0]], 2.0),
        D.MultivariateNormal([0.0, 1.0], [[2.0, 0.8], [0.8, 1.0]]),
        D.TruncatedNormal([0.0, 5.0], 1.0, -1, 2),
        D.Beta([2.0, 0.7], [3.0, 1.5], -1, 4),
        D.Tour(4),
        D.Mixture([D.Exponential([1.0]), D.Normal([-3.0], 1.0)], [0.2, 0.8]),
        D.Product(a=D.Bernoulli([0.2, 0.9]), b=D.Categorical([[0.5, 0.1, 0.4]])),
    ],
    ids=lambda family: type(family).__name__,
)
def test_each_family_has_the_same_law_through_standard_space(family):
    space, generator = standard_space(as_nominal(family)), torch.Generator().manual_seed(0)
    mapped = space.to_inputs(space.nominal.sample(5000, generator))
    for a, b in zip(leaves(mapped), leaves(family.sample(5000, generator)), strict=True):
        assert a.shape == b.shape
        for summary in (lambda x: x.flatten(1)[:, -1], lambda x: x.flatten(1).sum(1)):
            assert stats.ks_2samp(summary(a), summary(b)).pvalue > 1e-3


NEAR = torch.tensor([-4.7, -3.3, -1.2, -0.2, 0.3, 0.9, 2.5, 4.7], dtype=torch.float64)
# SciPy takes milliseconds or more for each value of these densities.
SLOW = {"irwinhall", "ksone", "kstwo", "levy_stable", "studentized_range"}
SCIPY = [(name, shapes) for name, shapes in distcont if name not in SLOW]
SCIPY += [("pearson3", (-1.5,)), ("pearson3", (2.5,)), ("vonmises", (2, 3, 0.5)), ("t", (0.5,))]


def tensors(*values):
    return torch.tensor(values, dtype=torch.float64)


TORCH = [
    (td.Beta(0.5, 0.75), stats.beta(0.5, 0.75)),
    (td.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (td.Chi2(3.0), stats.chi2(3)),
    (td.ContinuousBernoulli(logits=-2.0), stats.truncexpon(2, scale=0.5)),
    (td.Exponential(2.0), stats.expon(scale=0.5)),
    (td.FisherSnedecor(5.0, 7.0), stats.f(5, 7)),
    (td.Gamma(0.125, 1.0), stats.gamma(0.125)),
    *(
        (td.GeneralizedPareto(1.0, 2.0, shape), stats.genpareto(shape, 1, 2))
        for shape in (0.25, 0.0, -0.5)
        if hasattr(td, "GeneralizedPareto")  # since torch 2.8
    ),
    (td.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (td.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    (td.HalfNormal(2.0), stats.halfnorm(scale=2)),
    (td.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (td.Kumaraswamy(1.0, 3.0), stats.beta(1, 3)),
    (td.Kumaraswamy(2.5, 1.0), stats.beta(2.5, 1)),
    (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (td.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    (td.Normal(1.0, 2.0), stats.norm(1, 2)),
    (td.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    (td.RelaxedBernoulli(torch.tensor(1.0), logits=0.0), stats.uniform()),
    (td.StudentT(2.5, 1e6, 0.5), stats.t(2.5, 1e6, 0.5)),
    (td.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (td.VonMises(0.0, 2.0), stats.vonmises(2)),
    (td.Weibull(2.0, 0.5), stats.weibull_min(0.5, scale=2)),
    (td.TransformedDistribution(td.Gamma(2.0, 1.0), td.PowerTransform(-1.0)), stats.invgamma(2)),
    (
        td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(tensors(-9, 900), 1.0)),
        stats.Mixture([stats.Normal(mu=-9, sigma=1), stats.Normal(mu=900, sigma=1)]),
    ),
]


def check_order_and_accuracy(marginal, reference):
    quantile = quantile_map(marginal)
    x = quantile(NEAR).numpy()
    survival = reference.sf if hasattr(reference, "sf") else reference.ccdf
    tails = np.concatenate([reference.cdf(x[NEAR < 0]), survival(x[NEAR > 0])])
    np.testing.assert_allclose(tails, stats.norm.sf(NEAR.abs()), rtol=2e-3)
    far = quantile(torch.linspace(-40, 40, 161, dtype=torch.float64)).clamp(-1e300, 1e300)
    assert (far[1:] >= far[:-1] - 1e-12 * (1 + far[:-1].abs())).all()


def test_scipys_continuous_families():
    for name, shapes in SCIPY:
        print(name, shapes)
        marginal = getattr(stats, name)(*shapes)
        check_order_and_accuracy(marginal, marginal)


@pytest.mark.parametrize(("marginal", "reference"), TORCH, ids=lambda m: type(m).__name__)
def test_torchs_continuous_families(marginal, reference):
    check_order_and_accuracy(marginal, reference)


def test_the_list_of_torchs_families_is_whole():
    families = {n for n, c in vars(td).items() if inspect.isclass(c) and hasattr(c, "log_prob")}
    discrete = {"Bernoulli", "Binomial", "Categorical", "Geometric", "NegativeBinomial", "Poisson"}
    joint = {"Dirichlet", "LKJCholesky", "LogisticNormal", "Multinomial", "Wishart", "Independent"}
    left = families - discrete - joint - {type(marginal).__name__ for marginal, _ in TORCH}
    assert {n for n in left if "Multivariate" not in n and "OneHot" not in n} == {
        "Distribution",
        "ExponentialFamily",
    }


def test_a_tail_that_ends_at_an_undeclared_bound():
    level = 4 / 3 - stats.gamma(16 / 9, scale=0.75).ppf(1e-12)
    x = quantile_map(stats.pearson3(-1.5))(tensors(stats.norm.isf(1e-12)))
    assert 4 / 3 - x.item() == pytest.approx(4 / 3 - level, rel=1e-3)


def test_a_density_with_jumps():
    steps = stats.rv_histogram(([5, 0, 1, 1.2], [0, 1, 2, 2.5, 7]), density=False)
    table = integrated(log_density(steps), -np.inf, np.inf)
    np.testing.assert_allclose(steps.cdf(table(NEAR)), stats.norm.cdf(NEAR), rtol=1e-3)


@pytest.mark.parametrize(
    "marginal",
    [
        td.TransformedDistribution(td.Normal(0.0, 1.0), td.AffineTransform(0.0, -1.0)),
        stats.levy_l(),
    ],
)
def test_a_correlation_keeps_its_sign(marginal):
    median = quantile_map(marginal)(tensors(0.0))
    estimate = cem.estimate_probability(
        lambda x: torch.minimum(x[:, 0], x[:, 1] - median),
        [stats.norm(), marginal],
        0,
        correlation=[[1, 0.8], [0.8, 1]],
        seed=0,
    )
    assert estimate.value == pytest.approx(0.25 + np.arcsin(0.8) / (2 * np.pi), rel=0.07)


def test_a_fold_is_refused_only_with_a_correlation():
    folded = [td.TransformedDistribution(td.Normal(0.0, 1.0), td.AbsTransform())] * 2
    estimate = cem.estimate_probability(lambda x: x[:, 0], folded, 1, seed=0)
    assert estimate.value == pytest.approx(2 * stats.norm.sf(1), rel=0.08)
    with pytest.raises(ValueError, match="must rise or fall throughout"):
        cem.estimate_probability(lambda x: x[:, 0], folded, 1, correlation=np.eye(2))


def test_a_marginal_that_contradicts_itself_is_refused():
    class Contradictory(DensityOnly):
        def _cdf(self, x):
            return -np.expm1(-1.1 * x)

    with pytest.raises(ValueError, match="must agree"):
        quantile_map(Contradictory(a=0, name="contradictory")())
