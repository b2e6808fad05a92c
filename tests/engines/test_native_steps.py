"""With every setting, a native step leaves the memory that an eager one does."""

import warnings

import pytest
import torch
from gymnasium import spaces
from plants import START, UNIT, box, distance, planner, slide

import cem_torch as cem
from cem_torch.learning import Ensemble
from cem_torch.tree import leaves

pytestmark = pytest.mark.filterwarnings("error")
WHEELS = box([-0.4, -2], [1, 2])
MAPS = torch.linspace(0, 1, 3 * 500).view(3, 500).sin()


def push(state, action):
    return 0.9 * state + 0.2 * action.to(state).reshape(len(action), -1)[:, :2].sin()


def effort(state, action):
    """Every action counts, so that no two plans tie."""
    return distance(state, action) + 0.01 * (action - 0.1).square().sum(1)


def curved(state, action, next_state):
    """With every function that has a derivative."""
    x, y = (0.3 * next_state.tanh() + 0.2 * action).unbind(1)
    trigonometric = torch.atan2(x, y + 2) + x.sin() * y.cos() + (x * y).asin() + x.sinh() / y.cosh()
    inverse = x.asinh() + (y + 2).acosh() + (x * y).atanh() + x.erf() * y.erfc()
    powers = (x + 1) ** (y + 1) + (y + 1).sqrt() + x.exp() * y.expm1() + (x + 1).log() * y.log1p()
    kinked = x.abs() + y.clamp(-0.1, 0.1) + x.where(y > 0, y) + (x + 3) % (y + 2)
    return effort(state, action) + 0.1 * (trigonometric + inverse + powers + kinked)


def windy(state, action, noise, particle, num_particles, t, previous_action):
    mass = torch.linspace(0.5, 1.5, num_particles)[particle, None]
    return push(state, action + 0.1 * previous_action) / mass + 0.05 * noise * (t[:, None] % 3)


def tracking(state, action, next_state, context, env_index, t):
    place = (state[:, 0] * 50).long().clamp(0, 499)
    goal = context["path"][torch.arange(len(t)), t]
    return context["weight"] * (next_state - goal).square().sum(1) + 0.1 * MAPS[env_index, place]


def counted(state, action):
    x = slide(state["x"], action * ~state["stuck"][:, None])
    return {"x": x, "count": state["count"] + 1, "stuck": x[:, 0] < 0.8}


def tail(state, actions, previous_action):
    changes = actions.diff(dim=1, prepend=previous_action[:, None]).square().sum((1, 2))
    return (state[:, None, :1] + 0.1 * actions.cumsum(1)).square().sum((1, 2)) + changes


BOUNDS = {"bounds": ([-0.1, -1], [0.3, 0.5]), "applied": [0.2, -0.3]}
THREE = START * torch.tensor([[1.0], [0.5], [-1]])
CASES = {
    "the default": {"dynamics": push, "cost": effort, "space": WHEELS, "num_samples": 150},
    "bounds and rates": {
        "dynamics": push,
        "space": WHEELS,
        "method": cem.MPPI(control_cost=0.01, std=[0.5, 0.2]),
        "max_change": box([-0.3, -0.5], [0.1, 0.5]),
        "rest": [0.1, 0],
        "call": BOUNDS,
    },
    "knots, a constraint and a policy": {
        "dynamics": push,
        "space": WHEELS,
        "method": cem.CEM(temperature=0.5),
        "horizon": 9,
        "knots": 4,
        "interpolation": "cubic",
        "max_change": 0.7,
        "constraint": lambda s, a, next_state: next_state - torch.tensor([1.0, 0.05]),
        "policy": lambda s: -s,
        "policy_samples": 2,
        "call": BOUNDS,
    },
    "particles, delay and an end": {
        "dynamics": windy,
        "space": WHEELS,
        "method": cem.ICEM(std=0.5, population_decay=1.3),
        "particles": 3,
        "risk": "cvar",
        "tail_fraction": 0.5,
        "delay": 2,
        "discount": 0.9,
        "terminated": lambda s, t: (s[:, 0] < 0.3) & (t > 3),
        "terminal_cost": lambda s, previous_action: s.abs().sum(1) + previous_action[:, 1],
    },
    "a batch with context": {
        "cost": tracking,
        "method": "predictive_sampling",
        "num_envs": 3,
        "replan_every": 2,
        "chunk_size": 60,
        "state": THREE,
        "call": {"context": {"path": torch.rand(3, 6, 2), "weight": torch.tensor([1.0, 2, 3])}},
    },
    "choices": {
        "dynamics": push,
        "space": spaces.MultiDiscrete([4, 3], start=[-2, -1]),
        "horizon": 16,
        "knots": 8,
        "num_samples": 31,
        "cost": lambda s, a: (s - 0.123).square() @ s.new_tensor([1, 0.77]) + 1e-3 * a[:, 0],
    },
    "a state of parts": {
        "dynamics": counted,
        "cost": lambda s, a: distance(s["x"], a) * s["count"] + 0.01 * a[:, 0] ** 2,
        "method": cem.MPPI(temperature=0.3, execute="best"),
        "state": {"x": START, "count": torch.tensor(1, dtype=torch.int32), "stuck": False},
    },
    "a long horizon, and recall": {
        "method": cem.ICEM(recall=0.5, recall_gain=1.1),
        "horizon": 100,
        "num_samples": 12,
        "clock": 200,
    },
    "an ensemble": {
        "dynamics": Ensemble(spaces.Box(-1, 1, (2,)), UNIT, members=2, hidden=(12, 12), seed=0),
        "particles": 3,
        "risk": "worst",
        "cost": effort,
    },
    "refinement under a delay": {
        "dynamics": push,
        "cost": effort,
        "space": WHEELS,
        "refine": 2,
        "delay": 1,
        "replan_every": 2,
    },
    "refinement with all else that it heeds": {
        "dynamics": windy,
        "cost": effort,
        "space": WHEELS,
        "refine": 2,
        "horizon": 9,
        "particles": 2,
        "discount": 0.9,
        "max_change": 0.5,
        "replan_every": 2,
        "constraint": lambda s, a: s[:, 1] - 0.5,
        "terminated": lambda s, t: t > 8 + (s[:, 0] > 5),
        "terminal_cost": lambda s: s.prod(1),
        "call": BOUNDS,
    },
    "refinement of knots through a network": {
        "dynamics": Ensemble(spaces.Box(-1, 1, (2,)), UNIT, members=1, hidden=(24,), seed=0),
        "cost": curved,
        "refine": 1,
        "method": "mppi",
        "knots": 3,
        "num_envs": 3,
        "state": THREE,
        "terminal_cost": lambda s: s.prod(1),
    },
    "whole sequences": {"rollout": tail, "delay": 1, "particles": 2},
    "sequences of states": {
        "rollout": lambda state, actions: state[:, None] + 0.2 * actions.sin().cumsum(1),
        "cost": effort,
        "terminal_cost": lambda state: state.square().sum(1),
        "constraint": lambda state, action, next_state: 0.6 - next_state[:, 0],
        "discount": 0.9,
        "delay": 1,
    },
    "blocks, and a terminal cost alone": {
        "dynamics": lambda state, action: state + 0.1 * action.view(-1, 3, 2).sin().sum(1),
        "cost": None,
        "terminal_cost": lambda state: (state - 0.3).square().sum(1),
        "space": box([-1] * 6, [1] * 6),
        "action_block": 3,
    },
    "a stochastic policy": {
        "dynamics": push,
        "cost": effort,
        "space": WHEELS,
        "policy": lambda state, noise: 0.3 * noise - state,
        "policy_samples": 5,
    },
    "refining unbounded actions": {
        "dynamics": lambda state, action: state + 0.1 * action / (1 + action**2).sqrt(),
        "cost": lambda state, action: distance(state, action) + 1e-6 * action[:, 0] ** 2,
        "space": (-torch.inf, torch.inf),
        "refine": 1,
    },
}


