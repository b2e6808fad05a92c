import copy
import os
import pickle
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pygame
import pytest
import torch
from dask.base import tokenize

import cem_torch as cem
from cem_torch.simulators import GymnasiumRollout, fidelity


def started(name, **settings):
    env = gym.make(name, **settings)
    env.reset(seed=3)
    env.action_space.seed(0)
    return env


def paid(env, actions, discount=1.0):
    total = 0
    for t, action in enumerate(actions):
        _, reward, terminated, _, _ = env.step(action)
        total += discount**t * reward
        if terminated:
            break
    return total


def save(env):
    return env.unwrapped.data.qpos.copy(), env.unwrapped.data.qvel.copy()


def restore(env, saved):
    env.unwrapped.set_state(*saved)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: started("CartPole-v1"), {}),
        (lambda: started("FrozenLake-v1", is_slippery=False, desc=["SFF", "FFG"]), {}),
        (lambda: gym.wrappers.TransformReward(started("Pendulum-v1"), lambda r: 2 * r + 1), {}),
        (lambda: started("Pusher-v5"), {}),
        (lambda: started("Swimmer-v5"), {"save": save, "restore": restore}),
    ],
)
def test_it_predicts_what_the_undisturbed_environment_then_pays(make, settings):
    env, untouched = make(), make()
    rollout = GymnasiumRollout(env, discount=0.9, **settings)
    actions = np.array([[env.action_space.sample() for _ in range(40)] for _ in range(3)])
    paid(env, actions[0, :2]), paid(untouched, actions[0, :2])
    costs = rollout(torch.zeros(3, 1), torch.tensor(actions))
    assert -costs[2].item() == pytest.approx(total := paid(env, actions[2], 0.9), rel=1e-6)
    assert total == paid(untouched, actions[2], 0.9)


def test_it_solves_a_task_that_has_no_model():
    env = started("FrozenLake-v1", is_slippery=False)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env, discount=0.9),
        env.action_space,
        horizon=7,
        num_samples=300,
        iterations=1,
        method=cem.CEM(execute="best", noise_exponent=1),
        seed=0,
    )
    observation, terminated = 0, False
    for _ in range(20):
        observation, reward, terminated, _, _ = env.step(planner(observation))
        if terminated:
            break
    assert reward == 1
    assert copy.deepcopy(planner)._runner.problem.model.rollout.function.env is not env


class Coin(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(action == self.np_random.integers(2)), False, False, {}


def test_a_plan_cannot_foresee_the_environments_luck():
    env = Coin()
    env.reset(seed=0)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env), env.action_space, horizon=1, num_samples=8, iterations=1, seed=0
    )
    assert 0.35 < np.mean([env.step(planner(0))[1] for _ in range(200)]) < 0.65


def test_copies_of_a_rendering_environment_do_not_draw():
    env = started("CartPole-v1", render_mode="rgb_array")
    frame = env.render()
    assert GymnasiumRollout(env)(torch.zeros(1), torch.zeros(1, 3, dtype=torch.long)) == -3
    assert np.array_equal(env.render(), frame)


def test_each_particle_has_its_own_luck():
    env = Coin()
    env.reset(seed=0)
    planner = cem.Planner.from_rollout(
        GymnasiumRollout(env), env.action_space, horizon=1, num_samples=4, particles=100, seed=0
    )
    assert planner.plan(0).cost == pytest.approx(-0.5, abs=0.15)


def test_the_state_is_not_used_even_if_it_is_nan():
    rollout = GymnasiumRollout(started("CartPole-v1"))
    assert rollout(torch.full((2,), torch.nan), torch.zeros(2, 3)).tolist() == [-3, -3]


def cartpole_by_its_state(env, **settings):
    return GymnasiumRollout(
        env,
        save=lambda env: env.unwrapped.state,
        restore=lambda env, state: setattr(env.unwrapped, "state", state),
        **settings,
    )


