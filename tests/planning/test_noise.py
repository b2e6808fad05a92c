import numpy as np
import pytest
import torch
from scipy import stats

from cem_torch.planning.search import noise


def test_noise_is_standard_normal_over_many_keys():
    draws = noise.normal(noise.make_keys(0, 200)[:, 0], 30, 100).transpose(0, 1).flatten(1).numpy()
    p_values = [stats.kstest(row, "norm").pvalue for row in draws]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3


def test_neighbours_steps_and_environments_are_independent():
    keys = noise.make_keys(1, 2)[:, 0]
    x = noise.uniform(keys, 256, 1024)
    pairs = [
        (x[1:], x[:-1]),
        (x[..., 1:], x[..., :-1]),
        (x[..., 512:], x[..., :512]),
        (x[:, 0], x[:, 1]),
        (x, noise.uniform(noise.next_key(keys), 256, 1024)),
    ]
    for a, b in pairs:
        table = np.histogram2d(a.flatten(), b.flatten(), bins=32, range=[[-1, 1]] * 2)[0]
        assert stats.chisquare(table.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("exponent", [0.5, 1.0, 2.0])
def test_coloured_noise_has_unit_variance_and_the_stated_spectrum(exponent):
    matrix = noise.Colouring(128, exponent, torch.device("cpu"))(torch.eye(128)).numpy()
    np.testing.assert_allclose((matrix**2).sum(1), 1, atol=1e-4)
    power = (np.abs(np.fft.rfft(matrix * np.hanning(128)[:, None], axis=0)) ** 2).sum(1)
    slope = np.polyfit(np.log(np.arange(6, 60)), np.log(power[6:60]), 1)[0]
    assert slope == pytest.approx(-exponent, abs=0.05)


@pytest.mark.parametrize("exponent", [1, 2.5, 8])
@pytest.mark.parametrize("length", [64, 65, 1000])
def test_coloured_noise_is_stationary_across_its_blocks(length, exponent):
    matrix = noise.Colouring(length, exponent, torch.device("cpu"))(torch.eye(length)).double()
    for lag in (0, 1, 32):
        correlations = (matrix @ matrix.T).diagonal(lag)
        assert correlations.max() - correlations.min() < 2e-3
