"""Rare-event problems with known answers, shared by the benchmark and the tests.

The RP problems and the four-branch system are from the TNO reliability problem repository, as
collected in otbenchmark (Baudin, Jebroun, Fekhari, Chabridon). Their probabilities are recomputed,
except RP8's, which is otbenchmark's large Monte Carlo run.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import stats

import cem_torch as cem
from cem_torch import distributions as D

ROOT2 = math.sqrt(2)


class Problem(NamedTuple):
    """The event is performance <= 0."""

    performance: Callable
    nominal: Any
    probability: float

    def estimate(self, **settings):
        return cem.estimate_probability(
            self.performance, self.nominal, 0, direction="<=", **settings
        )


def normals(size):
    return D.Normal(torch.zeros(size), 1)


def lognormal(mean, std):
    spread = math.log1p((std / mean) ** 2)
    return torch.distributions.LogNormal(math.log(mean) - spread / 2, math.sqrt(spread))


def path_lengths(x, paths):
    return torch.stack([x[:, [arc - 1 for arc in path]].sum(1) for path in paths])


def rp55(x):
    t = (x[:, 0] - x[:, 1]).abs()
    return torch.minimum(0.2 + 0.6 * t**4 - t / ROOT2, 5 / ROOT2 - 2.2 - t)


def rp110(x):
    a, b = x.T
    return torch.minimum(
        (0.85 - a / 10).where(a <= 3.5, 4 - a), (2.3 - b).where(b <= 2, 0.5 - b / 10)
    )


def rp77(x):
    return (x[:, 0] - x[:, 1] - x[:, 2]).where(x[:, 2] <= 5, x[:, 2] - x[:, 1])


def plane(size):
    """A linear margin that weighs every variable, in a direction drawn at random."""
    direction = torch.randn(size, generator=torch.Generator().manual_seed(size)).double()
    direction /= direction.norm()
    return Problem(lambda x: 4.5 - x @ direction, normals(size), stats.norm.sf(4.5))


def four_branch(x):
    across, along = x[:, 0] - x[:, 1], x.sum(1)
    return torch.minimum(3 + across**2 / 10 - along.abs() / ROOT2, 7 / ROOT2 - across.abs())


ACTIVITY_PATHS = [(1, 4, 6, 8), (1, 4, 7), (1, 5, 8), (2, 8), (3, 6, 8), (3, 7)]
BRIDGE_PATHS = [(1, 4), (2, 5), (1, 3, 5), (2, 3, 4)]

BENCHMARKS = {
    "RP8": Problem(
        lambda x: x @ x.new_tensor([1, 2, 2, 1, -5, -5]),
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.91e-4,
    ),
    "RP22": Problem(
        lambda x: 2.5 + (x[:, 0] - x[:, 1]) ** 2 / 10 - x.sum(1) / ROOT2, normals(2), 4.2073e-3
    ),
    "RP25": Problem(
        lambda x: torch.maximum(16 + x[:, 0] ** 2 - 8 * x[:, 1], 32 + x[:, 1] - 16 * x[:, 0]),
        normals(2),
        4.1486e-5,
    ),
    "RP28": Problem(
        lambda x: x.prod(1) - 146.14, D.Normal([78064, 0.0104], [11710, 0.00156]), 1.4533e-7
    ),
    "RP54": Problem(lambda x: x.sum(1) - 8.951, D.Exponential([1] * 20), 9.906e-4),
    "RP55": Problem(rp55, [stats.uniform(-1, 2)] * 2, 0.56001),
    "RP63": Problem(
        lambda x: x[:, 1:].square().sum(1) / 10 - x[:, 0] - 4.5, normals(100), 3.7694e-4
    ),
    "RP107": Problem(lambda x: 5 * math.sqrt(10) - x.sum(1), normals(10), 2.8665e-7),
    "RP110": Problem(rp110, normals(2), 3.1958e-5),
    "RP111": Problem(lambda x: 12.5 - x.prod(1).abs(), normals(2), 8.0351e-7),
    "four-branch": Problem(four_branch, normals(2), 2.2228e-3),
    "activity network": Problem(
        lambda x: 20 - path_lengths(x, ACTIVITY_PATHS).amax(0), D.Exponential([1] * 8), 4.275e-6
    ),
    "bridge network": Problem(
        lambda x: 2 - path_lengths(x, BRIDGE_PATHS).amin(0),
        D.Exponential([0.25, 0.4, 0.1, 0.3, 0.2]),
        1.3424e-5,
    ),
}

RP77 = Problem(rp77, D.Normal([10.0, 0, 4], [0.5, 1, 1]), 2.691e-7)

FAR_TAILS = {
    "normal tail": Problem(lambda x: stats.norm.isf(1e-30) - x[:, 0], normals(1), 1e-30),
    "50 exponentials": Problem(
        lambda x: stats.gamma(50).isf(1e-12) - x.sum(1), D.Exponential([1] * 50), 1e-12
    ),
}

_DIRECTION = torch.randn(100, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
_DIRECTION /= _DIRECTION.norm()

# Shapes that the list above lacks, each with a closed form.
OTHERS = {
    "largest of 20": Problem(lambda x: 4.5 - x.amax(1), normals(20), 1 - stats.norm.cdf(4.5) ** 20),
    "largest of 100": Problem(lambda x: 5 - x.amax(1), normals(100), 1 - stats.norm.cdf(5) ** 100),
    "two sides in 100-D": Problem(
        lambda x: 4.5 - (x @ _DIRECTION).abs(), normals(100), 2 * stats.norm.sf(4.5)
    ),
    "RP110 in 30-D": Problem(lambda x: rp110(x[:, :2]), normals(30), 3.1958e-5),
    "outside a 10-D ball": Problem(
        lambda x: 50 - x.square().sum(1), normals(10), stats.chi2(10).sf(50)
    ),
    "inside a 5-D ball": Problem(
        lambda x: x.square().sum(1) - 0.05, normals(5), stats.chi2(5).cdf(0.05)
    ),
    "pass or fail only": Problem(
        lambda x: (x.sum(1) < 4.5 * 5**0.5).double(), normals(5), stats.norm.sf(4.5)
    ),
    "6 of 30 fail": Problem(
        lambda x: 6 - x.sum(1), D.Bernoulli([0.01] * 30), stats.binom(30, 0.01).sf(5)
    ),
    "4 triples, pass or fail": Problem(
        lambda x: 1 - x.view(-1, 4, 3).amin(2).amax(1),
        D.Bernoulli([0.005] * 12),
        1 - (1 - 0.005**3) ** 4,
    ),
}