def test_the_end_of_one_rollout_does_not_reach_the_next():
    env = started("CartPole-v1")
    costs = cartpole_by_its_state(env)(None, torch.zeros(3, 30))
    assert costs.tolist() == [-paid(env, [0] * 30)] * 3


def test_lambdas_reach_the_workers_of_an_executor_that_uses_plain_pickle():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(1) as executor:
        rollout = cartpole_by_its_state(started("CartPole-v1"), executor=executor)
        assert rollout(None, torch.zeros(2, 3)).tolist() == [-3, -3]
        env, actions = started("Swimmer-v5"), np.ones((3, 2), np.float32)
        cost = GymnasiumRollout(env, executor=executor)(None, torch.tensor(actions[None]))
        assert -cost.item() == pytest.approx(paid(env, actions))


def test_the_class_of_a_script_goes_on_seeing_its_globals():
    script = {"__name__": "__main__", "Coin": Coin, "PAY": 1.0}
    exec("class Paying(Coin):\n def step(self, _): return 0, PAY, False, False, {}", script)
    env = script["Paying"]()
    rollout = GymnasiumRollout(env)
    script["PAY"] = 2.0
    assert rollout(None, torch.zeros(1, 3)) == -6
    tokenize(rollout._snapshot(env))  # as Dask does to every task; it pickles and unpickles
    script["PAY"] = 3.0
    assert env.step(0)[1] == 3


class Sliding(Coin):
    def reset(self, *, seed=None, options=None):
        self.player, self.screen = pygame.Rect(0, 0, 1, 1), pygame.Surface((4, 4))
        return super().reset(seed=seed)

    def step(self, action):
        self.player.x += int(action)
        return 0, self.player.x, False, False, {}


def test_state_that_is_kept_in_pygame_objects_is_copied():
    env = Sliding()
    env.reset()
    env.step(1)
    assert GymnasiumRollout(env)(None, torch.ones(2, 2)).tolist() == [-5, -5]


def test_mujoco_is_copied_without_a_fork_and_with_its_changed_parameters(monkeypatch):
    monkeypatch.delattr(os, "fork")
    env = started("InvertedDoublePendulum-v5")
    rollout, actions = GymnasiumRollout(env), np.full((5, 1), 0.1, np.float32)
    env.unwrapped.model.opt.gravity[2] = -3
    assert -rollout(None, torch.tensor(actions[None])).item() == pytest.approx(paid(env, actions))


class Locked(Coin):
    """Walks by its actions, and is paid its place. It cannot be pickled."""

    def __init__(self):
        self.lock, self.place, self.is_closed = threading.Lock(), 0.0, False

    def reset(self, *, seed=None, options=None):
        self.place = 0.0
        return super().reset(seed=seed)

    def step(self, action):
        self.place += float(action)
        return 0, self.place, False, False, {}

    def close(self):
        self.is_closed = True


class Rebuilt(Locked, gym.utils.EzPickle):
    """As Box2D's environments are: a pickle of it forgets its place."""

    def __init__(self):
        Locked.__init__(self)
        gym.utils.EzPickle.__init__(self)


def by_place(error=0.0):
    return {
        "save": lambda env: env.place,
        "restore": lambda env, place: setattr(env, "place", place + error),
    }


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", [Locked, Rebuilt])
def test_what_cannot_be_pickled_is_forked(kind, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    env = kind()
    env.reset(), env.step(1)
    rollout = GymnasiumRollout(env)
    env.step(1)
    assert rollout(None, torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])).tolist() == [
        -4,
        -5,
        -6,
        -7,
    ]
    assert env.place == 2


def test_a_fork_cannot_foresee_a_global_generator():
    class Global(Locked):
        def step(self, action):
            return 0, np.random.random() + torch.rand(()).item(), False, False, {}

    env = Global()
    costs = GymnasiumRollout(env)(None, torch.zeros(3, 1), torch.tensor([0, 0, 1])).tolist()
    assert costs[0] == costs[1] != costs[2]
    assert -env.step(0)[1] not in costs


