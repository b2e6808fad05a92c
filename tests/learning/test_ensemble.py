"""The ensemble: its members, its spaces, and its place in a planner."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

import cem_torch as cem
from cem_torch.learning import Buffer, Ensemble, fit

LINE, PLANE = Box(-1, 1, (1,)), Box(-1, 1, (2,))


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def slider(gain):
    """Transitions of x' = x + gain * u, whose reward is highest for u = 0.5."""
    state, action = randn(300, 1), randn(300, 1, seed=1).clamp(-1, 1)
    buffer = Buffer(LINE, LINE)
    buffer.add(state, action, state + gain * action, -((action[:, 0] - 0.5) ** 2))
    return buffer


def distance(state, action, next_state):
    return next_state[:, 0] ** 2


@pytest.mark.parametrize("particles", [1, 2, 3, 7])
def test_particle_p_is_drawn_from_member_p_modulo_the_ensemble(particles):
    model = Ensemble(PLANE, LINE, members=3, seed=0)
    state, action, noise = randn(5, 2), randn(5, 1, seed=1), randn(particles, 5, 2, seed=2)
    mean, std = model.predict(state, action)
    assert not torch.allclose(mean[0], mean[1])
    member = [p % 3 for p in range(particles)]
    rows = state.repeat(particles, 1), action.repeat(particles, 1)
    torch.testing.assert_close(model(*rows, None, particles), mean[member].flatten(0, 1))
    drawn = model(*rows, noise.flatten(0, 1), particles)
    torch.testing.assert_close(drawn, (mean[member] + std[member] * noise).flatten(0, 1))


def test_std_is_bounded_far_from_any_data():
    _, std = Ensemble(PLANE, LINE, seed=0).predict(1e6 * randn(200, 2), randn(200, 1))
    assert std.log().min().item() == pytest.approx(-5, abs=0.01)
    assert std.log().max().item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "space",
    [
        Discrete(4, start=-1),
        MultiDiscrete([[2, 3], [4, 1]], start=[[0, -2], [1, 3]]),
        MultiBinary((2, 2)),
    ],
    ids=lambda space: type(space).__name__,
)
def test_a_linear_model_learns_any_effect_of_each_choice(space):
    def effect(action):
        return action.reshape(len(action), -1).float().mul(2).cos().sum(1, keepdim=True)

    space.seed(0)
    action = torch.tensor(np.array([space.sample() for _ in range(200)]))
    state = randn(200, 1)
    buffer, model = Buffer(LINE, space), Ensemble(LINE, space, members=2, hidden=(), seed=0)
    buffer.add(state, action, state + effect(action))
    fit(model, buffer, max_updates=300, learning_rate=0.05, seed=0)
    torch.testing.assert_close(model(state, action), state + effect(action), atol=0.05, rtol=0)

    planner = cem.Planner(model, lambda s, a, next_state: next_state, space, horizon=1, seed=0)
    chosen = planner(torch.zeros(1))
    assert effect(chosen[None]).item() == pytest.approx(effect(action).min().item(), abs=1e-5)


@pytest.mark.parametrize(("state_shape", "action_shape"), [((), ()), ((2, 3), (2, 1))])
def test_any_shape_dtype_and_device_can_be_learned_and_planned(state_shape, action_shape, device):
    spaces = Box(-1, 1, state_shape), Box(-1, 1, action_shape)
    model = Ensemble(*spaces, reward=True, seed=0).to(device, torch.float64)
    buffer, state = Buffer(*spaces), randn(9, *state_shape)
    buffer.add(state, randn(9, *action_shape), -state, randn(9))
    fit(model, buffer, max_updates=2, seed=0)
    planner = cem.Planner(model, model.cost, spaces[1], horizon=2, num_samples=7, particles=3)
    action = planner(state[0])
    assert (action.shape, action.dtype) == (action_shape, torch.float64)


def test_the_learned_reward_steers_a_planner():
    model = Ensemble(LINE, LINE, members=2, hidden=(32,), reward=True, seed=0)
    fit(model, slider(0.1), max_updates=600, learning_rate=0.03, seed=0)
    action = torch.tensor([[-0.5], [0.0], [0.5]])
    assert model.cost(torch.zeros(3, 1), action).tolist() == pytest.approx([1, 0.25, 0], abs=0.05)
    planner = cem.Planner(model, model.cost, LINE, horizon=2, particles=2, num_envs=3, seed=0)
    assert planner(torch.zeros(3, 1))[:, 0].tolist() == pytest.approx([0.5] * 3, abs=0.15)


@pytest.mark.filterwarnings("error:the planner could not be compiled")
def test_a_compiled_planner_follows_a_refit_without_a_recompile():
    model = Ensemble(LINE, LINE, members=2, hidden=(), seed=0)
    planner = cem.Planner(model, distance, LINE, horizon=1, particles=3, compile=True, seed=0)
    planner([0.5])
    for gain in 1.0, -2.0:
        fit(model, slider(gain), max_updates=300, learning_rate=0.05, seed=0)
        planner.reset()
        with torch.compiler.set_stance("fail_on_recompile"):
            assert planner([0.5])[0] == pytest.approx(-0.5 / gain, abs=0.05)


@pytest.mark.parametrize(
    "setting",
    [
        {"observation_space": Discrete(3)},
        {"action_space": gym.spaces.Dict(a=LINE)},
        {"members": 0},
        {"hidden": 32},
        {"hidden": (32, 0)},
        {"reward": "yes"},
        {"seed": -1},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        Ensemble(**{"observation_space": PLANE, "action_space": LINE, **setting})


def test_a_bad_call_is_explained():
    model = Ensemble(PLANE, LINE, seed=0)
    with pytest.raises(ValueError, match=r"states of shape \(2,\).*got \(4, 1\)"):
        model(randn(4, 1), randn(4, 2))
    with pytest.raises(ValueError, match="num_particles must divide the 4 rows"):
        model(randn(4, 2), randn(4, 1), num_particles=3)
    with pytest.raises(ValueError, match="reward=True"):
        model.cost(randn(4, 2), randn(4, 1))
    with pytest.raises(TypeError, match="must be tensors, got ndarray"):
        model.predict(np.zeros((4, 2)), randn(4, 1))
    with pytest.raises(ValueError, match="in the action space"):
        Ensemble(LINE, Discrete(2), seed=0).predict(randn(1, 1), torch.tensor([2]))


def test_the_import_leaves_gymnasium_alone():
    code = "import sys, cem_torch.learning; sys.exit('gymnasium' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_stored_weights_of_a_newer_format_or_another_kind_of_action_are_refused():
    box = Box(-1, 1, (3,))
    stored = Ensemble(box, box, seed=0).state_dict()
    with pytest.raises(ValueError, match="discrete_actions=False"):
        Ensemble(box, Discrete(3)).load_state_dict(stored)
    stored["_extra_state"][0] += 1
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        Ensemble(box, box).load_state_dict(stored)
