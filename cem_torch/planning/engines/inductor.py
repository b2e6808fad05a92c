"""The eager engine with its parts compiled by `torch.compile`: for networks and accelerators."""

import sys
import types
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from cem_torch.functions import copy
from cem_torch.inputs import dense
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.problem.costs import Carry, Rows
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.problem.spaces import Range
from cem_torch.planning.search.memory import Detail, Given, Memory, Step
from cem_torch.planning.search.scoring import Scorer
from cem_torch.tree import Tree, leaves, tree_map

_STRETCH = 6  # the most steps that are compiled together
_TUNED = {"max_autotune": True, "coordinate_descent_tuning": True}
_MODES = {
    "default": {},
    "reduce-overhead": {"triton.cudagraphs": True},
    "max-autotune": {**_TUNED, "triton.cudagraphs": True},
    "max-autotune-no-cudagraphs": _TUNED,
}


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords of `torch.compile`. It takes a mode or options, so a mode is spelled out."""
    rest = dict(options)
    mode = rest.pop("mode", None) or "default"
    keywords: dict[str, Any] = {"options": _MODES.get(mode, {}) | rest}
    if mode not in _MODES:
        keywords = {"mode": mode, "options": rest or None}
    try:
        if mode != "default" or rest:
            torch.compile(lambda: None, **keywords)
    except RuntimeError as error:
        cause = str(error).partition(", known options")[0]
        raise ValueError(f"compile takes mode and Inductor's options: {cause}") from None
    return keywords


class Inductor(Eager):
    """A short stretch of steps is compiled once and looped over, whatever the horizon.

    Args:
        model_only: Leave the sampler eager, since a large model is where the time goes.
    """

    name = "inductor"
    has_static_shapes = True

    def __init__(
        self,
        problem: Problem,
        device: torch.device,
        dtype: torch.dtype,
        options: Mapping[str, Any],
        model_only: bool = False,
    ) -> None:
        super().__init__(problem, device, dtype)
        self._options, self._model_only, self._is_compiled = options, model_only, False
        self._whole: dict[int, Range] = {}

    def step(self, memory: Any, given: Given, deadline: float | None, detail: Detail) -> Step:
        if not self._is_compiled:
            self._compile(self._options, self._model_only)
        return super().step(memory, given, deadline, detail)

    def _compile(self, options: Mapping[str, Any], model_only: bool) -> None:
        print("cem_torch: compiling with torch.compile, which can take a minute", file=sys.stderr)
        problem, self._is_compiled = self.problem, True
        divisors = (n for n in range(_STRETCH, 0, -1) if problem.horizon % n == 0)
        self.scorer = _Scorer(self.scorer, next(divisors), options)
        if not model_only and not problem.is_cold:
            for owner, name in [(self, "sample"), (self.sampler, "refit"), (self, "act")]:
                setattr(owner, name, _compiled_if_possible(getattr(owner, name), options))

    def range_of(self, given: Given) -> Range:
        """Always tensors, so that giving bounds is no cause to compile again."""
        actions, envs = self.timeline.actions, len(leaves(given.state)[0])
        if envs not in self._whole:
            self._whole[envs] = actions.narrowed(
                (actions.low.repeat(envs, 1), actions.high.repeat(envs, 1))
            )
        return self._whole[envs] if given.bounds is None else super().range_of(given)


class _Scorer(Scorer):
    def __init__(self, plain: Scorer, length: int, options: Mapping[str, Any]) -> None:
        vars(self).update(vars(plain))
        self._plain, self._length = plain, length
        for name in ("stretch", "advance", "whole", "follow_policy"):
            setattr(self, name, _compiled(getattr(self, name), options))
        if getattr(self.model, "terminal_cost", None) is not None:
            self.finish = _compiled(self.finish, options)  # type: ignore[method-assign]

    def stretch_length(self, carry: Carry, rows: Rows) -> int:
        return self._length

    def stretch(self, carry: Carry, actions: Tensor, *along: Tree) -> Carry:
        """A step at a time, so that no state but the last has to be written out."""
        *timed, rows = along
        for i in range(len(actions)):
            now = tree_map(itemgetter(slice(i, i + 1)), (actions, *timed))
            carry = self._plain.stretch(carry, *now, rows)
        return carry


def _compiled_if_possible(
    function: Callable[..., Any], options: Mapping[str, Any]
) -> Callable[..., Any]:
    """An older torch cannot trace all of the sampler, which must not cost the model its speed."""
    running = _compiled(function, options)

    def call(*arguments: Any) -> Any:
        nonlocal running
        try:
            return running(*arguments)
        except RuntimeError:
            result, running = function(*arguments), function
            return result

    return call


def _compiled(function: Callable[..., Any], options: Mapping[str, Any]) -> Callable[..., Any]:
    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    # The compiler caches, and limits recompiles, by code object: give each function its own.
    own = types.FunctionType(entry.__code__.replace(), globals(), closure=entry.__closure__)
    compiled = torch.compile(own, fullgraph=True, dynamic=False, **options)
    is_graphed = (options.get("options") or {}).get("triton.cudagraphs")

    def laid_out(argument: Any) -> Any:
        """Other strides, or one tensor in two places, would mean another compilation."""
        if isinstance(argument, (Rows, Range, int)):  # a context stays the view that it is
            return argument
        return tree_map(dense, copy(argument) if isinstance(argument, Memory) else argument)

    def call(*arguments: Any) -> Any:
        result = compiled(*map(laid_out, arguments))
        # A CUDA graph writes each replay's results over the last one's.
        return tree_map(torch.clone, result) if is_graphed else result

    return call
