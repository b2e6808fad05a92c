"""Normal components for weighted points in standard space, as many as the points call for.

Only what stands out from sampling noise is fitted. That is what lets a few hundred points
describe a hundred dimensions.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch import step

_MAX_COMPONENTS = 128
_MAX_POINTS = 3000
_MAX_ROUNDS = 8
_FEW = 8  # variables, too few to tell noise from what stands out
_MANY = 200  # variables, beyond which a spectrum is costly, and mostly noise
_WIDEST = 2.5  # a variance; what scatters more is left to splits and axes
_NARROW = 0.6  # a variance; below 0.5, likelihood ratios have no finite variance
_TWIN = 0.25  # the share of a narrow component's mass that its wide twin gets


class Components(NamedTuple):
    masses: Tensor  # (K,)
    means: Tensor  # (K, d)
    scales: Tensor  # (K, d) the unit of each variable, in which the rest is measured
    variances: Tensor  # (K, d), mostly equal
    bases: list[Tensor]  # K of (d, r), the axes of the first r variances; the others are equal


def thinned(samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """About `_MAX_POINTS` samples that stand for all, by systematic resampling."""
    weights = weights / weights.sum()
    if len(weights) > _MAX_POINTS:
        weights = (weights.cumsum(0) * _MAX_POINTS).round().diff(prepend=weights.new_zeros(1))
    counted = weights > 1e-9
    return samples[counted], weights[counted] / weights[counted].sum()


def evened(masses: Tensor) -> Tensor:
    """Shares of a proposal for these masses. A minor mode may look minor for want of samples."""
    return masses**0.75 / (masses**0.75).sum()


def cluster(points: Tensor, weights: Tensor, trend: Tensor | None) -> Components:
    """Start with one component; split those that are stretched, and add where none covers."""
    fit = whole = _Fit(points, weights, trend, weights.new_ones(1), (weights @ points)[None])
    for _ in range(_MAX_ROUNDS):
        better = next((grown for grown in fit.grown() if grown.is_better_than(fit)), None)
        if better is None:
            break
        fit = better
    if fit is whole:
        return fit.components()
    # The single component stays, to fill the gaps between the others.
    (*many, bases), (*one, basis) = fit.components(1 - _TWIN), whole.components(_TWIN)
    masses, means, scales, variances = map(torch.cat, zip(many, one, strict=True))
    return Components(masses, means, scales, variances, bases + basis)


class _Fit:
    """A few steps of expectation-maximisation, with components that share their variances.

    Each point is judged as if it had been left out of the fit, so a component that only explains
    its own points gains nothing.
    """

    def __init__(
        self, points: Tensor, weights: Tensor, trend: Tensor | None, masses: Tensor, means: Tensor
    ) -> None:
        self.points, self.weights, self.trend = points, weights, trend
        self.masses, self.means = masses, means
        self.squares, self.variance, self.scales = points.square(), 1.0, torch.ones_like(points[0])
        log_gains = self._log_gains()
        for _ in range(1 if len(masses) == 1 else 4):
            shares = log_gains.softmax(1) * weights[:, None]
            shares = shares[:, shares.sum(0) > 1e-5]
            self.masses, self.sizes = shares.sum(0), step.effective_sample_size(shares)
            self.shares = shares / self.masses
            centres = self.shares.T @ points
            self._fit_spread(weights @ self.squares - self.masses @ centres.square())
            noise = self.variance * self.scales.square().mean() / self.sizes[:, None]
            self.means, freedom = denoised(centres, noise, trend)
            log_gains = self._log_gains() - self.shares * freedom.T
        self.log_ratios = -log_gains.logsumexp(1)  # of the nominal to this mixture
        self.log_moment = (weights.log() + self.log_ratios).logsumexp(0)  # the estimator's second

    def _fit_spread(self, scatter: Tensor) -> None:
        """One variance, with larger units for the variables that clearly scatter more."""
        if len(scatter) < _FEW:
            self.variance = max(1.0, float(scatter.mean()))
            return
        noise = 3 * self.weights.square().sum() * scatter.median() ** 2
        variances = _shrunk(scatter[None], noise)[0][0]
        self.variance = max(1.0, float(variances.quantile(0.2)))
        self.scales = (variances / self.variance).clamp(1, _WIDEST).sqrt()

    def _log_gains(self) -> Tensor:
        """The log of each component's part of the mixture, over the nominal density: (N, K)."""
        precision = self.scales**-2 / self.variance
        common = self.squares @ (1 - precision) + precision.log().sum()
        own = self.points @ (self.means * precision).T - self.means.square() @ precision / 2
        return self.masses.log() + own + common[:, None] / 2

    def grown(self) -> Iterator["_Fit"]:
        """Larger fits to try. Four modes in a square need two splits before any gain shows."""
        fit = self
        for _ in range(2):
            if (start := fit.split()) is None or len(start[0]) > _MAX_COMPONENTS:
                break
            yield (fit := _Fit(self.points, self.weights, self.trend, *start))
        if len(self.masses) < _MAX_COMPONENTS and (start := self.extended()) is not None:
            yield _Fit(self.points, self.weights, self.trend, *start)

    def is_better_than(self, other: "_Fit") -> bool:
        gain = self.weights @ (other.log_ratios - self.log_ratios)
        return bool(gain > 0.1 or (gain > 0 and other.log_moment - self.log_moment > 0.2))

    @functools.cached_property
    def spectra(self) -> tuple[Tensor, list[Tensor], Tensor]:
        """Each component's variances (K, d), its basis, and the noise in a std (K, 1)."""
        size = self.means.shape[1]
        variances = torch.full_like(self.means, self.variance)
        bases = [variances.new_zeros(size, 0)] * len(variances)
        needed = size / 2 if size <= _MANY else 2 * size  # fewer points show no shape
        for k in (self.sizes > needed).nonzero()[:, 0].tolist():
            near = self.shares[:, k] > 1e-6
            offsets = (self.points[near] - self.means[k]) / self.scales
            variances[k], bases[k] = torch.linalg.eigh(
                offsets.T @ (self.shares[near, k, None] * offsets)
            )
        return variances, bases, ((math.sqrt(size) + 1) / self.sizes.sqrt())[:, None]

    def split(self) -> tuple[Tensor, Tensor] | None:
        """Masses and means, with each component that is clearly stretched cut in two."""
        variances, bases, noise = self.spectra
        longest = variances[:, -1]
        stretched = longest > (1.5 * (1 + noise[:, 0]) ** 2).maximum(noise.new_tensor(1.7))
        if not stretched.any():
            return None
        axes = torch.stack([basis[:, -1:].sum(1) for basis in bases])  # 0 where there is none
        offsets = (self.scales * axes * (longest - 1).clamp(min=0).sqrt()[:, None]) * stretched[
            :, None
        ]
        masses = self.masses / (1 + stretched)
        return torch.cat([masses, masses[stretched]]), torch.cat(
            [self.means + offsets, (self.means - offsets)[stretched]]
        )

    def extended(self) -> tuple[Tensor, Tensor] | None:
        """Masses and means, with more at the uncovered points that add most to the variance."""
        uncovered = self.log_ratios > self.weights @ self.log_ratios + 2
        harm = (self.weights.log() + self.log_ratios - self.log_moment).exp() * uncovered
        if harm.sum() < 0.1:
            return None
        worst = harm.topk(min(32, int(uncovered.sum()))).indices
        seeds, _ = denoised(self.points[worst], self.points.new_ones(1))
        overlaps = seeds @ seeds.T > 0.7 * seeds.square().sum(1)
        seeds = seeds[~overlaps.tril(-1).any(1)][: _MAX_COMPONENTS - len(self.masses)]
        masses = (self.weights[uncovered].sum() / len(seeds)).expand(len(seeds))
        return torch.cat([self.masses, masses]), torch.cat([self.means, seeds])

    def _radial(self, k: int) -> tuple[Tensor, Tensor]:
        """The axis (d, 1) from the origin to a mean, and the variance along it."""
        axis = torch.nn.functional.normalize(self.means[k] / self.scales, dim=0)
        along = self.points @ (axis / self.scales)
        return axis[:, None], self.shares[:, k] @ (along - self.shares[:, k] @ along).square()

    def components(self, share: float = 1.0) -> Components:
        """Variances that noise could explain (Marchenko-Pastur) are replaced by their mean."""
        variances, bases, noise = self.spectra
        bulk = variances.mean(1, keepdim=True)
        for _ in range(3):
            plain = (variances < bulk * (1 + noise) ** 2) & (
                variances > bulk * (1 - noise).clamp(min=0) ** 2 - 1e-9
            )
            count = plain.sum(1, keepdim=True)
            bulk = ((variances * plain).sum(1, keepdim=True) / count).where(count > 0, bulk)
        evidence = (self.sizes[:, None] - 1) * variances.shape[1]
        bulk = bulk.clamp(min=1e-12) ** (evidence / (evidence + 20))  # toward 1, for want of it
        variances, bases = bulk.where(plain, variances), list(bases)
        for k, basis in enumerate(bases):
            # Points too few for a spectrum may still be enough for one axis.
            if not basis.numel() and self.sizes[k] > _MANY and self.means[k].norm() > 1:
                bases[k], variances[k, 0] = self._radial(k)
                noise = noise.index_fill(0, noise.new_tensor(k).long(), 0.3)
        # A narrow component fits well, and alone would leave the ratios no finite variance.
        # So it keeps a twin that is nowhere narrower than the nominal.
        narrow = variances.amin(1) < _NARROW
        sharp = (
            (variances * (1 + noise) ** 2 * 1.3)
            .clamp(1e-6, _NARROW)
            .where(variances < _NARROW, variances)
        )
        variances = torch.cat([sharp, variances[narrow].clamp(min=1)])
        masses = torch.cat([self.masses * (1 - _TWIN * narrow), _TWIN * self.masses[narrow]])
        means = torch.cat([self.means, self.means[narrow]])
        twins = list(itertools.compress(bases, narrow.tolist()))
        return Components(
            share * masses, means, self.scales.expand_as(means), variances, bases + twins
        )


