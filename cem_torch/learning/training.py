"""Maximum-likelihood training of an ensemble, stopped early on held-out transitions."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.network import Networks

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

    best = copy.deepcopy(model)
    inputs, targets = _normalise(best, buffer)
    generator = torch.Generator(inputs.device).manual_seed(checks.seed(seed))
    training, held_out = _split(len(buffer), holdout_fraction, inputs.device)
    test = inputs[held_out].expand(model.members, -1, -1), targets[held_out]
    networks = copy.deepcopy(best._networks).requires_grad_()
    optimizer = torch.optim.Adam(networks.parameters(), betas=(0.9, 0.99), fused=True)
    lowest, _ = _evaluate(networks, *test)
    improved = 0
    for update in range(1, max_updates + 1):
        optimizer.param_groups[0]["lr"] = learning_rate * (1 - (update - 1) / max_updates)
        size = model.members, batch_size
        rows = training[
            torch.randint(len(training), size, generator=generator, device=inputs.device)
        ]
        with torch.enable_grad():
            optimizer.zero_grad()
            mean, log_std = networks(inputs[rows])
            _objective(mean, log_std, targets[rows]).backward()
        optimizer.step()
        if update % _CHECK_EVERY and update < max_updates:
            continue
        loss, _ = _evaluate(networks, *test)
        if (loss < lowest - _PROGRESS).any():
            improved = update
        _copy_members(loss < lowest, networks, best._networks)
        lowest = lowest.fmin(loss)
        if update - improved >= patience:
            break
    model.load_state_dict(best.state_dict())
    return Fit(update, *_evaluate(model._networks, *test))


def _normalise(model: Ensemble, buffer: Buffer) -> tuple[Tensor, Tensor]:
    """Adapt the model's normalisers, and give its normalised inputs and targets, (N, ...) each."""
    data, like = buffer.tensors(), model._inputs.mean
    action = data["action"].to(like)
    inputs = model._features(data["state"].to(like), action)
    if not model._actions.knows(action):
        raise ValueError("the buffer holds actions that are not in the model's action space")
    targets = (data["next_state"] - data["state"]).reshape(len(buffer), -1)
    if model.learns_reward:
        if data["reward"].isnan().any():
            raise ValueError("the model learns the reward, and a transition was added without one")
        targets = torch.cat([targets, data["reward"][:, None]], 1)
    targets = targets.to(like)
    model._inputs.adapt(inputs, constant_std=1.0)
    model._outputs.adapt(targets, constant_std=1e-12)  # so that it is predicted not to vary
    inputs, targets = model._inputs(inputs), model._outputs(targets)
    if not all(x.isfinite().all() for x in (inputs, targets, *model.buffers())):
        raise ValueError(f"the buffer holds values too large for {like.dtype}")
    return inputs, targets


def _split(count: int, fraction: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows to train on and to hold out. Row 0 is always held out, and row 1 never.

    Multiples of the golden ratio spread evenly, and fall in step with no episode length.
    """
    rows = torch.arange(count, device="cpu")
    held_out = rows.double() * (math.sqrt(5) - 1) / 2 % 1 < fraction
    return rows[~held_out].to(device), rows[held_out].to(device)


def _log_loss(mean: Tensor, log_std: Tensor, targets: Tensor) -> Tensor:
    return ((targets - mean) / log_std.exp()) ** 2 / 2 + log_std + math.log(math.tau) / 2


def _objective(mean: Tensor, log_std: Tensor, targets: Tensor) -> Tensor:
    """The log loss weighted by the std, lest what is hard to predict be written off as noise.

    This is beta-NLL (Seitzer et al., 2022) with beta = 1/2, and weights that sum to 1 for each
    member, so that the gradient does not fade as the std shrinks.
    """
    weights = log_std.detach().flatten(1).softmax(1)
    return (weights * _log_loss(mean, log_std, targets).flatten(1)).sum()


@torch.no_grad()
def _evaluate(networks: Networks, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's log loss and root-mean-square error, (E,) each."""
    mean, log_std = networks(inputs)
    loss = _log_loss(mean, log_std, targets).mean((1, 2))
    return loss, (targets - mean).square().mean((1, 2)).sqrt()


@torch.no_grad()
def _copy_members(members: Tensor, source: Networks, target: Networks) -> None:
    for new, old in zip(source.parameters(), target.parameters(), strict=True):
        old[members] = new[members]
