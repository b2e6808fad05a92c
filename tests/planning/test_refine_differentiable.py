import numpy as np
import pytest
import torch
from plants import START, box, planner

import cem_torch as cem

pytestmark = pytest.mark.filterwarnings("error")
EXACT = {"iterations": 1, "refine": 12, "differentiable": True, "dtype": torch.float64}


def test_the_gradient_is_the_closed_form_one():
    """The best action of w (x + g a - goal)^2 + a^2 is w g (goal - x) / (w g^2 + 1)."""
    x, goal, w, g = inputs = [
        torch.tensor([v], dtype=torch.float64, requires_grad=True) for v in (0.3, 1.0, 2.0, 0.7)
    ]

    def cost(state, action, next_state, context):
        return w * (next_state - context).square() + action.square()

    made = planner(lambda s, a: s + g * a, cost, box([-2], [4]), horizon=1, **EXACT)
    found = torch.autograd.grad(made(x, goal), inputs)
    torch.testing.assert_close(
        found, torch.autograd.grad(w * g * (goal - x) / (w * g**2 + 1), inputs)
    )
    assert made.plan(x, goal).action.requires_grad
    with torch.no_grad():
        assert not made(x, goal).requires_grad


def swing(state, action, mass):
    speed = state[:, 1] + 0.2 * (state[:, 0].sin() + action @ action.new_tensor([1, 0.5]) / mass)
    return torch.stack([state[:, 0] + 0.2 * speed, speed], 1)


CASES = {
    "free": {},
    "on bounds": {"space": box([-0.9, -5], [1, 5], np.float64)},
    "on a rate limit": {"max_change": [0.6, 9], "refine": 20},
    "at a limit of the state": {"constraint": lambda s, a, next_state: -0.45 - next_state[:, 1]},
    "at a curved limit": {"constraint": lambda s, a: (a + 2 * s).square().sum(1) - 1},
    "knots": {"knots": 3},
    "a batch with a delay": {"num_envs": 2, "delay": 1, "discount": 0.9},
    "native": {"compile": True},
    "whole sequences": {"whole": True},
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_finite_differences(case):
    settings = {"space": box([-9, -9], [9, 9], np.float64), "horizon": 5, **EXACT, **CASES[case]}
    parameters = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def dynamics(state, action):
        return swing(state, action, parameters[0])

    def cost(state, action):
        return parameters[1] * (1 - state[:, 0].cos()) + 0.1 * action.square().sum(1)

    def rollout(state, actions):
        paid = 0
        for action in actions.unbind(1):
            paid, state = paid + cost(state, action), dynamics(state, action)
        return paid

    if settings.pop("whole", False):
        made = cem.Planner.from_rollout(rollout, settings.pop("space"), **settings)
    else:
        made = planner(dynamics, cost, **settings)

    def action(state, values):
        parameters.data.copy_(values)
        made.reset(seed=0)
        return made(state.expand(2, 2) if made.num_envs else state).reshape(-1, 2)[-1]

    point = torch.tensor([0.6, 0.1, 1.2, 5.0], dtype=torch.float64)
    state = point[:2].clone().requires_grad_()
    found = action(state, point[2:])
    rows = [
        torch.cat(torch.autograd.grad(a, (state, parameters), retain_graph=True)) for a in found
    ]
    with torch.no_grad():
        nudges = 1e-3 * torch.eye(4, dtype=torch.float64)
        expected = [action(*(point + h).split(2)) - action(*(point - h).split(2)) for h in nudges]
    torch.testing.assert_close(
        torch.stack(rows), torch.stack(expected, 1) / 2e-3, atol=2e-3, rtol=2e-3
    )
    assert rows[1].abs().max() > 0.5 and (case.startswith("on ") == (not rows[0].any()))


def test_the_graph_does_not_grow_with_the_search():
    def saved(**settings):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            planner(refine=1, differentiable=True, **settings)(START.clone().requires_grad_())
        return sum(sizes)

    assert 0 < saved(num_samples=32, iterations=1) == saved(num_samples=999, iterations=5)


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"refine": 0}, "needs refine"),
        ({"replan_every": 2}, "needs replan_every=1"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        planner(**{"refine": 1, "differentiable": True, **settings})
