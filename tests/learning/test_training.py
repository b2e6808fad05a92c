"""`fit`, against systems whose answer is known."""

import copy
import math

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from cem_torch.learning import Buffer, Ensemble, fit
from cem_torch.learning.training import _split

LINE, PLANE = Box(-1, 1, (1,)), Box(-1, 1, (2,))
A, B, STD = np.array([[0.9, 0.2], [-0.3, 1.0]]), np.array([[0.0], [0.5]]), np.array([0.05, 0.2])


def linear_gaussian(count, seed):
    rng = np.random.default_rng(seed)
    state, action = rng.normal(size=(count, 2)), rng.uniform(-1, 1, (count, 1))
    return state, action, state @ A.T + action @ B.T + STD * rng.normal(size=(count, 2))


def filled(state, action, next_state):
    buffer = Buffer(Box(-1, 1, state.shape[1:]), LINE)
    buffer.add(state, action, next_state)
    return buffer


def predict(model, state, action):
    with torch.no_grad():
        return [x.numpy() for x in model.predict(torch.tensor(state), torch.tensor(action))]


def same(model, other):
    return all(map(torch.equal, model.state_dict().values(), other.state_dict().values()))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), ([1e-4, 1e4], [0, 1e6])])
def test_a_linear_gaussian_system_is_recovered_and_calibrated_in_any_units(scale, offset):
    state, action, following = linear_gaussian(3000, seed=0)
    buffer = filled(state * scale + offset, action, following * scale + offset)
    model = Ensemble(PLANE, LINE, members=3, hidden=(16,), seed=0)
    result = fit(model, buffer, max_updates=800, learning_rate=0.02, seed=0)
    noise = STD / (following - state).std(0)
    entropy = np.log(noise * math.sqrt(math.tau * math.e)).mean()
    np.testing.assert_allclose(result.loss, entropy, atol=0.1)
    np.testing.assert_allclose(result.error, np.sqrt((noise**2).mean()), rtol=0.15)

    state, action, following = linear_gaussian(4000, seed=1)
    mean, std = predict(model, state * scale + offset, action)
    mean, std = (mean - offset) / scale, std / scale
    assert (abs(mean - state @ A.T - action @ B.T).mean(1) < 0.2 * STD).all()
    np.testing.assert_allclose(std.mean(1) / STD, 1, atol=0.1)
    np.testing.assert_allclose((abs(following - mean) < 1.96 * std).mean(1), 0.95, atol=0.025)


@pytest.mark.parametrize("seed", range(2))
def test_forty_channels_of_noise_do_not_drown_a_pendulum(seed):
    rng = np.random.default_rng(seed)
    (state, following), action = rng.normal(size=(2, 2000, 42)), rng.uniform(-1, 1, (2000, 1))
    change = 0.1 * np.stack([state[:, 1], action[:, 0] - np.sin(2 * state[:, 0])], 1)
    following[:, :2] = state[:, :2] + change
    model = Ensemble(Box(-9, 9, (42,)), LINE, members=1, seed=seed)
    fit(model, filled(state[:1000], action[:1000], following[:1000]), max_updates=500, seed=seed)
    errors = predict(model, state[1000:], action[1000:])[0][0] - following[1000:]
    assert (errors[:, :2].std(0) < [0.05, 0.3] * change.std(0)).all()


def test_noise_that_depends_on_the_action_is_learned_and_members_part_beyond_the_data():
    rng = np.random.default_rng(0)
    state, action = rng.uniform(-1, 1, (2, 3000, 1))
    following = np.sin(3 * state) + 0.1 * np.exp(action) * rng.normal(size=state.shape)
    model = Ensemble(LINE, LINE, hidden=(16, 16), seed=0)
    fit(model, filled(state, action, following), max_updates=800, learning_rate=0.02, seed=0)
    mean, std = predict(model, [[0.2], [0.2], [4.0]], [[-0.8], [0.8], [0.0]])
    np.testing.assert_allclose(std[:, :2, 0].mean(0), 0.1 * np.exp([-0.8, 0.8]), rtol=0.2)
    np.testing.assert_allclose(mean[:, :2].mean(0), np.sin(0.6), atol=0.05)
    assert mean[:, 2].std() > 10 * mean[:, 0].std()


def test_pure_noise_stops_early_and_is_not_memorised():
    state, action, change = np.random.default_rng(0).normal(size=(3, 60, 1))
    model = Ensemble(LINE, LINE, members=3, seed=0)
    result = fit(model, filled(state, action, state + change), holdout_fraction=0.5, seed=0)
    assert result.updates < 1000
    assert result.loss.max() < 2  # a unit normal's entropy is 1.42


