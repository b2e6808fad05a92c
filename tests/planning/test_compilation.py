import copy
import gc
import os
import subprocess
import sys

import pytest
import torch
from cem_torch.planning.compilation import Compiler
from cem_torch.planning.compiler.chains import fuse_chains
from cem_torch.planning.compiler.passes import simplify
from gymnasium import spaces
from plants import START, UNIT, distance, drive, planner, slide
from torch._dynamo.utils import counters
from torch._inductor.decomposition import select_decomp_table
from torch.fx.experimental.proxy_tensor import make_fx

pytestmark = pytest.mark.filterwarnings("error:the planner could not be compiled")
aten = torch.ops.aten


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "mppi", "knots": 3, "interpolation": "cubic", "num_envs": 2},
        {"method": "cem", "space": spaces.Discrete(3), "terminated": lambda s: s[:, 0] > 1.1},
    ],
)
def test_compiled_and_eager_agree(settings, device):
    start = START.to(device).expand(2, 2) if "num_envs" in settings else START.to(device)
    compiled, eager = (planner(horizon=10, compile=on, **settings) for on in (True, False))
    graphs = counters["stats"]["unique_graphs"]
    torch.testing.assert_close(drive(compiled, start), drive(eager, start), atol=2e-3, rtol=0)
    assert counters["stats"]["unique_graphs"] == graphs + 1


def test_one_graph_serves_new_weights_goals_and_episodes(device):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(1))

        def forward(self, state, action):
            return state.add_(self.gain * action)

    def cost(state, action, next_state, context):
        return (next_state - context["goal"]).square()

    model = Model()
    compiled, eager = (
        planner(model, cost, UNIT, horizon=2, device=device, compile=on) for on in (True, False)
    )
    graphs = counters["stats"]["unique_graphs"]
    for gain, goal in [(1.0, 0.5), (-1.0, 0.5), (2.0, -0.6), (1.0, 0.2)]:
        with torch.no_grad():
            model.gain.fill_(gain)
        model.train(gain > 0)
        for _ in range(3):
            action = compiled([0.0], {"goal": [goal]})
            assert action == pytest.approx(eager([0.0], {"goal": [goal]}), abs=1e-3)
        assert action == pytest.approx(goal / gain, abs=0.1)
        compiled.reset(gain > 0), eager.reset(gain > 0)
    compiled.load_state_dict(compiled.state_dict())
    compiled.plan(torch.zeros(1), {"goal": torch.ones(1)})
    assert counters["stats"]["unique_graphs"] == graphs + 1
    clone = copy.deepcopy(compiled)
    assert (
        clone.dynamics is not model and clone._iteration.run.function.__self__ is clone._iteration
    )


def test_a_compiled_planner_sees_rebound_tensors_and_changed_numbers():
    goal, gain = torch.tensor(0.5), 1.0
    p = planner(lambda s, a: s, lambda s, a: (gain * a - goal).square(), horizon=1)
    p.compile()
    graphs = counters["stats"]["unique_graphs"]
    assert p([0.0]) == pytest.approx(0.5, abs=0.1)
    goal = torch.tensor(-0.5)
    assert p([0.0]) == pytest.approx(-0.5, abs=0.1)
    gain = -1.0
    assert p([0.0]) == pytest.approx(0.5, abs=0.1)
    assert counters["stats"]["unique_graphs"] == graphs + 2  # only the number costs a recompile


def test_a_long_horizon_reuses_one_stretch():
    settings = {"horizon": 64, "discount": 0.9, "cost": lambda s, a, t: distance(s, a) * (t % 5)}
    graphs = counters["stats"]["unique_graphs"]
    compiled, eager = (drive(planner(compile=on, **settings)) for on in (True, False))
    torch.testing.assert_close(compiled, eager, atol=2e-3, rtol=0)
    assert counters["stats"]["unique_graphs"] == graphs + 3  # sample, stretch, update


def test_a_model_that_cannot_compile_warns_once_and_runs_eagerly():
    def dynamics(state, action):
        return slide(state, action) if state.sum() > -1e9 else state

    with pytest.warns(RuntimeWarning, match="runs eagerly.*branch") as caught:
        actions = drive(planner(dynamics, compile=True))
    assert len([w for w in caught if "eagerly" in str(w.message)]) == 1
    assert torch.equal(actions, drive(planner()))


