"""Every entry point of optimisation on the pretend device, with float64 and without."""

import pytest
import torch
from pretend_accelerator import DEVICE, on_accelerator, traffic
from torch import nn

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.optimisation import run
from cem_torch.tree import leaves, tree_map


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def there(request):
    """Runs a function with the device."""
    return lambda check: on_accelerator(check, float64=request.param)()


def put(*values):
    return torch.tensor(values, dtype=torch.float32, device=DEVICE)


def all_there(*trees):
    return {x.device for x in leaves(trees)} == {torch.device(DEVICE)}


def score(x):
    return sum((v.float() - 1).square().reshape(len(v), -1).sum(1) for v in leaves(x))


def families():
    """Only one argument of each is on the device."""
    return [
        D.Normal([0.0, 0.0], put(1, 1)),
        D.MultivariateNormal(torch.zeros(2), put(1, 1).diag()),
        D.TruncatedNormal(0, 1, torch.zeros(2), put(2, 2)),
        D.Beta(put(2, 2), 3),
        D.Exponential(put(1, 2)),
        D.Bernoulli(put(0.5, 0.5)),
        D.Categorical(put(1, 1, 1)),
        D.Tour(put([1] * 3, [1] * 3, [1] * 3)),
        D.Permutation(3).to(DEVICE),
        D.Mixture([D.Normal([0.0], 1), D.Normal(put(2), 1)]),
        D.Product(order=D.Tour(3), size=D.Normal(put(0), 1)),
    ]


def test_every_family_stays_there_and_computes_as_on_the_host(there):
    @there
    def _():
        for family in families():
            x, weights = family.sample(20, torch.Generator(DEVICE)), put(*range(1, 21))

            def results(d, x, weights):
                fitted = d.blend(d.fit(x, weights), 0.5)
                return fitted, d.adapt(x, weights), fitted.widen(d, 0.3), d.log_prob(x), d.centre

            found = results(family, x, weights)
            assert all_there(family, x, found), family
            expected = results(*tree_map(torch.Tensor.cpu, (family, x, weights)))
            torch.testing.assert_close([v.cpu() for v in leaves(found)], leaves(expected))
            best = cem.maximize(score, family, num_samples=10, max_iterations=2, seed=0)
            assert all_there(best.x, best.distribution)


def test_minimize_with_each_setting(there):
    @there
    def _():
        box = {"low": torch.full((2,), -3.0), "high": put(3, 3), "seed": 0}
        assert cem.minimize(score, **box, target=1e-3).success
        for settings in [
            {"x0": [2, 2], "integrality": [True, False], "noisy": True},
            {"constraint": lambda x: x[:, 0], "num_problems": 2},
            {"min_std": 9, "restarts": 1, "injections": 1},
            {"smoothing": 0.7, "chunk_size": 60, "min_change": 0},
            {"target_ess": 0.3},
        ]:
            found = cem.minimize(score, **box, max_iterations=3, **settings)
            assert all_there(found.x, found.distribution), settings
        flat = cem.minimize(lambda x: 1e12 + score(x), **box, patience=2)
        assert flat.reason == "rounding"
        assert cem.minimize(lambda x: x @ x, **box, vectorized=False, max_iterations=2).fun < 1
        with torch.device(DEVICE):
            found = cem.minimize(score, low=[0, 0], high=[2, 2], max_iterations=2)
            assert all_there(found.x, D.Product(a=D.Tour(3), b=D.Normal(0, 1)))


def test_a_search_moves_to_the_device_and_back(there):
    @there
    def _():
        def make(device):
            return cem.Search(low=[-3, -3], high=torch.ones(2, device=device), seed=0)

        search = make("cpu")
        for device in (DEVICE, "cpu"):
            search.tell(x := search.ask(), score(x))
            x = search.ask()
            search.tell(x[:5], score(x[:5]))
            moved = make(device)
            moved.load_state_dict(search.state_dict())
            for each in (search, moved):
                each.tell(x[5:], score(x[5:]).tolist())
            assert moved.best_x.device == moved.ask().device == torch.device(device)
            assert moved.best_score.item() == search.best_score.item()
            torch.testing.assert_close(
                moved.distribution.mean.cpu(), search.distribution.mean.cpu()
            )
            search = moved


@on_accelerator
def test_ask_and_tell_do_not_wait_for_the_device():
    for start in [{"low": -3, "high": put(3, 3)}, {"distribution": D.Normal(put(0, 0), 1)}]:
        search = cem.Search(**start)
        with traffic() as seen:
            search.tell(x := search.ask(), score(x))
        assert not seen.reads and search.iteration == 1


@on_accelerator
def test_the_time_limit_counts_work_that_was_only_queued():
    with traffic() as seen:
        queued = []  # each call takes a second, which passes when the host next waits
        run.time = type(
            "Clock", (), {"monotonic": lambda: sum(n < len(seen.reads) for n in queued)}
        )
        found = cem.minimize(
            lambda x: queued.append(len(seen.reads)) or score(x),
            D.Normal(put(0, 0), 1),
            time_limit=4.5,
        )
    assert found.reason == "time_limit" and found.nit == 4


def test_the_optimiser_waits_once_a_step(there):
    @there
    def _():
        model = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)).to(DEVICE)
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        optimizer, x = cem.optim.CEM(model.parameters(), num_samples=10, seed=0), put([1, 2])
        before = score(model(x)).item()
        with traffic() as seen:
            for _ in range(3):
                optimizer.step(lambda: score(model(x)))
                after = optimizer.step_vectorized(model, lambda net: score(net(x)).sum())
        assert len(seen.reads) == 6 and not seen.uploads and after.item() < before
