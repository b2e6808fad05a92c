"""A model with equations: least squares on its free runs, over its parameters and their starts."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks
from cem_torch.control.observer import whole_state
from cem_torch.functions import UserFunction, module_of
from cem_torch.learning.identification import logs
from cem_torch.learning.identification.logs import Record
from cem_torch.planning.problem.models import like_state

MOST_TRIALS = 60  # free runs in one fit
GIVEN = 50  # rows from which a free run's start is found
_FAITH = 0.02  # in the usual start, where the rows that are given leave it open
_WORST = 1e6  # the error, in stds, of a row that is not finite
_UNDETERMINED = 1e-6  # the least singular value that counts, of slopes of length 1


class Physics(nn.Module):
    """The user's dynamics and measure.

    Attributes:
        start: (S,), the fitted first state, near which other runs are taken to start.
    """

    start: Tensor

    def __init__(self, dynamics: Callable[..., Tensor], measure: Any) -> None:
        super().__init__()
        self._dynamics = UserFunction("dynamics", dynamics, 2, ())
        self._measure = UserFunction("measure", measure or whole_state, 1, ())
        if self._dynamics.module is None:
            raise TypeError(f"dynamics must be a Module with parameters to fit, got {dynamics!r}")
        self.dynamics = self._dynamics.module
        if module_of(measure) not in (None, self.dynamics):
            self.sensor = module_of(measure)
        like = next(self.parameters(), torch.empty(0))
        self.register_buffer("start", like.new_zeros(0))

    def shape(self) -> dict[str, Any]:
        return {"states": len(self.start)}

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        return like_state(state, self._dynamics(state, action))

    def measure(self, state: Tensor) -> Tensor:
        return self._measure(state).reshape(len(state), -1)

    def free_run(self, record: Record) -> np.ndarray:
        """For all the inputs, from the start that best explains the outputs that it has."""
        own = copy.deepcopy(self)  # a planner may be reading this one
        runs = Runs(own, [Record(record.inputs, record.outputs[:0])], fits=False)
        return runs.outputs(self.first_state(record, len(record.outputs))[1])[0]

    def first_state(self, record: Record, given: int = GIVEN) -> tuple[int, np.ndarray]:
        given = min(given, len(record.outputs), len(record.inputs))
        runs = Runs(copy.deepcopy(self), [record.rows(0, given)], fits=False)
        return 0, runs.solve(checks.array(self.start).astype(float), _FAITH).values


class Fitted(NamedTuple):
    values: np.ndarray  # the parameters, and then each run's start
    errors: np.ndarray  # their standard errors; infinite where the log does not determine one
    cost: float
    has_converged: bool


class Runs:
    """Free runs of a model through some records, as a function of a vector of values.

    The states follow one another, but their slopes are taken at all rows at once.
    """

    def __init__(self, physics: Physics, records: list[Record], fits: bool) -> None:
        self.physics, self.records = physics, records
        self.parameters = [x for x in physics.parameters() if x.requires_grad and fits]
        self.count, length = (
            sum(x.numel() for x in self.parameters),
            max(len(x.inputs) for x in records),
        )
        inputs = [np.pad(x.inputs, ((0, length - len(x.inputs)), (0, 0)), "edge") for x in records]
        self.inputs = torch.from_numpy(np.stack(inputs, 1))
        gaps = (((0, length - len(x.outputs)), (0, 0)) for x in records)
        outputs = [
            np.pad(x.outputs, gap, constant_values=np.nan)
            for x, gap in zip(records, gaps, strict=True)
        ]
        self.measured = np.stack(outputs, 1)  # (T, R, Y)
        self.is_known = np.isfinite(self.measured)
        self._last: Any = None, None  # values, and their states

    def values(self) -> np.ndarray:
        return np.concatenate([[], *(checks.array(x).ravel() for x in self.parameters)])

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """(R, T, Y)"""
        with self._exact():
            return self._read(self._states(values)).transpose(1, 0, 2)

    def solve(self, values: np.ndarray, faith: float = 0.0, tick: Any = None) -> Fitted:
        """The least squares from `values`, to which it is drawn by `faith`. They are left set."""
        from scipy.optimize import least_squares  # on use, to keep `import cem_torch` quick

        with self._exact():
            first = self._read(self._states(values))
            if first.shape != self.measured.shape:
                raise ValueError(
                    f"measure must give the log's {self.measured.shape[2]} output(s), "
                    f"got {first.shape[2]}"
                )
            if not np.isfinite(first[self.is_known]).all():
                raise ValueError(
                    "the dynamics diverge on this log; give better parameters or another start"
                )
            spread = np.nanstd(self.measured, (0, 1))
            self._std, pull = np.where(spread > 0, spread, 1), faith * np.eye(len(values))
            if faith:  # in units of what a change of the state does to the outputs
                pull = pull * np.abs(self._slopes(values)).max(0).clip(1e-9)

            def misses(x: np.ndarray) -> np.ndarray:
                tick and tick()
                errors = ((self._read(self._states(x)) - self.measured) / self._std)[self.is_known]
                return np.append(
                    np.nan_to_num(errors, nan=_WORST).clip(-_WORST, _WORST), pull @ (x - values)
                )

            found = least_squares(
                misses,
                values,
                lambda x: np.vstack([self._slopes(x), pull]),
                x_scale="jac",
                ftol=1e-6,
                max_nfev=MOST_TRIALS,
            )
            self.set(found.x)
        return Fitted(
            found.x,
            _standard_errors(found.jac, found.fun, self.measured.shape[2]),
            found.cost,
            found.status > 0,
        )

    def stds(self, values: np.ndarray) -> dict[str, Any]:
        """An observer's, for fitted values. Its drifts are left to it to choose.

        The sensor's noise is what changes from row to row of the errors. What lasts of them is put
        down to disturbances, in proportion to how fast each variable moves.
        """
        with self._exact():
            states = self._states(values)
            errors = self._read(states) - self.measured
        spread = np.nanstd(self.measured, (0, 1))
        known = [x[np.isfinite(x)] for x in errors.transpose(2, 1, 0).reshape(len(spread), -1)]
        sensor = np.array([np.diff(x).std() / 2**0.5 for x in known]) + 1e-5 * spread
        share = float(np.mean([x.std() for x in known] / spread))
        moves = checks.array(states.diff(dim=0).flatten(0, 1).std(0)).astype(float)
        return {"sensor_std": sensor.tolist(), "process_std": (max(share, 0.01) * moves).tolist()}

    @contextlib.contextmanager
    def _exact(self) -> Iterator[None]:
        """For a while, the model is in eval mode, and in float64 if it can run so."""
        physics = self.physics
        dtype, modes = physics.start.dtype, [(x, x.training) for x in physics.modules()]
        try:
            state = physics.double().eval().start.expand(len(self.records), -1)
            try:
                physics.measure(physics(state, self.inputs[0].to(state)))
            except (RuntimeError, TypeError):  # it holds single-precision tensors of its own
                physics.to(dtype)
            yield
        finally:
            physics.to(dtype)
            for module, was_training in modes:
                module.training = was_training

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        sizes = [x.numel() for x in self.parameters]
        for own, new in zip(
            self.parameters, torch.from_numpy(values[: self.count]).split(sizes), strict=False
        ):
            own.copy_(new.view(own.shape))

    @torch.no_grad()
    def _states(self, values: np.ndarray) -> Tensor:
        """(T, R, S)"""
        self.set(values)
        if not np.array_equal(values, self._last[0]):
            like = self.physics.start
            states = [torch.tensor(values[self.count :]).view(len(self.records), -1).to(like)]
            for action in self.inputs[:-1].to(like):
                states.append(self.physics(states[-1], action).clone())
            self._last = values.copy(), torch.stack(states)
        return self._last[1]

    @torch.no_grad()
    def _read(self, states: Tensor) -> np.ndarray:
        outputs = self.physics.measure(states.flatten(0, 1))
        return checks.array(outputs).astype(float).reshape(*states.shape[:2], -1)

    @torch.no_grad()
    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """Of the known outputs, in stds, by the values: (N, values)."""
        states = self._states(values)
        (length, runs, size), actions = states.shape, self.inputs.flatten(0, 1).to(states)
        flat, share = states.flatten(0, 1), torch.finfo(states.dtype).eps ** (1 / 3)

        def results(flat: Tensor) -> np.ndarray:
            both = torch.cat([self.physics(flat, actions), self.physics.measure(flat)], 1)
            return checks.array(both).astype(float).reshape(length, runs, -1)

        columns = []
        for i, value in enumerate(values[: self.count]):
            sides, nudge = [], share * (abs(value) or 1e-2)
            for sign in (1, -1):
                self.set(values + sign * nudge * (np.arange(len(values)) == i))
                sides.append(results(flat))
            columns.append((sides[0] - sides[1]) / (2 * nudge))
        self.set(values)
        for nudge in (share * flat.abs().mean(0).nan_to_num(1, 1).clamp(min=1e-3)).diag():
            columns.append(
                (results(flat + nudge) - results(flat - nudge)) / (2 * float(nudge.sum()))
            )
        local = np.nan_to_num(np.stack(columns, -1), posinf=0, neginf=0)  # (T, R, S + Y, P + S)
        direct, through = (
            np.pad(local[..., : self.count], [(0, 0)] * 3 + [(0, size)]),
            local[..., self.count :],
        )
        reach = np.tile(np.eye(size, self.count + size, self.count), (runs, 1, 1))
        with np.errstate(all="ignore"):
            for t in range(length):
                direct[t] += through[t] @ reach
                reach = direct[t, :, :size]
        own = np.nan_to_num(direct[:, :, size:] / self._std[:, None]).clip(-1e100, 1e100)
        starts = np.einsum("trys,rq->tryqs", own[..., self.count :], np.eye(runs))
        return np.concatenate([own[..., : self.count], starts.reshape(*own.shape[:3], -1)], -1)[
            self.is_known
        ]


def _standard_errors(slopes: np.ndarray, misses: np.ndarray, outputs: int) -> np.ndarray:
    """They allow for errors that last over many rows, as those of a wrong model do."""
    lengths = np.linalg.norm(slopes, axis=0)
    left, sizes, axes = np.linalg.svd(
        slopes / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    counts = sizes > _UNDETERMINED
    effects = (left[:, counts] / sizes[counts]) @ axes[counts] / np.where(lengths > 0, lengths, 1)
    # The variance of effects' misses, for misses with the autocovariance that these have.
    size, lags = (
        2 * len(misses),
        np.minimum(np.arange(2 * len(misses)), np.arange(2 * len(misses), 0, -1)),
    )
    covariance = np.fft.irfft(np.abs(np.fft.rfft(misses, size)) ** 2, size) / max(
        1, len(misses) - counts.sum()
    )
    alike = covariance[: len(misses) : outputs] > 0.1 * covariance[0]
    width = 3 * outputs * (len(alike) if alike.all() else max(1, int(alike.argmin())))
    spectrum = np.fft.fft(covariance * (1 - lags / width).clip(0)).real
    variances = spectrum @ np.abs(np.fft.fft(effects, size, 0)) ** 2 / size
    is_open = (np.abs(axes[~counts]) > 0.01).any(0) | (lengths == 0)
    return np.where(is_open, np.inf, np.sqrt(variances.clip(0)))


def fit(
    physics: Physics, records: list[Record], tick: Any
) -> tuple[list[np.ndarray], Fitted, Runs]:
    """The outputs of free runs as fitted to the rows that are not held out; then the fit to all."""
    if not any(x.requires_grad for x in physics.parameters()):
        raise ValueError("dynamics has no parameter that requires a gradient, so nothing to fit")
    whole, before = Runs(physics, records, fits=True), copy.deepcopy(physics.state_dict())
    try:
        guess = np.append(whole.values(), np.tile(checks.array(physics.start), len(records)))
        first = Runs(physics, logs.early(records), fits=True).solve(guess, tick=tick)
        runs = [
            x[: len(y.inputs)] for x, y in zip(whole.outputs(first.values), records, strict=True)
        ]
        # Friction and the like make many shallow minima, so both starts are tried.
        starts = [guess, first.values] if np.isfinite(np.concatenate(runs)).all() else [guess]
        fitted = min((whole.solve(x, tick=tick) for x in starts), key=lambda x: x.cost)
        whole.set(fitted.values)
    except BaseException:
        physics.load_state_dict(before)
        raise
    physics.start.copy_(torch.from_numpy(fitted.values[whole.count :][: len(physics.start)]))
    return runs, fitted, whole
