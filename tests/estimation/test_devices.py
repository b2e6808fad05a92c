"""Estimation with its inputs on an accelerator, or with one as torch's default device."""

import pytest
import torch
from pretend_accelerator import DEVICE, on_accelerator
from scipy import stats
from torch import distributions as td

import cem_torch as cem
from cem_torch import distributions as D


def on(*values):
    return torch.tensor(values, device=DEVICE)


def check(nominal, level, truth, performance=lambda x: x.sum(1), **settings):
    def checked(x):
        assert x.device == torch.device(DEVICE) and x.dtype == torch.float64
        return performance(x)

    e = cem.estimate_probability(checked, nominal, level, target_error=0.1, seed=0, **settings)
    assert e.success and e.value == pytest.approx(truth, rel=4 * e.relative_error)
    assert checked(e.samples(5)).min() >= level
    return e


@on_accelerator
def test_the_default_device():
    torch.set_default_device(DEVICE)
    check([stats.gamma(2), td.Exponential(1.0)], 9, stats.gamma(3).sf(9))
    check(D.Bernoulli([0.1] * 6), 4, stats.binom(6, 0.1).sf(3))
    check(D.Beta([1.0], 2.0), 0.9, 0.01, method="textbook")
    mean = cem.estimate_expectation(lambda x: x[:, 0], D.Normal([3.0], 1), method="crude", seed=0)
    assert mean.value == pytest.approx(3, rel=0.03)


@on_accelerator
def test_marginals_and_proposals_on_the_device():
    normal, matrix = td.Normal(on(0.0), on(1.0)), [[1, 0.5], [0.5, 1]]
    first = check([normal, stats.norm()], 4, stats.norm.sf(4 / 3**0.5), correlation=matrix)
    settings = {"correlation": matrix, "proposal": first.proposal}
    check([stats.norm()] * 2, 4, stats.norm.sf(4 / 3**0.5), **settings)
    for nominal in ([td.Gamma(on(1.0), on(1.0))], [stats.expon()], D.Exponential([1.0])):
        check(nominal, 8, stats.expon.sf(8), proposal=D.Exponential(on(9.0)))


@on_accelerator
def test_a_hidden_mode_on_the_device():
    def performance(x):
        return torch.maximum(x[:, 0] - 4, 1e3 * (x[:, 1:].sum(1) / 29**0.5 - 4))

    check(D.Normal(on(*[0.0] * 30), 1), 0, 2 * stats.norm.sf(4), performance)
