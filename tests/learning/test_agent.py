"""The agent's interface: spaces, environments, other loops, and bad input."""

import copy
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from agents import Slider, hurry, small
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from pretend_accelerator import DEVICE, on_accelerator

from cem_torch.learning import Agent


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    hurry(monkeypatch.setattr)


class Noise(gym.Env):
    def __init__(self, observations, actions):
        self.observation_space, self.action_space = copy.deepcopy((observations, actions))

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        return self.observation_space.sample(), 1.0, False, False, {}


class Counter(gym.Env):
    """It counts from 0, and ends at `last`: by termination if that is even."""

    observation_space, action_space = Dict(count=Box(0, 9, (1,))), Discrete(2)

    def __init__(self, last):
        self.last = last

    def reset(self, *, seed=None, options=None):
        self.count = np.zeros(1, np.float32)
        return {"count": self.count}, {}

    def step(self, action):
        self.count = self.count + 1
        is_last, is_even = self.count[0] == self.last, self.last % 2 == 0
        return {"count": self.count}, 1.0, is_last and is_even, is_last and not is_even, {}


NESTED = Dict(a=Tuple([Discrete(3, start=-1), Box(0, 1, ())]), b=MultiDiscrete([2, 3]))


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (Box(-1, 1, (2, 3)), Box(np.float32([[0], [5]]), np.float32([[1], [5]]))),
        (Discrete(4, start=2), Discrete(3, start=-1)),
        (NESTED, MultiDiscrete([[2, 3]], start=[[1, -1]])),
        (Box(0, 9, (2,), int), MultiBinary(2)),
        (MultiBinary(2), Box(-2, 2, (), int)),
    ],
)
def test_any_spaces_are_learned_acted_in_and_stored(observations, actions, tmp_path):
    env = Noise(observations, actions)
    agent = small(env).learn(12)
    observation = env.reset(seed=1)[0]
    assert agent.policy(observation) in actions
    assert agent(observation, explore=True) in actions
    agent.save(tmp_path / "agent.pt")
    loaded = Agent.load(tmp_path / "agent.pt", compile=False)
    agent.reset()
    assert np.array_equal(loaded(observation), agent(observation))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_no_transition_spans_a_reset_and_no_time_limit_is_an_ending(mode):
    env = SyncVectorEnv([lambda: Counter(2), lambda: Counter(3)], autoreset_mode=mode)
    agent = small(env).learn(24)
    data = agent.buffer.tensors()
    assert 24 <= agent.steps <= 25
    assert torch.equal(data["next_state"], data["state"] + 1) and (data["reward"] == 1).all()
    assert data["next_state"][data["terminated"] > 0].unique().tolist() == [2]
    finished = [episode["return"] for episode in agent.curve if episode["finished"]]
    assert set(finished) == {2, 3} and finished.count(2) == data["terminated"].sum()
    assert sum(episode["return"] for episode in agent.curve) == agent.steps


@pytest.mark.parametrize(
    ("episodes", "view"),
    [
        ([(7, True)], 30),
        ([(60, True)] * 5, 35),
        ([(7, False)], 7),
        ([(3, False), (9, True)], 9),
        ([(300, False)], 100),
    ],
)
def test_it_looks_no_further_than_a_time_limit(episodes, view):
    agent = small(Slider())
    for length, ends in episodes:
        for left in reversed(range(length)):
            agent.observe([left], [0], -1, [left - 1], ends and not left, not (ends or left))
    agent.update()
    world, state = agent._trainer.world, torch.full((3, 1, 1), 2.0)
    world.has_endings.zero_()  # which leaves only the chance of stopping
    lasts = agent.planner._runner.problem.discount * (1 - world.step(state, 0 * state, None)[2])
    assert (1 / (1 - lasts)).flatten().tolist() == pytest.approx([view] * 3, rel=0.01)


def test_units_do_not_change_the_curve():
    curves = []
    for observed, acted, paid in (1, 1, 1), (2.0**-20, 2.0**10, 2.0**20), (2.0**20, 0.5, 2.0**-20):
        agent = small(Slider(observed, acted, paid)).learn(40)
        curves.append([episode["return"] / paid for episode in agent.curve])
    np.testing.assert_allclose(curves[1:], [curves[0]] * 2, rtol=1e-3)


def test_a_seed_decides_everything_and_the_global_generators_are_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    curves = [small(Slider(), seed=seed).learn(25).curve for seed in (0, 0, 1)]
    assert curves[0] == curves[1] != curves[2]
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


def test_a_callback_sees_each_episode_may_act_and_may_stop():
    def callback(agent):
        agent(np.ones(1))
        return len(agent.curve) == 3

    stopped = small(Slider()).learn(100, callback=callback)
    assert len(stopped.curve) == 3 and stopped.steps == stopped.curve[-1]["steps"]
    assert stopped.curve == small(Slider()).learn(stopped.steps).curve


