"""Holding a new kernel to the eager engine, one step at a time, along real rollouts.

Whole rollouts would not do, as an unstable model magnifies rounding without end.
"""

from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler.errors import Restless, Unsupported
from cem_torch.functions import copy
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native.kernel import Kernel
from cem_torch.planning.engines.native.program import Program
from cem_torch.planning.problem.costs import Carry, Rows, spread
from cem_torch.planning.problem.models import StepModel
from cem_torch.planning.search.batching import Totals
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, leaves, tree_map

_CANDIDATES, _STEPS, _ROWS = 24, 12, 100  # at most, of each environment, rollout and step
_UNLUCKY = 0.05  # the share of rows that rounding may tip over an edge of the model


def check(kernel: Kernel, program: Program, memory: Memory, given: Given) -> None:
    """Raise unless the kernel's states, costs and violations are the eager engine's."""
    eager = program.eager
    if program.echo().operations != program.echo().operations:
        raise Restless("the model computes something else each time that it is called")
    with eager.evaluating():
        memory, within = eager.timeline.begin(memory, given), eager.range_of(given)
        steps = eager.sample(memory, within, None, eager.problem.num_samples)[1]
        witness = _Witness(eager, kernel, leaves(given[:2]))
        witness.score(memory, steps[..., :: -(-steps.shape[-1] // _CANDIDATES)], given, within)
    for name, differing in witness.differing.items():
        if differing and (share := torch.cat(differing).double().mean().item()) > _UNLUCKY:
            what = "costs" if name == "finish" else "states or costs"
            raise Unsupported(f"its {what} differ from torch's on {share:.0%} of the rows")


class _Witness(Scorer):
    """Scores as the eager engine does, and asks the kernel about the same inputs on the way."""

    def __init__(self, eager: Eager, kernel: Kernel, parts: list[Tensor]) -> None:
        vars(self).update(vars(eager.scorer))
        self._plain, self._kernel, self._parts = eager.scorer, kernel, parts
        self.differing: dict[str, list[Tensor]] = {"transition": [], "finish": []}

    def stretch_length(self, carry: Carry, rows: Rows) -> int:
        return 1

    def stretch(self, carry: Carry, actions: Tensor, *along: Tree) -> Carry:
        times, discounts, noise, rows = along
        if (int(times) - self.problem.delay) % -(-self.problem.horizon // _STEPS) == 0:

            def outcome(state: Tree) -> list[Any]:
                after = self._plain.stretch(self._fresh(state, carry), actions, *along)
                return [after.cost, after.violation, after.running, *_by_kind(after.state)]

            drawn = [spread(x[0], actions.shape[1] // rows.groups) for x in leaves(noise)]
            moment = int(times), 1.0 if discounts is None else float(discounts)
            self._compare("transition", outcome, carry[:2], moment, [actions[0], *drawn], rows)
        return self._plain.stretch(carry, actions, *along)

    def finish(self, carry: Carry, rows: Rows) -> Tensor:
        def outcome(state: Tree) -> list[Tensor]:
            return [self._plain.finish(self._fresh(state, carry), rows)]

        self._compare("finish", outcome, carry[:2], (0, 1.0), [], rows)
        return carry.cost

    def whole(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Totals:
        def outcome(state: Tree) -> list[Any]:
            return [*self._plain.whole(state, actions, previous, rows)]

        start = state, previous
        return self._compare("finish", outcome, start, (0, 1.0), [*actions], rows), None

    def _fresh(self, state: Tree, like: Carry) -> Carry:
        assert isinstance(self.model, StepModel)
        return self.model.begin(state, like.previous, self.dtype)

    def _compare(
        self, name: str, outcome: Any, start: Any, moment: Any, inputs: list[Tensor], rows: Rows
    ) -> Tensor:
        """Note the rows that differ, unless torch differs as much from itself after a nudge.

        A row for the kernel is its environment, particle, time and discount, its state, its last
        action and the `inputs`. It comes back as its cost, violation, running and next state.
        """
        (state, previous), precision = start, torch.finfo(self.dtype).eps
        nudged = tree_map(
            lambda x: x + 8 * precision * (1 + x.abs()) if x.is_floating_point() else x, state
        )
        expected, nearby = (tree_map(copy, tuple(outcome(x))) for x in (state, nudged))
        count, envs = len(expected[0]), rows.groups // self.particles
        group = torch.arange(count, device="cpu") // (count // rows.groups)
        previous = group.new_zeros(count, self.actions.size) if previous is None else previous
        time = torch.tensor([moment], dtype=torch.float64, device="cpu").expand(count, 2)
        table = _table([group % envs, group // envs, time, *_by_kind(state), previous, *inputs])
        picked = slice(None, None, -(-count // _ROWS))
        found = self._kernel.applied(name, table[picked], self._parts)
        totals, cost = [i for i, x in enumerate(expected[:3]) if x is not None], expected[0]
        expected, nearby = (_table(x)[picked] for x in (expected, nearby))
        found = torch.cat([found[:, totals], found[:, 3:]], 1)[:, : expected.shape[1]]
        scale = (
            expected.abs().where(expected.isfinite(), torch.nan).nanmedian(0).values.nan_to_num()
        )
        found, expected, nearby = (
            x.nan_to_num(1e99, 1e99, 1e99) for x in (found, expected, nearby)
        )
        slack = 1e-3 * (expected.abs() + scale) + 100 * precision + 4 * (nearby - expected).abs()
        self.differing[name].append(((found - expected).abs() > slack).any(1))
        return cost


def _by_kind(state: Tree) -> list[Tensor]:
    """As a `Rollout` holds them: the floats, the integers, and the truth values."""
    return sorted(leaves(state), key=lambda x: (not x.is_floating_point(), x.dtype == torch.bool))


def _table(columns: Any) -> Tensor:
    return torch.cat([x.reshape(len(x), -1).double() for x in columns if x is not None], 1)
