import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from torch import nn

import cem_torch as cem
from cem_torch.learning import Identified, identify
from cem_torch.learning.identification import black_box

pytestmark = pytest.mark.usefixtures("short_training")
STORED = Path(__file__).parents[1] / "stored" / "identified_v1.pt"


def steps(seed, rows=400, hold=8):
    return np.random.default_rng(seed).uniform(-1, 1, rows // hold).repeat(hold)


def lag(inputs, pole=0.8, delay=0):
    return lfilter([0] * (delay + 1) + [0.2], [1, -pole], inputs)


def noisy(outputs, share=0.01, seed=0):
    return np.random.default_rng(seed).normal(outputs, share * outputs.std(0))


def share_missed(model, inputs, outputs):
    run = model.simulate(inputs, outputs[:40]).reshape(outputs.shape)
    return np.max(np.sqrt(np.mean((run - outputs) ** 2, 0)) / outputs.std(0))


PLANTS = {
    "dead time": lambda u: lag(u, delay=17),
    "integrator": lambda u: lag(u, 1.0),
    "offset and units": lambda u: 1e5 + 300 * lag(u),
    "saturation": lambda u: lag(np.tanh(4 * u)),
}


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow
def test_it_runs_freely_on_a_new_record(name, monkeypatch):
    if name == "saturation":
        monkeypatch.setattr(black_box, "UPDATES", 900)
    model = identify(steps(0), noisy(PLANTS[name](steps(0))), seed=0)
    assert share_missed(model, steps(1), PLANTS[name](steps(1))) < 0.12
    assert "not be trusted" not in model.report
    assert name != "saturation" or "network" in model.report


def test_several_inputs_outputs_and_runs_with_gaps():
    def log(seed):
        u = np.stack([steps(seed, 240), 50 * steps(seed + 10, 240, 5)], 1)
        return u, np.stack([lag(u[:, 0] + u[:, 1] / 50), lag(u[:, 1], 0.5, 3)], 1)

    inputs, outputs = zip(log(0), log(1), strict=True)
    outputs = [noisy(y) for y in outputs]
    outputs[0][50:70, 0] = outputs[1][::7, 1] = np.nan
    assert share_missed(identify(inputs, outputs, seed=0), *log(2)) < 0.05


def test_every_container_gives_the_same_model(monkeypatch):
    monkeypatch.setattr(black_box, "UPDATES", 3)
    u, y = steps(0, 80), noisy(lag(steps(0, 80)))
    kinds = np.array, torch.tensor, pd.Series, pd.DataFrame, list, lambda x: [x]
    runs = [identify(kind(u), kind(y), seed=0).simulate(u, y[:10]) for kind in kinds]
    assert all(np.array_equal(run, runs[0]) for run in runs)


def test_a_log_that_explains_nothing_is_not_trusted_and_no_worse_than_linear():
    report = identify(steps(0), pd.Series(lag(steps(5, hold=1)), name="level"), seed=0).report
    own, linear = map(
        float, re.search(r"is ([\d.]+)\. A linear model's is ([\d.]+),", report).groups()
    )
    assert "should not be trusted for level" in report and own <= 1.02 * linear


@pytest.mark.parametrize(
    ("inputs", "outputs", "match"),
    [
        (steps(0), steps(1)[1:], "400 and 399 rows"),
        (pd.DataFrame({"a": steps(0), "valve": 1.0}), steps(1), "valve never moves"),
        (pd.DataFrame({"a": steps(0), "note": "ok"}), steps(1), "note holds text"),
        (steps(0, 16), steps(1, 16), "too few rows"),
        (np.append(steps(0)[1:], np.nan), steps(1), "row 399"),
        ([steps(0)] * 2, [steps(1)], "2 runs of inputs and 1"),
    ],
)
def test_a_bad_log_is_told_its_fault(inputs, outputs, match):
    with pytest.raises(ValueError, match=match):
        identify(inputs, outputs)


class Spring(nn.Module):
    """Only the product of `gain` and `lever` has an effect."""

    def __init__(self, stiffness=1.5, damping=0.3):
        super().__init__()
        self.stiffness, self.damping = (nn.Parameter(torch.tensor(x)) for x in (stiffness, damping))
        self.gain, self.lever = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))

    def forward(self, state, force):
        x, v = state.chunk(2, 1)
        v = v + 0.2 * (self.gain * self.lever * force - self.stiffness * x.sin() - self.damping * v)
        return torch.cat([x + 0.2 * v, v], 1)


