"""From a derivative to dynamics."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from cem_torch import checks
from cem_torch.functions import copy, module_of, signature_of
from cem_torch.tree import Tree, as_given, tree_map


def discretize(derivative: Callable[..., Any], dt: float, substeps: int = 1) -> Callable[..., Any]:
    """Dynamics that take a step of `dt` by the classic Runge-Kutta method, with the action held.

    Args:
        derivative: `(state (M, ...), action (M, ...)) -> the state's rate of change`. It may name
            whatever dynamics may, such as `context`, and gets that unchanged in every stage.
        dt: The time that one step stands for.
        substeps: How many steps of the method make it up. A stiff model needs more.
    """
    checks.function("derivative", derivative)
    substeps = checks.integer("substeps", substeps)
    length = checks.number("dt", dt, "(0, inf)") / substeps
    dynamics: Any = partial(_integrated, derivative, length, substeps)
    # So that a planner sees which arguments it names, and the Module that it belongs to.
    dynamics.__signature__, dynamics.__self__ = signature_of(derivative), module_of(derivative)
    return dynamics


def _integrated(
    derivative: Any,
    h: float,
    substeps: int,
    /,
    state: Tree,
    action: Tensor,
    *more: Any,
    **named: Any,
) -> Tree:
    def rate(at: Tree) -> Tree:
        return tree_map(_checked, state, derivative(as_given(at), copy(action), *more, **named))

    def along(slope: Tree, length: float) -> Tree:
        return tree_map(lambda x, v: x.add(v, alpha=length), state, slope)

    for _ in range(substeps):
        first = rate(copy(state))
        second = rate(along(first, h / 2))
        third = rate(along(second, h / 2))
        fourth = rate(along(third, h))
        state = along(
            tree_map(lambda a, b, c, d: a + d + 2 * (b + c), first, second, third, fourth), h / 6
        )
    return as_given(state)


def _checked(state: Tensor, rate: Any) -> Tensor:
    if not isinstance(rate, Tensor) or rate.shape != state.shape:
        found = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
        raise ValueError(
            f"derivative must return a tensor shaped like its state, {tuple(state.shape)}, "
            f"got {found}"
        )
    return rate
