"""What can be proved about accelerators without one."""

import pytest
import torch
from gymnasium import spaces
from plants import METHODS, UNIT, planner
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cem_torch.planning.search.memory import Given


class OnlyMeta(TorchDispatchMode):
    """Fails on any operation that touches a tensor off the device. Meta tensors hold no values,
    so a host read or a shape that depends on values fails too."""

    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, result)):
            assert not isinstance(tensor, torch.Tensor) or tensor.is_meta, function
        self.operations += 1
        return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("space", [UNIT, spaces.Discrete(3)])
@pytest.mark.parametrize("knots", [None, 2])
@pytest.mark.parametrize("is_told", [False, True])
def test_the_step_stays_on_its_device_and_reads_nothing(method, space, knots, is_told):
    p = planner(
        space=space,
        method=method,
        knots=knots,
        horizon=3,
        iterations=1,
        num_envs=2,
        terminated=lambda s, t: s[:, 0] > t,
        dynamics=lambda s, a, noise, particle: s + noise * particle[:, None],
        particles=2,
        risk="cvar",
        constraint=lambda s, a, previous_action, env_index: s,
        policy=lambda s: s[:, 0].view(-1, *space.shape),
        delay=1,
        discount=0.9,
    ).to("meta")
    state, action = torch.empty(2, 2, device="meta"), torch.empty(2, 1, device="meta")
    given = Given(state, bounds=(action, action), applied=action) if is_told else Given(state)
    with OnlyMeta() as mode:
        action = p._runner.eager.unread_step(p._runner.memory, given, None)[0]
    assert action.is_meta and mode.operations > 50


def test_the_check_catches_a_stray_tensor():
    p = planner(lambda s, a: s * torch.tensor(2.0)).to("meta")
    state = torch.empty(1, 2, device="meta")
    with pytest.raises(AssertionError), OnlyMeta():
        p._runner.eager.unread_step(p._runner.memory, Given(state), None)
