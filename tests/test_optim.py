import copy
import io

import pytest
import torch
from torch import nn

import cem_torch as cem

X = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([[4.0], [-2.0], [0.5]]) + 1 + X[:, :1] ** 2


def loss(model):
    return (model(X) - Y).square().mean()


def setup(**settings):
    model = nn.Linear(3, 1)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    return model, cem.optim.CEM(model.parameters(), **{"seed": 0, "num_samples": 50, **settings})


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def train(model, optimizer, steps):
    for _ in range(steps):
        value = optimizer.step(lambda: loss(model))
    return value


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_least_squares_solution_from_far_away(seed):
    model, optimizer = setup(seed=seed)
    for _ in range(150):
        value = optimizer.step_vectorized(model, loss)
    exact = torch.linalg.lstsq(torch.cat([X, torch.ones(30, 1)], 1), Y).solution[:, 0]
    torch.testing.assert_close(flat(model), exact, atol=0.01, rtol=0)
    assert value == pytest.approx(loss(model).item()) and not value.requires_grad


def test_the_vectorized_step_is_the_same_step():
    (a, looped), (b, vectorized) = setup(), setup()
    for _ in range(4):
        torch.testing.assert_close(train(a, looped, 1), vectorized.step_vectorized(b, loss))
    torch.testing.assert_close(flat(a), flat(b))


@pytest.mark.filterwarnings("error")
def test_lr_is_the_smoothing_weight_and_schedulers_set_it():
    (full, plain), (scaled, scheduled) = setup(lr=1), setup(lr=1)
    scheduler = torch.optim.lr_scheduler.LambdaLR(scheduled, lambda step: 0.25 * (step == 0))
    train(full, plain, 1)
    for _ in range(2):
        train(scaled, scheduled, 1), scheduler.step()
    torch.testing.assert_close(flat(scaled), 0.25 * flat(full))
    fresh = setup()
    scheduler = torch.optim.lr_scheduler.StepLR(fresh[1], 1)
    fresh[1].step_vectorized(fresh[0], loss), scheduler.step()


def test_groups_have_their_own_settings_and_frozen_parameters_rest():
    model, _ = setup()
    frozen, seen = nn.Parameter(torch.ones(2), requires_grad=False), []
    groups = [
        {"params": [model.weight, frozen]},
        {"params": [model.bias], "std": 1e-4, "min_std": 1e-3},
    ]
    optimizer = cem.optim.CEM(groups, std=1.0, seed=0)
    optimizer.step(lambda: seen.append(torch.cat([flat(model), frozen])) or loss(model))
    spread = torch.stack(seen).std(0)
    assert spread.tolist() == pytest.approx([1, 1, 1, 1e-3, 0, 0], rel=0.3)
    for _ in range(40):
        optimizer.step(lambda: model.bias.square().sum())
    assert optimizer.state[model.bias]["std"] == 1e-3


def test_a_closure_that_calls_backward_works():
    model, optimizer = setup()
    before = loss(model)

    def closure():
        optimizer.zero_grad()
        (value := loss(model)).backward()
        return value

    assert optimizer.step(closure) < before


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("call", [7, 51])
def test_a_closure_that_raises_changes_nothing(fault, call):
    (model, optimizer), reference, calls = setup(), setup(), iter(range(1, 99))
    train(model, optimizer, 1), train(*reference, 1)

    def closure():
        if next(calls) == call:
            raise fault
        return loss(model)

    with pytest.raises(fault):
        optimizer.step(closure)
    assert torch.equal(flat(model), flat(reference[0]))
    assert train(model, optimizer, 2) == train(*reference, 2)


def test_all_losses_nan_warns_and_keeps_the_parameters():
    model, optimizer = setup()
    with pytest.warns(RuntimeWarning, match="NaN"):
        optimizer.step(lambda: float("nan"))
    assert flat(model).eq(0).all()


def test_a_restored_or_copied_optimizer_continues_exactly():
    original, (model, optimizer) = setup(), setup(seed=5, lr=0.1)
    train(*original, 2)
    file = io.BytesIO()
    torch.save([part.state_dict() for part in original], file)
    clone = copy.deepcopy(original)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    model.load_state_dict(weights), optimizer.load_state_dict(state)
    assert train(model, optimizer, 2) == train(*clone, 2) == train(*original, 2)


@pytest.mark.parametrize("momentum", [0.1, None])
def test_batch_norm_is_vectorized_and_learns_its_statistics_from_the_result(momentum):
    a = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4, momentum=momentum), nn.Linear(4, 1))
    b, reference = copy.deepcopy(a), copy.deepcopy(a[1])
    looped, vectorized = (cem.optim.CEM(m.parameters(), num_samples=20, seed=0) for m in (a, b))
    for _ in range(3):
        torch.testing.assert_close(train(a, looped, 1), vectorized.step_vectorized(b, loss))
        reference(b[0](X))
    torch.testing.assert_close(dict(b[1].named_buffers()), dict(reference.named_buffers()))


def test_a_loss_that_cannot_be_batched_gets_the_remedy():
    model, optimizer = setup()
    with pytest.raises(RuntimeError, match=r"use step\(closure\)"):
        optimizer.step_vectorized(model, lambda net: loss(net).item())


def test_one_cycle_sets_lr_or_is_told_to_leave_momentum_alone():
    model, optimizer = setup()
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.9, total_steps=30)
    with pytest.raises(ValueError, match="cycle_momentum=False"):
        train(model, optimizer, 1)
    model, optimizer = setup(std=1.0)
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.9, 30, cycle_momentum=False)
    before = loss(model)
    for _ in range(30):
        optimizer.step_vectorized(model, loss), cycle.step()
    assert loss(model) < before / 5


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: setup(lr=2), r"lr must be in \[0, 1\]"),
        (lambda: (s := setup())[1].step_vectorized(s[0], lambda _: loss(s[0])), "never did"),
        (lambda: setup(std=0), "std must be"),
        (lambda: setup()[1].step(), "closure must be callable"),
        (lambda: setup()[1].step(lambda: X), "one loss"),
        (lambda: setup()[1].step_vectorized(nn.Linear(3, 1), loss), "every parameter"),
        (lambda: setup()[1].load_state_dict(torch.optim.SGD([X]).state_dict()), "optimiser"),
        (lambda: cem.optim.CEM([{"params": [X], "num_samples": 5}]), "shared by all groups"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act()
