import io
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from plants import slide

import cem_torch as cem

A, B = np.array([[0.95, 0.2], [-0.1, 0.9]]), np.array([[0.0], [0.2]])
STORED = Path(__file__).parents[1] / "stored" / "observer_v1.pt"


def linear(state, action):
    return state @ state.new_tensor(A).T + action @ state.new_tensor(B).T


def swing(state, action):
    speed = state[:, 1:] + 0.1 * (action - 5 * state[:, :1].sin())
    return torch.cat([state[:, :1] + 0.1 * speed, speed], 1)


def place(state):
    return state[:, :1]


def feed(observer, first, last):
    return [observer([np.sin(t / 5)], [0.1] if t else None) for t in range(first, last)]


def test_it_is_the_kalman_filter_on_a_linear_plant_with_gaps():
    sensor, process, drift = np.array([0.05, 0.2]), np.array([0.01, 0.02]), np.array([0, 0.003])
    start = torch.zeros(2, dtype=torch.float64)
    observer = cem.Observer(linear, start, sensor_std=sensor, process_std=process, drift_std=drift)
    moves = np.block([[A, np.eye(2)], [np.zeros((2, 2)), np.eye(2)]])
    mean, covariance = np.zeros(4), np.diag(np.append(10 * process, 100 * drift) ** 2)
    rng, state, action = np.random.default_rng(0), np.zeros(2), None
    for t in range(60):
        if t:
            state = A @ state + B @ (action := rng.normal(size=1)) + [0, 0.1]
            mean = moves @ mean + np.append(B @ action, [0, 0])
            covariance = moves @ covariance @ moves.T + np.diag(np.append(process, drift) ** 2)
        reading, has = rng.normal(state, sensor), np.array([t % 2 == 0, t % 3 == 0])
        reads = np.eye(2, 4)[has]
        spread = reads @ covariance @ reads.T + np.diag(sensor[has] ** 2)
        gain = covariance @ reads.T @ np.linalg.inv(spread)
        mean, covariance = (
            mean + gain @ (reading[has] - reads @ mean),
            covariance - gain @ reads @ covariance,
        )
        estimate = observer(np.where(has, reading, np.nan), action)
        np.testing.assert_allclose(np.append(estimate, observer.drift), mean, atol=1e-9)
        np.testing.assert_allclose(observer.std, covariance.diagonal()[:2] ** 0.5, 1e-8)


def test_its_std_covers_the_error_on_a_nonlinear_plant():
    torch.manual_seed(0)
    guess = torch.tensor([2.0, 0]).repeat(400, 1)
    stds = {"sensor_std": 0.05, "process_std": 0.01, "drift_std": [0, 1e-3]}
    observer = cem.Observer(
        swing, guess, measure=lambda x: torch.stack([x[:, 0].sin(), x[:, 0].cos()], 1), **stds
    )
    state, drift, action = guess + 0.1 * torch.randn(400, 2), 0.1 * torch.randn(400), None
    for _ in range(60):
        readings = torch.stack([state[:, 0].sin(), state[:, 0].cos()], 1)
        errors = (observer(readings + 0.05 * torch.randn(400, 2), action) - state) / observer.std
        action, drift = torch.randn(400, 1), drift + 1e-3 * torch.randn(400)
        state = swing(state, action) + 0.01 * torch.randn(400, 2)
        state[:, 1] += drift
    assert 0.92 < (errors.abs() < 1.96).float().mean() < 0.98


def test_it_stays_sound_with_a_sensor_that_is_far_better_than_float32():
    observer = cem.Observer(swing, [1.0, 0], measure=place, sensor_std=1e-6, process_std=[0, 1e-2])
    state, action = torch.tensor([[1.0, 0]]), torch.zeros(1, 1)
    for _ in range(2000):
        observer((state := swing(state, action))[0, :1], action[0])
    assert (observer.std > 0).all() and (observer.state - state[0]).abs().max() < 1e-3


