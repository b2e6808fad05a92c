"""From candidate plans to the states that they reach, and to their costs."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cem_torch.functions import copy
from cem_torch.planning.problem.costs import Carry, Rows, spread
from cem_torch.planning.problem.models import SequenceModel, StepModel, are_alike, transitions_of
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search import noise
from cem_torch.planning.search.arguments import returned_actions
from cem_torch.planning.search.batching import NOISE_STREAM, Batching, Totals
from cem_torch.planning.search.memory import Given, Memory, Scores, joined
from cem_torch.tree import Tree, choose, leaves, stack, tree_map

_TOGETHER_NUMBERS = 2**19  # of states and contexts, in one call of the cost


class Outcome(NamedTuple):
    cost: Tensor  # (N, B)
    violation: Tensor | None = None  # (N, B), with a constraint
    states: Tree = None  # (N, B, H + 1, ...), if traced
    named: Any = None  # the terms and the limits by name, (N, B, H, ...) each, likewise


class Scorer(Batching):
    """Rolls candidates out. An engine may replace `stretch`, `advance`, `whole`, `follow_policy`
    and `finish` with compiled versions."""

    def score(
        self, memory: Memory, steps: Tensor, given: Given, within: Range, trace: bool = False
    ) -> Outcome:
        """Roll out steps (H, A, B, N) from the given states, a chunk of candidates at a time."""
        size = self.problem.chunk_candidates
        if size is None or size >= steps.shape[-1]:
            return self._score(memory, steps, given, within, trace)
        chunks = [self._score(memory, part, given, within, trace) for part in steps.split(size, -1)]
        return tree_map(lambda *parts: torch.cat(parts), *chunks)

    def predict(self, memory: Memory, steps: Tensor, given: Given, within: Range) -> Tree:
        """The states that the costs read, (T, particles, B, N, ...), for steps (H, A, B, N).

        T is H + 1, or 1 if they read only the last state.
        """
        state, actions, previous, rows, drawn = self._inputs(memory, steps, given, within)
        if isinstance(self.model, SequenceModel):
            path = self._predicted(state, actions, previous, rows, self.model.is_running)
        else:
            states, state = [state] if self.model.is_running else [], copy(state)
            for i, (action, t) in enumerate(zip(actions, self._along[0], strict=True)):
                now = tree_map(itemgetter(i), drawn)
                state = self.advance(state, copy(action), previous, t, now, rows)
                previous = action
                if self.model.is_running:
                    states.append(copy(state))
            path = stack(states or [state])
        return tree_map(lambda x: x.unflatten(1, (self.particles, *steps.shape[2:])), path)

    def assess(
        self, memory: Memory, steps: Tensor, path: Tree, given: Given, within: Range
    ) -> Scores:
        """The scores of steps (H, A, B, N) that lead along `path`, as `predict` gives it."""
        if (size := self.problem.chunk_candidates) is not None and size < steps.shape[-1]:
            parts = [slice(first, first + size) for first in range(0, steps.shape[-1], size)]
            cut = (
                (steps[..., i], tree_map(itemgetter((*[slice(None)] * 3, i)), path)) for i in parts
            )
            return joined([self.assess(memory, *part, given, within) for part in cut])
        rows, previous = self.rows(given.context, self.particles, *steps.shape[2:]), None
        if self.problem.names("previous_action"):
            previous = self._for_rows(self.timeline.recent(memory)[-1:, :, None], steps)[0]
        actions = self._for_rows(self.actions.decode(steps, within), steps)
        carry = self._replayed(tree_map(lambda x: x.flatten(1, 3), path), actions, previous, rows)
        return self._reduced((self._finished(carry, rows), carry.violation), steps)

    def propose(self, memory: Memory, given: Given, within: Range) -> Tensor:
        """The plans (K, A, B, n) that the policy follows under the first particle's model."""
        envs, count = len(memory.clock), self.problem.policy_samples
        assert count is not None
        rows = self.rows(given.context, 1, envs, count)
        calm = tree_map(torch.zeros_like, given.state) if self.problem.is_noisy else None
        state, previous = self.after_delay(memory, given, 1, [calm] * self.problem.delay)
        state, last = tree_map(lambda x: spread(x, count), (state, memory.sent[:, -1]))
        previous, steps = spread(previous, count), []
        key, horizon = noise.next_key(memory.keys[:, 0] ^ NOISE_STREAM), self.problem.horizon
        drawn = noise.normal(key, horizon * self.actions.size, count).to(self.dtype)
        drawn = drawn.view(horizon, -1, envs * count).mT.reshape(horizon, -1, *self.actions.shape)
        for t, now in zip(self._along[0], drawn, strict=True):
            noises = calm, now
            state, previous, last = self.follow_policy(
                state, previous, last, t, noises, rows, within
            )
            steps.append(last.T)
        path = torch.stack(steps).unflatten(2, (envs, count))
        return self.timeline.curve.knots_of(path, memory.clock)

    def follow_policy(
        self,
        state: Tree,
        previous: Tensor,
        last: Tensor,
        t: Tensor,
        noises: tuple[Tree, Tensor],
        rows: Rows,
        within: Range,
    ) -> tuple[Tree, Tensor, Tensor]:
        """One step of `propose`: the next state, its action, and that as a step (M, A).

        `noises` are those of the dynamics and of the policy.
        """
        model, timeline, (calm, drawn) = self.model, self.timeline, noises
        assert isinstance(model, StepModel) and model.policy is not None
        with self.precision():
            wanted = model.policy(
                state, t=t.expand(len(last)), previous_action=previous, noise=drawn, **rows.extras()
            )
            wanted = returned_actions("policy", wanted, len(last), timeline)
            wanted, last = (x.unflatten(0, (rows.groups, -1)) for x in (wanted, last))
            wanted = self.actions.encode(wanted).permute(2, 0, 1)[None]
            taken = within.clip(timeline.limit(last.permute(2, 0, 1), wanted, within))
            action = self.actions.decode(taken, within).flatten(0, 2)
            state = model.advance(copy(state), copy(action), previous, t, calm, rows)
        return state, action, taken[0].flatten(1).T

    def stretch(self, carry: Carry, actions: Tensor, *along: Tree) -> Carry:
        """Roll on through actions (T, M, ...); `along` is the rest of `StepModel.roll`'s."""
        assert isinstance(self.model, StepModel)
        with self.precision():
            return self.model.roll(carry, actions, *along)

    def stretch_length(self, carry: Carry, rows: Rows) -> int:
        """How many steps a stretch has. Fewer calls of the cost are quicker, and take memory."""
        numbers = sum(x.numel() for x in leaves((carry.state, rows.context)))
        return 1 if self.problem.chunk_size else max(1, _TOGETHER_NUMBERS // max(1, numbers))

    def advance(self, *arguments: Any) -> Tree:
        """One step of the dynamics, as `StepModel.advance`."""
        assert isinstance(self.model, StepModel)
        with self.precision():
            return self.model.advance(*arguments)

    def whole(self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Totals:
        """What a model of whole sequences makes of actions (delay + H, M, ...)."""
        assert isinstance(self.model, SequenceModel)
        if not self.model.predicts:
            with self.precision():
                return self.model.total(state, actions, previous, rows), None
        path = self._predicted(state, actions, previous, rows, self.model.is_running)
        carry = self._replayed(path, *self._undelayed(actions, previous), rows)
        return self._finished(carry, rows), carry.violation

    def finish(self, carry: Carry, rows: Rows) -> Tensor:
        discount = self.problem.discount**self.problem.horizon
        with self.precision():
            return self.model.finish(carry, self.times[-1], discount, rows)

    _finished = finish  # for batches of any size, so it is never compiled

    def _score(
        self, memory: Memory, steps: Tensor, given: Given, within: Range, trace: bool
    ) -> Outcome:
        state, actions, previous, rows, extra = self._inputs(memory, steps, given, within)
        go: Callable[..., Carry] = self.stretch
        if isinstance(self.model, SequenceModel):
            if not (trace and self.model.predicts):
                return Outcome(*self._reduced(self.whole(state, actions, previous, rows), steps))
            path = self._predicted(state, actions, previous, rows, is_whole=True)
            actions, previous = self._undelayed(actions, previous)
            if len(leaves(path)[0]) == 1:  # its states are of another kind than the given one
                carry = self._replayed(path, actions, previous, rows)
                return Outcome(*self._reduced((self._finished(carry, rows), None), steps))
            state, extra, go = tree_map(itemgetter(0), path), transitions_of(path), self._charged

        carry = self.model.begin(state, previous, self.dtype)._replace(named=() if trace else None)
        states, named, along = [state], [], (actions, *self._along, extra)
        for part in _stretches(along, 1 if trace else self.stretch_length(carry, rows)):
            running, carry = carry.running, go(carry, *part, rows)
            if trace:
                reached = copy(carry.state)
                named.append(carry.named)
                states.append(reached if running is None else choose(running, reached, states[-1]))
        scores = self._reduced((self.finish(carry, rows), carry.violation), steps)
        if not trace:
            return Outcome(*scores)
        shape = self.particles, *steps.shape[2:]

        def typical(x: Tensor) -> Tensor:
            x = x.unflatten(0, shape)
            return (x.mean(0) if x.is_floating_point() else x[0]).transpose(0, 1)

        def worst(x: Tensor) -> Tensor:
            return x.unflatten(0, shape).amax(0).transpose(0, 1)

        terms, limits = stack(named, 1)
        named_parts = tree_map(typical, terms), tree_map(worst, limits)
        return Outcome(*scores, tree_map(typical, stack(states, 1)), named_parts)

    def _predicted(
        self, state: Tree, actions: Tensor, previous: Tensor | None, rows: Rows, is_whole: bool
    ) -> Tree:
        """A sequence model's path (H + 1, M, ...) if that is wanted and has one kind of state.

        Otherwise it is only the last state, (1, M, ...).
        """
        assert isinstance(self.model, SequenceModel)
        with self.precision():
            states = self.model.predict(state, actions, previous, rows)
        if is_whole and are_alike(state, tree_map(itemgetter(0), states)):
            delay = self.problem.delay
            return tree_map(lambda x, y: torch.cat([x[None], y.to(x)])[delay:], state, states)
        return tree_map(
            lambda x: x[-1:].to(self.dtype if x.is_floating_point() else x.dtype), states
        )

    def _undelayed(self, actions: Tensor, previous: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The planned actions of a sequence model's, and the one before them."""
        delay = self.problem.delay
        return actions[delay:], actions[delay - 1] if delay else previous

    def _replayed(self, path: Tree, actions: Tensor, previous: Tensor | None, rows: Rows) -> Carry:
        """Rollouts at the end of a path (H + 1 or 1, M, ...) that is already known."""
        if not self.model.is_running:
            return self.model.begin(tree_map(itemgetter(-1), path), actions[-1], self.dtype)
        carry = self.model.begin(tree_map(itemgetter(0), path), previous, self.dtype)
        along = actions, *self._along, transitions_of(path)
        for part in _stretches(along, Scorer.stretch_length(self, carry, rows)):
            carry = self._charged(carry, *part, rows)
        return carry

    def _charged(self, *arguments: Any) -> Carry:
        with self.precision():
            return self.model.charge(*arguments)


def _stretches(along: tuple[Any, ...], length: int) -> list[Any]:
    """Actions (H, M, ...) and whatever else leads with H, cut into stretches."""
    starts = range(0, len(along[0]), length)
    return [tree_map(itemgetter(slice(first, first + length)), along) for first in starts]
