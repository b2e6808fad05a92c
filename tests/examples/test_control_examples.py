import warnings

import pytest
import torch
from example_files import load


def test_tuned_weights_beat_the_first_ones_on_new_plants():
    example = load("tune_controller")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*built again")
        assert all(after < 0.9 * before for _, before, after in map(example.solve, range(3)))
    assert example.planner.engine == "native"


def test_the_chance_of_a_crash_is_that_of_brute_force():
    example, generator = load("crash_probability"), torch.Generator().manual_seed(0)
    winds = example.gusts.sample(60_000, generator)
    hits = sum(int((example.farthest(x) >= 0.5).sum()) for x in winds.split(10_000))
    assert abs(example.solve().value * len(winds) - hits) < 3 * hits**0.5


@pytest.mark.usefixtures("short_training")
def test_a_log_gives_a_controller_with_no_offset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = load("log_to_controller")
    assert abs(example.solve()[2][-50:].mean() - example.GOAL) < example.NOISE