def pair(rollout=None, **settings):
    if rollout is None:
        return [planner(compile=on, **settings) for on in (False, True)]
    settings = {"horizon": 6, "num_samples": 48, "seed": 0, **settings}
    return [cem.Planner.from_rollout(rollout, UNIT, compile=on, **settings) for on in (False, True)]


def assert_same_step(eager, native, state, **call):
    """From the same memory, since a near tie that falls the other way would be carried on."""
    eager.load_state_dict(native.state_dict())
    expected, found = (p.plan(state, samples=True, **call) for p in (eager, native))
    for name, value in vars(expected).items():
        if native.num_envs is None or name in ("action", "actions", "cost", "feasible", "gains"):
            torch.testing.assert_close(
                getattr(found, name), value, atol=1e-4, rtol=1e-4, msg=lambda m, n=name: f"{n}: {m}"
            )
    memories = [leaves(p._runner.unpacked()) for p in (native, eager)]
    torch.testing.assert_close(*memories, atol=1e-4, rtol=1e-4)
    assert native.engine == "native"


@pytest.mark.parametrize("case", CASES)
def test_a_step_is_the_eager_one(case):
    settings = dict(CASES[case])
    state, call, clock = (
        settings.pop(*item) for item in [("state", START), ("call", {}), ("clock", 0)]
    )
    eager, native = pair(dtype=torch.float64, **settings)
    for t in range(clock):
        native(START * torch.tensor(t / 5).sin())
    for step in range(6):
        assert_same_step(eager, native, state, **(call if step % 2 or "context" in call else {}))
        if step == 2 and native.num_envs:
            native.reset([False, True, False])


@pytest.mark.parametrize("on_failure", ["continue", "rest"])
def test_a_blocked_planner_falls_back_as_the_eager_one_does(on_failure):
    def cost(state, action, context):
        return distance(state, action) + (context - action[:, 0]).log()

    eager, native = pair(cost=cost, horizon=3, on_failure=on_failure, rest=0.25, max_change=0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for context in [0.5, -2, -2, -2, -2, 0.5]:
            eager.load_state_dict(native.state_dict())
            torch.testing.assert_close(native(START, context), eager(START, context))
    assert len(caught) == 8 and native.engine == "native"


def test_the_time_limit_stops_the_iterations():
    hurried, unhurried = (
        planner(iterations=5, time_limit=limit, compile=True) for limit in (1e-9, 1e3)
    )
    assert [p.plan(START).iterations for p in (hurried, unhurried)] == [1, 5]


@pytest.mark.parametrize("envs", [None, 5])
def test_results_do_not_depend_on_the_number_of_threads(envs):
    def actions(threads):
        torch.set_num_threads(threads)
        made = planner(num_samples=2000 if envs else 9000, horizon=30, num_envs=envs, compile=True)
        found = torch.stack([made(START.expand(envs, 2) if envs else START) for _ in range(5)])
        [(kernel, _)] = made._runner.engine._built.values()
        assert kernel._call.threads == threads
        return found

    try:
        assert torch.equal(actions(1), actions(3))
    finally:
        torch.set_num_threads(1)
