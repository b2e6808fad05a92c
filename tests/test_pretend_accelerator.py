"""The pretend device keeps an accelerator's rules, or the tests that use it would show nothing."""

import copy

import pytest
import torch
from pretend_accelerator import DEVICE, on_accelerator, traffic


@on_accelerator
def test_it_refuses_what_accelerators_refuse():
    x, generator = torch.ones(3, device=DEVICE), torch.Generator(DEVICE)
    for wrong in [
        lambda: x + torch.ones(3),
        lambda: torch.ones(3)[x.long()],
        lambda: torch.ones(()).add_(x[0]),
        lambda: x.numpy(),
        lambda: x.long() @ x.long(),
        lambda: torch.rand(3, generator=generator),
        lambda: torch.rand(3, generator=torch.Generator(), device=DEVICE),
        lambda: torch.Generator().set_state(generator.get_state()),
        lambda: generator.set_state(torch.Generator().get_state()),
    ]:
        with pytest.raises((RuntimeError, TypeError)):
            wrong()


@on_accelerator
def test_it_computes_and_counts_transfers():
    with traffic() as seen:
        x = torch.tensor([1.0, 2.0], device=DEVICE)
        y = (torch.eye(2, device=DEVICE) @ x * torch.tensor(2.0)).double().unsqueeze_(0)
        assert not seen.reads and y.device == torch.device(DEVICE) and y.shape == (1, 2)
        assert y.tolist() == [[2, 4]] and y.sum().item() == 6
    assert len(seen.reads) == 2 and len(seen.uploads) == 1


@on_accelerator(float64=False)
def test_a_module_trains_on_it_without_float64():
    model = copy.deepcopy(torch.nn.Linear(1, 1, bias=False).to(DEVICE))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    (model(torch.ones(1, 1, device=DEVICE)) - 3).square().sum().backward()
    optimizer.step()
    assert model.weight.item() == pytest.approx(3)
    with pytest.raises(TypeError, match="float64"):
        model.weight.double()


def test_a_failure_comes_back_and_the_device_does_not():
    with pytest.raises(pytest.fail.Exception, match="ZeroDivisionError"):
        on_accelerator(lambda: 1 / 0)()
    with pytest.raises(RuntimeError):
        torch.device(DEVICE)
