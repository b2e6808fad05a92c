"""Random numbers as a pure function of a key, and their correlation in time.

A counter-based generator compiles into the step, gives the same numbers eager and compiled,
and gives each environment a stream of its own. Integer products wrap around by design.
"""

import math

import numpy as np
import torch
from torch import Tensor

BLOCK = 32  # steps of coloured noise


def make_keys(seed: int, count: int) -> Tensor:
    """Keys (count, 2), int64. The first ones do not depend on how many there are."""
    keys = np.random.SeedSequence(seed).generate_state(2 * count, np.uint64)
    return torch.tensor(keys.view(np.int64).reshape(count, 2), device="cpu")


def next_key(key: Tensor) -> Tensor:
    """One step of Knuth's 64-bit congruential generator."""
    return key * 6364136223846793005 + 1442695040888963407


def uniform(key: Tensor, rows: int, columns: int) -> Tensor:
    """Uniform float32 in (-1, 1), (rows, B, columns), from keys (B,)."""
    device = key.device
    counter = torch.arange(rows * columns, dtype=torch.int32, device=device).view(rows, 1, columns)
    key = key[:, None]
    bits = (counter ^ (key >> 32).int()) * 0x21F0AAAD
    bits = (bits ^ ((bits >> 16) & 0xFFFF)) + key.int()
    bits = bits * 0x735A2D97
    bits = (bits ^ ((bits >> 15) & 0x1FFFF)) * 0x7FEB352D
    return ((bits >> 7) | 1).float() * 2.0**-24


def normal(key: Tensor, rows: int, columns: int) -> Tensor:
    """Standard normal float32, (rows, B, columns); the 24 bits reach 5.4 std."""
    return uniform(key, rows, columns).erfinv() * math.sqrt(2)


class Colouring:
    """Turns white noise (length, n) into noise of power 1 / f^exponent along its length.

    The result is stationary with unit variance. It is half of a periodic sequence, so its end
    is not tied to its start. A long one comes in blocks, each drawn given the one before: the work
    is then linear, and only correlations over more than a block are approximate.
    """

    def __init__(self, length: int, exponent: float, device: torch.device) -> None:
        frequencies = np.fft.rfftfreq(2 * length).clip(min=1 / max(length, 2))
        covariance = np.fft.irfft((frequencies / frequencies[0]) ** -exponent)
        times = np.arange(min(length, 2 * BLOCK))
        correlation = covariance[np.abs(np.subtract.outer(times, times))] / covariance[0]
        floor = 1e-10 if length == len(times) else 1e-7  # of white noise, to outweigh rounding
        factor = np.linalg.cholesky(correlation + floor * np.eye(len(times)))
        self.first = torch.from_numpy(factor).to(device, torch.float32)
        if length > len(times):
            carry = np.linalg.solve(factor[:BLOCK, :BLOCK].T, factor[BLOCK:, :BLOCK].T).T
            self.carry = torch.from_numpy(carry).to(device, torch.float32).contiguous()
            self.fresh = self.first[BLOCK:, BLOCK:].contiguous()

    def __call__(self, white: Tensor) -> Tensor:
        if len(white) == len(self.first):
            return self.first @ white
        blocks = [self.first @ white[: 2 * BLOCK]]
        for part in white[2 * BLOCK :].split(BLOCK):
            size = len(part)
            carried = self.carry[:size] @ blocks[-1][-BLOCK:]
            blocks.append(carried.addmm(self.fresh[:size, :size], part))
        return torch.cat(blocks)


def envelopes(length: int, count: int, scale_range: float, local_fraction: float) -> Tensor:
    """What each of `count` samples multiplies its noise by, along the horizon: (length, count)."""
    scale = scale_range ** -evenly(count, 2)
    place = evenly(count, 3)
    reach = (length ** (place / max(local_fraction, 1e-9))).where(place < local_fraction, math.inf)
    return scale * (1 - torch.arange(length, device="cpu")[:, None] / reach).clamp(min=0)


def strides(count: int, fraction: float, longest: float, prime: int) -> Tensor:
    """How far each of `count` samples goes along some direction; only a fraction do: (count,)."""
    place = evenly(count, prime)
    return (longest * place / fraction).where(place < fraction, 0)


def evenly(count: int, prime: int) -> Tensor:
    """Points that fill [0, 1) evenly however few are taken, independently for each prime."""
    return torch.arange(count, dtype=torch.float64, device="cpu") * math.sqrt(prime) % 1
