"""The rare-event examples reach their independently checked figures."""

import numpy as np
import pytest
from example_files import load


def test_activity_network():
    runs = [load("activity_network").textbook(seed) for seed in range(3)]
    for run in runs:
        assert run.levels == pytest.approx([7.33, 13.06, 20], abs=0.15)
    means = np.median([run.proposal.mean.tolist() for run in runs], 0)
    assert means == pytest.approx([5.03, 1.00, 1.88, 4.63, 1.51, 4.73, 1.47, 5.14], rel=0.25)
    assert np.mean([run.value for run in runs]) == pytest.approx(4.275e-6, rel=0.06)


def test_bridge_network():
    runs = [load("bridge_network").solve(seed) for seed in range(20)]
    levels = np.median([run.levels[:3] for run in runs], 0)
    assert levels == pytest.approx([0.575, 1.03, 1.50], rel=0.06)
    assert np.median([len(run.levels) for run in runs]) == 5
    assert np.mean([run.value for run in runs]) == pytest.approx(1.3424e-5, rel=0.03)
    assert np.median([run.relative_error for run in runs]) == pytest.approx(0.033, abs=0.008)


@pytest.mark.slow
def test_network_reliability():
    example = load("network_reliability")
    truth, p = example.exact(), example.FAILURE.probs.tolist()
    assert truth == pytest.approx(p[0] * p[6] + p[5] * p[11], rel=0.03)  # the two smallest cuts
    textbook = [example.solve(s, method="textbook", num_samples=100_000).value for s in range(3)]
    assert np.median(textbook) == pytest.approx(truth, rel=0.06)
    runs = [example.solve(seed) for seed in range(20)]
    assert sum(run.success and run.interval[0] <= truth <= run.interval[1] for run in runs) >= 16