@pytest.mark.parametrize("settings", [{}, {"compile": True, "refine": 1}], ids=["eager", "native"])
def test_a_steady_push_leaves_no_offset(settings):
    def cost(state, action, previous_action):
        return state[:, 0] ** 2 + 0.1 * (action - previous_action)[:, 0] ** 2

    torch.manual_seed(0)
    pushes = torch.tensor([[0.5], [-0.3]])
    observer = cem.Observer(slide, torch.zeros(2, 2), measure=place, drift_std=[0, 1e-3])
    planner = cem.Planner(observer.dynamics, cost, (-1, 1), horizon=10, num_envs=2, **settings)

    def offsets(sense):
        run = cem.simulate(planner, [0.0, 0], 80, None, lambda x, u: slide(x, u + pushes), sense)
        return np.abs(run.states[:, 40:, 0].mean(1))

    assert (offsets(None) > 0.03).all()
    assert (offsets(lambda x, u: observer(x[:, :1] + 0.01 * torch.randn(2, 1), u)) < 0.01).all()
    torch.testing.assert_close(observer.drift[:, 1:], 0.2 * pushes, atol=0.01, rtol=0)
    assert planner.engine == ("native" if settings else "eager")


def test_rows_have_their_own_context_and_reset():
    def pushed(state, action, context):
        return linear(state, action + context)

    batch, alone = cem.Observer(pushed, torch.zeros(2, 2)), cem.Observer(pushed, torch.zeros(2))
    torch.manual_seed(0)
    for t in range(8):
        if t == 4:
            batch.reset([False, True]), alone.reset()
            assert batch.drift[0].any() and not batch.drift[1].any()
        readings, actions, context = 0.01 * torch.randn(2, 2), torch.randn(2, 1), torch.randn(2, 1)
        together = batch(readings, actions, context)
        torch.testing.assert_close(together[1], alone(readings[1], actions[1], context[1]))
    assert batch.to(torch.float64)(readings, actions, context).dtype == torch.float64


def made():
    return cem.Observer(linear, [0.0, 0], measure=place, process_std=0.05)


def test_a_stored_one_goes_on_as_it_would_have():
    feed(first := made(), 0, 10)
    torch.save(first.state_dict(), file := io.BytesIO())
    rest = feed(first, 10, 15)
    for source in (io.BytesIO(file.getvalue()), STORED):
        (second := made()).load_state_dict(torch.load(source, weights_only=True))
        np.testing.assert_allclose(feed(second, 10, 15), rest, 1e-4)
    with pytest.raises(ValueError, match="shape"):
        cem.Observer(linear, torch.zeros(3, 2)).load_state_dict(first.state_dict())


def test_it_warns_once_of_readings_that_contradict_it():
    observer = cem.Observer(linear, [0.0, 0])
    with pytest.warns(RuntimeWarning, match="contradict") as caught:
        for t in range(150):
            observer([(-1) ** t, 0], [0.0])
    assert len(caught) == 1


def test_it_warns_once_of_a_drift_that_cannot_be_observed_and_never_chooses_one():
    with pytest.warns(RuntimeWarning, match="cannot be observed") as caught:
        feed(cem.Observer(linear, [0.0, 0], measure=place, sensor_std=1, drift_std=1e-3), 0, 40)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        feed(observer := made(), 0, 40)
    assert observer.drift.count_nonzero() == 1


def test_a_failed_call_changes_nothing():
    observer, untouched = made(), made()
    feed(observer, 0, 3), feed(untouched, 0, 3)
    for match, call in {
        "reading must have shape": ([1.0, 2], [0.0]),
        "finite": ([np.inf], [0.0]),
        "NaN": ([0.0], [np.nan]),
    }.items():
        with pytest.raises(ValueError, match=match):
            observer(*call)
    assert np.array_equal(feed(observer, 3, 5), feed(untouched, 3, 5))
    for name, value in {"sensor_std": 0, "process_std": [1, 1, 1], "drift_std": -1}.items():
        with pytest.raises(ValueError, match=name):
            cem.Observer(linear, [0.0, 0], **{name: value})


if __name__ == "__main__":  # writes the fixture of a new format version
    feed(written := made(), 0, 10)
    torch.save(written.state_dict(), STORED)
