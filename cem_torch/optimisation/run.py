"""The loop around a search: evaluate, watch the stopping rules, inject, restart."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cem_torch.evaluation import Objective
from cem_torch.optimisation.result import Iterate
from cem_torch.optimisation.search import Search
from cem_torch.optimisation.stopping import (
    CONVERGED,
    NONFINITE_PATIENCE,
    Stopping,
    largest,
    spread_of,
)
from cem_torch.tree import Tree, choose, leaves, tree_map


class Run:
    """Minimises `sign` x objective. It always sees a batch of problems, be it of one.

    Its bookkeeping is in arrays (problems,) on the host, since the loop branches on them.
    """

    def __init__(
        self,
        search: Search,
        objective: Objective,
        constraint: Objective | None,
        context: Tree,
        stopping: Stopping,
        *,
        sign: float,
        noisy: bool,
    ) -> None:
        self.search, self.objective, self.constraint = search, objective, constraint
        self.context, self.stopping, self.sign, self.noisy = context, stopping, sign, noisy
        self.size = search.num_problems or 1
        self.reasons = np.full(self.size, "", dtype=object)  # empty while a problem runs
        self.nit, self.nfev = np.zeros((2, self.size), dtype=np.int64)
        self.start = self.final = search.distribution
        self.reserved = search.num_samples if noisy else 0  # for evaluating the answer
        self.final_standing = np.full((2, self.size), math.inf)
        self.halted = False
        self.began = time.monotonic()
        self.longest = 0.0  # seconds that an iteration has taken, for each sample
        needed = search.num_samples + self.reserved
        if stopping.max_evaluations is not None and stopping.max_evaluations < needed:
            raise ValueError(
                f"max_evaluations must cover the {needed} evaluations of one iteration, "
                f"got {stopping.max_evaluations}; raise it or lower num_samples"
            )

    def solve(
        self, restarts: int, injections: int, share: float, watch: Callable[[Iterate], object]
    ) -> None:
        """Iterate until every problem has stopped. `watch` stops them all by returning true."""
        self._round(injections, share, watch)
        for _ in range(restarts):
            size = 2 * self.search.num_samples
            again = np.isin(self.reasons, CONVERGED) & (self._spent(size) == "")
            if self.halted or not again.any():
                return
            try:
                self.search.restart(size)
            except MemoryError:  # the population has outgrown the machine; keep what was found
                return
            self.reasons[again] = ""
            self._round(injections, share, watch)

    def evaluate(self, samples: Tree, active: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """Scores and violations of samples, shaped as `tell` takes them; NaN if not active."""
        if self.search.num_problems is None:
            samples = tree_map(lambda x: x[None], samples)
        like = leaves(samples)[0]
        count, rows = like.shape[1], torch.as_tensor(active.nonzero()[0], device=like.device)
        flat = tree_map(lambda x: (x if active.all() else x[rows]).flatten(0, 1), samples)
        context = tree_map(
            lambda x: x[rows, None].expand(-1, count, *x.shape[1:]).flatten(0, 1), self.context
        )

        def table(function: Objective) -> Tensor:
            values = torch.full(
                (self.size, count), math.nan, dtype=torch.float64, device=like.device
            )
            values[rows] = function(flat, context).double().reshape(-1, count)
            return values[0] if self.search.num_problems is None else values

        self.nfev += count * active
        violations = None if self.constraint is None else table(self.constraint)
        return self.sign * table(self.objective), violations

    def _round(self, injections: int, share: float, watch: Callable[[Iterate], object]) -> None:
        search, rules = self.search, self.stopping
        record = np.full((2, self.size), math.inf)  # violation and score of this round's best
        lowest_mean = np.full(self.size, math.inf)  # so that one lucky draw is no stall
        stalled, failed, injected = np.zeros((3, self.size), dtype=np.int64)
        while (active := self.reasons == "").any():
            began, previous, samples = time.monotonic(), search.distribution, search.ask()
            scores, violations = self.evaluate(samples, active)
            search.tell(samples, scores, violations)
            self.nit += active
            self.longest = max(self.longest * 0.5, (time.monotonic() - began) / search.num_samples)

            best, mean = _summary(scores, violations, self.size)
            improved = _ahead(best, record)
            record = np.where(improved, best, record)
            stalled = np.where(improved | (mean < lowest_mean), 0, stalled + 1)
            lowest_mean = np.fmin(mean, lowest_mean)
            failed = np.where(np.isnan(mean), failed + 1, 0)
            if rules.target is not None:
                value = mean if self.noisy else best[1]
                self._stop((value <= self.sign * rules.target) & (best[0] == 0), "target")
            self._stop(failed >= NONFINITE_PATIENCE, "nonfinite")
            informed = failed == 0
            self._stop(
                informed & rules.is_narrow(search.distribution, self.start, self.size), "min_std"
            )
            self._stop(
                informed & rules.is_still(search.distribution, previous, self.size), "min_change"
            )
            self._stop(informed & (stalled >= (rules.patience or math.inf)), "patience")

            if watch(self._iterate(mean)):
                self.halted = True
                self._stop(True, "callback")
            spent = self._spent(search.num_samples)
            revived = active & np.isin(self.reasons, CONVERGED) & (injected < injections)
            revived &= (spent == "") & (not self.halted)
            self.reasons = np.where(self.reasons == "", spent, self.reasons)
            if (ended := active & (self.reasons != "")).any():
                self._conclude(ended, np.stack([best[0], mean]) if self.noisy else self.standing())
            if revived.any():
                search.inject(share, self._mask(revived))
                self.reasons[revived], stalled[revived] = "", 0
                injected += revived

    def _conclude(self, ended: np.ndarray, standing: np.ndarray) -> None:
        """Of a problem's attempts, keep the distribution of the one that stands best."""
        won = ended & _ahead(standing, self.final_standing)
        self.final = choose(self._mask(won), self.search.distribution, self.final)
        self.final_standing = np.where(won, standing, self.final_standing)

    def _stop(self, where: np.ndarray | bool, reason: str) -> None:
        self.reasons[(self.reasons == "") & where] = reason

    def _spent(self, num_samples: int) -> np.ndarray:
        """For each problem, the budget that one more iteration would break, or ""."""
        rules, needed = self.stopping, num_samples + self.reserved
        seconds = time.monotonic() - self.began + self.longest * needed
        broken = {
            "max_iterations": self.nit >= (rules.max_iterations or math.inf),
            "max_evaluations": self.nfev + needed > (rules.max_evaluations or math.inf),
            "time_limit": np.full(
                self.size, rules.time_limit is not None and seconds > rules.time_limit
            ),
        }
        return np.select(list(broken.values()), list(broken), "")

    def standing(self) -> np.ndarray:
        """Violation and score of the best so far: (2, problems)."""
        best = [self.search.best_violation, self.search.best_score]
        return torch.stack(best).cpu().numpy().reshape(2, -1)

    def _mask(self, where: np.ndarray) -> Tensor:
        return (
            torch.as_tensor(where).to(self.search.best_score.device).view_as(self.search.best_score)
        )

    def _iterate(self, mean: np.ndarray) -> Iterate:
        spread = spread_of(self.search.distribution)
        return Iterate(
            nit=int(self.nit.max()),
            nfev=self.each(self.nfev),
            best=self.each(self.sign * self.standing()[1]),
            mean=self.each(self.sign * mean),
            spread=None if spread is None else self.each(largest(spread, self.size)),
            distribution=self.search.distribution,
        )

    def each(self, values: np.ndarray) -> object:
        """One value a problem as users get it: a plain one, or for many a tensor or a list."""
        if self.search.num_problems is None:
            return values.tolist()[0]
        return values.tolist() if values.dtype == object else torch.tensor(values)


def _summary(scores: Tensor, violations: Tensor | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's best violation and score (2, problems), and mean finite score."""
    values = scores.cpu().numpy().reshape(size, -1)
    excess = (
        np.zeros_like(values) if violations is None else violations.cpu().numpy().reshape(size, -1)
    )
    valid = np.isfinite(values) & np.isfinite(excess)
    least = excess.min(1, where=valid, initial=math.inf)
    best = values.min(1, where=valid & (excess == least[:, None]), initial=math.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.stack([least, best]), values.sum(1, where=valid) / valid.sum(1)


def _ahead(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether (violation, score) `a` is strictly better than `b`."""
    return (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
