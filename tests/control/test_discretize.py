import pytest
import torch
from plants import UNIT, distance
from torch import nn

import cem_torch as cem

A, B = torch.tensor([[0.0, 1], [-4, -0.3]]).double(), torch.tensor([[0.0], [1]]).double()


def spring(state, action):
    return state @ A.T.to(state) + action @ B.T.to(state)


def test_the_error_falls_with_the_fourth_power_of_the_substep():
    state, action = torch.tensor([[1.0, -2]]).double(), torch.tensor([[0.5]]).double()
    held = torch.cat([torch.cat([A, B], 1), torch.zeros(1, 3)])
    exact = (torch.cat([state, action], 1) @ (0.4 * held).matrix_exp().T)[:, :2]
    errors = [(cem.discretize(spring, 0.4, n)(state, action) - exact).norm() for n in (4, 8)]
    assert errors[0] < 1e-4 and 15 < errors[0] / errors[1] < 17


def test_parts_of_a_state_and_changes_in_place():
    def rate(state, action):
        return {"x": state["x"].neg_(), "y": action.mul_(2)}

    state, action = {"x": torch.ones(1, 1), "y": torch.zeros(1, 1)}, torch.ones(1, 1)
    reached = cem.discretize(rate, 0.1)(state, action)
    assert reached["x"].item() == pytest.approx(0.904837, abs=1e-6)
    assert reached["y"].item() == pytest.approx(0.2) and state["x"] == action == 1


class Windy(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, state, action, context):
        return torch.cat([state[:, 1:], self.gain * action + context], 1)


@pytest.mark.parametrize("compile", [False, True])
def test_it_passes_on_the_context_and_sees_its_module_change(compile, tmp_path):
    model = Windy()
    planner = cem.Planner(cem.discretize(model, 0.1), distance, UNIT, refine=2, compile=compile)
    for gain in (1, 2):
        model.gain.data.fill_(gain)
        planner.reset()
        assert planner(torch.zeros(2), [0.4]).item() == pytest.approx(-0.4 / gain, abs=1e-3)
    assert planner.engine == ("native" if compile else "eager")
    assert any(x is model.gain for x in planner.parameters())
    planner.export(tmp_path, torch.zeros(2), [0.4])
    assert (tmp_path / "planner.c").exists()


def test_bad_arguments_are_named():
    for name, arguments in {"dt": (spring, 0), "substeps": (spring, 1, 0)}.items():
        with pytest.raises(ValueError, match=name):
            cem.discretize(*arguments)
    with pytest.raises(ValueError, match=r"shaped like its state, \(3, 2\), got \(3, 1\)"):
        cem.discretize(lambda state, action: action, 0.1)(torch.zeros(3, 2), torch.zeros(3, 1))
