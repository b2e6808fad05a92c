"""Normal components for weighted points in standard space, as many as the points call for.

Only what stands out from sampling noise is fitted. That is what lets a few hundred points
describe a hundred dimensions.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cem_torch import step

_MAX_COMPONENTS = 128
_MAX_ROUNDS = 8
_NARROW = 0.6  # a variance; below 0.5, likelihood ratios have no finite variance
_TWIN = 0.25  # the share of a narrow component's mass that its wide twin gets


class Components(NamedTuple):
    masses: Tensor  # (K,)
    means: Tensor  # (K, d)
    variances: Tensor  # (K, d), mostly equal
    axes: Tensor  # (K, d, d), a column for each variance


def cluster(points: Tensor, weights: Tensor) -> Components:
    """Start with one component; split those that are stretched, and add where none covers."""
    fit = whole = _Fit(points, weights, weights.new_ones(1), (weights @ points)[None])
    for _ in range(_MAX_ROUNDS):
        better = next((grown for grown in fit.grown() if grown.is_better_than(fit)), None)
        if better is None:
            break
        fit = better
    if fit is whole:
        return fit.components()
    # The single component stays, to fill the gaps between the others.
    parts = [f.components(share) for f, share in ((fit, 1 - _TWIN), (whole, _TWIN))]
    return Components(*map(torch.cat, zip(*parts, strict=True)))


class _Fit:
    """A few steps of expectation-maximisation, with round components of one variance.

    Each point is judged as if it had been left out of the fit, so a component that only explains
    its own points gains nothing.
    """

    def __init__(self, points: Tensor, weights: Tensor, masses: Tensor, means: Tensor) -> None:
        self.points, self.weights, self.masses, self.means = points, weights, masses, means
        self.squares, self.variance = points.square().sum(1, keepdim=True), 1.0
        log_gains = self._log_gains()
        for _ in range(1 if len(masses) == 1 else 4):
            shares = log_gains.softmax(1) * weights[:, None]
            shares = shares[:, shares.sum(0) > 1e-5]
            self.masses, self.sizes = shares.sum(0), step.effective_sample_size(shares)
            self.shares = shares / self.masses
            centres = self.shares.T @ points
            scatter = weights @ self.squares[:, 0] - self.masses @ centres.square().sum(1)
            self.variance = max(1.0, float(scatter) / points.shape[1])
            self.means, freedom = _denoise(centres, self.variance / self.sizes[:, None])
            log_gains = self._log_gains() - self.shares * freedom.T
        self.log_ratios = -log_gains.logsumexp(1)  # of the nominal to this mixture
        self.log_moment = (weights.log() + self.log_ratios).logsumexp(0)  # the estimator's second

    def _log_gains(self) -> Tensor:
        """The log of each component's part of the mixture, over the nominal density: (N, K)."""
        distances = self.squares - 2 * self.points @ self.means.T + self.means.square().sum(1)
        scale = self.points.shape[1] * math.log(self.variance)
        return self.masses.log() + (self.squares - distances / self.variance - scale) / 2

    def grown(self) -> Iterator["_Fit"]:
        """Larger fits to try. Four modes in a square need two splits before any gain shows."""
        fit = self
        for _ in range(2):
            if (start := fit.split()) is None or len(start[0]) > _MAX_COMPONENTS:
                break
            yield (fit := _Fit(self.points, self.weights, *start))
        if len(self.masses) < _MAX_COMPONENTS and (start := self.extended()) is not None:
            yield _Fit(self.points, self.weights, *start)

    def is_better_than(self, other: "_Fit") -> bool:
        gain = self.weights @ (other.log_ratios - self.log_ratios)
        return bool(gain > 0.1 or (gain > 0 and other.log_moment - self.log_moment > 0.2))

    @functools.cached_property
    def spectra(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's variances (K, d), axes (K, d, d), and the noise in a std (K, 1)."""
        size = self.means.shape[1]
        variances = torch.full_like(self.means, self.variance)
        axes = torch.eye(size).to(variances).repeat(len(variances), 1, 1)
        for k in (self.sizes > size / 2).nonzero()[:, 0]:  # fewer points show no shape
            near = self.shares[:, k] > 1e-6
            offsets = self.points[near] - self.means[k]
            variances[k], axes[k] = torch.linalg.eigh(
                offsets.T @ (self.shares[near, k, None] * offsets)
            )
        return variances, axes, ((math.sqrt(self.means.shape[1]) + 1) / self.sizes.sqrt())[:, None]

    def split(self) -> tuple[Tensor, Tensor] | None:
        """Masses and means, with each component that is clearly stretched cut in two."""
        variances, axes, noise = self.spectra
        longest = variances[:, -1]
        stretched = longest > (1.5 * (1 + noise[:, 0]) ** 2).maximum(noise.new_tensor(1.7))
        if not stretched.any():
            return None
        offsets = (axes[..., -1] * (longest - 1).clamp(min=0).sqrt()[:, None]) * stretched[:, None]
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
        seeds, _ = _denoise(self.points[worst], self.points.new_ones(1))
        overlaps = seeds @ seeds.T > 0.7 * seeds.square().sum(1)
        seeds = seeds[~overlaps.tril(-1).any(1)][: _MAX_COMPONENTS - len(self.masses)]
        masses = (self.weights[uncovered].sum() / len(seeds)).expand(len(seeds))
        return torch.cat([self.masses, masses]), torch.cat([self.means, seeds])

    def components(self, share: float = 1.0) -> Components:
        """Variances that noise could explain (Marchenko-Pastur) are replaced by their mean."""
        variances, axes, noise = self.spectra
        bulk = variances.mean(1, keepdim=True)
        for _ in range(3):
            plain = (variances < bulk * (1 + noise) ** 2) & (
                variances > bulk * (1 - noise).clamp(min=0) ** 2 - 1e-9
            )
            count = plain.sum(1, keepdim=True)
            bulk = ((variances * plain).sum(1, keepdim=True) / count).where(count > 0, bulk)
        evidence = (self.sizes[:, None] - 1) * variances.shape[1]
        bulk = bulk.clamp(min=1e-12) ** (evidence / (evidence + 20))  # toward 1, for want of it
        variances = bulk.where(plain, variances)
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
        means, axes = (torch.cat([x, x[narrow]]) for x in (self.means, axes))
        return Components(share * masses, means, variances, axes)


def _denoise(means: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """James-Stein: shrink the coordinates that do not stand out toward their common value.

    Also returns the degrees of freedom that each mean keeps, (K, 1).
    """
    size = means.shape[1]
    if size < 8:
        return means, torch.full_like(means[:, :1], size)
    plain = (means - means.median(1, keepdim=True).values).square() < 2 * math.log(size) * noise
    count = plain.sum(1, keepdim=True)
    common = (means * plain).sum(1, keepdim=True) / count
    scatter = ((means - common).square() * plain).sum(1, keepdim=True)
    kept = (1 - (count - 3).clamp(min=0) * noise / scatter.clamp(min=1e-300)).clamp(min=0)
    freedom = (size - count) * math.log(size) + kept * count + 1
    return (common + kept * (means - common)).where(plain, means), freedom.clamp(max=size)
