import pytest
import torch
from plants import START, distance, drive, planner, slide
from torch._dynamo.utils import counters

pytestmark = pytest.mark.filterwarnings("error:the planner could not be compiled")
INDUCTOR = {"mode": "default"}


@pytest.mark.slow
def test_five_graphs_serve_any_weights_goal_and_bounds(device, capsys):
    gain = torch.ones(1, device=device)

    def cost(state, action, next_state, context, t):
        return (next_state - context["goal"]).square() * (t[:, None] < 1) + 1e-3 * action.square()

    compiled, eager = (
        planner(
            lambda s, a: s.add_(gain * a),
            cost,
            horizon=14,
            method="mppi",
            device=device,
            compile=on,
        )
        for on in (INDUCTOR, False)
    )
    graphs, compiled_so_far = counters["stats"]["unique_graphs"], set()
    for value, goal, bounds in [(1.0, 0.5, None), (-1.0, 0.5, None), (2.0, -0.6, (-0.2, 1))]:
        gain.fill_(value)
        for _ in range(3):
            eager.load_state_dict(compiled.state_dict())
            actions = [p([0.0], {"goal": [goal]}, bounds=bounds) for p in (compiled, eager)]
            assert actions[0] == pytest.approx(actions[1], abs=1e-3)
        compiled.reset()
        compiled_so_far.add(counters["stats"]["unique_graphs"] - graphs)
    [count] = compiled_so_far
    # The sampler, the refit and the action; and the model, for the samples and for their mean.
    assert count == 5 or (torch.__version__ < "2.13" and count >= 1)  # the model's, at least
    assert compiled.engine == "inductor" and capsys.readouterr().err.count("compiling") == 1


def test_a_model_that_the_native_engine_lacks_is_compiled_by_torch():
    def cost(state, action):
        return distance(state, action) + (2 + action[:, 0]).lgamma()

    compiled = planner(cost=cost, compile=True)
    with pytest.warns(RuntimeWarning, match="torch.compile is used.*lgamma"):
        torch.testing.assert_close(drive(compiled), drive(planner(cost=cost)), atol=2e-3, rtol=0)
    assert compiled.engine == "inductor"


def test_a_model_that_cannot_compile_warns_once_and_runs_eagerly():
    def dynamics(state, action):
        return slide(state, action) if state.sum() > -1e9 else state

    with pytest.warns(RuntimeWarning) as caught:
        actions = drive(made := planner(dynamics, compile=True))
    assert len([w for w in caught if "eagerly" in str(w.message)]) == 1
    assert torch.equal(actions, drive(planner())) and made.engine == "eager"


def test_a_fault_in_the_model_is_raised_plainly():
    with pytest.raises(ValueError, match="cost must return one value a row"):
        planner(cost=lambda s, a: s, compile=INDUCTOR)(START)
