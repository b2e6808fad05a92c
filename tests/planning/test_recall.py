import copy
import math

import numpy as np
import pytest
import torch
from gymnasium import spaces

import cem_torch as cem
from cem_torch.planning.search.recall import continuation

BOX = spaces.Box(-1, 1, (3,))


def test_the_continuation_is_the_mean_after_the_ten_nearest_moments():
    sent = torch.randn(3, 60, 2, generator=torch.Generator().manual_seed(0))
    steps, known = continuation(sent, torch.tensor([500, 30, 15]), horizon=5)
    assert known.tolist() == [True, True, False]
    for env, real in enumerate([sent[0].numpy(), sent[1, -30:].numpy()]):
        moments = range(3, len(real) - 4)
        nearest = sorted(moments, key=lambda t: np.linalg.norm(real[t - 3 : t] - real[-3:]))[:10]
        expected = np.mean([real[t : t + 5] for t in nearest], 0)
        np.testing.assert_allclose(steps[:, :, env, 0], expected, atol=1e-6)


def beat(time):
    return 0.8 * (2 * math.pi * time[..., None] / 7 + torch.arange(3)).sin()


def drummer(recall, delay=0, **settings):
    """It has to play `beat`, and its state is the time."""
    return cem.Planner(
        lambda time, action: time + 1,
        lambda time, action: (action - beat(time)).square().sum(1),
        BOX,
        **{"horizon": 8, "num_samples": 16, "iterations": 2, "seed": 0, **settings},
        method=cem.ICEM(recall=recall, std=0.3, scale_range=1, noise_exponent=0, local_fraction=0),
        delay=delay,
    )


@pytest.mark.parametrize("delay", [0, 2])
def test_recall_learns_a_rhythm_that_sampling_alone_misses(delay):
    def errors(recall):
        planner = drummer(recall, delay, num_envs=12)
        times = torch.arange(200.0)[:, None].expand(-1, 12)
        played = torch.stack([planner(time) for time in times])
        return (played - beat(times + delay))[-50:].square().mean((0, 2))

    assert (errors(0.7) < 0.5 * errors(0)).sum() >= 11


@pytest.mark.parametrize("settings", [{}, {"knots": 4, "replan_every": 2}])
def test_recall_is_stored_and_ends_with_the_episode(settings):
    planner, plain = drummer(0.7, **settings), drummer(0, **settings)
    times = torch.arange(40.0)
    first, without = (torch.stack([p(time) for time in times]) for p in (planner, plain))
    assert torch.equal(first[:20], without[:20]) and not torch.equal(first, without)

    loaded = drummer(0.7, **settings)
    loaded.load_state_dict(copy.deepcopy(planner.state_dict()))
    assert all(torch.equal(loaded(time), planner(time)) for time in times + 40)
    with pytest.raises(ValueError, match="recall"):
        plain.load_state_dict(planner.state_dict())

    planner.reset(seed=0)
    assert torch.equal(torch.stack([planner(time) for time in times]), first)


def test_a_gain_cannot_push_actions_out_of_the_box():
    method = cem.ICEM(recall=1, recall_gain=50)
    planner = cem.Planner(
        lambda s, a: s, lambda s, a: -a.sum(1), BOX, horizon=2, num_samples=8, method=method, seed=0
    )
    assert max(planner.plan([0.0]).actions.max() for _ in range(30)) == 1


def test_recall_needs_a_box():
    with pytest.raises(ValueError, match="recall needs a Box"):
        cem.Planner(lambda s, a: s, lambda s, a: a, spaces.Discrete(2), method=cem.ICEM(recall=0.5))


def test_a_recall_too_long_for_memory_is_refused():
    with pytest.raises(MemoryError, match="recall"):
        drummer(0.5, horizon=200_000)
