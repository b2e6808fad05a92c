"""A native planner never answers for a model that is no longer there, or that it cannot run."""

import copy
import random
import types
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from plants import START, distance, drive, planner, slide, stay

from cem_torch.compiler import build
from cem_torch.planning.engines import runner

pytestmark = pytest.mark.filterwarnings("error")
GAIN = 1.0


def aiming(goal):
    """A planner whose best action is `goal()`."""
    return planner(
        stay, lambda s, a: (a[:, 0] - goal()).square(), horizon=1, iterations=6, compile=True
    )


def aim(made):
    action = made([0.0]).item()
    assert made.engine == "native"
    return pytest.approx(action, abs=0.02)


@pytest.fixture
def next_is_eager(monkeypatch):
    """In place of torch.compile, which takes long."""
    monkeypatch.setattr(runner.Runner, "_inductor", lambda self, model_only=False: self.eager)


def test_changed_and_replaced_tensors_need_no_build():
    layer, goals = torch.nn.Linear(1, 1), torch.tensor([[0.3], [-0.7]])
    holder = types.SimpleNamespace(goal=torch.zeros(1), large=torch.zeros(400))
    array = np.zeros(1, np.float32)
    made = aiming(lambda: layer(holder.goal) + (2 * holder.large).sum() + torch.from_numpy(array))
    layer.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.zeros(1)})
    assert aim(made) == 0
    libraries = len(build._loaded)
    holder.goal += 0.5
    assert aim(made) == 0.5
    for i in range(20):
        holder.goal = goals[i % 2]
        assert aim(made) == goals[i % 2].item()
    layer.weight.data = -torch.ones(1, 1)
    assert aim(made) == 0.7
    holder.large[7] = -0.25
    assert aim(made) == 0.2
    holder.large = torch.zeros(400)
    array[0] = -1
    assert aim(made) == -0.3
    layer.bias = torch.nn.Parameter(torch.tensor([0.3]))
    layer.share_memory()
    assert aim(made) == 0
    assert len(build._loaded) == libraries


@dataclass(slots=True)
class Slotted:
    value: float


class Settings:
    offset = 0.0

    @property
    def goal(self):
        return self.offset + getattr(self, "extra", 0.0)


def test_a_changed_number_is_seen_wherever_it_is_kept(monkeypatch):
    closed, settings, slotted = 0.0, Settings(), Slotted(0.0)
    nested, array, read = {"terms": [0.0]}, np.zeros(2), torch.zeros(())

    def goal():
        kept = closed + settings.goal + slotted.value + sum(nested["terms"]) + array[1]
        return GAIN * (kept + read.item() + 0.1)

    def change_closure():
        nonlocal closed
        closed = 0.2

    changes = [
        change_closure,
        lambda: monkeypatch.setitem(globals(), "GAIN", -1.0),
        lambda: monkeypatch.setattr(Settings, "offset", 0.2),
        lambda: setattr(settings, "extra", -0.2),
        lambda: setattr(slotted, "value", 0.2),
        lambda: nested["terms"].append(-0.2),
        lambda: array.fill(0.2),
        lambda: read.fill_(-0.2),
    ]
    made = aiming(goal)
    assert aim(made) == 0.1
    with pytest.warns(
        RuntimeWarning, match="has changed, so the planner was built again"
    ) as caught:
        for change in changes:
            change()
            assert aim(made) == goal()
    assert "closed has changed" in str(caught[0].message)


def test_a_number_that_keeps_changing_ends_in_the_eager_engine():
    goal = 0.5
    made = aiming(lambda: goal)
    with pytest.warns(RuntimeWarning) as caught:
        for _ in range(12):
            goal = -goal
            assert made([0.0]).item() == pytest.approx(goal, abs=0.02)
    assert made.engine == "eager" and "goal keeps changing" in str(caught[-1].message)


def test_contexts_of_other_shapes_and_orders_get_their_own_kernels():
    def cost(state, action, context):
        return (action[:, 0] - context["a"].mean(1) + context["b"]).square()

    made = planner(stay, cost, horizon=1, iterations=6, compile=True)
    assert made([0.0], {"a": [0.5], "b": 0.1}) == pytest.approx(0.4, abs=0.02)
    with pytest.warns(RuntimeWarning, match="shape of the state or context"):
        assert made([0.0], {"b": 0.5, "a": [0.0, 0.2]}) == pytest.approx(-0.4, abs=0.02)
    assert made([0.0], {"a": [0.1], "b": 0.1}) == pytest.approx(0, abs=0.02)


