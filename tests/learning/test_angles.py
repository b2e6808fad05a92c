"""Angles that wrap are found in logged data, and nothing else is taken for one."""

import math

import pytest
import torch
from gymnasium.spaces import Box

from cem_torch.learning import Buffer, Ensemble, fit
from cem_torch.learning.angles import Angles

PLANE, LINE = Box(-math.inf, math.inf, (2,)), Box(-1, 1, (1,))


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def swings(low, period):
    """A pendulum whose encoder reports from `low` to `low + period`."""
    turn, speed, push = uniform(3, 1000)
    speed, push = 16 * speed - 8, 2 * push - 1
    faster = speed + 0.05 * (15 * (math.tau * turn).sin() + 6 * push)
    state = torch.stack([low + period * turn, speed], 1)
    reached = low + period * ((turn + 0.05 * faster / math.tau) % 1)
    return state, push[:, None], torch.stack([reached, faster], 1)


@pytest.mark.parametrize(("low", "period"), [(-math.pi, math.tau), (0, 360), (100, 4096)])
def test_a_fitted_ensemble_steps_across_the_seam(low, period):
    state, action, following = swings(low, period)
    model, buffer = Ensemble(PLANE, LINE, members=1, hidden=(32, 32), seed=0), Buffer(PLANE, LINE)
    buffer.add(state, action, following)
    fit(model, buffer, max_updates=500, seed=0)
    restored = Ensemble(PLANE, LINE, members=1, hidden=(32, 32))
    restored.load_state_dict(model.state_dict())
    angle = restored(state.float(), action.float())[:, 0]
    error = ((angle - following[:, 0]) / period + 0.5) % 1 - 0.5
    assert error.abs().max() < 0.005
    assert angle.min() >= low - 0.002 * period and angle.max() <= low + 1.002 * period


def test_flags_bounces_noise_and_new_goals_are_no_angles():
    a, b, c = uniform(3, 500)
    columns = {
        "flag": (a.round(), a.round().where(b > 0.05, 1 - a.round())),
        "noise": (a, b),
        "goal": (a, a.where(c > 0.01, b)),
        "bounce": (a, (a + 0.01 * b).where(c > 0.05, 1 - a)),
        "wall": (a - 0.5, (a - 0.5 + 0.01 * b).where(a > 0.02, 0)),
    }
    state, following = (torch.stack(side, 1) for side in zip(*columns.values(), strict=True))
    (angles := Angles(len(columns))).adapt(state, following, c[:, None])
    assert not angles.period.any()