def test_a_fault_in_the_model_is_raised_plainly():
    with pytest.raises(ValueError, match="cost must return one value a row"):
        planner(cost=lambda s, a: s, compile=True)(START)


def test_without_a_compiler_it_warns_and_runs_eagerly(tmp_path):
    program = (
        "import torch; from plants import *\n"
        "assert torch.equal(*(drive(planner(horizon=2, compile=on)) for on in (True, False)))"
    )
    env = {
        **os.environ,
        "CXX": str(tmp_path / "missing"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.path.dirname(sys.modules["plants"].__file__),
    }
    run = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("runs eagerly") == 1 and "compiler" in run.stderr


MATRIX = torch.arange(12.0).view(3, 4) / 7


def halves(state, action):
    position, speed = state.chunk(2, 1)
    speed = speed % 1.5 + action * MATRIX[0, :2] - speed / (1 + speed.square().sum(1, keepdim=True))
    return torch.cat([position + speed, speed], -1)


def unbound(state, action):
    x, y, heading, speed = state.unbind(-1)
    return torch.stack([x + speed * heading.cos(), y - x, *action.unbind(1)], -1) + state


def obstacles(state, action):
    gaps = (state[:, None, :2] - MATRIX[:, :2]).square().sum(-1)
    far = (gaps > 1).any(1)[:, None]
    columns = [gaps.amin(1), gaps.amax(-1), gaps.mean(1), action[:, 1]]
    return torch.stack(columns, 1).where(far, state[:, -1:])


def linear(state, action):
    inputs = torch.cat([state[:, ::2], action[:, :1]], 1)
    return torch.addmm(MATRIX[0], inputs, MATRIX).tanh() + action @ MATRIX[1:]


WIDE = torch.linspace(-1, 1, 400).view(4, 100)


def network(state, action):
    return torch.addmm(WIDE[0, :4], torch.addmm(WIDE[1], state, WIDE).tanh(), WIDE.T / 50)


def across_rows(state, action):
    stacked = torch.stack([action[:, 0], state[:, 1]], 1)
    return torch.cat([stacked - stacked.mean(0), stacked.reshape(2, -1).T + stacked[0]], 1)


@pytest.mark.parametrize("rows", [2, 4, 40])
@pytest.mark.parametrize("dynamics", [halves, unbound, obstacles, linear, network, across_rows])
def test_splitting_columns_keeps_values_and_drops_the_stacks(dynamics, rows):
    def rollout(state, actions):
        for action in actions:
            state = dynamics(state, action)
        return distance(state, None) + 1

    generator = torch.Generator().manual_seed(0)
    inputs = [torch.randn(s, generator=generator) for s in [(rows, 4), (3, rows, 2)]]
    traced = make_fx(
        rollout,
        tracing_mode="fake",
        decomposition_table=select_decomp_table(),
        _allow_non_fake_inputs=True,
    )(*inputs)
    simplify(traced.graph)
    traced.recompile()
    torch.testing.assert_close(traced(*inputs), rollout(*inputs), rtol=1e-4, atol=1e-4)
    if dynamics is not across_rows:
        assert not any(node.target is aten.cat.default for node in traced.graph.nodes)


def test_a_chain_of_arithmetic_becomes_one_operation_with_the_same_values():
    def rollout(x, gains, flag, wide):
        total, shared = torch.zeros_like(x), x.cos()
        for gain in gains:
            x = torch.where(flag & (x > 0), x.sin() * gain, (x - shared).tanh()).clamp(-0.9, 2)
            total = total + x.abs().sqrt() + (x < 0.3).float() / 3 + x**2 + x / (2 + x)
        return total, shared, (total * wide).exp()

    generator = torch.Generator().manual_seed(0)
    x, gains = torch.randn(37, generator=generator), torch.rand(8, generator=generator)
    inputs = x, gains, torch.tensor([True]), torch.tensor(0.1, dtype=torch.float64)
    traced = make_fx(rollout, select_decomp_table(), tracing_mode="fake")(*inputs)
    assert len(traced.graph.nodes) > 150
    fuse_chains(traced.graph)
    assert len(traced.graph.nodes) < 25

    compiled = Compiler({}).wrap(rollout)
    torch.testing.assert_close(compiled(*inputs), rollout(*inputs))
    assert gc.isenabled()
