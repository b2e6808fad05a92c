"""Fitting windows, and choosing among them by their free runs on held-out rows."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.tape.gradient import Tape
from cem_torch.learning.identification import logs
from cem_torch.learning.identification.logs import Record
from cem_torch.learning.identification.window import Window
from cem_torch.learning.network import Networks

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
NETWORK_ORDERS = (2, 6, 16)  # a short window suits a clean log, and a long one a noisy log
LONGEST_DELAY = 60
MEMBERS, HIDDEN = 4, 24
STEPS, BATCH, UPDATES = 96, 32, 1000  # of a free run in training, such runs, and updates
RATE, DECAY = 2e-2, 0.1
WORTH_IT = 0.97  # the share of the error to which a larger form must bring it down
FAR_BETTER = 0.5  # the same for a network that sees the inputs
STAGES = 6  # for the progress bar
_LONGEST_RUN, _CHECKS = 1500, 6


def fit(
    records: list[Record], seed: int, tick: Callable[[], object]
) -> tuple[Window, Window, Window]:
    """The model, as fitted to all rows and to those that are not held out; and the linear one."""
    early, plain = logs.early(records), best_linear(records)
    tick()
    # Noise biases a fit to single steps, and a fit to free runs undoes that.
    starts = {plain: plain}  # of each trained form

    def trained(start: Window, seen: int) -> Window:
        starts[form := _trained(start, seen, early, seed)] = start
        tick()
        return form

    trained(plain, 0)
    for order in sorted({min(n, _longest_order(early)) for n in NETWORK_ORDERS}):
        # A window that spans a dead time with room to spare can find out by itself if it is one.
        delays = [delay * (2 * delay > order) for delay in plain.delays]
        trained(_least_squares(Window(plain.outputs, order, delays), early), order * plain.outputs)
    # Those are all linear in the inputs, so they also hold for inputs that the log lacks.
    # A network that sees the inputs does not, and has to be far better.
    chosen, start = _best_of([*starts], records), starts[_best_of([*starts][2:], records)]
    chosen = _best_of([chosen, trained(start, len(start.centre))], records, FAR_BETTER)
    whole = _least_squares(Window(chosen.outputs, chosen.order, chosen.delays), records)
    if chosen is not plain:
        whole = _trained(whole, chosen.layers[0] if chosen.members else 0, records, seed)
    return min(whole, chosen, key=lambda x: _error(x, records)), chosen, plain


def best_linear(records: list[Record]) -> Window:
    """By least squares, of any order, with or without a dead time."""
    early, outputs = logs.early(records), records[0].outputs.shape[1]
    found = _delays(early, min(4, most := _longest_order(early)))
    delays = dict.fromkeys([found, (0,) * len(found)])
    windows = [Window(outputs, n, [*x]) for n in ORDERS if n <= most for x in delays]
    return _best_of([_least_squares(window, early) for window in windows], records)


@torch.no_grad()
def noise(window: Window, records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """The stds (Y,) of the sensors and of what disturbs a step, which its error holds both of."""
    errors = []
    for record in records:
        outputs, taps = (torch.from_numpy(x)[None, :-1] for x in window.pasts(record))
        predicted = window.measure(outputs[0]) + window.changes(outputs, taps).mean(0)
        errors.append((record.outputs[1:] - predicted.numpy())[window.reach :])
    error = np.concatenate(errors)
    if not np.isfinite(error).any(0).all():
        error = window.unit.numpy()[None]
    size = np.sqrt(np.nanmean(error**2, 0)) + 1e-6 * np.nanstd(logs.joined(records).outputs, 0)
    return size, size / 2


def _best_of(windows: list[Window], records: list[Record], share: float = WORTH_IT) -> Window:
    """The earlier ones are the simpler."""
    best, least = windows[0], np.inf
    for window in windows:
        if (error := _error(window, records)) < share * least:
            best, least = window, error
    return best


def _longest_order(records: list[Record]) -> int:
    lengths, columns = [len(x.inputs) for x in records], sum(x.shape[1] for x in records[0])
    return max(1, min(sum(lengths) // (5 * columns), min(lengths) // 3))


def _delays(records: list[Record], order: int) -> tuple[int, ...]:
    """Each input's dead time: the one that best explains single steps."""
    delays, outputs = [0] * records[0].inputs.shape[1], records[0].outputs.shape[1]
    longest = min(LONGEST_DELAY, min(len(record.inputs) for record in records) // 5)
    for i in range(len(delays)):
        errors = []
        for delays[i] in range(longest + 1):
            features, changes = _steps(Window(outputs, order, [*delays]), records, order + longest)
            features = (features - features.mean(0)) / features.std(0).clamp(min=1e-300)
            changes = (changes - changes.mean(0)) / changes.std(0).clamp(min=1e-300)
            left = (
                changes - features @ torch.linalg.lstsq(features, changes, driver="gelsd").solution
            )
            errors.append(float((left.square().mean(0) + 1e-12).log().sum()))
        delays[i] = int(np.argmin(errors))
    return tuple(delays)


def _steps(window: Window, records: list[Record], first: int) -> tuple[Tensor, Tensor]:
    """The features (N, F) of single steps from row `first` on, and the changes (N, Y) measured."""
    features, changes = [], []
    for record in records:
        outputs, taps = (torch.from_numpy(x[first - 1 : -1]) for x in window.pasts(record))
        change = torch.from_numpy(record.outputs[first:]) - outputs[:, : window.outputs]
        # A line across a gap knows the row after it, so rows that start on one are left out.
        gaps = np.isnan(record.outputs).any(1)
        is_whole = torch.from_numpy(~(gaps[first:] | gaps[first - 1 : -1]))
        if 4 * is_whole.sum() < len(is_whole):  # the outputs are sampled more slowly
            change = (
                torch.from_numpy(logs.filled(record.outputs)[first:]) - outputs[:, : window.outputs]
            )
            is_whole = torch.ones_like(is_whole)
        features.append(window.features(outputs, taps)[is_whole])
        changes.append(change[is_whole])
    return torch.cat(features), torch.cat(changes)


@torch.no_grad()
def _least_squares(window: Window, records: list[Record]) -> Window:
    features, changes = _steps(window.double(), records, window.reach)
    window.centre.copy_(features.mean(0))
    window.scale.copy_(features.std(0).where(features.std(0) > 0, 1))
    features = (features - window.centre) / window.scale
    _, sizes, axes = torch.linalg.svd(features / len(features) ** 0.5, full_matrices=False)
    window.whitening.zero_()[:, : len(sizes)] = axes.T * (1 / sizes).where(
        sizes > 1e-5 * sizes[0], 0
    )
    whitened = features @ window.whitening
    weights = whitened.T @ changes / len(changes)
    left = changes - changes.mean(0) - whitened @ weights
    window.unit.copy_(left.std(0).maximum(1e-3 * changes.std(0)).clamp(min=1e-30))
    layer = window.linear.layers[0]
    layer.weight.copy_(weights / window.unit)
    layer.bias.copy_(changes.mean(0) / window.unit)
    return window


def _trained(start: Window, seen: int, records: list[Record], seed: int) -> Window:
    """Trained on short free runs, with networks on the first `seen` features if there are any."""
    generator, window = torch.Generator("cpu").manual_seed(seed), copy.deepcopy(start)
    if seen:
        window.members, window.layers = MEMBERS, [seen, HIDDEN]
        window.networks = Networks(MEMBERS, [seen, HIDDEN, window.outputs], generator).double()
        window.networks.layers[-1].weight.data.zero_()
    pasts = [np.concatenate(x) for x in zip(*map(window.pasts, records), strict=True)]
    logged = logs.joined(records).outputs
    mean, spread = np.nanmean(logged, 0), np.nanstd(logged, 0)
    steps = min(STEPS, *(len(record.inputs) - window.reach for record in records))
    ends = np.cumsum([len(record.inputs) for record in records])
    firsts = [
        np.arange(end - len(x.inputs) + window.reach - 1, end - steps)
        for x, end in zip(records, ends, strict=True)
    ]
    starts = torch.from_numpy(np.concatenate(firsts))

    # Single precision is enough once the offsets are gone.
    shift = torch.zeros_like(window.centre)
    shift[: window.outputs], shift[pasts[0].shape[1] :] = (
        torch.from_numpy(mean),
        torch.from_numpy(pasts[1].mean(0)),
    )
    single = copy.deepcopy(window)
    single.centre -= shift
    single.float()
    outputs, taps, measured, std = (
        torch.from_numpy(x).float()
        for x in (
            pasts[0] - np.tile(mean, window.order),
            pasts[1] - pasts[1].mean(0),
            logged - mean,
            spread,
        )
    )

    def loss(outputs: Tensor, taps: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
        run = single.run(outputs.expand(window.members or 1, -1, -1), taps, is_shared=False)
        return (((run - wanted) * weights).square().mean((0, 2)) + 1e-12).log().sum()

    def batch() -> list[Tensor]:
        rows = starts[torch.randint(len(starts), (BATCH,), generator=generator, device="cpu")]
        ahead = rows + torch.arange(steps, device="cpu")[:, None]
        wanted = measured[ahead + 1][:, None]
        return [outputs[rows][None], taps[ahead], wanted.nan_to_num(), wanted.isfinite() / std]

    _descend(loss, [*single.parameters()], batch)
    for own, trained in zip(window.parameters(), single.parameters(), strict=True):
        own.data.copy_(trained.data)
    return window


def _descend(loss: Callable[..., Tensor], parameters: list[Any], batch: Callable[[], Any]) -> None:
    groups: Any = [{"params": parameters[:2], "weight_decay": 0}, {"params": parameters[2:]}]
    optimizer = torch.optim.AdamW(groups, weight_decay=DECAY, fused=True)
    try:
        tape, updates = Tape(loss, parameters, batch()), UPDATES
    except Unsupported:  # torch takes several times as long for each
        tape, updates = None, UPDATES // 3
    for update in range(updates):
        if tape is None:
            optimizer.zero_grad()
            loss(*batch()).backward()
        else:
            tape(*batch())
        for group in optimizer.param_groups:
            group["lr"] = RATE * (1 - update / updates)
        if torch.nn.utils.clip_grad_norm_(parameters, 1).isfinite():
            optimizer.step()


@torch.no_grad()
def _error(window: Window, records: list[Record]) -> float:
    """Of free runs from several held-out rows of each run to its end, in stds of the outputs."""
    total, count, std = 0.0, 0, torch.from_numpy(np.nanstd(logs.joined(records).outputs, 0))
    for record, end in zip(records, logs.split(records), strict=True):
        outputs, taps = map(torch.from_numpy, window.pasts(record))
        rows = len(taps) - end
        checks = max(_CHECKS, -(-rows // _LONGEST_RUN))
        starts = end - 1 + torch.arange(checks, device="cpu") * rows // checks
        ahead = starts + torch.arange(min(rows, _LONGEST_RUN), device="cpu")[:, None]
        wanted = torch.from_numpy(record.outputs)[(ahead + 1).clamp(max=len(taps) - 1)]
        run = window.run(outputs[starts][None], taps[ahead.clamp(max=len(taps) - 1)])[:, 0]
        counts = wanted.isfinite() & (ahead + 1 < len(taps))[..., None]
        total += float(((run - wanted) / std)[counts].square().nan_to_num(1e300, 1e300).sum())
        count += int(counts.sum())
    return (total / max(count, 1)) ** 0.5
