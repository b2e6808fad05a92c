from collections import deque

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from plants import START, UNIT, distance, drive, planner, slide

import cem_torch as cem

ENGINES = pytest.mark.parametrize("compile", [False, True], ids=["eager", "native"])
STARTS = torch.tensor([[1.0, 0], [-2, 0.3], [0.5, -0.2], [3, 0], [0, 0.1]])


def named(state, action):
    return {"goal": state.square().sum(1), "effort": 0.1 * action[:, 0] ** 2}


def limits(state, action, next_state):
    return {"speed": next_state[:, 1].abs() - 0.5, "walls": next_state[:, :1] * SIDES - 4}


SIDES = torch.tensor([1.0, -1])


@ENGINES
def test_named_terms_plan_as_their_sum_does(compile):
    def summed(state, action):
        return sum(named(state, action).values())

    def joined(state, action, next_state):
        return torch.column_stack([*limits(state, action, next_state).values()])

    own = planner(cost=named, constraint=limits, compile=compile).plan(START)
    plain = planner(cost=summed, constraint=joined, compile=compile).plan(START)
    torch.testing.assert_close(own.actions, plain.actions)
    torch.testing.assert_close(dict(own.terms), named(own.states[:-1], own.actions))
    torch.testing.assert_close(dict(own.limits), limits(None, None, own.states[1:]))
    torch.testing.assert_close(sum(own.terms.values()).sum(), own.cost)
    assert list(plain.terms) == ["cost"] and list(plain.limits) == ["constraint"]


@ENGINES
def test_a_warning_names_the_limit(compile):
    with pytest.warns(RuntimeWarning, match="speed") as caught:
        drive(planner(cost=named, constraint=limits, compile=compile), torch.tensor([-3, 3.0]), 12)
    assert len(caught) == 1 and "walls" not in str(caught[0].message)


def test_a_bad_term_is_named():
    with pytest.raises(ValueError, match="effort"):
        planner(cost=lambda x, u: {"goal": x[:, 0], "effort": x})(START)


@ENGINES
@pytest.mark.parametrize("delay", [0, 2])
def test_it_is_the_loop_written_by_hand(compile, delay):
    def cost(state, action, context, previous_action):
        return {"goal": (state[:, 0] - context) ** 2, "jerk": (action - previous_action)[:, 0] ** 2}

    def plant(state, action, t):
        return slide(state, action) + 0.01 * t[:, None]

    made = planner(cost=cost, delay=delay, compile=compile, seed=5)
    run = cem.simulate(made, START, 8, lambda t: t / 10, plant, seed=5)
    state, last, queue = START[None], torch.zeros(1, 1), deque([torch.zeros(1)] * delay)
    for t in range(8):
        queue.append(made(state[0], t / 10))
        action = queue.popleft()[None]
        paid = sum(cost(state, action, t / 10, last).values())
        state, last = plant(state, action, torch.tensor([t])), action
        found = run.actions[t], run.states[t + 1], run.costs[t]
        torch.testing.assert_close(found, (action[0], state[0], paid[0]))
    assert run.feasible.all() and (run.seconds > 0).all() and run.seconds.shape == (8,)


@ENGINES
def test_the_planner_is_left_as_it_was(compile):
    used, untouched = planner(compile=compile), planner(compile=compile)
    drive(used), drive(untouched)
    cem.simulate(used, STARTS, 3, num_envs=5)
    assert torch.equal(drive(used), drive(untouched))


@ENGINES
@pytest.mark.parametrize("own", [{}, {"num_envs": 2}, {"refine": 1}], ids=str)
def test_a_row_depends_on_no_other(compile, own):
    made = planner(compile=compile, **own)
    every = cem.simulate(made, STARTS, 6, num_envs=5)
    some = cem.simulate(made, STARTS[[3, 0, 1]], 6, num_envs=3)
    assert every.states.shape == (5, 7, 2) and every.actions.shape == (5, 6, 1)
    torch.testing.assert_close(some.states, every.states[[3, 0, 1]])
    if "refine" not in own:
        assert not torch.equal(
            cem.simulate(made, STARTS, 6, num_envs=5, seed=1).states, every.states
        )


