"""Quantiles from masses or from a density alone, as functions of a standard normal."""

import math
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cem_torch.distributions.normal import LOG_SQRT_2PI, normal_quantile

Map = Callable[[Tensor], Tensor]

REACH = 37.5  # stds; a normal tail beyond it underflows float64
_NOTHING = -1e300  # the log of no mass
_MAX_PASSES, _MAX_NODES = 120, 60_000


def choice_map(values: Tensor, log_masses: Tensor) -> Map:
    """The map to `values` (K,), which have these log masses."""
    edges = _edges(log_masses)
    return lambda u: values.to(u.device)[torch.bucketize(u.contiguous(), edges.to(u.device))]


def enumerated(log_mass: Map, low: float, high: float) -> Map | None:
    """Whole numbers from `low` up, until the rest have no mass to speak of. None if too many."""
    for count in (2**10, 2**15, 2**20, 2**24):
        start = max(low, -count)
        values = torch.arange(start, min(high, start + 2 * count) + 1, dtype=torch.float64)
        log_masses = log_mass(values)
        is_whole = log_masses.logsumexp(0) > -1e-6
        if is_whole and (values[-1] == high or log_masses[-1] < (-700 if count < 2**20 else -90)):
            break
    return choice_map(values, log_masses) if is_whole else None


def integrated(log_pdf: Map, low: float, high: float, centres: Sequence[float] = ()) -> Map | None:
    """The map for a density, whose peaks may be near `centres`. None if its total is not 1."""
    x = _first_nodes(low, high, [0.0, *centres])
    # Some formulas overflow far out, and give a density where there is none.
    tables = (_table(log_pdf, x[x.abs() < far], low, high) for far in (math.inf, 1e100, 1e30))
    return next(filter(None, tables), None)


def _table(log_pdf: Map, x: Tensor, low: float, high: float) -> Map | None:
    """Integrate from both ends, in log space, starting with the cells between nodes `x`.

    Cells are halved until each holds little of the tail beyond it and the density is smooth across
    it. That also finds kinks, jumps, and bounds that the distribution does not declare.
    """

    def density(x: Tensor) -> Tensor:
        return log_pdf(x).nan_to_num(_NOTHING, _NOTHING, _NOTHING) if len(x) else x

    below, above = _end_mass(density, x[0], low), _end_mass(density, x[-1], high)
    middles = x[:-1].lerp(x[1:], 0.5)
    at_nodes, at_middles = density(x), density(middles)
    for passes in range(_MAX_PASSES + 1):
        left, right = at_nodes[:-1], at_nodes[1:]
        simpson = torch.stack([left, at_middles + math.log(4), right]).logsumexp(0)
        masses = torch.cat([below, simpson + x.diff().log() - math.log(6), above])
        u = _edges(masses).clamp(-REACH - 1, REACH + 1)
        spans = u.diff() * (1 + u[:-1].abs().minimum(u[1:].abs()))
        is_rough = ((left + right) / 2 - at_middles).abs() + (left - right).abs() / 50 > 0.015
        split = (spans > 0.25) | (is_rough & (spans > 1e-4))
        split &= x.diff() > 16 * _resolution(middles)
        if not split.any() or passes == _MAX_PASSES or len(x) > _MAX_NODES:
            break
        quarters = torch.cat([end[split].lerp(middles[split], 0.5) for end in (x[:-1], x[1:])])
        x, order = torch.cat([x, middles[split]]).sort()
        at_nodes = torch.cat([at_nodes, at_middles[split]])[order]
        middles, order = torch.cat([middles[~split], quarters]).sort()
        at_middles = torch.cat([at_middles[~split], density(quarters)])[order]
    if not abs(masses.logsumexp(0)) < 1e-3:
        return None
    slopes = (-u.square() / 2 - LOG_SQRT_2PI - at_nodes).exp()
    return lambda normals: _interpolate(normals.clamp(-REACH, REACH), u, x, slopes)


def _first_nodes(low: float, high: float, centres: list[float]) -> Tensor:
    """Points inside the support at every scale, around each centre and bound."""
    steps = torch.arange(-700.0, 701, dtype=torch.float64)
    steps = steps[(steps.abs() < 40) | (steps % 10 == 0)].exp()
    nodes = [steps.new_tensor(centres)]
    for anchor in filter(math.isfinite, (low, *centres, high)):
        least = 64 * _resolution(steps.new_tensor([anchor]))
        offsets = torch.cat([least, steps[steps > least]])
        nodes += [anchor - offsets, anchor + offsets]
    x = torch.cat(nodes).unique()
    gap = 32 * _resolution(x)
    return x[(x - gap > low) & (x + gap < high)]


def _end_mass(density: Map, node: Tensor, bound: float) -> Tensor:
    """The log mass between a bound and the nearest node, where the density is taken as a power."""
    if math.isinf(bound):
        return node.new_tensor([_NOTHING])
    near, further = density(bound + (node - bound) * node.new_tensor([1, 16]))
    power = (1 + (further - near) / math.log(16)).clamp(1e-4, 1e4)
    return (near + (node - bound).abs().log() - power.log())[None]


def _resolution(x: Tensor) -> Tensor:
    return (x.abs() * sys.float_info.epsilon).clamp(min=sys.float_info.min)


def _edges(log_masses: Tensor) -> Tensor:
    """The standard normal quantiles between K cells of these masses: (K - 1,)."""
    log_masses = log_masses - log_masses.logsumexp(0)
    below, above = log_masses.logcumsumexp(0)[:-1], log_masses.flip(0).logcumsumexp(0).flip(0)[1:]
    depth = normal_quantile(below.minimum(above).clamp(min=-1e4))
    return depth.where(below < above, -depth).cummax(0).values


def _interpolate(u: Tensor, known_u: Tensor, known_x: Tensor, slopes: Tensor) -> Tensor:
    """A cubic through known points and slopes, which are limited so that it never turns back."""
    right = torch.searchsorted(known_u, u.contiguous()).clamp(1, len(known_u) - 1)
    run, rise = known_u[right] - known_u[right - 1], known_x[right] - known_x[right - 1]
    t = ((u - known_u[right - 1]) / run).nan_to_num(0).clamp(0, 1)
    a, b = ((slopes[i] * run / rise).nan_to_num(1).clamp(max=3) - 1 for i in (right - 1, right))
    return known_x[right - 1].lerp(known_x[right], t + t * (1 - t) * (a * (1 - t) - b * t))
