import copy
import io
import math

import gymnasium as gym
import numpy as np
import plants
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, UNIT, Countdown, distance, drive, planner, slide, stay

import cem_torch as cem


def test_a_plan_reports_the_states_and_cost_of_its_own_actions(device):
    def cost(state, action, next_state, t, context):
        return (next_state[:, 0] - context["goal"]) ** 2 + t * action[:, 0] ** 2 + state[:, 1]

    def terminal(state, t):
        return t * state[:, 0]

    p = planner(cost=cost, terminal_cost=terminal, discount=0.9, method="mppi", device=device)
    plan = p.plan(START.to(device), {"goal": 0.3}, samples=True)
    state, total = START.to(device), 0
    for t, action in enumerate(plan.actions):
        torch.testing.assert_close(plan.states[t], state)
        following = slide(state[None], action[None])[0]
        total += 0.9**t * ((following[0] - 0.3) ** 2 + t * action[0] ** 2 + state[1])
        state = following
    torch.testing.assert_close(plan.cost, total + 0.9**6 * 6 * state[0])
    assert plan.feasible and plan.num_rollouts == 96 and plan.iterations == 2
    assert plan.sampled_states.shape == (48, 7, 2) and plan.sampled_costs.shape == (48,)


@pytest.mark.parametrize("method", METHODS)
def test_plan_takes_the_same_step_as_a_call(method):
    a, b = planner(method=method), planner(method=method)
    for _ in range(3):
        plan = b.plan(START)
        assert torch.equal(a(START), plan.action) and torch.equal(plan.action, plan.actions[0])


