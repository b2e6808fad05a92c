"""Faults that planners of this kind are known for."""

import gc
import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, box, distance, drive, planner, recorded, slide, stay

import cem_torch as cem

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("offset", [10.0, -10.0])
def test_non_finite_rollouts_never_win(method, bad, offset):
    def cost(state, action):
        return ((action + 0.5).square() + offset).where(action <= 0, bad)

    plan = planner(stay, cost, method=method, horizon=1, num_samples=200).plan(START)
    assert plan.action.item() == pytest.approx(-0.5, abs=0.1)
    assert plan.feasible and plan.nonfinite_fraction > 0


@every_method
def test_when_every_rollout_fails_the_previous_plan_goes_on(method):
    p = planner(cost=lambda s, a, context: distance(s, a) * context, method=method, num_envs=2)
    before = p.plan(START.repeat(2, 1), [1.0, 1.0])
    with pytest.warns(RuntimeWarning, match="keeps its previous plan"):
        after = p.plan(START.repeat(2, 1), [math.inf, 1.0])
    assert torch.equal(after.actions[0, :-1], before.actions[0, 1:])
    assert after.feasible.tolist() == [False, True]
    assert after.nonfinite_fraction.tolist() == [1, 0]
    assert p.plan(START.repeat(2, 1), [1.0, 1.0]).feasible.all()


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt, None])
def test_a_failed_step_changes_nothing(fault):
    calls = []

    def dynamics(state, action):
        if fault and calls and calls.append(0) is None and len(calls) == 10:  # second iteration
            raise fault
        return slide(state, action)

    p, reference = planner(dynamics), planner()
    drive(p), drive(reference)
    calls.append(0)
    with pytest.raises(fault or ValueError):
        p(START if fault else [math.nan, 0.0])
    assert torch.is_grad_enabled()
    assert torch.equal(drive(p), drive(reference))


@pytest.mark.parametrize("method", [*METHODS, cem.CEM(elite_fraction=1e-6, smoothing=1)])
def test_a_flat_cost_does_not_drift(method):
    p = planner(cost=lambda s, a: torch.ones(len(s)), space=box([2], [6]), method=method)
    assert drive(p, steps=30).eq(4).all()


def test_one_elite_keeps_exploring_in_later_steps():
    method = cem.CEM(elite_fraction=1e-6, smoothing=1)
    p = planner(stay, lambda s, a: (a - s).square(), method=method, horizon=1, num_samples=200)
    for goal in (0.4, -0.3, 0.2):
        assert p([goal]) == pytest.approx(goal, abs=0.05)


@every_method
@pytest.mark.parametrize("scale", [2.0**-27, 2.0**27])
def test_the_scale_of_the_cost_does_not_matter(method, scale):
    scaled = planner(cost=lambda s, a: scale * distance(s, a), method=method)
    torch.testing.assert_close(drive(scaled), drive(planner(method=method)))


@every_method
@pytest.mark.parametrize("knots", [{}, {"knots": 3, "interpolation": "cubic"}])
def test_odd_ranges_are_explored_in_proportion_and_never_left(method, knots):
    huge = np.finfo(np.float32).max
    low = [-1e-3, -1, 100.1, 0.3, -np.inf, 5, -huge]
    high = [1e-3, 1, 102.1, 0.3, np.inf, np.inf, huge]
    p, seen = recorded(box(low, high, np.float64), method=method, horizon=7, **knots)
    p([0.0]), p([0.0])
    actions = torch.cat(seen).double().numpy()
    moving = [0, 1, 2, 4, 5, 6]  # 0.3 is not a float32
    assert ((actions >= low) & (actions <= high))[..., moving].all()
    assert (actions[..., 3] == np.float32(0.3)).all() and p([0.0])[3] == 0.3
    spread = seen[0].flatten(0, 1).std(0)[moving] / torch.tensor([1e-3, 1, 1, 1, 1, 1])
    assert spread.max() < 2.5 * spread.min()


