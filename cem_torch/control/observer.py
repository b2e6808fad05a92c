"""A sigma-point Kalman filter over the user's dynamics, with a steady drift added to the state."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks, storage
from cem_torch.control import sigma_points
from cem_torch.control.sigma_points import Belief
from cem_torch.functions import UserFunction, check_context, copy, module_of, signature_of
from cem_torch.inputs import as_batch
from cem_torch.planning.problem.costs import spread
from cem_torch.planning.problem.eval_mode import eval_mode
from cem_torch.planning.problem.models import like_state
from cem_torch.tree import Tree, tree_map

_OFFERED = ("context", "env_index", "t", "particle", "num_particles")
_FIRST_STD, _FIRST_DRIFT_STD = 10, 100  # times the stds of one step
_SURPRISING, _PATIENCE = 9.0, 50  # a reading's squared error in stds, for so many more than not
_STORED = ("mean", "covariance", "stds", "doubts", "is_unread", "was_reset")
_LOOKS_AT = 20  # the step at which it asks whether each drift can be observed


class Observer(nn.Module):
    """Estimates the state from noisy readings: `state = observer(reading, last_action)`.

    It also estimates a drift, which is what the model misses in each step. A planner over
    `observer.dynamics` makes up for it, and so settles with no offset.

    Args:
        dynamics: As a planner's, on states (M, S).
        state: A guess of the first state, (S,); or (B, S) for a batch of environments.
        measure: `(state (M, S)) -> readings (M, R)`, by default the whole state. It may name
            `context`.
        sensor_std: Of the readings: a number, or one for each.
        process_std: Of what disturbs the state in one step: a number, or one for each variable.
        drift_std: Of how the drift changes in one step, likewise. 0 leaves a variable without.
            By default it is `process_std`, for as many variables as the readings can tell apart.

    Attributes:
        dynamics: The given ones, plus the drift that has been found so far.
    """

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        state: Any,
        *,
        measure: Callable[..., Tensor] | None = None,
        sensor_std: Any = 0.01,
        process_std: Any = 1e-3,
        drift_std: Any = None,
    ) -> None:
        super().__init__()
        self._model = UserFunction("dynamics", dynamics, 2, (*_OFFERED, "previous_action"))
        self._measure = UserFunction("measure", measure or whole_state, 1, _OFFERED)
        start = _checked_state(state, self._model.module)
        self._is_batch, start = start.ndim == 2, start.reshape(-1, start.shape[-1])
        self.dynamics = _Drifting(dynamics, torch.zeros_like(start), self._is_batch)
        if self._measure.module not in (None, self._model.module):
            self.measure = self._measure.module
        self._sensor_std = _stds("sensor_std", sensor_std, None, "(0, inf)")
        process = drift = _stds("process_std", process_std, start.shape[1], "[0, inf)")
        if drift_std is not None:
            drift = _stds("drift_std", drift_std, start.shape[1], "[0, inf)")
        self._stds, self._start = np.append(process, drift), _exact(start)
        self._chooses_drifts, self._steps = drift_std is None, 0
        self._mean, self._covariance = self._first(self._start)
        self._doubts = np.zeros(len(start), int)
        self._is_unread, self._was_reset = self._doubts == 0, self._doubts > 0
        self._last: Tensor | None = None
        self._warned: set[str] = set()

    @property
    def state(self) -> Tensor:
        """The estimate, (S,) or (B, S)."""
        return self._shown(self._mean, 0)

    @property
    def std(self) -> Tensor:
        """Of the estimate's error, in its shape."""
        return self._shown(self._covariance.diagonal(0, 1, 2) ** 0.5, 0)

    @property
    def drift(self) -> Tensor:
        """What is added to the state in each step, in its shape."""
        return self._shown(self._mean, 1)

    def forward(self, reading: Any, last_action: Any = None, context: Any = None) -> Any:
        """The state now: a tensor for a tensor, else NumPy. A failed call changes nothing.

        Args:
            reading: (R,) or (B, R). NaN means that this sensor has no sample now.
            last_action: What acted since the last call. With None, no time has passed.
        """
        like, rows = self.dynamics.drift, len(self._mean)
        where = rows if self._is_batch else None, like.device, like.dtype
        check_context([self._model, self._measure], context)
        context = None if context is None else as_batch("context", context, *where)
        action = None if last_action is None else as_batch("last_action", last_action, *where)
        values = _exact(checks.tensor("reading", reading))
        if np.isinf(values).any():
            raise ValueError(f"reading must be finite, or NaN where there is none; got {reading}")
        with eval_mode([self._model, self._measure]):
            belief, stds = (self._mean, self._covariance), self._stds
            if action is not None:
                belief, stds = self._predicted(belief, action, context)
            belief, surprise = self._corrected(belief, values, context)
        self._keep(*belief)
        vars(self).update(_stds=stds, _steps=self._steps + (action is not None), _last=copy(action))
        self._was_reset[:] = False
        self._judge(surprise, (values == values).reshape(rows, -1).any(1))
        return self.state if isinstance(reading, Tensor) else checks.array(self.state)

    def reset(self, mask: Any = None, *, state: Any = None) -> None:
        """Start all environments anew, or those where `mask` (B,) is true, with no drift.

        `state` is the new guess, by default the first. Their next `last_action` is not used.
        """
        shape = (len(self._start),) if self._is_batch else ()
        marks = checks.mask(torch.ones(shape, dtype=torch.bool) if mask is None else mask, shape)
        rows, start = checks.array(marks).reshape(-1), self._start
        if state is not None:
            start = _exact(_checked_state(state, None))
            if start.shape not in (self._start.shape[1:], (*shape, self._start.shape[1])):
                wanted = tuple(self.state.shape)
                raise ValueError(f"state must have shape {wanted}, got {start.shape}")
        first = self._first(np.broadcast_to(start, self._start.shape))
        self._keep(*_where(rows, first, (self._mean, self._covariance)))
        self._doubts[rows], self._is_unread[rows], self._was_reset[rows] = 0, True, True

    def get_extra_state(self) -> dict[str, Any]:
        kept = {name: torch.from_numpy(getattr(self, f"_{name}").copy()) for name in _STORED}
        shape = list(self.state.shape)
        return storage.pack("Observer", shape=shape, steps=self._steps, last=self._last, **kept)

    def set_extra_state(self, state: Any) -> None:
        storage.check("Observer", state, shape=list(self.state.shape))
        vars(self).update({f"_{name}": checks.array(state[name]).copy() for name in _STORED})
        self._steps, self._last = state["steps"], state["last"]
        self._keep(self._mean, self._covariance)

    def _predicted(self, belief: Belief, action: Tensor, context: Tree) -> tuple[Belief, Any]:
        """One step later; and the stds, in which the drifts may just have been chosen."""
        stds, size = self._stds, len(self._stds) // 2

        def moved(states: np.ndarray) -> np.ndarray:
            (given, extras), count = self._for_model(states, context), states.shape[1]
            if "previous_action" in self._model.extras:
                before = action if self._last is None else self._last.to(action)
                extras["previous_action"] = spread(before, count)
            reached = self._model.on_own(given, action.repeat_interleave(count, 0), **extras)
            return _finite("dynamics", like_state(given, reached)).reshape(states.shape)

        if self._steps == (0 if self._chooses_drifts else _LOOKS_AT):
            wanted = stds[size:] > 0
            seen = sigma_points.observable(belief, moved, lambda x: self._read(x, context), wanted)
            if self._chooses_drifts:
                keeps = np.append(np.ones_like(seen), seen)
                stds, belief = stds * keeps, (belief[0], belief[1] * keeps * keeps[:, None])
            elif hidden := np.flatnonzero(wanted & ~seen).tolist():
                self._warn(
                    f"the drift of variables {hidden} cannot be observed: the readings do not tell "
                    "it from the state and the other drifts; set its drift_std to 0"
                )
        later = sigma_points.predicted(belief, moved, stds)
        return _where(self._was_reset, belief, later) if self._was_reset.any() else later, stds

    def _corrected(self, belief: Belief, values: np.ndarray, context: Tree) -> tuple[Belief, Any]:
        """Given a reading; and its mean squared error in stds, (B,)."""

        def read(states: np.ndarray) -> np.ndarray:
            expected = self._read(states, context)
            count, rows = expected.shape[2], (len(states),) * self._is_batch
            if values.shape != (*rows, count) and (count > 1 or values.shape != rows):
                raise ValueError(f"reading must have shape {(*rows, count)}, got {values.shape}")
            if self._sensor_std.shape not in ((), (count,)):
                raise ValueError(f"sensor_std must be a number, or one for each of {count} sensors")
            return expected

        rows = values.reshape(len(belief[0]), -1) if values.size % len(belief[0]) == 0 else values
        corrected, surprise = sigma_points.corrected(belief, read, rows, self._sensor_std)
        # If the first reading is far from the guess, the guess was that much less sure.
        for _ in range(5 if self._is_unread.any() else 0):
            doubt = np.where(self._is_unread, (surprise / 4).clip(1), 1)
            belief = belief[0], belief[1] * doubt[:, None, None]
            corrected, surprise = sigma_points.corrected(belief, read, rows, self._sensor_std)
        return corrected, surprise

    def _read(self, states: np.ndarray, context: Tree) -> np.ndarray:
        """The readings (B, N, R) of states (B, N, S)."""
        given, extras = self._for_model(states, context)
        readings, rows = self._measure.on_own(given, **extras), len(states) * states.shape[1]
        if not isinstance(readings, Tensor) or readings.ndim > 2 or readings.shape[:1] != (rows,):
            found = tuple(readings.shape) if isinstance(readings, Tensor) else type(readings)
            raise ValueError(f"measure must return a tensor of shape ({rows}, R), got {found}")
        return _finite("measure", readings).reshape(*states.shape[:2], -1)

    def _for_model(self, states: np.ndarray, context: Tree) -> tuple[Tensor, dict[str, Any]]:
        """States (B, N, S) as one batch, with what the user's functions may name."""
        rows, count, size = states.shape
        flat = torch.from_numpy(states.reshape(-1, size).copy()).to(self.dynamics.drift)
        if not (self._model.extras or self._measure.extras):
            return flat, {}
        index = spread(torch.arange(rows, device=flat.device), count)
        extras = {"env_index": index, "t": 0 * index, "particle": 0 * index, "num_particles": 1}
        return flat, {**extras, "context": tree_map(lambda x: spread(x, count), context)}

    def _first(self, state: np.ndarray) -> Belief:
        process, drift = np.split(self._stds, 2)
        own = np.where(process > 0, _FIRST_STD * process, 0.01 * (1 + abs(state)))
        stds = np.hstack([own, _FIRST_DRIFT_STD * drift + 0 * state])
        return np.hstack([state, 0 * state]), stds[:, None] ** 2 * np.eye(stds.shape[1])

    def _keep(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        vars(self).update(_mean=mean, _covariance=covariance)
        # In place, for a compiled planner.
        self.dynamics.drift.copy_(torch.from_numpy(mean[:, mean.shape[1] // 2 :]))

    def _judge(self, surprise: np.ndarray, is_read: np.ndarray) -> None:
        self._is_unread[is_read] = False
        self._doubts[:] = np.maximum(self._doubts + 2 * (surprise > _SURPRISING) - is_read, 0)
        if self._doubts.max() >= _PATIENCE:
            self._warn(
                "the readings keep contradicting the observer; check measure and the order of the "
                "readings, or raise sensor_std, process_std or drift_std"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            checks.warn(message)

    def _shown(self, values: np.ndarray, half: int) -> Tensor:
        rows = values.reshape(len(values), 2, -1)[:, half]
        return torch.from_numpy((rows if self._is_batch else rows[0]).copy()).to(
            self.dynamics.drift
        )


class _Drifting(nn.Module):
    """Dynamics plus a drift (B, S). For a batch, it names `env_index` to find each row's own."""

    drift: Tensor
    function: Callable[..., Tensor]

    def __init__(self, function: Callable[..., Tensor], drift: Tensor, is_batch: bool) -> None:
        super().__init__()
        self.model, vars(self)["function"] = module_of(function), function
        self.register_buffer("drift", drift, persistent=False)
        signature = signature_of(function)
        self.is_batch, self.passes_index = is_batch, "env_index" in signature.parameters
        parameters = [x for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD]
        if is_batch and not self.passes_index:
            parameters.append(
                inspect.Parameter("env_index", inspect.Parameter.KEYWORD_ONLY, default=None)
            )
        self.__signature__ = signature.replace(parameters=parameters)

    def forward(self, state: Tensor, action: Tensor, *more: Any, **named: Any) -> Tensor:
        index = named.get("env_index") if self.passes_index else named.pop("env_index", None)
        drift = self.drift[index] if self.is_batch and index is not None else self.drift
        return self.function(state, action, *more, **named) + drift


def _exact(values: Tensor) -> np.ndarray:
    return checks.array(values).astype(float)


def _finite(name: str, values: Tensor) -> np.ndarray:
    if not np.isfinite(exact := _exact(values)).all():
        raise ValueError(f"{name} gave NaN or infinity near the estimate")
    return exact


def _where(rows: np.ndarray, chosen: Belief, other: Belief) -> Belief:
    mean = np.where(rows[:, None], chosen[0], other[0])
    return mean, np.where(rows[:, None, None], chosen[1], other[1])


def whole_state(state: Tensor) -> Tensor:
    """The default `measure`."""
    return state


def _checked_state(state: Any, model: nn.Module | None) -> Tensor:
    """In the model's place, or else in its own if it is a floating-point tensor."""
    values = checks.tensor("state", state)
    if values.ndim not in (1, 2) or not values.numel() or not values.isfinite().all():
        raise ValueError(f"state must be finite, of shape (S,) or (B, S); got {state}")
    places = [] if model is None else [*model.parameters(), *model.buffers()]
    places += [values] * isinstance(state, Tensor)
    return values.to(next((x for x in places if x.is_floating_point()), torch.empty(0)))


def _stds(name: str, value: Any, size: int | None, interval: str) -> np.ndarray:
    stds = _exact(checks.tensor(name, value))
    if stds.ndim > 1 or (size is not None and stds.shape not in ((), (size,))):
        raise ValueError(
            f"{name} must be a number, or one for each of {size or 'the'} variables; got {value}"
        )
    for std in stds.flatten().tolist():
        checks.number(name, std, interval)
    return stds if size is None else np.broadcast_to(stds, size)
