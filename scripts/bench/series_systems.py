"""Series systems drawn at random, with exact probabilities, for the benchmark and the tests.

A system fails when any of its 2 to 4 margins does. Each margin is in its own units.
"""

import math

import numpy as np
import torch
from rare_events import Problem, normals
from scipy import integrate, stats

from cem_torch import distributions as D

RESCALINGS = [
    lambda g: g,
    lambda g: g**3,
    lambda g: g.sinh(),
    lambda g: g.sign() * g.abs().sqrt(),
    lambda g: -(-g).expm1(),
]


def linear(rng, size, count):
    """Planes in standard normals, whose directions share a common part."""
    axes = torch.tensor(np.linalg.qr(rng.normal(size=(size, count + 1)))[0])
    common, depths = rng.uniform(-0.3, 0.8, count), rng.uniform(3.5, 5) + rng.uniform(0, 0.7, count)
    own = np.sqrt(1 - common**2)
    directions = axes[:, :1] * torch.tensor(common) + axes[:, 1:] * torch.tensor(own)

    def failing(z):  # given the common part, the margins are independent
        safe = stats.norm.logcdf((depths - common * z) / own).sum()
        return -math.expm1(safe) * stats.norm.pdf(z)

    probability = integrate.quad(failing, -10, 10, epsabs=0, points=[-3, 0, 3])[0]
    return lambda x: torch.tensor(depths) - x @ directions, normals(size), probability


def curved(rng, size, count):
    """Paraboloids in standard normals, each bent toward the origin or away along 1 to 5 axes."""
    axes = torch.tensor(np.linalg.qr(rng.normal(size=(size, size)))[0])
    bent = rng.integers(1, min(5, size // count - 1) + 1, count)
    bends, depths = (
        rng.uniform(-0.08, 0.15, count),
        rng.uniform(3.5, 5) + rng.uniform(0, 0.7, count),
    )

    def margins(x):
        blocks = (x @ axes[:, : int(sum(bent + 1))]).split((bent + 1).tolist(), 1)
        parts = zip(blocks, depths, bends, strict=True)
        return torch.stack([b - z[:, 0] + c * z[:, 1:].square().sum(1) for z, b, c in parts], 1)

    chances = [
        stats.chi2(n).expect(lambda s, b=b, c=c: stats.norm.sf(b + c * s), epsabs=0)
        for n, b, c in zip(bent, depths, bends, strict=True)
    ]
    return margins, normals(size), _any(chances)


def sums(rng, size, count):
    """Each margin has its own exponential variables, whose sum is too large or too small."""
    groups = [group.tolist() for group in np.array_split(rng.permutation(size), count)]
    chances, is_upper = (
        10 ** -(rng.uniform(4, 6) + rng.uniform(0, 1, count)),
        rng.random(count) < 0.6,
    )
    laws = [stats.gamma(len(group)) for group in groups]

    def margins(x):
        totals = [x[:, group].sum(1) for group in groups]
        parts = zip(totals, laws, chances, is_upper, strict=True)
        return torch.stack([m.isf(p) - t if up else t - m.ppf(p) for t, m, p, up in parts], 1)

    return margins, D.Exponential([1.0] * size), _any(chances)


def counts(rng, size, count):
    """Each margin has its own unreliable parts, of which too many fail."""
    groups = [group.tolist() for group in np.array_split(rng.permutation(size), count)]
    chance, wanted = 10 ** -rng.uniform(2, 3), 10 ** -rng.uniform(4, 6)
    laws = [stats.binom(len(group), chance) for group in groups]
    spares = [min(law.isf(wanted), len(g) - 1) for law, g in zip(laws, groups, strict=True)]

    def margins(x):
        parts = zip(groups, spares, strict=True)
        return torch.stack([spare + 0.5 - x[:, group].sum(1) for group, spare in parts], 1)

    chances = [law.sf(spare) for law, spare in zip(laws, spares, strict=True)]
    return margins, D.Bernoulli([chance] * size), _any(chances)


SHAPES = {"linear": linear, "curved": curved, "sums": sums, "counts": counts}


def system(shape, seed, *, separate=False, rescaled=False, sizes=(10, 100)):
    """A problem whose performance is the least margin, or with `separate` all of them, (M, k).

    Every margin is multiplied by a scale from 1e-3 to 1e3. With `rescaled` it first goes through
    one of `RESCALINGS`.
    """
    rng = np.random.default_rng(seed)
    size, count = int(rng.integers(sizes[0], sizes[1] + 1)), int(rng.integers(2, 5))
    margins, nominal, probability = SHAPES[shape](rng, size, count)
    scales = torch.tensor(10 ** rng.uniform(-3, 3, count))
    maps = [RESCALINGS[i * rescaled] for i in rng.integers(len(RESCALINGS), size=count)]

    def performance(x):
        values = scales * torch.stack([f(g) for f, g in zip(maps, margins(x).T, strict=True)], 1)
        return values if separate else values.amin(1)

    return Problem(performance, nominal, probability)


def _any(chances):
    return -math.expm1(sum(math.log1p(-chance) for chance in chances))
