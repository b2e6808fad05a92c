import math

import pytest
import torch

from cem_torch import distributions as D
from cem_torch import step
from cem_torch.step import Weighting

WEIGHTINGS = [
    Weighting(0.5),
    Weighting(0.5, ranked=True),
    Weighting(0.5, temperature=1.0),
    Weighting(temperature=1.0),
    Weighting(target_ess=0.3),
]


def dense_weights(scores, weighting):
    index, weights, _ = step.weigh(scores, weighting)
    weights = weights / weights.sum(0)
    return weights if index is None else torch.zeros_like(scores).scatter(0, index, weights)


@pytest.mark.parametrize(("fraction", "n", "elites"), [(0.07, 100, 7), (0.1, 25, 3), (1e-9, 5, 1)])
def test_elites_number_the_ceiling(fraction, n, elites):
    weights = dense_weights(torch.arange(n).flip(0).float(), Weighting(fraction))
    assert torch.equal(weights > 0, torch.arange(n) >= n - elites)


def test_soft_weights_are_the_softmax(device):
    scores = torch.tensor([3.0, 1.0, 2.0, 7.0], device=device)
    weights = dense_weights(scores, Weighting(temperature=0.7))
    torch.testing.assert_close(weights, (-scores / 0.7).softmax(0))
    elites = dense_weights(scores, Weighting(0.5, temperature=0.7))
    torch.testing.assert_close(elites[1:3], (-scores[1:3] / 0.7).softmax(0))


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("offset", [100.0, -100.0])
def test_non_finite_scores_get_no_weight(weighting, offset):
    scores = torch.tensor([math.nan, 1.0, -math.inf, math.inf, 2.0, math.nan]) + offset
    weights = dense_weights(scores, weighting)
    assert weights[[0, 2, 3, 5]].eq(0).all()
    assert weights.sum() == pytest.approx(1)
    assert weights[1] >= weights[4] > 0


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_a_problem_without_a_finite_score_keeps_its_distribution(weighting):
    normal = D.Normal(torch.zeros(2, 3), 1.0)
    samples = normal.sample(8, torch.Generator().manual_seed(0))
    scores = torch.stack([torch.full((8,), math.nan), torch.arange(8.0)], 1)
    fitted = step.refit(normal, samples, step.weigh(scores, weighting))
    assert fitted.mean[0].eq(0).all() and fitted.std[0].eq(1).all()
    assert fitted.mean[1].ne(0).all() and fitted.std[1].isfinite().all()


@pytest.mark.parametrize("target", [0.02, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_the_temperature_meets_its_target(target, scale):
    normal = torch.randn(1000, generator=torch.Generator().manual_seed(0))
    scores = torch.stack([normal, normal.square(), (3 * normal).exp(), normal.erf()], 1) * scale
    sizes = step.effective_sample_size(dense_weights(scores, Weighting(target_ess=target)))
    torch.testing.assert_close(sizes, torch.full((4,), 1000 * target), rtol=0.06, atol=0)


@pytest.mark.parametrize("temperature", [1e-300, 1e-30, 1e-6])
def test_a_tiny_temperature_picks_the_best(temperature):
    weights = dense_weights(torch.tensor([3e8, 1e8, 2e8]), Weighting(temperature=temperature))
    assert weights.tolist() == [0, 1, 0]


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_feasible_samples_rank_first(scale):
    scores = torch.tensor([-9.0, 5.0, 4.0, -8.0, math.nan, 0.0]) * scale
    violations = torch.tensor([2.0, 0.0, -1.0, 1.0, 0.0, math.nan])
    ranked = step.feasible_first(scores, violations)
    assert ranked.argsort()[:4].tolist() == [2, 1, 3, 0]
    assert ranked[4:].isinf().all()
    assert step.feasible_first(scores[:4], violations[:4] + 5).argsort().tolist() == [2, 1, 3, 0]