def test_termination_masks_later_costs_even_where_nan():
    p = planner(
        lambda s, a: s + 1,
        lambda s, a: torch.where(s[:, 0] < 3, 1.0, math.nan),
        terminal_cost=lambda s: s[:, 0] * math.nan,
        terminated=lambda s: s[:, 0] == 3,
    )
    plan = p.plan(torch.zeros(1))
    assert plan.cost == 3 and plan.nonfinite_fraction == 0
    assert plan.states[:, 0].tolist() == [0, 1, 2, 3, 3, 3, 3]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("space", "target"),
    [
        (spaces.Discrete(4, start=-2), 1),
        (spaces.MultiDiscrete([[2, 5], [3, 1]], start=[[0, 1], [-1, 7]]), [[1, 5], [-1, 7]]),
        (spaces.MultiBinary(3), [1, 0, 1]),
        (spaces.Box(-3, 3, (2,), np.int32), [2, -1]),
        (spaces.Box(-1, 1, (2, 2)), [[0.5, -0.5], [0.1, 0.7]]),
        (spaces.Box(-1, 1, ()), 0.5),
    ],
)
def test_every_kind_of_space(space, target, method):
    def checked(state, action):
        assert action.shape[1:] == space.shape
        for a in action[::37]:
            assert space.contains(a.numpy().astype(space.dtype))
        return (action - torch.tensor(target)).square().reshape(len(action), -1).sum(1)

    p = cem.Planner(stay, checked, space, horizon=1, iterations=4, method=method, seed=0)
    action = p([0.0])
    assert action.dtype == space.dtype and space.contains(np.asarray(action))
    np.testing.assert_allclose(action, target, atol=0.15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("knots", [None, 3])
def test_environments_plan_independently(method, knots, device):
    states = torch.tensor([[1.0, 0.0], [-2.0, 1.0], [0.5, 0.5]], device=device)
    others = states.clone()
    others[1] = 1e4
    a, b = (drive(planner(method=method, knots=knots, num_envs=3), s) for s in (states, others))
    assert torch.equal(a[:, [0, 2]], b[:, [0, 2]]) and not torch.equal(a[:, 1], b[:, 1])


def test_each_environment_gets_its_own_context():
    goals = torch.tensor([[-0.6], [0.1], [0.7]])
    p = planner(stay, lambda s, a, context: (a - context).square(), num_envs=3, horizon=1)
    torch.testing.assert_close(p(torch.zeros(3, 1), context=goals), goals, atol=0.05, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("space", [UNIT, spaces.Discrete(3, start=-1)])
def test_reset_forgets_the_episode_and_spares_the_others(method, space):
    states = START.repeat(2, 1)
    a, b, untouched = (planner(space=space, method=method, num_envs=2, knots=3) for _ in range(3))
    drive(a, states), drive(untouched, states), drive(b, -3 * states)
    a.reset([True, False]), b.reset()
    after = drive(a, states)
    assert torch.equal(after[:, 0], drive(b, states)[:, 0])
    assert torch.equal(after[:, 1], drive(untouched, states)[:, 1])
    a.reset(seed=0)
    fresh = planner(space=space, method=method, num_envs=2, knots=3)
    assert torch.equal(drive(a, states), drive(fresh, states))


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_a_followed_vector_environment_resets_plans_as_episodes_start(mode):
    # The first step's cost is flat, so it executes whatever the planner remembers.
    p = planner(stay, lambda s, a: s[:, 0] * (a[:, 0] - 0.9) ** 2, num_envs=2, horizon=2)
    makers = [lambda: Countdown(3), lambda: Countdown(4)]
    envs = p.follow(gym.vector.SyncVectorEnv(makers, autoreset_mode=mode))
    observations, starts = envs.reset()[0], 0
    for _ in range(14):
        actions = p(observations)
        assert np.array_equal(actions == 0, observations == 0)
        starts += (observations == 0).sum()
        observations, _, done, _, _ = envs.step(actions)
        if mode is gym.vector.AutoresetMode.DISABLED and done.any():
            observations, _ = envs.reset(options={"reset_mask": done})
    assert starts >= 7


def test_a_followed_single_environment_resets_the_plan():
    p = planner(stay, lambda s, a: s[:, 0] * (a[:, 0] - 0.9) ** 2)
    env = p.follow(Countdown(3))
    assert p([1.0]) != 0 and p([0.0]) != 0
    assert p(env.reset()[0]) == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_restored_or_copied_planner_continues_bit_for_bit(method, dtype, device):
    start = START.to(device, dtype)
    original, restored = (planner(method=method, knots=3, seed=seed) for seed in (0, 1))
    drive(original, start)
    file = io.BytesIO()
    torch.save(original.state_dict(), file)
    clone = copy.deepcopy(original)
    expected = drive(original, start)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(drive(restored, start), expected)
    assert torch.equal(drive(clone, start), expected)


@pytest.mark.parametrize(
    "other",
    [
        {"horizon": 7},
        {"method": "cem"},
        {"num_samples": 200},
        {"num_envs": 2},
        {"space": plants.box([5], [6])},
    ],
)
def test_state_of_other_settings_is_refused(other):
    p = planner()
    with pytest.raises(ValueError, match="the stored Planner"):
        p.load_state_dict(planner(**other).state_dict())
    assert torch.equal(drive(p), drive(planner()))


def test_dtype_follows_the_state_the_model_and_to():
    assert planner()(START.double()).dtype == torch.float64
    assert planner().float()(START.double()).dtype == torch.float32
    assert planner().cpu()(START.double()).dtype == torch.float64
    assert planner(dtype=torch.bfloat16)([1.0, 0.0]).dtype == np.float32

    class Model(torch.nn.Linear):
        def forward(self, state, action):
            return super().forward(torch.cat([state, action], 1))

    p = planner(Model(3, 2).double())
    assert p(START).dtype == torch.float64
    assert p.to(torch.float32)(START).dtype == p.dynamics.weight.dtype == torch.float32


def test_seeds_are_owned():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = drive(planner(seed=0))
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert torch.equal(first, drive(planner(seed=0)))
    assert not torch.equal(first, drive(planner(seed=1)))
    torch.manual_seed(5)
    a, b = planner(seed=None), planner(seed=None)
    torch.manual_seed(5)
    assert torch.equal(first := drive(a), drive(planner(seed=None)))
    assert not torch.equal(first, drive(b))


def test_from_rollout_plans_as_the_stepwise_model_does():
    def rollout(state, actions):
        total = 0
        for action in actions.unbind(1):
            total, state = total + distance(state, action), slide(state, action)
        return total.numpy()

    whole = cem.Planner.from_rollout(rollout, UNIT, horizon=6, num_samples=48, iterations=2, seed=0)
    torch.testing.assert_close(drive(whole), drive(planner()))
    assert whole.plan(START).states is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: planner(horizon=0), "horizon must be at least 1, got 0"),
        (lambda: planner(horizon=2.5), "horizon must be an integer"),
        (lambda: planner(num_samples=2), "num_samples must exceed"),
        (lambda: planner(method="cme"), "method must be one of .*'cme'"),
        (lambda: planner(method=cem.CEM), r"write CEM\(\)"),
        (lambda: planner(terminated=lambda s: s[:, 0])(START), "must return booleans"),
        (lambda: planner(lambda s, a, t=0.1: s), "rename"),
        (lambda: planner(discount=1.5), r"discount must be in \(0, 1\]"),
        (lambda: planner(knots=7), "knots must be from 1 to 6"),
        (lambda: planner(interpolation="cubic"), "needs knots"),
        (lambda: planner(space=spaces.Discrete(2), knots=2, interpolation="cubic"), "'hold'"),
        (lambda: planner(space=spaces.Discrete(2), method=cem.MPPI(control_cost=1)), "a Box"),
        (lambda: planner(space=(-1, 0, 1)), "action_space must be"),
        (lambda: planner(space=spaces.Discrete(999), dtype=torch.bfloat16), "wider dtype"),
        (lambda: planner(seed=-1), "seed must be"),
        (lambda: planner(dtype=torch.int32), "dtype must be"),
        (lambda: planner(cost=None), "cost must be callable"),
        (lambda: planner(cost=lambda s, a, goal: s), "cost must take 2 positional"),
        (lambda: cem.MPPI(temperature=1, target_ess=0.1), "not both"),
        (lambda: cem.MPPI(temperature=0), "temperature must be"),
        (lambda: cem.ICEM(elite_fraction=math.nan), "elite_fraction must be"),
        (lambda: plants.recorded(discount=0.9), "takes no discount"),
        (lambda: planner(cost=lambda s, a: s)(START), r"cost must .* \(\d+,\), got \(\d+, 2\)"),
        (lambda: planner(cost=lambda s, a: s.sum())(START), "cost must return one value a row"),
        (lambda: planner(lambda s, a: a)(START), r"dynamics must .*\[48, 2\], got \[48, 1\]"),
        (lambda: planner(lambda s, a: s.numpy())(START), "dynamics must return tensors"),
        (lambda: planner()(START.repeat(3, 1)[:, :1]), r"\(3, 1\) is a batch, give num_envs=3"),
        (lambda: planner(num_envs=3)(START), "must lead with the batch size 3"),
        (lambda: planner()(START, context=1.0), "no function names"),
        (lambda: planner(cost=lambda s, a, context: s)(START), "cost names context"),
        (lambda: planner()("start"), "state must be"),
        (lambda: planner(num_envs=2).reset([0, 1]), "mask must be boolean"),
        (lambda: planner(num_envs=2).follow(Countdown(1)), "num_envs"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