def place(state):
    return state[:, :1]


@torch.no_grad()
def spring_log(seed, start=(0.3, -0.4)):
    real, state, outputs = Spring(2.0, 0.5), torch.tensor([start]), []
    for force in steps(seed, 80):
        outputs.append(state[0, 0].item())
        state = real(state, force)
    return steps(seed, 80), np.array(outputs)


def with_physics(inputs, outputs):
    return identify(inputs, outputs, dynamics=Spring(), measure=place, start=[0, 0])


@pytest.mark.slow
def test_standard_errors_cover_the_true_parameters():
    (inputs, outputs), scores = spring_log(0), []
    for seed in range(12):
        report = with_physics(inputs, noisy(outputs, 0.05, seed)).report
        for name, true in {"stiffness": 2, "damping": 0.5}.items():
            found = re.search(rf"{name} is (\S+), with a standard error of (\S+)\.", report)
            scores.append((float(found[1]) - true) / float(found[2]))
        assert "gain is not determined" in report and "lever is not determined" in report
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_each_run_has_its_own_start():
    inputs, outputs = zip(spring_log(0), spring_log(1, (-0.5, 0.6)), strict=True)
    model = with_physics(inputs, outputs)
    assert model.form.dynamics.stiffness.item() == pytest.approx(2, rel=1e-3)
    assert share_missed(model, *spring_log(2, (0, 1.0))) < 0.01


@pytest.mark.parametrize("has_physics", [False, True])
@pytest.mark.slow
def test_from_a_log_to_a_controller_with_no_offset(has_physics, tmp_path):
    inputs, outputs = spring_log(0) if has_physics else (steps(0), lag(steps(0), delay=2))
    model = (with_physics if has_physics else identify)(inputs, noisy(outputs))
    observer = model.observer(inputs, outputs)

    def cost(state, action, previous_action):
        return ((model.measure(state) - 0.2) ** 2 + 0.1 * (action - previous_action) ** 2)[:, 0]

    planner = cem.Planner(observer.dynamics, cost, (-1, 1), refine=1, compile=True, seed=0)
    state, actions, readings = torch.zeros(1, 2), [0.0], []
    for _ in range(150):
        if has_physics:
            state = Spring(2.0, 0.5)(state, actions[-1] + 0.2).detach()
        readings.append(
            state[0, 0].item() if has_physics else lag([*actions, 0], delay=2)[-1] + 0.2
        )
        actions.append(planner(observer(readings[-1:], actions[-1:])).item())
    assert planner.engine == "native" and np.mean(readings[-30:]) == pytest.approx(0.2, abs=0.005)
    planner.export(tmp_path, observer.state)
    [ax] = cem.plot.free_run(model, inputs, outputs).axes
    np.testing.assert_allclose(ax.lines[1].get_ydata(), outputs, atol=0.05)
    plt.close("all")


def test_stored_models_open():
    stored = torch.load(STORED, weights_only=True)
    plain, physical = Identified(), Identified(dynamics=Spring(), measure=place)
    plain.load_state_dict(stored["plain"]), physical.load_state_dict(stored["physical"])
    assert share_missed(plain, steps(1), PLANTS["saturation"](steps(1))) < 0.12
    assert share_missed(physical, *spring_log(2)) < 0.01 and "stiffness" in physical.report
    (again := Identified()).load_state_dict(plain.state_dict())
    assert again.report == plain.report and again.stds == plain.stds
    with pytest.raises(ValueError, match="with dynamics"):
        Identified().load_state_dict(stored["physical"])


if __name__ == "__main__":  # writes the fixture of a new format version
    fitted = identify(steps(0), noisy(PLANTS["saturation"](steps(0))), seed=0)
    both = {"plain": fitted.state_dict(), "physical": with_physics(*spring_log(0)).state_dict()}
    torch.save(both, STORED)
