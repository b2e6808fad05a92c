"""Smoothing as users give it: a weight or a schedule, for all parameters or for each."""

from collections.abc import Callable, Mapping

from cem_torch import checks
from cem_torch.distributions.base import Distribution, Smoothing

Weight = float | Callable[[int], float]
Schedule = Weight | Mapping[str, Weight] | None


def dynamic_smoothing(beta: float = 0.9, q: float = 7) -> Callable[[int], float]:
    """The schedule beta - beta (1 - 1/t)^q, under which a std shrinks only polynomially."""
    beta, q = checks.number("beta", beta, "(0, 1]"), checks.number("q", q, "(0, inf)")
    return lambda t: beta - beta * (1 - 1 / t) ** q


def smoothing_at(schedule: Schedule, iteration: int) -> Smoothing | None:
    """The weights of an iteration, counted from 1."""
    if schedule is None:
        return None
    if isinstance(schedule, Mapping):
        return {name: _weight(weight, iteration) for name, weight in schedule.items()}
    return _weight(schedule, iteration)


def check_schedule(schedule: Schedule, distribution: Distribution) -> None:
    if smoothing_at(schedule, 1) == 0:
        raise ValueError("smoothing is the weight of the new fit and must be above 0, got 0")
    for name in schedule if isinstance(schedule, Mapping) else ():
        checks.choice("a name in smoothing", name, sorted(distribution.parameter_names()))


def _weight(weight: Weight, iteration: int) -> float:
    value = weight(iteration) if callable(weight) else weight
    return (
        value
        if type(value) is float and 0 <= value <= 1
        else checks.number("smoothing", value, "[0, 1]")
    )
