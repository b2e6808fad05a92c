"""From a log to a model, with a report on how far it can be trusted."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from cem_torch import checks
from cem_torch.learning.identification import black_box, logs, physics
from cem_torch.learning.identification.logs import Record
from cem_torch.learning.identification.model import Identified
from cem_torch.learning.identification.window import Window

_TRUSTED = 0.5  # the largest share of the mean's error
_DRIFT = 0.1  # of the drift's change in a step, as a share of the disturbance


def identify(
    inputs: Any,
    outputs: Any,
    *,
    dynamics: Callable[..., Tensor] | None = None,
    measure: Callable[..., Tensor] | None = None,
    start: Any = None,
    seed: int | None = None,
) -> Identified:
    """Fit a model to a log, so that it runs freely as the real system did.

    Row t holds the output measured at t, and the input that acts from t to t + 1. The last 30% of
    each run are held out to choose and to judge the model, which is then fitted to all rows.

    Args:
        inputs: (T,) or (T, U): an array, a tensor, a pandas Series or DataFrame, or a list of those
            for several runs.
        outputs: Likewise. NaN is a gap.
        dynamics: A Module, `(state (M, S), input (M, U)) -> next state`, whose parameters are
            fitted in place. Without one, the state is a window of past outputs and inputs.
        measure: With `dynamics`, `(state) -> outputs (M, Y)`; by default the whole state.
        start: With `dynamics`, a guess (S,) of the first state; by default the first outputs.
        seed: None draws one from torch's global generator.
    """
    (records, names), seed = logs.read(inputs, outputs), checks.seed(seed)
    if dynamics is None and not (measure is None and start is None):
        raise ValueError("measure and start describe the state of dynamics, and none were given")
    # A default device slows every operation, so one is set only to undo another.
    host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.enable_grad(), host:
        model = Identified(dynamics=dynamics, measure=measure)
        model.names, model.sizes = names, [x.shape[1] for x in records[0]]
        total = black_box.STAGES if dynamics is None else 3 * physics.MOST_TRIALS
        with tqdm(total=total, desc="fitting", leave=False, disable=None) as bar:
            if dynamics is None:
                _without_equations(model, records, seed, bar.update)
            else:
                _with_physics(model, records, _start(start, measure, records[0]), bar.update)
    return model


def _without_equations(model: Identified, records: list[Record], seed: int, tick: Any) -> None:
    window, judged, linear = black_box.fit(records, seed, tick)
    model.given = window.reach
    model.report = "\n".join(
        [window.described(), *_verdict(model, records, _held_out(judged, records), linear)]
    )
    sensor, process = black_box.noise(window, records)
    model.stds = window.stds(sensor, process, _DRIFT * process)
    model.form = window.to(torch.get_default_dtype())


def _with_physics(model: Identified, records: list[Record], start: Tensor, tick: Any) -> None:
    form: physics.Physics = model.form
    form.start = start.to(form.start)
    runs, fitted, whole = physics.fit(form, records, tick)
    model.given = min(physics.GIVEN, len(records[0].inputs) // 4)
    held_out = [run[end:] for run, end in zip(runs, logs.split(records), strict=True)]
    lines = _verdict(model, records, held_out, black_box.best_linear(records))
    if not fitted.has_converged:
        lines.append(f"The fit stopped after {physics.MOST_TRIALS} trials; fit again to go on.")
    labels = [
        name + (str(list(at)) if x.numel() > 1 else "")
        for prefixed, x in form.named_parameters()
        for name in [prefixed.partition(".")[2]] * x.requires_grad
        for at in np.ndindex(*x.shape)
    ]
    for label, value, error in zip(labels, *fitted[:2], strict=False):
        known = f"{label} is {value:.5g}, with a standard error of {error:.2g}."
        lines.append(known if error < np.inf else f"{label} is not determined by the log.")
    model.report = "\n".join(
        [f"The model is the given one, with {len(labels)} fitted parameters.", *lines]
    )
    model.stds = whole.stds(fitted.values)


def _start(start: Any, measure: Any, record: Record) -> Tensor:
    if start is None and measure is not None:
        raise ValueError("with measure, identify needs start: a guess of the first state")
    values = checks.tensor("start", logs.filled(record.outputs)[0] if start is None else start)
    if values.ndim != 1 or not values.isfinite().all():
        raise ValueError(f"start must be a finite vector, got {start}")
    return values.clone()


def _held_out(window: Window, records: list[Record]) -> list[np.ndarray]:
    """Free runs through the held-out rows."""
    pairs = zip(records, logs.split(records), strict=True)
    return [window.free_run(Record(x.inputs, x.outputs[:end]))[end:] for x, end in pairs]


def _verdict(
    model: Identified, records: list[Record], runs: list[np.ndarray], linear: Window
) -> list[str]:
    ends = logs.split(records)
    measured = np.concatenate([x.outputs[end:] for x, end in zip(records, ends, strict=True)])
    mean = np.nanmean(logs.joined(logs.early(records)).outputs, 0)

    def error(predicted: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            squares = np.where(
                np.isnan(measured), 0, np.nan_to_num(predicted - measured, nan=np.inf) ** 2
            )
            return np.sqrt(squares.sum(0) / np.isfinite(measured).sum(0))

    errors = map(error, (np.concatenate(runs), np.concatenate(_held_out(linear, records)), mean))
    lines, doubted = [], []
    for name, own, of_linear, of_mean in zip(model.names, *errors, strict=True):
        lines.append(
            f"Run freely through {len(measured):,} held-out rows, its RMS error in {name} is "
            f"{own:.3g}. A linear model's is {of_linear:.3g}, and the mean's is {of_mean:.3g}."
        )
        doubted += [] if own <= _TRUSTED * of_mean else [name]
    if doubted:
        lines.append(
            f"The model should not be trusted for {' or '.join(doubted)}, where it is little "
            "better than the mean. The log may lack an input, or be too short or too noisy."
        )
    return lines
