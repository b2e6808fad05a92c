"""The running sums behind an estimate, its error and its diagnostics, in bounded memory."""

import math
from typing import Any

import torch
from torch import Tensor

Z95 = 1.959963984540054
_TAIL = 3000  # the largest terms kept for the tail diagnostic


class Tally:
    """Sums of terms H x likelihood ratio, held relative to the largest so that none underflows."""

    def __init__(self) -> None:
        self.count = self.hits = 0
        self.log_unit = -math.inf
        self.signed = 0.0
        self.powers = _on_host([0, 0, 0])  # sums of |term|, its square and its fourth power
        self.largest = _on_host([])  # logs
        self.log_unknown = _on_host(-math.inf)  # of the ratios where H was NaN

    def add(self, log_terms: Tensor, signs: Tensor | None, log_unknown: Tensor) -> None:
        self.count += len(log_terms)
        self.log_unknown = self.log_unknown.logaddexp(log_unknown.logsumexp(0).cpu())
        counted = log_terms > -math.inf
        log_terms = log_terms[counted].cpu()
        if not len(log_terms):
            return
        self.hits += len(log_terms)
        log_unit = max(self.log_unit, float(log_terms.max()))
        shrink, self.log_unit = math.exp(self.log_unit - log_unit), log_unit
        terms, orders = (log_terms - log_unit).exp(), _on_host([1, 2, 4])
        self.powers = self.powers * shrink**orders + (terms[:, None] ** orders).sum(0)
        signed = terms if signs is None else terms * signs[counted].cpu()
        self.signed = self.signed * shrink + float(signed.sum())
        self.largest = torch.cat([self.largest, log_terms]).topk(min(self.hits, _TAIL)).values

    @property
    def value(self) -> float:
        return self._scaled(self.signed / self.count)

    @property
    def error(self) -> float:
        """The standard error."""
        spread = max(0.0, float(self.powers[1]) - self.signed**2 / self.count)
        return self._scaled(math.sqrt(spread / max(1, self.count - 1) / self.count))

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.value) if self.value else math.inf

    @property
    def unknown(self) -> float:
        """The probability of the inputs where the function gave NaN."""
        return float(self.log_unknown.exp()) / self.count

    @property
    def effective_sample_size(self) -> float:
        return float(self.powers[0] ** 2 / self.powers[1]) if self.hits else 0.0

    @property
    def variance_samples(self) -> float:
        """How many terms the estimate of the variance effectively rests on."""
        return float(self.powers[1] ** 2 / self.powers[2]) if self.hits else 0.0

    @property
    def tail_index(self) -> float:
        """The shape of a generalised Pareto fit to the largest terms (Zhang and Stephens, 2009).

        From 0.5 up the terms look to have no finite variance. NaN if there are too few.
        """
        size = min(self.hits // 5, int(3 * math.sqrt(self.hits)), _TAIL - 1)
        if size < 10:
            return math.nan
        terms = (self.largest[: size + 1] - self.log_unit).exp()
        excess = (terms[:-1] - terms[-1]).flip(0)
        excess = excess[excess > 1e-12 * terms[-1]]
        if len(excess) < 10:
            return -math.inf  # the largest terms are all equal: no tail at all
        grid = _on_host(range(50)) + 0.5
        rates = 1 / excess[-1] + (1 - (50 / grid).sqrt()) / (3 * excess[len(excess) // 4])
        shapes = (-rates[:, None] * excess).log1p().mean(1)
        likelihoods = len(excess) * ((-rates / shapes).log() - shapes - 1)
        rate = likelihoods.nan_to_num(-math.inf).softmax(0) @ rates
        return float((-rate * excess).log1p().mean())

    def doubt(self) -> str | None:
        """Why the standard error cannot be trusted, if it cannot."""
        if self.effective_sample_size < 30:
            return f"the effective sample size is only {self.effective_sample_size:.0f}"
        if self.variance_samples < 5 or (self.tail_index > 0.5 and self.variance_samples < 30):
            return f"the weights are heavy-tailed (tail index {self.tail_index:.2f})"
        return None

    def _scaled(self, amount: float) -> float:
        return float(amount * _on_host(self.log_unit).exp())


def _on_host(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
