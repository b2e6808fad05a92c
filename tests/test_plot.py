import matplotlib.pyplot as plt
import numpy as np
import pytest
from plants import START, planner

import cem_torch as cem
from cem_torch import distributions as D


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def sphere(x):
    return x.square().sum(1) + 1


def test_convergence_and_path_show_the_history():
    result = cem.minimize(sphere, D.Normal([3.0, 2.0], 1), max_iterations=5, seed=0)
    line = cem.plot.convergence(result, optimum=1).lines[0]
    assert line.get_xydata().tolist() == [[i.nfev, i.best - 1] for i in result.history]
    path = cem.plot.search_path(result, sphere, -4, 4).lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [[3, 2], result.distribution.mean.tolist()])
    with pytest.raises(ValueError, match="discrete family"):
        cem.plot.probabilities(result)


def test_probabilities_show_each_iteration():
    result = cem.minimize(sphere, D.Bernoulli([0.5] * 7), max_iterations=3, seed=0)
    table = cem.plot.probabilities(result).collections[0].get_array()
    assert table.shape == (4, 7) and (table[0] == 0.5).all()
    np.testing.assert_allclose(table[-1], result.distribution.probs)


def test_a_learning_curve_shows_finished_episodes_and_their_recent_mean():
    agent = cem.learning.Agent("CartPole-v1", seed=0)
    ends = [(10, 1), (95, 2), (100, 6), (104, 50)]
    agent.curve = [{"steps": n, "return": x, "finished": n <= 100} for n, x in ends]
    mean, points = cem.plot.learning_curve(agent).lines
    assert points.get_xydata().tolist() == [[10, 1], [95, 2], [100, 6]]
    assert mean.get_ydata().tolist() == [1, 2, 4]


def test_rollouts_show_the_plan_over_its_samples():
    plan = planner(num_envs=2).plan(START.repeat(2, 1), samples=True)
    lines = cem.plot.rollouts(plan, x=0, y=1, env=1).lines
    assert len(lines) == 49
    np.testing.assert_allclose(lines[-1].get_xydata(), plan.states[1])
    with pytest.raises(ValueError, match="samples=True"):
        cem.plot.rollouts(planner().plan(START))
