import io
import math

import numpy as np
import pytest
import torch

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.tree import leaves

STARTS = [
    lambda: D.Normal([1.0, 2.0], 1.0),
    lambda: D.MultivariateNormal([1.0, 2.0], np.eye(2)),
    lambda: D.Beta([1.0, 1.0], 1.0),
    lambda: D.Tour(6),
    lambda: D.Product(a=D.Bernoulli([0.5] * 3), b=D.Mixture([D.Normal([i], 1) for i in (0, 2)])),
]


def score(x):
    return sum((v * torch.arange(1, v.shape[-1] + 1)).square().sum(-1) for v in leaves(x))


def advance(search, iterations):
    for _ in range(iterations):
        x = search.ask()
        search.tell(x, score(x))
    return leaves((search.ask(), search.distribution, search.best_x, search.best_score))


def test_the_textbook_update_is_equations_16_to_19():
    smoothing = {"mean": 0.9, "std": cem.dynamic_smoothing(0.8, 5)}
    search = cem.Search(D.Normal(np.ones(3), 2), num_samples=50, smoothing=smoothing, seed=0)
    mean, std = np.ones(3), np.full(3, 2.0)
    for t in range(1, 6):
        x = search.ask().numpy()
        search.tell(x, (x**2).sum(1).tolist())
        elites, weight = x[np.argsort((x**2).sum(1))[:5]], 0.8 - 0.8 * (1 - 1 / t) ** 5
        mean, std = 0.9 * elites.mean(0) + 0.1 * mean, weight * elites.std(0) + (1 - weight) * std
    np.testing.assert_allclose(search.distribution.mean, mean)
    np.testing.assert_allclose(search.distribution.std, std)


def test_the_textbook_covariance_is_that_of_the_elites():
    search = cem.Search(D.MultivariateNormal(np.zeros(3), np.eye(3)), smoothing=0.6, seed=0)
    x = search.ask()
    search.tell(x, x[:, 0])
    expected = 0.6 * x[x[:, 0].argsort()[:10]].T.cov(correction=0) + 0.4 * torch.eye(3)
    torch.testing.assert_close(search.distribution.covariance, expected)


def test_soft_weights_use_every_sample():
    search = cem.Search(D.Normal([0.0], 1), temperature=0.5, smoothing=1, seed=0)
    x = search.ask()
    search.tell(x, x)
    torch.testing.assert_close(search.distribution.mean, (-2 * x[:, 0]).softmax(0) @ x)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("num_problems", [None, 3])
def test_a_restored_search_resumes_exactly(start, num_problems):
    original, restored = (cem.Search(start(), num_problems=num_problems, seed=s) for s in (0, 1))
    advance(original, 3), advance(restored, 1)
    file = io.BytesIO()
    torch.save(original.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert all(map(torch.equal, advance(original, 3), advance(restored, 3)))


def test_the_best_is_the_least_finite_feasible_score_ever_told():
    search = cem.Search(D.Normal([0.0], 1), seed=0)
    assert search.best_score == math.inf
    x = torch.arange(4.0)[:, None]
    search.tell(x, [1, 2, 3, 4], violations=[4, 3, 2, 5])
    assert (search.best_x, search.best_score, search.best_violation) == (2, 3, 2)
    search.tell(x, [math.nan, -math.inf, 7, 0], violations=[0, 0, -1, 1])
    for _ in range(40):
        search.tell(x + 5, [8, 9, math.nan, 9])
    x.zero_()
    assert (search.best_x, search.best_score, search.best_violation) == (2, 7, 0)


def test_soft_weights_heed_a_constraint_on_a_flat_score():
    search = cem.Search(D.Normal([0.0], 1), temperature=1.0, smoothing=1, seed=0)
    x = search.ask()
    search.tell(x, 0 * x, 1 - x)
    assert search.distribution.mean.item() == pytest.approx(x[x >= 1].mean().item())
    search.best_x.fill_(-7)
    assert search.best_x >= 1


def test_large_integer_scores_are_ranked_exactly():
    search = cem.Search(D.Normal([0.0], 1), smoothing=1)
    search.tell([[0.0], [1.0], [2.0]], torch.tensor([2, 1, 3]) + 10**12)
    assert search.distribution.mean == 1


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda s: s.tell(s.ask(), [1.0]), r"scores must have shape \(100,\), got \(1,\)"),
        (lambda s: s.tell(torch.zeros(5, 3), torch.zeros(5)), "samples must have shape"),
        (lambda s: s.tell(s.ask(), torch.ones(100), torch.ones(100) > 0), "got bool"),
        (lambda s: cem.Search(low=[1.7e9], high=[1.7e9 + 100]), "too narrow for torch.float32"),
        (lambda s: cem.minimize(sum, s.distribution, maxiter=3), "nearest is 'max_iterations'"),
        (lambda s: s.tell([[math.nan, 0]], [1.0]), "samples must be finite"),
        (
            lambda s: cem.Search(low=[0], high=[1]).load_state_dict(
                cem.Search(low=[0], high=[2]).state_dict()
            ),
            "box=",
        ),
        (lambda s: s.load_state_dict({}), "expected the state of a Search"),
        (lambda s: s.load_state_dict(cem.Search(D.Tour(3)).state_dict()), "family='Tour'"),
        (lambda s: s.load_state_dict(cem.Search(D.Normal([0], 1)).state_dict()), "other settings"),
        (lambda s: cem.Search(s.distribution, smoothing={"sigma": 0.5}), "'mean', 'std'"),
        (lambda s: cem.Search(s.distribution, smoothing=0), "above 0"),
        (lambda s: cem.Search([0.0, 1.0]), "distribution must be"),
        (lambda s: cem.Search(low=[0]), "both low and high"),
        (lambda s: cem.Search(low=[0], high=[math.inf]), "finite"),
        (lambda s: cem.Search(D.Tour(3), low=0, high=1), "need a Normal"),
        (lambda s: cem.Search([D.Tour(3), D.Tour(4)]), "one family and shape"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(act, message):
    search = cem.Search(D.Normal([0.0, 0.0], 1))
    with pytest.raises((ValueError, TypeError), match=message):
        act(search)
    assert search.iteration == 0 and search.distribution.mean.eq(0).all()
