"""A sigma-point Kalman filter over the user's dynamics, with a steady drift added to the state."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch import checks, storage
from cem_torch.control import sigma_points
from cem_torch.functions import UserFunction, check_context, module_of, signature_of
from cem_torch.inputs import as_batch
from cem_torch.planning.problem.eval_mode import eval_mode
from cem_torch.planning.problem.models import like_state, spread
from cem_torch.tree import Tree, align, tree_map

_OFFERED = ("context", "env_index", "t", "particle", "num_particles")
_FIRST_STD, _FIRST_DRIFT_STD = 10, 100  # times the stds of one step
_SURPRISING, _PATIENCE = 9.0, 50  # a reading's squared error in stds, for so many more than not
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
        self._measure = UserFunction("measure", measure or _whole, 1, _OFFERED)
        start = _checked_state(state, self._model.module)
        self._is_batch, start = start.ndim == 2, start.reshape(-1, start.shape[-1])
        self.dynamics = _Drifting(dynamics, torch.zeros_like(start), self._is_batch)
        if self._measure.module not in (None, self._model.module):
            self.measure = self._measure.module
        self._sensor_std = _stds("sensor_std", sensor_std, None, "(0, inf)")
        process = _stds("process_std", process_std, start.shape[1], "[0, inf)")
        drift = (
            process
            if drift_std is None
            else _stds("drift_std", drift_std, start.shape[1], "[0, inf)")
        )
        # Its numbers stay in float64 on the host, whatever the model's dtype and device.
        self._stds, self._start = torch.cat([process, drift]), start.to("cpu", torch.float64)
        self._chooses_drifts, self._steps, self._warned = drift_std is None, 0, set()  # type: ignore[var-annotated]
        self._mean, self._covariance = self._first(self._start)
        self._doubts = torch.zeros(len(start), dtype=torch.int64, device="cpu")
        self._is_unread, self._was_reset = self._doubts == 0, self._doubts > 0
        self._last: Tensor | None = None

    @property
    def state(self) -> Tensor:
        """The estimate, (S,) or (B, S)."""
        return self._shown(self._mean.chunk(2, 1)[0])

    @property
    def std(self) -> Tensor:
        """Of the estimate's error, in its shape."""
        return self._shown(self._covariance.diagonal(0, 1, 2).chunk(2, 1)[0].sqrt())

    @property
    def drift(self) -> Tensor:
        """What is added to the state in each step, in its shape."""
        return self._shown(self._mean.chunk(2, 1)[1])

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
        with eval_mode([self._model, self._measure]):
            belief, stds = (self._mean, self._covariance), self._stds
            if action is not None:
                belief, stds = self._predicted(belief, action, context)
            (mean, covariance), surprise = self._corrected(belief, reading, context)
        if not (mean.sum() + covariance.sum()).isfinite():
            raise ValueError("dynamics or measure gave NaN or infinity near the estimate")
        self._keep(mean, covariance)
        self._stds, self._steps = stds, self._steps + (action is not None)
        self._last, self._was_reset = action, torch.zeros_like(self._was_reset)
        self._judge(surprise)
        return self.state if isinstance(reading, Tensor) else checks.array(self.state)

    def reset(self, mask: Any = None, *, state: Any = None) -> None:
        """Start all environments anew, or those where `mask` (B,) is true, with no drift.

        `state` is the new guess, by default the first. Their next `last_action` is not used.
        """
        shape = (len(self._start),) if self._is_batch else ()
        rows = checks.mask(torch.ones(shape, dtype=torch.bool) if mask is None else mask, shape)
        rows, start = rows.cpu().reshape(-1), self._start
        if state is not None:
            start = _checked_state(state, None).to(start)
            if start.shape not in (self._start.shape[1:], (*shape, self._start.shape[1])):
                raise ValueError(
                    f"state must have shape {tuple(self.state.shape)}, got {tuple(start.shape)}"
                )
        pairs = zip(
            self._first(start.expand_as(self._start)), (self._mean, self._covariance), strict=True
        )
        self._keep(*(new.where(align(rows, new), old) for new, old in pairs))
        self._doubts, self._is_unread = self._doubts * ~rows, self._is_unread | rows
        self._was_reset = self._was_reset | rows

    def get_extra_state(self) -> dict[str, Any]:
        kept = {name: getattr(self, f"_{name}") for name in _STORED}
        copies = {k: x.clone() if isinstance(x, Tensor) else x for k, x in kept.items()}
        return storage.pack("Observer", shape=list(self.state.shape), **copies)

    def set_extra_state(self, state: Any) -> None:
        storage.check("Observer", state, shape=list(self.state.shape))
        kept = {f"_{name}": state[name] for name in _STORED}
        vars(self).update(
            {k: x.cpu().clone() if isinstance(x, Tensor) else x for k, x in kept.items()}
        )
        self._keep(self._mean, self._covariance)

    def _predicted(self, belief: Any, action: Tensor, context: Tree) -> tuple[Any, Tensor]:
        """One step later; and the stds, in which the drifts may just have been chosen."""
        stds, size = self._stds, len(self._stds) // 2
        previous = action if self._last is None else self._last.to(action)

        def moved(states: Tensor) -> Tensor:
            actions, before = (spread(x, states.shape[1]) for x in (action, previous))
            given, extras = self._for_model(states, context)
            reached = like_state(
                given, self._model(given, actions, previous_action=before, **extras)
            )
            return reached.to(states).view(states.shape)

        if self._steps == (0 if self._chooses_drifts else _LOOKS_AT):
            wanted = stds[size:] > 0
            seen = sigma_points.observable(belief, moved, lambda x: self._read(x, context), wanted)
            if self._chooses_drifts:
                keeps = torch.cat([torch.ones_like(seen), seen])
                stds, belief = stds * keeps, (belief[0], belief[1] * keeps * keeps[:, None])
            elif hidden := (wanted & ~seen).nonzero().flatten().tolist():
                self._warn(
                    f"the drift of variables {hidden} cannot be observed: the readings do not tell "
                    "it from the state and the other drifts; set its drift_std to 0"
                )
        later = sigma_points.predicted(belief, moved, stds)
        if self._was_reset.any():
            later = tuple(
                old.where(align(self._was_reset, old), new)
                for old, new in zip(belief, later, strict=True)
            )
        return later, stds

    def _corrected(self, belief: Any, reading: Any, context: Tree) -> tuple[Any, Tensor]:
        """Given a reading; and its squared error in stds, for each sensor that has one, (B,)."""
        values = checks.tensor("reading", reading).to("cpu", torch.float64)
        if values.isinf().any():
            raise ValueError(f"reading must be finite, or NaN where there is none; got {reading}")

        def read(states: Tensor) -> Tensor:
            expected = self._read(states, context)
            count, rows = expected.shape[2], (len(states),) * self._is_batch
            if values.shape != (*rows, count) and (count > 1 or values.shape != rows):
                raise ValueError(
                    f"reading must have shape {(*rows, count)}, got {tuple(values.shape)}"
                )
            if self._sensor_std.shape not in ((), (count,)):
                raise ValueError(
                    f"sensor_std must be a number, or one for each of {count} readings"
                )
            return expected

        update = belief, read, values.reshape(len(belief[0]), -1), self._sensor_std
        corrected, surprise = sigma_points.corrected(*update)
        # If the first reading is far from the guess, the guess was that much less sure.
        for _ in range(5 if self._is_unread.any() else 0):
            doubt = (surprise.nan_to_num(0) / 4).clamp(min=1).where(self._is_unread, 1)
            belief = belief[0], belief[1] * doubt[:, None, None]
            corrected, surprise = sigma_points.corrected(belief, *update[1:])
        return corrected, surprise

    def _read(self, states: Tensor, context: Tree) -> Tensor:
        """The readings (B, N, R) of states (B, N, S)."""
        given, extras = self._for_model(states, context)
        readings = self._measure(given, **extras)
        if (
            not isinstance(readings, Tensor)
            or readings.ndim > 2
            or readings.shape[:1] != given.shape[:1]
        ):
            found = (
                tuple(readings.shape) if isinstance(readings, Tensor) else type(readings).__name__
            )
            raise ValueError(
                f"measure must return a tensor of shape ({len(given)}, R), got {found}"
            )
        return readings.to(states).reshape(*states.shape[:2], -1)

    def _for_model(self, states: Tensor, context: Tree) -> tuple[Tensor, dict[str, Any]]:
        """States (B, N, S) as one batch, with what the user's functions may name."""
        (rows, count, _), flat = states.shape, states.flatten(0, 1).to(self.dynamics.drift)
        if not (self._model.extras or self._measure.extras):
            return flat, {}
        index = spread(torch.arange(rows, device=flat.device), count)
        extras = {"env_index": index, "t": 0 * index, "particle": 0 * index, "num_particles": 1}
        return flat, {**extras, "context": tree_map(lambda x: spread(x, count), context)}

    def _first(self, state: Tensor) -> tuple[Tensor, Tensor]:
        process, drift = self._stds.chunk(2)
        own = (_FIRST_STD * process).where(process > 0, 0.01 * (1 + state.abs()))
        stds = torch.cat([own, (_FIRST_DRIFT_STD * drift).expand_as(state)], 1)
        return torch.cat([state, torch.zeros_like(state)], 1), stds.square().diag_embed()

    def _keep(self, mean: Tensor, covariance: Tensor) -> None:
        self._mean, self._covariance = mean, covariance
        self.dynamics.drift.copy_(mean.chunk(2, 1)[1])  # in place, for a compiled planner

    def _judge(self, surprise: Tensor) -> None:
        """NaN says that there was no reading."""
        self._is_unread = self._is_unread & surprise.isnan()
        self._doubts = (self._doubts + (surprise - _SURPRISING).sign().long()).clamp(min=0)
        if self._doubts.max() >= _PATIENCE:
            self._warn(
                "the readings keep contradicting the observer; check measure and the order of the "
                "readings, or raise sensor_std, process_std or drift_std"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            checks.warn(message)

    def _shown(self, values: Tensor) -> Tensor:
        return (values if self._is_batch else values[0]).to(self.dynamics.drift, copy=True)


_STORED = ("mean", "covariance", "stds", "steps", "doubts", "is_unread", "was_reset", "last")


class _Drifting(nn.Module):
    """Dynamics plus a drift (B, S). For a batch, it names `env_index` to find each row's own."""

    drift: Tensor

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


def _whole(state: Tensor) -> Tensor:
    return state


def _checked_state(state: Any, model: nn.Module | None) -> Tensor:
    """In the model's place, or else in its own if it is a floating-point tensor."""
    values = checks.tensor("state", state)
    if values.ndim not in (1, 2) or not values.numel() or not values.isfinite().all():
        raise ValueError(f"state must be finite, of shape (S,) or (B, S); got {state}")
    own = [values] if isinstance(state, Tensor) else []
    places = [
        *(model.parameters() if model is not None else ()),
        *(model.buffers() if model is not None else ()),
        *own,
    ]
    return values.to(next((x for x in places if x.is_floating_point()), torch.empty(0)))


def _stds(name: str, value: Any, size: int | None, interval: str) -> Tensor:
    stds = checks.tensor(name, value).to("cpu", torch.float64)
    if stds.ndim > 1 or (size is not None and stds.shape not in ((), (size,))):
        raise ValueError(
            f"{name} must be a number, or one for each of {size or 'the'} variables; got {value}"
        )
    for std in stds.flatten().tolist():
        checks.number(name, std, interval)
    return stds if size is None else stds.expand(size)
