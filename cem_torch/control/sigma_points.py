"""The two steps of a cubature Kalman filter, on a batch of beliefs over a state and its drift.

A belief is a mean (B, 2S) and a covariance (B, 2S, 2S), in float64. Each covariance is made as a
sum of squares, so rounding cannot make it indefinite. NumPy is quicker than torch at this size.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

Belief = tuple[np.ndarray, np.ndarray]
Function = Callable[[np.ndarray], np.ndarray]  # of states (B, N, S)
_INDEPENDENT = 1e-3  # the least share of a column that others must leave unexplained
_eye = cache(np.eye)


def predicted(belief: Belief, moved: Function, stds: np.ndarray) -> Belief:
    """After a step, in which the drift is added, and noise of these stds (2S,)."""
    points, size = belief[0][:, None] + _offsets(belief[1]), len(stds) // 2
    points[..., :size] = moved(points[..., :size]) + points[..., size:]
    mean = points.sum(1) / points.shape[1]
    return mean, _square(points - mean[:, None]) / points.shape[1] + _eye(2 * size) * stds**2


def corrected(
    belief: Belief, read: Function, values: np.ndarray, stds: np.ndarray
) -> tuple[Belief, np.ndarray]:
    """After readings (B, R), of which NaN is none. Also their mean squared error in stds (B,)."""
    mean, offsets, is_read = belief[0], _offsets(belief[1]), values == values
    readings = read((mean[:, None] + offsets)[..., : mean.shape[1] // 2]) / stds
    count = offsets.shape[1]
    expected = readings.sum(1) / count
    spreads = (readings - expected[:, None]) * is_read[:, None]
    errors = np.where(is_read, values / stds - expected, 0)[:, None]
    inverse = np.linalg.inv(_square(spreads) / count + _eye(values.shape[1]))
    gain = inverse @ (spreads.swapaxes(1, 2) @ offsets) / count  # (B, R, 2S)
    covariance = _square(gain) + _square(offsets - spreads @ gain) / count
    surprise = (errors @ inverse * errors).sum((1, 2)) / np.maximum(is_read.sum(1), 1)
    return (mean + (errors @ gain)[:, 0], covariance), surprise


def observable(belief: Belief, moved: Function, read: Function, wanted: np.ndarray) -> np.ndarray:
    """Which of the wanted drifts (S,) can be told from the state and from those before them.

    A drift is hidden if some steady offset of the state would cancel it and change no reading.
    """
    size = len(wanted)
    state, stds = belief[0][:, :size], belief[1].diagonal(0, 1, 2)[:, :size] ** 0.5
    nudges = stds + 0.01 * abs(state) + 0.01
    points = state[:, None] + nudges[:, None] * np.vstack([np.eye(size), -np.eye(size)])
    effects = np.concatenate([moved(points) - points, read(points)], 2)[0]
    table = np.nan_to_num(effects[:size] - effects[size:], posinf=0, neginf=0).T
    # What the model's rounding could have made counts as nothing.
    noise = 4 * np.finfo(np.float32).eps * (abs(state[0]) + nudges[0])
    table[:size] *= abs(table[:size]) > noise[:, None]
    for axis in (1, 0):
        table = table / np.linalg.norm(table, axis=axis, keepdims=True).clip(1e-300)
    seen, drifts = np.zeros_like(wanted), np.eye(len(table), size)
    for i in np.flatnonzero(wanted):
        known = np.hstack([table, drifts[:, seen]])
        explained = known @ np.linalg.pinv(known, 1e-5)[:, i]
        seen[i] = np.linalg.norm(drifts[:, i] - explained) > _INDEPENDENT
    return seen


def _square(rows: np.ndarray) -> np.ndarray:
    return rows.swapaxes(1, 2) @ rows


def _offsets(covariance: np.ndarray) -> np.ndarray:
    """Points (B, 4S, 2S) around 0 that have this covariance."""
    size = covariance.shape[1]
    fixed = (covariance == 0) * _eye(size)
    try:
        root = np.linalg.cholesky(covariance + fixed) - fixed
    except np.linalg.LinAlgError:  # the model has squeezed some direction flat
        variances, axes = np.linalg.eigh(covariance)
        root = axes * variances.clip(0)[:, None] ** 0.5
    root = root.swapaxes(1, 2) * size**0.5
    return np.concatenate([root, -root], 1)