def test_the_planner_sees_what_is_sensed():
    seen = []

    def sense(state, last_action):
        seen.append(last_action)
        return state - torch.tensor([2.0, 0])

    run = cem.simulate(planner(refine=1), [0.0, 0], 60, sense=sense)
    assert isinstance(run.states, np.ndarray) and run.states[-1, 0] == pytest.approx(2, abs=0.05)
    assert seen[0] is None and np.array_equal(torch.stack(seen[1:]), run.actions[:-1])


def test_a_row_that_turns_nan_ends_and_is_reported():
    def plant(state, action, t, env_index):
        return slide(state, action).masked_fill(((t == 2) & (env_index == 1))[:, None], torch.nan)

    with pytest.warns(RuntimeWarning, match="1 of 5 rows, first in row 1 at step 2"):
        run = cem.simulate(planner(), STARTS, 5, plant=plant, num_envs=5)
    sound = cem.simulate(planner(), STARTS, 5, num_envs=5)
    assert run.states[1, 3:].isnan().all() and not run.feasible[1, 2:].any()
    assert torch.equal(run.states[1, :3], sound.states[1, :3])
    assert torch.equal(run.states[[0, 2, 3, 4]], sound.states[[0, 2, 3, 4]])


def test_a_row_that_is_terminated_pays_no_more():
    run = cem.simulate(planner(terminated=lambda x: x[:, 0] < 0.5), START, 20)
    end = int((run.states[:, 0] < 0.5).nonzero()[0])
    assert (run.costs[:end] > 0).all() and (run.costs[end:] == 0).all()
    assert (run.states[end:] == run.states[end]).all()


def test_bad_arguments_are_named():
    rollout = cem.Planner.from_rollout(lambda x, u: u.square().sum((1, 2)), UNIT)
    for match, (made, arguments) in {
        "needs plant": (rollout, {}),
        "plant": (planner(), {"plant": lambda x, u: u}),
        "context": (planner(), {"context": 1.0}),
        "state": (planner(), {"num_envs": 3}),
    }.items():
        with pytest.raises((ValueError, TypeError), match=match):
            cem.simulate(made, STARTS if "num_envs" in arguments else START, 2, **arguments)
    assert cem.simulate(rollout, START, 2, plant=slide).states.shape == (3, 2)


@pytest.mark.filterwarnings("ignore:no sampled plan")
@pytest.mark.parametrize("envs", [None, 5])
def test_the_picture_shows_the_run(envs):
    made = planner(cost=named, constraint=limits)
    starts = STARTS + torch.tensor([0, 1.0])
    run = cem.simulate(made, starts if envs else starts[0], 10, num_envs=envs)
    axes = cem.plot.run(run).axes
    drawn = {line.get_label(): line.get_ydata() for ax in axes for line in ax.lines}
    for name, values in {"goal": run.terms["goal"], "speed": -run.limits["speed"]}.items():
        np.testing.assert_allclose(drawn[name], values.median(0)[0] if envs else values, 1e-6)
    infeasible = ~run.feasible.reshape(-1, 10).all(0)
    assert 0 < len(axes[0].patches) == infeasible.sum() < 10
    assert {line.get_ydata()[0] for line in axes[1].lines[1:]} == {-1, 1}
    plt.close("all")


def test_the_picture_of_rollouts_marks_the_infeasible_ones():
    plan = planner(cost=distance, constraint=limits).plan(START, samples=True)
    dashed = [line for line in cem.plot.rollouts(plan, y=1).lines if line.get_linestyle() == "--"]
    assert 0 < len(dashed) == (plan.sampled_states[..., 1].abs() > 0.5).any(1).sum()
    plt.close("all")
