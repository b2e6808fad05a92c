"""A planner is an ordinary Module, and takes what users' stacks have to give it."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from plants import START, UNIT, box, distance, drive, planner, slide
from pretend_accelerator import DEVICE, on_accelerator, traffic
from torch import nn

import cem_torch as cem
from cem_torch.learning import Ensemble


def model():
    torch.manual_seed(0)
    return nn.Bilinear(2, 1, 2)


class Agent(nn.Module):
    def __init__(self, **settings):
        super().__init__()
        self.net, self.dropout = model(), nn.Dropout(0.9)
        self.planners = nn.ModuleList([planner(self.imagine, **settings) for _ in range(2)])

    def imagine(self, state, action):
        return self.dropout(self.net(state, action))


@pytest.mark.parametrize("compile", [False, True])
def test_a_module_plans_over_its_own_method(compile):
    agent = Agent(compile=compile).train().double()
    expected = drive(planner(model().double()), START.double())
    torch.testing.assert_close(
        drive(agent.planners[0], START.double()), expected, atol=1e-5, rtol=0
    )
    assert agent.planners[0].engine == ("native" if compile else "eager")
    assert agent.training and "Planner" in repr(agent) and len(list(agent.parameters())) == 2
    assert [key for key in agent.state_dict() if "net" in key] == ["net.weight", "net.bias"]
    loaded = Agent().double()
    loaded.load_state_dict(agent.state_dict())
    expected = [
        x.planners[0](START)
        for x in (loaded, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent)))
    ]
    torch.testing.assert_close([agent.planners[0](START)] * 3, expected)


def test_it_follows_a_model_that_is_moved_later():
    made = planner(net := model())
    made(START)
    net.double()
    assert made(START).dtype == made.dtype == torch.float64


def test_assigning_takes_the_stored_dtype_and_loses_nothing():
    source, made = planner(model()).double(), planner(model())
    source(START)
    made.load_state_dict(source.state_dict(), assign=True)
    assert torch.equal(made(START), source(START))


@pytest.mark.parametrize("owned", [False, True])
def test_without_strict_only_the_weights_of_another_planner_are_taken(owned):
    source, made = planner(nn.Bilinear(2, 1, 2), num_envs=4), planner(model())
    whole, stored = (nn.Sequential(x) if owned else x for x in (made, source))
    with pytest.raises(RuntimeError if owned else ValueError, match="num_envs=4"):
        whole.load_state_dict(stored.state_dict())
    [left_out] = whole.load_state_dict(stored.state_dict(), strict=False).unexpected_keys
    assert "_extra_state" in left_out and torch.equal(made(START), planner(source.dynamics)(START))


@pytest.mark.parametrize("assign", [False, True])
def test_a_planner_made_on_the_meta_device_is_filled_later(assign):
    source = planner(model(), knots=3, max_change=0.5, seed=1)
    source(START)
    with torch.device("meta"):
        made = planner(model(), knots=3, max_change=0.5)
    if not assign:
        made.to_empty(device="cpu")
    made.load_state_dict(source.state_dict(), assign=assign)
    assert torch.equal(drive(made), drive(source))
    with torch.device("meta"):
        made = planner()
    assert torch.equal(drive(made.to_empty(device="cpu")), drive(planner()))


def test_a_model_of_another_dtype_gets_an_error_that_names_the_setting():
    net = model().double()
    with pytest.raises(RuntimeError, match="give it dtype="):
        planner(lambda s, a: net(s, a))(np.ones(2))


def test_a_rollout_may_return_the_cost_of_each_step():
    def steps(state, actions):
        return (actions[..., 0] - state[:, :1]).square()

    each, total = (
        cem.Planner.from_rollout(f, UNIT, seed=0) for f in (steps, lambda s, a: steps(s, a).sum(1))
    )
    assert torch.equal(each(START / 2), total(START / 2))


@pytest.mark.parametrize(
    "pair, space",
    [
        ((-1, 1), UNIT),
        ([[-1, 0], 2.5], box([-1, 0], [2.5, 2.5])),
        ((torch.tensor([-0.1]), torch.tensor([0.3])), box([-0.1], [0.3])),
        ((np.array([-0.1]), np.inf), box([-0.1], [np.inf], np.float64)),
    ],
)
def test_a_pair_of_bounds_is_a_box(pair, space):
    found, expected = (planner(space=x)(START.numpy()) for x in (pair, space))
    assert found.dtype == expected.dtype and np.array_equal(found, expected)


@pytest.mark.parametrize("pair", [(1, -1), ([0, 0], [1, 1, 1]), (0, np.nan), ("a", "b")])
def test_a_bad_pair_is_refused(pair):
    with pytest.raises((TypeError, ValueError), match="action_space"):
        planner(space=pair)


def test_a_bounded_torchrl_spec_is_a_box():
    spec = pytest.importorskip("torchrl.data").Bounded(-1, torch.tensor([1.0, 2.0]), (2,))
    assert torch.equal(planner(space=spec)(START), planner(space=box([-1, -1], [1, 2]))(START))


@pytest.mark.parametrize("settings", [{}, {"compile": True, "refine": 1}])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tensordicts_reach_the_functions_as_tensordicts(settings):
    TensorDict = pytest.importorskip("tensordict").TensorDict

    def dynamics(state, action):
        assert state.batch_size == state["body"].batch_size == (len(action),)
        return state.set(("body", "x"), slide(state["body", "x"], action))

    def cost(state, action, context):
        return distance(state["body", "x"] - context.get("goal"), action)

    state, context = TensorDict({"body": {"x": START}}), TensorDict(goal=START.flip(0))
    plan = planner(dynamics, cost, **settings).plan(state, context)
    expected = planner(cost=lambda s, a: distance(s - START.flip(0), a), **settings).plan(START)
    torch.testing.assert_close(plan.states["body", "x"], expected.states)


@on_accelerator
def test_only_a_named_device_stays_when_states_come_from_another():
    follows, stays = planner().float(), planner().cpu()
    for made in (follows, stays):
        assert made(START.to(DEVICE)).device.type == "pretend"
    assert (follows.device.type, stays.device.type) == ("pretend", "cpu")


def windy(state, action, noise, particle, t, previous_action, env_index, context):
    extras = (particle + t + env_index)[:, None] + previous_action + context + noise
    return slide(state, action) + 0.01 * extras


EVERYTHING = {
    "dynamics": windy,
    "space": box([-1], [2]),
    "num_envs": 2,
    "particles": 2,
    "risk": "cvar",
    "delay": 1,
    "discount": 0.9,
    "max_change": 0.5,
    "policy": lambda s: -s[:, :1],
    "terminal_cost": lambda s: s.square().sum(1),
    "terminated": lambda s: s[:, 0] > 9,
    "iterations": 1,
    "horizon": 4,
}


@pytest.mark.parametrize(
    "settings",
    [
        {"method": cem.ICEM(recall=0.5), "constraint": lambda s, a: s - 5, "time_limit": 99},
        {"method": "mppi", "refine": 1, "knots": 2, "replan_every": 2},
        {"method": "cem", "refine": 1, "differentiable": True},
    ],
)
@pytest.mark.filterwarnings("error")
@on_accelerator(float64=False)
def test_every_call_works_on_an_accelerator_as_on_the_host(settings):
    def session(device):
        made = planner(**EVERYTHING, **settings).to(device)
        state = START.repeat(2, 1).to(device)
        made.warm_up(state, np.ones((2, 1)))
        first = made(state, np.ones((2, 1)), bounds=(-0.5, 1), applied=state[:, :1])
        made.reset([True, False], action=first, plan=torch.zeros(2, 1))
        made.load_state_dict(copy.deepcopy(made).cpu().state_dict())
        plan = made.plan(state, state[:, :1], samples=True)
        assert plan.actions.device == state.device
        return first.cpu(), plan.actions.cpu()

    expected = session("cpu")
    torch.testing.assert_close(session(DEVICE), expected, atol=1e-4, rtol=0)
    with torch.device(DEVICE):
        torch.testing.assert_close(session(DEVICE), expected, atol=1e-4, rtol=0)


@on_accelerator(float64=False)
def test_a_step_waits_for_the_device_only_to_check_its_input_and_its_result():
    made, state = planner(iterations=4, device=DEVICE), START.to(DEVICE)
    made(state)
    with traffic() as seen:
        made(state)
    assert len(seen.reads) == 2 and not seen.uploads, seen
    with cem.Background(made, dt=1) as control:
        while control.age == math.inf:
            assert control(state).device == state.device
    with pytest.raises(ValueError, match="call planner.cpu"):
        made.export("nowhere", state)


@on_accelerator(float64=False)
def test_a_model_is_learned_and_planned_over_on_an_accelerator():
    space = box([-9, -9], [9, 9])
    buffer, ensemble = (
        cem.learning.Buffer(space, UNIT),
        Ensemble(space, UNIT, hidden=(8,), seed=0).to(DEVICE),
    )
    states, actions = torch.randn(60, 2).to(DEVICE), torch.rand(60, 1).to(DEVICE)
    buffer.add(states, actions, slide(states, actions))
    cem.learning.fit(ensemble, buffer, max_updates=5)
    assert ensemble.predict(states, actions)[0].device == states.device
    ensemble.load_state_dict(copy.deepcopy(ensemble).cpu().state_dict())
    assert planner(ensemble, particles=2)(states[0]).device == states.device