def test_a_copy_plans_over_its_own_model_and_carries_on():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(1))

        def forward(self, state, action):
            return slide(state, self.gain * action)

    made = planner(Model(), compile=True)
    with torch.inference_mode():
        made(START)
    clone = copy.deepcopy(made)
    expected = drive(made)
    made.dynamics.gain.data.neg_()
    assert torch.equal(drive(clone), expected) and clone.engine == "native"


BUFFER = torch.zeros(1)
REFUSED = {
    "it has no lgamma, at .*test_native_changes.py:": lambda s, a: s[:, 0].lgamma(),
    "no item.. or branch": lambda s, a: s[:, 0] if s.sum() > -1e9 else s[:, 1],
    "no numpy": lambda s, a: torch.from_numpy(s.numpy()[:, 0]),
    "mixes the rows": lambda s, a: (s - s.mean(0))[:, 0],
    "a row's place": lambda s, a: s[:, 0] * torch.arange(len(s)),
    "writes into a tensor that outlives": lambda s, a: s[:, 0] + BUFFER.zero_(),
    "no random": lambda s, a: s[:, 0] + 0 * torch.rand(len(s)),
    "no indexing by a mask": lambda s, a: s[s[:, 0] > -1e9][:, 0],
    "costs differ from torch's": lambda s, a: s[:, 0] * len(s),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_it_cannot_run_goes_to_the_next_engine_with_one_warning(cause, next_is_eager):
    with pytest.warns(RuntimeWarning, match=f"native engine cannot run.*{cause}") as caught:
        actions = drive(planner(cost=REFUSED[cause], compile=True))
    assert len(caught) == 1 and torch.equal(actions, drive(planner(cost=REFUSED[cause])))


def test_a_model_that_is_no_function_of_what_it_reads_runs_eagerly():
    made = aiming(lambda: 1e-6 * random.random())
    with pytest.warns(RuntimeWarning, match="something else each time"):
        made([0.0])
    assert made.engine == "eager"


def test_a_large_network_is_left_to_torch_with_the_limit_named(next_is_eager):
    outer, inner = torch.randn(2, 600) / 25, torch.randn(600, 600) / 25
    made = planner(lambda s, a: s @ outer @ inner @ outer.T + a, compile=True)
    with pytest.warns(RuntimeWarning, match=r"at most [\d,]+ operations in a step") as caught:
        drive(made)
    assert made.engine == "eager" and len(caught) == 1


def test_a_chaotic_model_passes_the_check():
    made = planner(lambda s, a: (40 * s + a).sin(), horizon=20, compile=True)
    made(START)
    assert made.engine == "native"


def test_an_unstable_model_passes_the_check_at_a_long_horizon():
    def tumbling(s, a):
        return torch.stack([s[:, 0] + 0.1 * s[:, 1] / s[:, 0].cos(), 1.2 * s[:, 1] + a[:, 0]], 1)

    made = planner(tumbling, lambda s, a: s[:, 0].sin(), horizon=100, compile=True)
    made(START)
    assert made.engine == "native"


def test_a_fault_in_the_model_is_raised_plainly_and_changes_nothing():
    is_broken = True
    made = planner(cost=lambda s, a: s if is_broken else distance(s, a), compile=True)
    with pytest.raises(ValueError, match="cost must return one value a row"):
        made(START)
    is_broken = False
    assert torch.equal(drive(made), drive(planner(compile=True))) and made.engine == "native"


def test_rollouts_that_index_out_of_range_count_as_nan():
    table = torch.tensor([3.0, 2.0, 1.0])

    def cost(state, action):
        return table[(state[:, 0] + action[:, 0] + 1.5).long()]

    made = planner(stay, cost, horizon=1, compile=True)
    made([0.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        actions = [made([1.0]).item() for _ in range(3)]
    assert len(caught) == 1 and "out of range" in str(caught[0].message)
    assert all(-0.5 <= action < 0.5 for action in actions)
