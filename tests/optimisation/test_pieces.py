"""Results that are told in pieces, and states from between iterations or from earlier formats."""

import io
from pathlib import Path

import pytest
import torch

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.tree import leaves

STORED = Path(__file__).parents[1] / "stored"
STARTS = [
    {"low": [-5, -5], "high": [0.5, 5]},
    {"low": [-5, -5], "high": [5, 5], "integrality": [True, False], "x0": [4, 4]},
    {"distribution": D.Normal([3.0, 3.0], 2)},
]


def score(x):
    return (x - 1).square().sum(-1)


def reloaded(search, **settings):
    file, twin = io.BytesIO(), cem.Search(**settings, seed=99)
    torch.save(search.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("num_problems", [None, 2])
def test_one_at_a_time_in_any_order_is_as_all_at_once(start, num_problems):
    settings = {**start, "num_problems": num_problems, "num_samples": 12}
    whole, pieces = (cem.Search(**settings, seed=0) for _ in range(2))
    for iteration in range(4):
        x, pieces = whole.ask(), reloaded(pieces, **settings)
        whole.tell(x, score(x))
        for i, one in enumerate(reversed(pieces.ask().split(1, -2))):
            assert pieces.iteration == iteration
            pieces.tell(one.tolist(), score(one), -torch.ones_like(score(one)) if i % 2 else None)
            if i == 5:
                pieces = reloaded(pieces, **settings)
        torch.testing.assert_close(leaves(pieces.distribution), leaves(whole.distribution))
    torch.testing.assert_close(pieces.best_x, whole.best_x)


def test_asking_anew_for_each_result_converges():
    search = cem.Search(low=[-5, -5], high=[5, 5], seed=0)
    for _ in range(400):
        x = search.ask()[:1]
        search.tell(x, score(x))
    assert search.distribution.centre.tolist() == pytest.approx([1, 1], abs=0.01)


def test_a_population_with_a_few_results_lost_is_learned_from_at_the_next_ask():
    search = cem.Search(D.Normal([0.0], 1), smoothing=1, elite_fraction=1, seed=0)
    x = search.ask()[:90]
    search.tell(x, score(x))
    assert search.iteration == 0 and search.best_score == score(x).min()
    search.ask()
    torch.testing.assert_close(search.distribution.mean, x.mean(0))


def test_version_1_opens_whole_and_continues():
    stored = torch.load(STORED / "search_v1.pt", weights_only=True)
    parts = {"x": D.MultivariateNormal([0, 1], torch.eye(2)), "y": D.Normal(0, 1), "z": D.Tour(4)}
    search = cem.Search(D.Product(parts), num_samples=20, seed=1)
    search.load_state_dict(stored["state"])
    assert all(map(torch.equal, search.state_dict()["tensors"], stored["state"]["tensors"]))
    torch.testing.assert_close(search.ask()["x"], stored["next"], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("case", range(5))
def test_version_1_of_a_box_opens_though_the_defaults_have_changed(case):
    """Each was stored by the released version after three iterations on `score`."""
    stored = torch.load(STORED / "search_boxes_v1.pt", weights_only=True)[case]
    search = cem.Search(**stored["settings"])
    search.load_state_dict(stored["state"])
    found = search.distribution.centre, search.distribution.spread, search.best_x, search.best_score
    torch.testing.assert_close(found, stored["seen"])
    assert search.iteration == 3
    for _ in range(30):
        search.tell(x := search.ask(), score(x))
    assert (search.best_x[..., 1] - 1).abs().max() < 0.01
    with pytest.raises(ValueError, match="box="):
        cem.Search(**{**stored["settings"], "high": [6, 6]}).load_state_dict(stored["state"])