def test_each_member_keeps_its_best_weights_when_training_diverges():
    buffer, model = filled(*linear_gaussian(300, seed=0)), Ensemble(PLANE, LINE, seed=0)
    fit(model, buffer, max_updates=100, seed=0)
    before = copy.deepcopy(model)
    assert fit(model, buffer, learning_rate=1e20, patience=100, seed=0).updates == 100
    assert same(model, before)


def test_held_out_rows_are_never_trained_on_as_the_buffer_grows():
    small, large = (_split(count, 0.2, "cpu") for count in (100, 1000))
    assert sorted(torch.cat(large).tolist()) == list(range(1000))
    assert len(large[1]) == pytest.approx(200, abs=3)
    assert small[1].tolist() == [row for row in large[1].tolist() if row < 100]


def test_constant_columns_stay_constant():
    state, action, following = linear_gaussian(100, seed=0)
    state[:, 0] = following[:, 0] = 0.1
    model = Ensemble(PLANE, LINE, seed=0)
    fit(model, filled(state, 0 * action, following), max_updates=50, seed=0)
    mean, std = predict(model, [[0.1, 0.0]], [[0.5]])
    np.testing.assert_allclose(mean[..., 0], 0.1)
    assert std[..., 0].max() < 1e-9
    assert abs(mean).max() < 3


def test_a_change_that_varies_only_by_rounding_does_not_swamp_the_others():
    rng = np.random.default_rng(0)
    state, action = rng.uniform(0, [1, 0.2], (300, 2)), rng.uniform(-1, 1, (300, 1))
    following = state + np.c_[action, np.full(300, 0.1)]  # the second column is a clock
    buffer = filled(state.astype(np.float32), action, following.astype(np.float32))
    model = Ensemble(PLANE, LINE, members=2, hidden=(16,), seed=0)
    assert fit(model, buffer, max_updates=300, seed=0).error.max() < 1
    mean, _ = predict(model, state, action)
    assert (abs(mean - following).mean((0, 1)) < [0.02, 1e-7]).all()


def test_it_trains_alike_in_inference_mode():
    buffer = filled(*linear_gaussian(50, seed=0))
    model, other = (Ensemble(PLANE, LINE, seed=0) for _ in range(2))
    fit(model, buffer, max_updates=5, seed=0)
    with torch.inference_mode():
        fit(other, buffer, max_updates=5, seed=0)
    assert same(model, other)


def test_a_seed_decides_everything_and_the_global_generator_is_left_alone():
    def trained(global_seed, model_seed, fit_seed):
        before = torch.manual_seed(global_seed).get_state()
        model = Ensemble(PLANE, LINE, seed=model_seed)
        with torch.no_grad():
            fit(model, filled(*linear_gaussian(50, seed=0)), max_updates=5, seed=fit_seed)
        assert torch.equal(torch.get_rng_state(), before)
        return model

    model = trained(0, 0, 0)
    assert same(model, trained(1, 0, 0))
    assert not same(model, trained(0, 1, 0))
    assert not same(model, trained(0, 0, 1))


def test_an_interrupted_fit_changes_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = Ensemble(PLANE, LINE, seed=0)
    before = copy.deepcopy(model)
    monkeypatch.setattr(torch.optim.Adam, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model, filled(*linear_gaussian(50, seed=0)), seed=0)
    assert same(model, before)


@pytest.mark.parametrize(
    "name", ["holdout_fraction", "max_updates", "patience", "batch_size", "learning_rate"]
)
def test_a_bad_setting_is_named(name):
    with pytest.raises(ValueError, match=name):
        fit(Ensemble(PLANE, LINE), filled(*linear_gaussian(5, seed=0)), **{name: 0})


def test_data_that_the_model_cannot_learn_from_is_refused():
    data = linear_gaussian(5, seed=0)
    choices = Buffer(LINE, Discrete(3))
    choices.add([[0], [1]], [0, 2], [[1], [2]])
    for model, buffer, message in [
        (Ensemble(PLANE, LINE), filled(*linear_gaussian(1, seed=0)), "at least 2"),
        (Ensemble(PLANE, LINE, reward=True), filled(*data), "added without one"),
        (Ensemble(LINE, LINE), filled(*data), "states of shape"),
        (Ensemble(PLANE, LINE), filled(*(1e100 * x for x in data)), "too large for torch.float32"),
        (Ensemble(LINE, Discrete(2)), choices, "not in the model's action space"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(model, buffer)
