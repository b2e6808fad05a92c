import numpy as np
from example_files import load


def test_a_fitted_module_holds_the_mass_at_its_goal():
    assert np.median([load("module_dynamics").solve(seed) for seed in range(3)]) < 0.05


def test_policy_and_value_make_up_for_a_short_horizon():
    alone, guided = np.median([load("latent_world_model").solve(seed) for seed in range(3)], 0)
    assert guided < 0.9 * alone


def test_the_reference_is_tracked():
    assert load("tracking").solve() < 0.05


def test_every_environment_finishes_an_episode():
    returns = load("vector_environment").solve()
    assert len(returns) >= 8 and np.mean(returns) > -110