def test_a_fork_cannot_move_a_robot_behind_a_socket():
    class Remote(Coin):
        def step(self, action):
            self.wire.send(b"move")
            return super().step(action)

    env = Remote()
    env.wire, robot = socket.socketpair()
    with env.wire, robot:
        with pytest.raises(ValueError, match="forked, OSError"):
            GymnasiumRollout(env)
        with pytest.raises(BlockingIOError):
            robot.recv(4, socket.MSG_DONTWAIT)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError(?s:.*)in step"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "died"),
    ],
)
def test_a_fault_in_a_fork_is_raised_and_leaves_no_process(fault, message, monkeypatch):
    class Faulty(Locked):
        def step(self, action):
            return fault() if self.place > 50 else super().step(action)

    rollout, pids, fork = GymnasiumRollout(Faulty()), [], os.fork
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(os, "fork", lambda: pids.append(fork()) or pids[-1])
    with pytest.raises(RuntimeError, match=message):
        rollout(None, torch.ones(4, 60))
    assert len(pids) == 2
    for pid in pids:
        with pytest.raises(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)


def test_an_environment_that_waits_for_a_thread_is_refused(monkeypatch):
    monkeypatch.setattr(fidelity, "_PATIENCE", 0.1)
    env = Locked()
    env.step = lambda action: threading.Event().wait()
    with pytest.raises(ValueError, match="no answer"):
        GymnasiumRollout(env)


def test_a_factorys_instances_are_used_again_and_closed():
    env, made = Locked(), []
    rollout = GymnasiumRollout(env, make=lambda: made.append(Locked()) or made[-1], **by_place())
    for place in (1, 2, 3):
        env.step(1)
        assert rollout(None, torch.ones(2, 1)).tolist() == [-place - 1] * 2
    del rollout
    assert [instance.is_closed for instance in (env, *made)] == [False, True, True]


def test_a_mismatch_is_given_as_the_tolerance_that_accepts_it():
    class Small(Locked):
        def step(self, action):
            return super().step(action / 100)

    GymnasiumRollout(Small(), make=Small, **by_place(3e-5))
    GymnasiumRollout(Small(), make=Small, tolerance=0.0021, **by_place(0.002))
    with pytest.raises(ValueError, match=r"reward differs .* by 0.002 \(the tolerance is 0.0019"):
        GymnasiumRollout(Small(), make=Small, tolerance=0.0019, **by_place(0.002))


class Unseeded(Coin):
    def step(self, action):
        return 0, np.random.default_rng().random(), False, False, {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: GymnasiumRollout(started("Swimmer-v5"), save=save, restore=lambda e, s: 0),
            "all of its state",
        ),
        (lambda: GymnasiumRollout(Locked(), executor=ThreadPoolExecutor()), "pickle.*executor"),
        (lambda: GymnasiumRollout(Locked(), **by_place()), "cannot pickle.*\nGive make"),
        (lambda: GymnasiumRollout(Locked(), make=Locked), "make needs save and restore"),
        (lambda: GymnasiumRollout(env := Locked(), make=lambda: env, **by_place()), "a new Gym"),
        (lambda: GymnasiumRollout(Locked(), make=Locked, **by_place(np.nan)), "reward differs"),
        (lambda: GymnasiumRollout(Coin(), tolerance=-1), "tolerance must"),
        (lambda: GymnasiumRollout(Unseeded()), "reward differs"),
        (lambda: GymnasiumRollout(Coin(), save=save), "restore must be callable"),
        (lambda: GymnasiumRollout(gym.make_vec("CartPole-v1", 2)), "single Gymnasium environment"),
        (lambda: GymnasiumRollout(Coin())(torch.arange(2), torch.zeros(2, 1)), "num_envs"),
        (lambda: GymnasiumRollout(Coin())(None, torch.zeros(2, 3, 4)), "actions must"),
    ],
)
def test_what_cannot_be_copied_is_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