def test_each_row_of_a_batch_keeps_its_own_plan():
    agent = small(Slider(), horizon=4).learn(20)
    paths = np.random.default_rng(0).normal(size=(4, 2, 1))
    starts = [[True, True], [False, False], [False, True], [False, False]]
    together = [agent.predict(x, None, start)[0] for x, start in zip(paths, starts, strict=True)]
    for row in range(2):
        for x, start, actions in zip(paths, starts, together, strict=True):
            if start[row]:
                agent.reset()
            assert agent(x[row]) == pytest.approx(actions[row], abs=1e-5)


def test_stable_baselines_evaluates_it():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    agent = small(Counter(4)).learn(12)
    assert evaluate_policy(agent, make_vec_env(lambda: Counter(4), 2), 4) == (4, 0)


def test_a_loop_of_ones_own_keeps_a_curve_and_tensors_give_tensors():
    env = Slider()
    agent = small(SimpleNamespace(**vars(env)))
    observation, over, total = env.reset(seed=0)[0], False, 0
    while not over:
        action = agent(observation, explore=True)
        following, reward, terminated, truncated, _ = env.step(action)
        agent.observe(observation, action, reward, following, terminated, truncated)
        observation, over, total = following, terminated or truncated, total + reward
    with torch.inference_mode():
        agent.update(2)
    assert [episode["return"] for episode in agent.curve] == [pytest.approx(total)]
    assert agent(torch.zeros(3, 1)).shape == (3, 1)
    with pytest.raises(TypeError, match="no environment to step"):
        agent.learn(1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("observation", [np.nan]),
        ("observation", [0, 0]),
        ("next_observation", [[0], [0]]),
        ("action", [0, 0]),
        ("reward", np.inf),
        ("reward", None),
        ("terminated", 0.5),
        ("truncated", [True, False]),
    ],
)
def test_a_bad_transition_is_named_and_not_added(name, value):
    agent = small(Slider())
    good = {"observation": [0], "action": [0], "reward": 0, "next_observation": [0]}
    with pytest.raises((TypeError, ValueError), match=name):
        agent.observe(**good | {name: value})
    assert agent.steps == 0
    with pytest.raises(ValueError, match="at least 2"):
        agent.update()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, reward: (x * np.nan, reward), "observation must be finite"),
        (lambda x, reward: (x.repeat(2), reward), r"must have shape \(1,\)"),
        (lambda x, reward: (x, np.nan), "reward must be one finite number"),
    ],
)
def test_a_bad_step_is_explained_and_learning_can_go_on(spoil, message):
    agent = small(env := Slider()).learn(15)
    env.step = lambda action: (*spoil(*Slider.step(env, action)[:2]), False, False, {})
    with pytest.raises(ValueError, match=message):
        agent.learn(5)
    del env.step
    assert agent.learn(5).steps == 20
    assert all(x.isfinite().all() for x in agent.model.parameters())


@pytest.mark.parametrize(
    ("observations", "actions", "message"),
    [
        (Box(0, 255, (84, 84, 3), np.uint8), Discrete(2), "world model of your own"),
        (Dict(camera=Box(0, 1, (3, 64, 64))), Discrete(2), "images"),
        (gym.spaces.Text(5), Discrete(2), "observation space must be"),
        (Discrete(2), Box(-np.inf, np.inf, (1,)), "needs bounds"),
        (Discrete(2), Dict(a=Discrete(2)), "action_space must be"),
    ],
)
def test_a_space_that_it_cannot_take_is_explained(observations, actions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Agent(Noise(observations, actions))


def test_known_functions_see_observations_as_the_environment_gives_them():
    def cost(state, action, next_state):
        assert action.dtype == state["a"][0].dtype == torch.int64 and action.ndim == 1
        assert state["a"][0].min() >= -1 and next_state["b"].shape == (len(action), 2)
        return state["a"][1] + (action != 2)

    known = {"dynamics": lambda state, action: state, "terminated": lambda x: x["a"][1] > 9}
    env = Noise(NESTED, Discrete(3))
    agent = small(env, cost=cost, num_samples=32, **known).learn(12)
    assert agent(env.reset(seed=0)[0]) == 2


def test_a_known_function_that_is_not_torch_code_is_explained():
    agent = small(Slider(), cost=lambda x, u: np.square(u.numpy()[:, 0]))
    with pytest.raises(TypeError, match="cost must be torch code"):
        agent.learn(12)


@on_accelerator
def test_it_learns_and_acts_on_an_accelerator():
    agent = small(Noise(NESTED, Discrete(2)), device=DEVICE).learn(11)
    assert agent.planner.device == next(agent.model.parameters()).device == torch.device(DEVICE)
