"""Maximum-likelihood training of an ensemble, stopped early on held-out transitions."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.learning import likelihood
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble

_CHECK_EVERY = 50  # updates
_PROGRESS = 0.01  # the least fall of a held-out loss that counts, in nats an output


@dataclass(frozen=True)
class Fit:
    """How a fit went. Outputs are measured in units of their std over the buffer.

    Attributes:
        updates: The steps of Adam that were taken.
        loss: Each member's held-out negative log-likelihood for one output, (E,).
        error: Each member's held-out root-mean-square error, (E,).
    """

    updates: int
    loss: Tensor
    error: Tensor


@torch.inference_mode(False)
def fit(
    model: Ensemble,
    buffer: Buffer,
    *,
    holdout_fraction: float = 0.1,
    max_updates: int = 2000,
    patience: int = 300,
    batch_size: int = 64,
    learning_rate: float = 0.005,
    seed: int | None = None,
) -> Fit:
    """Train `model` on from its present weights, and leave each member at its held-out best.

    Weights and normalisers are written in place, at the very end: a compiled planner sees them
    without a recompile, and a fit that fails or is interrupted changes nothing.

    Args:
        holdout_fraction: The share of rows not trained on. They stay the same as the buffer grows.
        max_updates: The most steps of Adam, whose rate falls to zero over them.
        patience: Stop when no member has improved for this many updates.
        batch_size: Transitions an update, which each member draws for itself.
        learning_rate: At the start.
        seed: None draws one from torch's global generator.
    """
    if not isinstance(model, Ensemble) or not isinstance(buffer, Buffer):
        found = f"{type(model).__name__} and {type(buffer).__name__}"
        raise TypeError(f"fit takes an Ensemble and a Buffer, got {found}")
    checks.number("holdout_fraction", holdout_fraction, "(0, 0.5]")
    checks.integer("max_updates", max_updates)
    checks.integer("patience", patience)
    checks.integer("batch_size", batch_size)
    checks.number("learning_rate", learning_rate, "(0, inf)")
    if len(buffer) < 2:
        raise ValueError(f"buffer must hold at least 2 transitions, got {len(buffer)}")

    best = _copy_of(model)
    inputs, targets = likelihood.adapt(best, buffer.tensors())
    generator = torch.Generator(inputs.device).manual_seed(checks.seed(seed))
    training, held_out = _split(len(buffer), holdout_fraction, inputs.device)
    test = inputs[held_out], targets[held_out]
    trained = _copy_of(best).requires_grad_()
    optimizer = torch.optim.Adam(trained.parameters(), betas=(0.9, 0.99), fused=True)
    lowest, _ = likelihood.evaluate(trained, *test)
    improved = 0
    for update in range(1, max_updates + 1):
        optimizer.param_groups[0]["lr"] = learning_rate * (1 - (update - 1) / max_updates)
        size = model.members, batch_size
        rows = training[
            torch.randint(len(training), size, generator=generator, device=inputs.device)
        ]
        with torch.enable_grad():
            optimizer.zero_grad()
            likelihood.objective(best, trained._networks(inputs[rows]), targets[rows]).backward()
        optimizer.step()
        if update % _CHECK_EVERY and update < max_updates:
            continue
        loss, _ = likelihood.evaluate(trained, *test)
        if (loss < lowest - _PROGRESS).any():
            improved = update
        _copy_members(loss < lowest, trained, best)
        lowest = lowest.fmin(loss)
        if update - improved >= patience:
            break
    model.load_state_dict(best.state_dict())
    return Fit(update, *likelihood.evaluate(model, *test))


def _copy_of(model: Ensemble) -> Ensemble:
    """It shares the known dynamics, which need not be fit to copy."""
    return copy.deepcopy(model, {id(model._known): model._known})


def _split(count: int, fraction: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows to train on and to hold out. Row 0 is always held out, and row 1 never.

    Multiples of the golden ratio spread evenly, and fall in step with no episode length.
    """
    rows = torch.arange(count, device="cpu")
    held_out = rows.double() * (math.sqrt(5) - 1) / 2 % 1 < fraction
    return rows[~held_out].to(device), rows[held_out].to(device)


@torch.no_grad()
def _copy_members(members: Tensor, source: Ensemble, target: Ensemble) -> None:
    for new, old in zip(source.parameters(), target.parameters(), strict=True):
        old[members] = new[members]
