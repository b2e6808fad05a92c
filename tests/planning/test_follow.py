"""`planner.follow`: a plan is forgotten exactly when an episode starts."""

import gymnasium as gym
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from plants import UNIT, Countdown

import cem_torch as cem


class Tensors(gym.vector.VectorWrapper):
    """Speaks in tensors, as a simulator on an accelerator does."""

    def __init__(self, env, device):
        super().__init__(env)
        self.device = device

    def reset(self, *, seed=None, options=None):
        options = options and {"reset_mask": options["reset_mask"].cpu().numpy()}
        return torch.tensor(self.env.reset(options=options)[0], device=self.device), {}

    def step(self, actions):
        *arrays, info = self.env.step(actions.cpu().numpy())
        return *(torch.tensor(array, device=self.device) for array in arrays), info


def forgetful(**settings):
    """Its cost is flat on an episode's first step, so it acts 0 there only if it was reset."""

    def cost(state, action):
        return state[:, 0] * (action[:, 0] - 0.9) ** 2

    return cem.Planner(lambda state, action: state, cost, UNIT, horizon=2, seed=0, **settings)


def countdowns(mode):
    return SyncVectorEnv([lambda: Countdown(3), lambda: Countdown(4)], autoreset_mode=mode)


def starts_in(envs, planner, resets_by_hand=False):
    """Play, holding the planner to a reset at each start and at no other step."""
    observations, starts = envs.reset()[0], 0
    for _ in range(14):
        actions = planner(observations)
        assert (actions == 0).tolist() == (observations == 0).tolist()
        starts += int((observations == 0).sum())
        observations, _, done, _, _ = envs.step(actions)
        if resets_by_hand and done.any():
            observations, _ = envs.reset(options={"reset_mask": done})
    return starts


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.Autoreset(Countdown(3)),
        lambda: gym.Wrapper(gym.wrappers.Autoreset(gym.wrappers.TimeLimit(Countdown(9), 3))),
    ],
)
def test_it_sees_the_autoreset_wrapper(make):
    planner = forgetful()
    assert starts_in(planner.follow(make()), planner) == 4


def test_stepping_past_the_end_without_autoreset_keeps_the_plan():
    planner = forgetful()
    env = planner.follow(Countdown(1))
    env.reset()
    planner([1.0]), env.step(0), env.step(0)
    assert planner([0.0]) != 0


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_it_follows_an_environment_of_tensors(mode, device):
    planner = forgetful(num_envs=2)
    envs = planner.follow(Tensors(countdowns(mode), device))
    assert starts_in(envs, planner, mode is AutoresetMode.DISABLED) >= 7


def test_the_mode_is_the_environments_own_even_if_its_metadata_is_anothers():
    planner, envs = forgetful(num_envs=2), countdowns(AutoresetMode.SAME_STEP)
    envs.metadata = countdowns(AutoresetMode.NEXT_STEP).metadata
    assert starts_in(planner.follow(envs), planner) == 9