@every_method
@pytest.mark.parametrize(("envs", "horizon"), [(1, 1), (16, 1), (16, 16), (1, 16)])
def test_coinciding_sizes_mean_nothing(method, envs, horizon):
    goals = torch.linspace(-0.5, 0.5, envs)[:, None]
    p = planner(
        stay,
        lambda s, a, t: (a - s).square()[:, 0] * (t == 0),
        method=method,
        num_envs=envs,
        num_samples=16,
        horizon=horizon,
        iterations=6,
    )
    action = p(goals)
    assert action.shape == (envs, 1) and (action - goals).abs().mean() < 0.1


def test_a_scalar_state_is_a_state():
    assert planner(lambda s, a: s + a[:, 0], lambda s, a: s.square())(3.0) < -0.5


def test_functions_may_write_into_their_arguments():
    def dynamics(state, action):
        state.copy_(slide(state, action))
        action.fill_(9)
        return state

    def cost(state, action, next_state, t):
        result = distance(state, action) + action[:, 0] ** 2 + t
        state.zero_(), action.zero_(), next_state.zero_(), t.zero_()
        return result

    start = START.clone()
    clean = planner(cost=lambda s, a, t: distance(s, a) + a[:, 0] ** 2 + t)
    assert torch.equal(drive(planner(dynamics, cost), start), drive(clean))
    assert torch.equal(start, START)


@pytest.mark.parametrize("chunk_size", [None, 48])
def test_dynamics_may_reuse_an_output_buffer(chunk_size):
    buffers = {}

    def dynamics(state, action):
        return buffers.setdefault(len(state), torch.empty_like(state)).copy_(slide(state, action))

    a, b = (planner(f, chunk_size=chunk_size).plan(START) for f in (dynamics, slide))
    assert torch.equal(a.states, b.states) and a.cost == b.cost


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_model_runs_in_eval_mode():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = torch.jit.script(torch.nn.BatchNorm1d(2))

        def forward(self, state, action):
            return self.norm(state) + action

    planner(model := Model())(START)
    assert model.norm.num_batches_tracked == 0 and model.norm.training
    assert not model.eval().norm.training


def test_a_refused_state_does_not_change_the_dtype():
    p = planner()
    p(START.double())
    with pytest.raises(ValueError, match="NaN"):
        p(torch.full((2,), math.nan).half())
    assert p.dtype == torch.float64


def test_settings_cannot_be_reassigned_in_vain():
    for name in ("dynamics", "num_samples"):
        with pytest.raises(AttributeError, match="make a new Planner"):
            setattr(planner(), name, torch.nn.Identity())


def test_a_trainable_model_keeps_no_graph_and_its_mode():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.norm, self.frozen = torch.nn.BatchNorm1d(2), torch.nn.Dropout().eval()

        def forward(self, state, action):
            return self.frozen(self.norm(slide(state, action)))

    def live_tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    model = Model()
    p = planner(model, horizon=2, iterations=1)
    drive(p, steps=2)
    before = live_tensors()
    for _ in range(300):
        assert not p(START.clone().requires_grad_()).requires_grad
    assert live_tensors() <= before
    assert model.training and model.norm.training and not model.frozen.training
    assert model.norm.num_batches_tracked == 0


def test_untidy_states_give_the_clean_result():
    read_only = np.array([1.0, 0.0])
    read_only.flags.writeable = False
    expected = planner()(START).numpy()
    for state in (
        [1, 0],
        (1.0, np.float64(0)),
        read_only,
        np.array([0.0, 1.0])[::-1],
        np.array([1, 0]),
        np.array([1.0, 0.0], dtype=">f8"),
    ):
        assert np.array_equal(planner()(state), expected)
    assert np.array_equal(planner(space=spaces.Box(-1, 1, (1,)))(START), expected)
    np.testing.assert_allclose(planner()(START.double()), expected, atol=1e-5)


def test_writing_into_a_result_does_not_reach_the_planner():
    a, b = planner(), planner()
    plan = a.plan(START)
    plan.action.fill_(9), plan.actions.fill_(9), b(START)
    assert torch.equal(drive(a), drive(b))


def test_a_warning_points_at_the_users_call():
    with pytest.warns(RuntimeWarning, match="every rollout") as caught:
        planner(cost=lambda s, a: s[:, 0] * math.nan)(START)
    assert caught[0].filename == __file__
