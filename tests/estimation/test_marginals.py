"""Maps from standard normals, against SciPy's own tail probabilities."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from cem_torch import distributions as D
from cem_torch.estimation.marginals import quantile_map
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
