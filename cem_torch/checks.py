"""Checks of settings and of what users' functions return."""

import difflib
import inspect
import math
import numbers
import traceback
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= int(value) <= high:
        expected = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {expected}, got {value}")
    return int(value)


def number(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """`value` as a float inside `interval`, which is written like "(0, 1]"."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    x = float(value)
    above = x >= low if interval[0] == "[" else x > low
    below = x <= high if interval[-1] == "]" else x < high
    if not (above and below):
        raise ValueError(f"{name} must be in {interval}, got {value}")
    return x


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def function(name: str, value: Any, *, optional: bool = False) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be callable, got {value!r}")


def keywords(given: Collection[str], *takers: Callable[..., Any]) -> None:
    """Raise, with the nearest name, on a keyword that none of `takers` has."""
    known = [name for taker in takers for name in inspect.signature(taker).parameters]
    for name in given:
        if name not in known:
            [nearest] = difflib.get_close_matches(name, known, n=1, cutoff=0)
            raise TypeError(f"there is no setting {name!r}; the nearest is {nearest!r}")


def seed(value: Any) -> int:
    """A seed as an int; None draws one from torch's global generator."""
    if value is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return integer("seed", value, 0, 2**64 - 1)


def mask(value: Any, shape: tuple[int, ...]) -> Tensor:
    result = tensor("mask", value)
    if result.dtype != torch.bool or result.shape != shape:
        raise ValueError(
            f"mask must be boolean of shape {shape}, "
            f"got {result.dtype} of shape {tuple(result.shape)}"
        )
    return result


def tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is, less its graph; numbers, sequences and arrays as a fresh tensor."""
    if isinstance(value, Tensor):
        return value.detach() if value.requires_grad else value
    try:
        values = np.asarray(value)
        return torch.from_numpy(values.astype(values.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {value!r}") from error


def cast(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`value.to(device, dtype)`, but quicker where there is nothing to do."""
    return value if value.dtype == dtype and value.device == device else value.to(device, dtype)


def array(value: Tensor) -> np.ndarray:
    """A tensor as NumPy, which has no bfloat16."""
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def scores(name: str, value: Any, rows: int) -> Tensor:
    """What a user's function returned for `rows` inputs, as a tensor of shape (rows,)."""
    result = value if isinstance(value, Tensor) else tensor(f"the result of {name}", value)
    if result.shape == (rows,):
        return result
    if result.shape == (rows, 1):
        return result[:, 0]
    raise ValueError(
        f"{name} must return one value a row, shape ({rows},), got {tuple(result.shape)}"
    )


def limits(name: str, value: Any, rows: int) -> Tensor:
    """Constraint values, as a tensor of shape (rows,) or (rows, k)."""
    result = value if isinstance(value, Tensor) else tensor(f"the result of {name}", value)
    if result.ndim not in (1, 2) or len(result) != rows or result.dtype == torch.bool:
        raise ValueError(
            f"{name} must return numbers of shape ({rows},) or ({rows}, k), at most 0 where "
            f"feasible; got {result.dtype} of shape {tuple(result.shape)}"
        )
    return result


def excess(limits: Tensor) -> Tensor:
    """By how much limits (..., k) are broken in all."""
    return limits.clamp(min=0).sum(-1)


def warn(message: str) -> None:
    """A RuntimeWarning that points at the user's own call."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    level = next((i for i, name in enumerate(packages, 1) if name not in ("cem_torch", "torch")), 2)
    warnings.warn(message, RuntimeWarning, stacklevel=level)
