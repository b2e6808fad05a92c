"""What must hold for any shapes, dtypes, bounds, methods and scores."""

import copy
import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import METHODS

import cem_torch as cem
from cem_torch import distributions as D
from cem_torch.tree import leaves

pytestmark = pytest.mark.filterwarnings("ignore:every rollout had")
seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
HOSTILE = [math.nan, math.inf, -math.inf, 0.0, 1e-40, 1e-8, -1e8, 3e38, -3e38, 1.0]
hostile_scores = st.lists(st.sampled_from(HOSTILE), min_size=1, max_size=7)


@st.composite
def action_spaces(draw):
    shape = draw(st.sampled_from([(), (1,), (3,), (2, 2)]))
    kind = draw(st.sampled_from(["box", "box", "box", "discrete", "multi", "binary"]))
    if kind == "discrete":
        return spaces.Discrete(draw(st.integers(1, 5)), start=draw(st.integers(-3, 3)))
    if kind == "multi":
        return spaces.MultiDiscrete(draw(st.lists(st.integers(1, 4), min_size=1, max_size=3)))
    if kind == "binary":
        return spaces.MultiBinary(shape or 2)
    ends = st.sampled_from([-1e6, -1, -1e-3, 0, 0.1, 1, 1e3])
    pairs = st.tuples(ends | st.just(-math.inf), ends | st.just(math.inf)).map(sorted)
    size, dtype = math.prod(shape), draw(st.sampled_from([np.float32, np.float64]))
    low, high = np.array(draw(st.lists(pairs, min_size=size, max_size=size)), dtype).T
    return spaces.Box(low.reshape(shape), high.reshape(shape), dtype=dtype)


@st.composite
def planners(draw):
    """Keywords of a planner, less its cost."""
    space, horizon = draw(action_spaces()), draw(st.integers(1, 6))
    return {
        "dynamics": lambda s, a: (s + a.reshape(len(a), -1).mean(1, True, dtype=s.dtype)).tanh(),
        "action_space": space,
        "horizon": horizon,
        "knots": draw(st.none() | st.integers(1, horizon)),
        "method": draw(st.sampled_from(METHODS)),
        "num_samples": draw(st.integers(4, 33)),
        "iterations": draw(st.integers(1, 2)),
        "num_envs": draw(st.integers(2, 4)),
        "particles": draw(st.sampled_from([None, 2])),
        "delay": draw(st.integers(0, 1)),
        "replan_every": draw(st.integers(1, min(2, horizon))),
        "dtype": draw(st.sampled_from([torch.float32, torch.float64])),
        "seed": draw(st.integers(0, 2**64 - 1)),
    }


def cost(state, action, next_state):
    """In steps of 2^-10, so that adding a constant loses nothing to rounding."""
    return (1024 * (next_state - 0.3).square().sum(1)).round() / 1024


def states_for(keywords):
    return np.linspace(-1, 1, 2 * keywords["num_envs"]).reshape(-1, 2)


def act(planner, states):
    return np.stack([planner(states) for _ in range(3)])


@seeded
@given(planners(), hostile_scores)
def test_actions_are_finite_and_in_bounds_whatever_the_costs(keywords, values):
    def hostile(state, action):
        assert action.isfinite().all()
        return torch.tensor(values)[torch.arange(len(state)) % len(values)]

    for action in act(cem.Planner(cost=hostile, **keywords), states_for(keywords)).reshape(
        -1, *keywords["action_space"].shape
    ):
        assert np.isfinite(action).all() and keywords["action_space"].contains(np.asarray(action))


@seeded
@given(planners(), st.sampled_from(HOSTILE))
def test_environments_do_not_affect_each_other(keywords, poison):
    def scaled(state, action, next_state, context):
        return cost(state, action, next_state) * context

    a, b = (cem.Planner(cost=scaled, **keywords) for _ in range(2))
    states, ones = states_for(keywords), torch.ones(keywords["num_envs"])
    others, poisoned = states.copy(), ones.clone()
    others[0], poisoned[0] = 7, 0 if math.isnan(poison) else poison
    for _ in range(3):
        assert np.array_equal(a(states, ones)[1:], b(others, poisoned)[1:])
        b.reset(torch.arange(len(ones)) == 0)


@seeded
@given(planners(), st.sampled_from([-64, 3, 128]))
def test_adding_a_constant_to_the_cost_changes_nothing(keywords, constant):
    def raised(state, action, next_state):
        return cost(state, action, next_state) + constant

    a, b = (act(cem.Planner(cost=c, **keywords), states_for(keywords)) for c in (cost, raised))
    assert np.array_equal(a, b)


@seeded
@given(planners())
def test_a_restored_planner_continues_identically(keywords):
    original, restored = (cem.Planner(cost=cost, **{**keywords, **k}) for k in ({}, {"seed": 1}))
    act(original, states := states_for(keywords))
    restored.load_state_dict(copy.deepcopy(original.state_dict()))
    assert np.array_equal(act(original, states), act(restored, states))


STARTS = [
    D.Normal([0.0, 1.0], 1),
    D.MultivariateNormal([0.0, 1.0], np.eye(2)),
    D.TruncatedNormal([0.0, 9.0], 1, -1, 1),
    D.Beta([1.0, 2.0], 1),
    D.Exponential([1.0]),
    D.Bernoulli([0.5, 1.0]),
    D.Product(a=D.Categorical([1, 2]), b=D.Tour(4), c=D.Permutation(3)),
    D.Mixture([D.Normal([0.0], 1), D.Normal([2.0], 1)]),
]
searches = st.fixed_dictionaries(
    {
        "distribution": st.sampled_from(STARTS),
        "num_samples": st.integers(2, 30),
        "num_problems": st.none() | st.integers(1, 3),
        "smoothing": st.sampled_from([None, 0.5, 1.0]),
        "seed": st.integers(0, 99),
    }
)
weightings = st.sampled_from(
    [{}, {"elite_fraction": 1}, {"temperature": 1e-9}, {"target_ess": 0.3}]
)


def tell(search, values):
    shape = (search.num_problems, search.num_samples)[search.num_problems is None :]
    search.tell(search.ask(), np.resize(np.float32(values), shape))
    return leaves(search.distribution)


@seeded
@given(searches, weightings, hostile_scores)
def test_hostile_scores_never_reach_a_parameter(keywords, weighting, values):
    search = cem.Search(**keywords, **weighting)
    for _ in range(4):
        assert all(parameter.isfinite().all() for parameter in tell(search, values))
    assert not (search.best_score.isnan() | (search.best_score == -math.inf)).any()


@seeded
@given(searches, weightings, st.lists(st.integers(-9, 9), min_size=1))
def test_a_search_ignores_a_constant_and_resumes_identically(keywords, weighting, values):
    a, b, restored = (cem.Search(**keywords, **weighting) for _ in range(3))
    assert all(map(torch.equal, tell(a, values), tell(b, np.add(values, 1000))))
    restored.load_state_dict(a.state_dict())
    assert all(map(torch.equal, tell(a, values), tell(restored, values)))
