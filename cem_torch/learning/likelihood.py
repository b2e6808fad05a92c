"""What an ensemble is trained on: transitions as its inputs and targets, and their loss."""

import math

import torch
from torch import Tensor

from cem_torch.learning.ensemble import Ensemble, gaussian

Data = dict[str, Tensor]  # as `Buffer.tensors` gives them
CHOICE_WEIGHT = 0.3
ERRATIC = 0.8  # the share of a channel's variance that no linear model foresees, at the least
ERRATIC_SHARE, LEAST_EMPHASIS = 0.25, 0.1  # for all of those, over the others; and for each


@torch.no_grad()
def adapt(model: Ensemble, data: Data) -> tuple[Tensor, Tensor]:
    """Find the model's angles, normalisers and emphasis in `data`, and give its `examples`."""
    state, action = model._flat(data["state"], data["action"])
    if not model._actions.knows(action.to(model._inputs.mean)):
        raise ValueError("the buffer holds actions that are not in the model's action space")
    if model.learns_reward and data["reward"].isnan().any():
        raise ValueError("the model learns the reward, and a transition was added without one")
    features = model._actions(action.to(model._inputs.mean)).to(state)
    model._angles.adapt(state, data["next_state"].reshape(state.shape), features)
    inputs, targets = _columns(model, data)
    last = inputs.new_full(inputs.shape, torch.nan)  # no step starts from an episode's last state
    last[:, : model._size] = data["next_state"].reshape(state.shape).to(inputs)
    model._inputs.adapt(torch.cat([inputs, last]), constant_std=1.0)
    model._outputs.adapt(targets, constant_std=1e-12)  # so that it is predicted not to vary
    model._outputs.mean.masked_fill_(model._is_choice, 0)
    model._outputs.std.masked_fill_(model._is_choice, 1)
    if not all(x.isfinite().all() for x in (inputs, *model.buffers())):
        raise ValueError(f"the buffer holds values too large for {inputs.dtype}")
    emphasis = _emphasis(model, model._inputs(inputs), last[:, : model._size])
    model._emphasis[: model._size] = emphasis
    for normaliser in model._inputs, model._outputs:
        normaliser.std[: model._size] /= emphasis
    return model._inputs(inputs), model._outputs(targets)


@torch.no_grad()
def examples(model: Ensemble, data: Data) -> tuple[Tensor, Tensor]:
    """Normalised inputs and targets, (N, ...) each. A target that does not apply is NaN."""
    inputs, targets = _columns(model, data)
    return model._inputs(inputs), model._outputs(targets)


def objective(model: Ensemble, outputs: Tensor, targets: Tensor) -> Tensor:
    """The log loss weighted by the std, lest what is hard to predict be written off as noise.

    This is beta-NLL (Seitzer et al., 2022) with beta = 1/2, and weights that sum to 1 for each
    member, so that the gradient does not fade as the std shrinks. Rows are (E, N, ...).
    """
    mean, log_std = gaussian(outputs)
    counts = ~(targets.isnan() | model._is_choice)
    weights = log_std.detach().exp() * model._emphasis * counts
    weights = weights / weights.sum((1, 2), keepdim=True)
    total = (weights * _log_loss(mean, log_std, targets.nan_to_num())).sum()
    for columns in model._choices:
        likelihood = (mean[..., columns].log_softmax(-1) * targets[..., columns]).sum()
        total = total.sub(likelihood, alpha=CHOICE_WEIGHT / targets.shape[1])
    return total


@torch.no_grad()
def evaluate(model: Ensemble, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's log loss and root-mean-square error on rows (N, ...), (E,) each."""
    mean, log_std = gaussian(model._networks(inputs.expand(model.members, -1, -1)))
    loss = _log_loss(mean, log_std, targets) + math.log(math.tau) / 2
    for columns in model._choices:
        loss[..., columns] = -mean[..., columns].log_softmax(-1) * targets[..., columns]
        mean[..., columns] = mean[..., columns].softmax(-1)
    counts = ~targets.isnan()
    loss, squares = (x.where(counts, 0).sum((1, 2)) for x in (loss, (targets - mean).square()))
    return loss / counts.sum(), (squares / counts.sum()).sqrt()


def _emphasis(model: Ensemble, inputs: Tensor, following: Tensor) -> Tensor:
    """How much each channel (S,) counts, from rows of inputs (N, F) and of next states (N, S).

    Dozens of erratic ones, such as contact forces or plain noise, would drown the rest.
    """
    rows, size = inputs.shape
    if rows < 2 * size + 2:  # too few to tell
        return inputs.new_ones(model._size)
    x, y = (part.cpu().double() for part in (inputs, following))
    x, y = x - x.mean(0), y - y.mean(0)
    ridge = 1e-6 * rows * torch.eye(size, device="cpu")
    residual = y - x @ torch.linalg.solve(x.T @ x + ridge, x.T @ y)
    unexplained = residual.square().sum(0) / (rows - size - 1) / y.var(0)
    counts = (y != y[0]).any(0) & ~model._is_choice[: model._size].cpu()
    is_erratic = counts & (unexplained > ERRATIC)
    others = (counts & ~is_erratic).sum() + model.learns_reward
    share = (ERRATIC_SHARE * others).clamp(min=1) / is_erratic.sum()
    return share.clamp(LEAST_EMPHASIS, 1).where(is_erratic, 1).to(inputs)


def _columns(model: Ensemble, data: Data) -> tuple[Tensor, Tensor]:
    """The networks' inputs and targets, before they are normalised."""
    like = model._inputs.mean
    state, action = model._flat(data["state"], data["action"])
    following = data["next_state"].reshape(state.shape)
    base, inputs = model._features(model._angles(state.to(like)), action.to(like))
    # Without known dynamics, the difference is taken before any rounding.
    change = (following - state).to(like) if model._known is None else following.to(like) - base
    change = model._angles.shortest(change)
    if model._state_choices:
        change = following.to(like).where(model._is_choice[: model._size], change)
    reward, ended = data["reward"].to(like), data["terminated"].to(like)
    columns = [reward] * model.learns_reward
    if model._learns_ending:
        columns = [x.where(ended == is_last, torch.nan) for x in columns for is_last in (0, 1)]
        columns += [1 - ended, ended]
    return inputs, torch.cat([change, *(x[:, None] for x in columns)], 1)


def _log_loss(mean: Tensor, log_std: Tensor, targets: Tensor) -> Tensor:
    errors = (targets - mean) / log_std.exp()
    return log_std.addcmul(errors, errors, value=0.5)