def denoised(means: Tensor, noise: Tensor, trend: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Means (K, d) less their noise, a variance; and the degrees of freedom each keeps, (K, 1).

    The part along `trend` is kept whole, where that leaves less to describe.
    """
    plain, freedom = _shrunk(means, noise)
    if trend is None:
        return plain, freedom
    along = (means @ trend)[:, None] * trend
    rest, fewer = _shrunk(means - along, noise)
    return (along + rest).where(fewer + 1 < freedom, plain), freedom.minimum(fewer + 1)


def _shrunk(means: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """James-Stein: shrink the coordinates that do not stand out toward their common value."""
    size = means.shape[1]
    if size < _FEW:
        return means, torch.full_like(means[:, :1], size)
    plain = (means - means.median(1, keepdim=True).values).square() < 2 * math.log(size) * noise
    count = plain.sum(1, keepdim=True)
    common = (means * plain).sum(1, keepdim=True) / count
    scatter = ((means - common).square() * plain).sum(1, keepdim=True)
    kept = (1 - (count - 3).clamp(min=0) * noise / scatter.clamp(min=1e-300)).clamp(min=0)
    freedom = (size - count) * math.log(size) + kept * count + 1
    return (common + kept * (means - common)).where(plain, means), freedom.clamp(max=size)
