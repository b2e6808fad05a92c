"""Finding the parts of an event that the levels did not lead to.

Levels follow whichever margin looks closest, which depends on its units. Whether a sample fails
does not. So very wide scouts look for failures, and one that the proposal does not explain is a
lead. A Markov chain inside the event takes each lead to a likely point of its region. If that point
is still unexplained, the region gets a mode of its own.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch.distributions.base import draw
from cem_torch.estimation.adaptation import Adaptation
from cem_torch.estimation.sampler import Batch, joined, log_prob, log_sizes
from cem_torch.tree import choose, tree_map

_MAX_ROUNDS = 20
_CHAINS = 16
_MATTERS = 0.005  # the share of the estimate from which a find calls for another round
_MAX_MINOR = 3  # regions in one round that prove too rare to matter


class _Chains(NamedTuple):
    samples: Tensor  # (C, ...)
    margins: Tensor  # (C,) the number of the margin that each keeps failing
    log_sizes: Tensor  # (C,)
    strides: Tensor  # (C,)
    floors: Tensor  # (C, moves) the least value that each may take, move by move

    def rows(self, index: Tensor | slice) -> "_Chains":
        return tree_map(lambda x: x[index], self)


class Exploration:
    """Adds modes to an adaptation. `doubt` says why a part of the event may still be missing."""

    def __init__(self, adaptation: Adaptation) -> None:
        self.adaptation, self.sampler = adaptation, adaptation.sampler
        self.doubt: str | None = None

    @property
    def radius(self) -> float:
        """How many stds out the event is, as far as is known."""
        if self.sampler.level is None or not self.adaptation.arrived:
            return 5.0
        return max(2.5, math.sqrt(max(0, -2 * self.adaptation.log_estimate - 4)))

    @property
    def moves(self) -> int:
        """Enough for a chain to forget how wide its scout was."""
        return int(min(max(3 * self.radius**2, 30), 120))

    def run(self, reserve: int) -> None:
        """Scout until a round finds nothing that matters, leaving `reserve` evaluations."""
        adaptation = self.adaptation
        for _ in range(_MAX_ROUNDS):
            self.calibrate()
            leads = [self.leads(adaptation.pool)]
            for radius in [self.radius] if adaptation.arrived else [5.0, 10.0, 20.0]:
                if adaptation.arrived or not any(len(batch.margins) for batch in leads):
                    leads.append(self._scout(radius, reserve))
            if not self.follow(joined(leads), _CHAINS, reserve):
                return
        self.doubt = f"each of {_MAX_ROUNDS} searches found more of the event, so more may be left"

    def leads(self, batch: Batch) -> Batch:
        """The failing samples that no fitted component explains."""
        sizes = log_sizes(batch.margins, self.sampler.level).amax(1)
        failing = batch.rows(sizes > -math.inf)
        return failing.rows(~self._explained(failing.samples, sizes[sizes > -math.inf]))

    def likeliest(self, leads: Batch) -> Batch:
        """As many of the leads as are worth keeping."""
        return leads.rows(self._densities(leads.samples).argsort(descending=True)[:200])

    def follow(self, leads: Batch, count: int, reserve: int) -> bool:
        """Follow `count` of the leads. True if that added to the event a part that matters."""
        sampler, adaptation = self.sampler, self.adaptation
        if not len(leads.margins):
            return False
        count = min(count + sampler.num_margins - 1, (sampler.remaining - reserve) // self.moves)
        if adaptation.arrived and count < 1:
            self.doubt = "the budget ended before some unexpected failures could be looked into"
            return False
        chains = self._chains(leads, max(count, 1))
        if adaptation.arrived:
            chains = self._walk(chains)
        if not len(chains.samples):
            return False
        before, bound = adaptation.proposal, self.bound
        is_complete = self._add_modes(chains, reserve)
        adaptation.climb(reserve)
        if not is_complete:
            self.doubt = "there are failures that the proposal misses, and no budget to follow them"
            return False
        pool = adaptation.pool
        sizes = log_sizes(pool.margins, sampler.level).amax(1)
        missed = sampler.log_ratios(before, pool.samples) + sizes > bound
        self.calibrate()
        return float(pool.log_terms(sampler.level).softmax(0)[missed].sum()) > _MATTERS

    def calibrate(self) -> None:
        """Find `bound`, the log of a term too large to be drawn in good time; and `faintest`."""
        adaptation, level = self.adaptation, self.sampler.level
        pool = adaptation.pool.rows(adaptation.pool.log_terms(level) > -math.inf)
        self.bound, self.faintest = -math.inf, math.inf
        if not adaptation.arrived or not len(pool.margins):
            return
        weights, densities = pool.log_terms(level).softmax(0), self._densities(pool.samples)
        terms = densities - log_prob(adaptation.proposal, pool.samples)
        usual = float(weights @ (terms + log_sizes(pool.margins, level).amax(1)))
        self.bound = min(max(usual, adaptation.log_estimate) + 3.5, adaptation.log_estimate + 7)
        densities, order = densities.sort()
        self.faintest = float(densities[weights[order].cumsum(0) > 0.002][0])

    def _densities(self, samples: Tensor) -> Tensor:
        return log_prob(self.adaptation.nominal, samples)

    def _explained(self, samples: Tensor, sizes: Tensor | float) -> Tensor:
        """Whether a fitted component points at each sample or, if it is not far out, covers it."""
        proposal, densities = self.adaptation.proposal, self._densities(samples)
        fitted = densities - log_prob(proposal.parts[0], samples)
        fitted = fitted.where(densities >= self.faintest, math.inf)
        return fitted.minimum(proposal.distant_log_ratios(samples)) + sizes < self.bound

    def _scout(self, radius: float, reserve: int) -> Batch:
        sampler, adaptation = self.sampler, self.adaptation
        count = min(200 * adaptation.size + 100, 2000, (sampler.remaining - reserve) // 4)
        if count < 1:
            return adaptation.pool.rows(slice(0))
        samples = adaptation.proposal.scouts(count, radius, sampler.generator)
        return self.leads(Batch(samples, sampler.evaluate(samples), self._densities(samples)))

    def _chains(self, leads: Batch, count: int) -> _Chains:
        """Chains at the likeliest leads of each margin, at the deepest, and at the strangest.

        A steep margin hides outside the event, and gives the deepest values inside it. A chain
        that starts deep is let down gradually, so that it stays with that margin. The
        strangest lie furthest from the known modes, whose own fringes can crowd out all others.
        """
        level, densities = self.sampler.level, self._densities(leads.samples)
        sizes, found, turns = log_sizes(leads.margins, level), [], []
        strangeness = self.adaptation.proposal.distant_log_ratios(leads.samples)
        descent = torch.linspace(1, -0.5, self.moves, device=sizes.device).clamp(min=0)
        for margin in (sizes > -math.inf).any(0).nonzero()[:, 0].tolist():
            (rows,) = (sizes[:, margin] > -math.inf).nonzero(as_tuple=True)
            likeliest, strangest = (
                rows[x[rows].argsort(descending=True)[:count]] for x in (densities, strangeness)
            )
            places = torch.arange(len(likeliest), device=rows.device)
            starts, turn = torch.cat([likeliest, strangest]), torch.cat([places, 4 * places + 2])
            floors = sizes.new_full((len(starts), self.moves), -math.inf)
            if level is not None:
                values, order = leads.margins[rows, margin].sort(stable=True)
                ranks = len(rows) - 1 - places
                deep = values[(ranks[:, None] * descent).long()].where(descent > 0, -math.inf)
                starts = torch.cat([starts, rows[order[ranks]]])
                floors, turn = torch.cat([floors, deep]), torch.cat([turn, 2 * places + 1])
            margins, strides = torch.full_like(turn, margin), torch.full_like(floors[:, 0], 0.5)
            samples, own = leads.samples[starts], sizes[starts, margin]
            found.append(_Chains(samples, margins, own, strides, floors))
            turns.append(turn)
        chains = tree_map(lambda *parts: torch.cat(parts), *found)
        return chains.rows(torch.cat(turns).argsort(stable=True)[:count])

    def _walk(self, chains: _Chains) -> _Chains:
        """Metropolis moves inside the event. Returns the chains that never became explained."""
        sampler, proposal = self.sampler, self.adaptation.proposal
        for move in range(chains.floors.shape[1]):
            positions = proposal.positions(chains.samples)
            tried = proposal.near(positions, chains.strides, sampler.generator)
            values = sampler.evaluate(tried).gather(1, chains.margins[:, None])[:, 0]
            sizes = log_sizes(values, sampler.level)
            luck = draw(torch.rand, len(sizes), sizes[0], sampler.generator).log()
            taken = (sizes - chains.log_sizes > luck) & (values >= chains.floors[:, move])
            chains = chains._replace(
                samples=choose(taken, tried, chains.samples),
                log_sizes=sizes.where(taken, chains.log_sizes),
                strides=(chains.strides * (0.3 * (taken.double() - 0.3)).exp()).clamp(max=1),
            )
            # On its way in, a chain may cross a wide component that it will leave again.
            terms = proposal.distant_log_ratios(chains.samples) + chains.log_sizes
            chains = chains.rows(terms >= self.bound)
            if not len(chains.samples):
                return chains
        return chains.rows(
            sampler.log_ratios(proposal, chains.samples) + chains.log_sizes > self.bound
        )

    def _add_modes(self, chains: _Chains, reserve: int) -> bool:
        """A mode for each region in which a chain ended. False if the budget does not allow it."""
        sampler, adaptation, minor = self.sampler, self.adaptation, 0
        least = adaptation.log_estimate - 7 if adaptation.arrived else -math.inf
        while len(chains.samples) and minor < _MAX_MINOR:
            margin, allowance = int(chains.margins[0]), (sampler.remaining - reserve) * 2 // 3
            if allowance < 100 + 12 * adaptation.size:
                return False
            fit, log_mass = self._centre(chains.samples[:1], margin, allowance)
            log_mass += float(chains.log_sizes[0])
            adaptation.add(margin, fit, log_mass)
            minor += log_mass < least
            if least == -math.inf:  # the first sight of the event: the other leads were not tried
                break
            chains = chains.rows(slice(1, None))
            terms = sampler.log_ratios(fit, chains.samples) + chains.log_sizes
            chains = chains.rows(terms > log_mass + 7)
        return True

    def _centre(self, start: Tensor, margin: int, allowance: int) -> tuple[Any, float]:
        """A component at the heart of the region around `start` (1, ...), and its rough log mass.

        Many moves leave one position, and the mean of those that still fail is the next. Every
        step forgets a part of what is only chance in `start`. The last steps count most.
        """
        sampler, proposal, size = self.sampler, self.adaptation.proposal, self.adaptation.size
        failing, stride = start, 0.5
        left = 1.5 + math.log(size) / 2  # the log of the factor by which chance must still shrink
        largest = min(max(6 * size, 60), 2**22 // size + 100, allowance // 10)
        for _ in range(4 * self.moves // 3):
            count = max(24, int(largest * math.exp(-left)))
            if left < 0 or count > allowance:
                break
            position = proposal.positions(failing).mean(0)
            strides = position.new_full((count,), stride)
            tried = proposal.near(
                position.expand(count, *position.shape), strides, sampler.generator
            )
            sizes = log_sizes(sampler.evaluate(tried)[:, margin], sampler.level)
            luck = draw(torch.rand, count, sizes[0], sampler.generator).log()
            taken, allowance = sizes - sizes.max() > luck, allowance - count
            if taken.any():
                failing, left = tried[taken], left + math.log1p(-(stride**2)) / 2
            stride = min(0.8, stride * math.exp(float(taken.double().mean()) - 0.25))
        fit = proposal.around(proposal.positions(failing))
        return fit, min(0.0, float(sampler.log_ratios(fit, failing).mean()))
