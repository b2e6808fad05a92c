"""The loop around a search: evaluate, watch the stopping rules, inject, restart."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cem_torch.distributions.base import widest
from cem_torch.evaluation import Objective
from cem_torch.optimisation.attempt import Attempt, ahead
from cem_torch.optimisation.result import Iterate
from cem_torch.optimisation.search import Search
from cem_torch.optimisation.stopping import ENDED_BY_ITSELF, Stopping, largest, spread_of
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
        self.guess = search._guess
        self.repeats = search.num_samples if noisy else 0  # of the answer, and of x0 as its rival
        self.reserved = self.repeats * (1 if self.guess is None else 2)
        self.precision = 0.0  # the relative rounding of the objective's values
        # How the best attempt ended, and why that was no convergence; empty if it was.
        self.final_reasons, self.doubts = np.full((2, self.size), "", dtype=object)
        self.final_standing = np.full((2, self.size), math.inf)
        self.standing = np.full((2, self.size), math.inf)  # violation and score of the best so far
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
        self._round(injections, share, watch, restarts > 0)
        for left in reversed(range(restarts)):
            size = 2 * self.search.num_samples
            again = np.isin(self.reasons, ENDED_BY_ITSELF) & (self._spent(size) == "")
            if self.halted or not again.any():
                break
            try:
                self.search.restart(size)
            except MemoryError:  # the population has outgrown the machine; keep what was found
                break
            self.reasons[again] = ""
            self._round(injections, share, watch, left > 0)
        by_itself = np.isin(self.reasons, ENDED_BY_ITSELF)
        self.reasons = np.where(
            by_itself & (self.final_reasons != ""), self.final_reasons, self.reasons
        )
        self.doubts[~by_itself] = ""

    def share_spent(self) -> np.ndarray:
        """For each problem, how much is gone of the budget that would end first."""
        rules = self.stopping
        return np.maximum(
            np.maximum(
                self.nit / (rules.max_iterations or math.inf),
                self.nfev / (rules.max_evaluations or math.inf),
            ),
            (time.monotonic() - self.began) / (rules.time_limit or math.inf),
        )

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

        def table(found: Tensor) -> Tensor:
            values = found.to(widest(like.device)).reshape(-1, count)
            if not active.all():
                values = values.new_full((self.size, count), math.nan).index_copy(0, rows, values)
            return values[0] if self.search.num_problems is None else values

        self.nfev += count * active
        violations = None if self.constraint is None else table(self.constraint(flat, context))
        scores = self.objective(flat, context)
        self.precision = torch.finfo(scores.dtype).eps if scores.is_floating_point() else 0.0
        return self.sign * table(scores), violations

    def _round(
        self, injections: int, share: float, watch: Callable[[Iterate], object], has_next: bool
    ) -> None:
        """One attempt at each problem that is running. `has_next` if a restart may follow."""
        search = self.search
        attempt = Attempt(search, self.stopping, self.sign, self.noisy)
        injected = np.zeros(self.size, dtype=np.int64)
        while (active := self.reasons == "").any():
            began, previous, samples = time.monotonic(), search.distribution, search.ask()
            scores, violations = self.evaluate(samples, active)
            search.tell(samples, scores, violations)
            self.nit += active
            attempt.observe(samples, scores, violations, self.precision)  # waits for the device
            self.longest = max(self.longest * 0.5, (time.monotonic() - began) / search.num_samples)
            self.standing = np.where(
                ahead(attempt.best, self.standing), attempt.best, self.standing
            )

            reasons, doubts = attempt.verdict(previous, has_next | (injected < injections))
            self.reasons = np.where(active, reasons, self.reasons)
            if not injections:  # its own reason will give way to that of the better attempt
                self._stop(attempt.is_outdone(self.final_standing), "patience")
            if watch(self._iterate(attempt.mean)):
                self.halted = True
                self._stop(True, "callback")
            spent = self._spent(search.num_samples)
            revived = active & (injected < injections) & (spent == "") & (not self.halted)
            if revived.any():
                revived &= np.isin(self.reasons, ENDED_BY_ITSELF)
            self.reasons = np.where(self.reasons == "", spent, self.reasons)
            if (ended := active & (self.reasons != "")).any():
                noisy = np.stack([attempt.best[0], attempt.mean])
                self._conclude(ended, noisy if self.noisy else self.standing, doubts)
            if revived.any():
                search.inject(share, self.mask(revived))
                attempt.revive(revived)
                self.reasons[revived] = ""
                injected += revived

    def _conclude(self, ended: np.ndarray, standing: np.ndarray, doubts: np.ndarray) -> None:
        """Of a problem's attempts, keep the distribution and the verdict of the best."""
        won = ended & ahead(standing, self.final_standing)
        self.final = choose(self.mask(won), self.search.distribution, self.final)
        self.final_standing = np.where(won, standing, self.final_standing)
        self.final_reasons = np.where(won, self.reasons, self.final_reasons)
        self.doubts = np.where(won, doubts, self.doubts)

    def _stop(self, where: np.ndarray | bool, reason: str) -> None:
        self.reasons[(self.reasons == "") & where] = reason

    def _spent(self, num_samples: int) -> np.ndarray:
        """For each problem, the budget that one more iteration would break, or ""."""
        rules, needed = self.stopping, num_samples + self.reserved
        seconds = time.monotonic() - self.began + self.longest * needed
        spent = np.full(self.size, "", dtype=object)
        if rules.time_limit is not None and seconds > rules.time_limit:
            spent[:] = "time_limit"
        spent[self.nfev + needed > (rules.max_evaluations or math.inf)] = "max_evaluations"
        spent[self.nit >= (rules.max_iterations or math.inf)] = "max_iterations"
        return spent

    def mask(self, where: np.ndarray) -> Tensor:
        return torch.as_tensor(where, device=self.search._like.device).view(self.search._problems)

    def _iterate(self, mean: np.ndarray) -> Iterate:
        spread = spread_of(self.search.distribution)
        return Iterate(
            nit=int(self.nit.max()),
            nfev=self.each(self.nfev),
            best=self.each(self.sign * self.standing[1]),
            mean=self.each(self.sign * mean),
            spread=None if spread is None else self.each(largest(spread, self.size)),
            distribution=self.search.distribution,
        )

    def each(self, values: np.ndarray) -> object:
        """One value a problem as users get it: a plain one, or for many a tensor or a list."""
        if self.search.num_problems is None:
            return values.tolist()[0]
        return values.tolist() if values.dtype == object else torch.from_numpy(values.copy())
