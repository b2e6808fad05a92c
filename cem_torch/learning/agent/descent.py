"""Steps of Adam on several networks, each of which has a copy that follows it slowly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cem_torch import checks
from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.tape.gradient import Tape


class Part(NamedTuple):
    trained: nn.Module
    slow: nn.Module
    rate: float
    pace: float  # the share of the way that the slow copy goes in a step
    decay: float = 0.0
    memory: float = 0.0  # the share of all steps so far that it averages, if that is more


class Descent:
    """With `replays`, the gradient is computed in C where it can be, and else by torch."""

    def __init__(self, parts: list[Part], scalar: nn.Parameter, rate: float, replays: bool) -> None:
        self._parts: list[Any] = [
            ([*part.trained.parameters()], [*part.slow.requires_grad_(False).parameters()], part)
            for part in parts
        ]
        groups = [
            {"params": trained, "lr": part.rate, "weight_decay": part.decay}
            for trained, _, part in self._parts
        ]
        groups.append({"params": [scalar], "lr": rate, "weight_decay": 0})
        self.optimizer = torch.optim.AdamW(groups, fused=True)
        self._replays = replays
        self._tape: Tape | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tape": None}

    def step(self, taken: int, loss: Callable[..., Tensor], *inputs: Tensor) -> None:
        """One more step, after `taken` of them."""
        if self._replays and self._tape is None:
            parameters = [x for group in self.optimizer.param_groups for x in group["params"]]
            try:
                self._tape = Tape(loss, parameters, inputs)
            except Unsupported:
                self._replays = False
        if self._tape is None:
            self.optimizer.zero_grad()
            loss(*inputs).backward()
        else:
            self._tape(*inputs)
        self._apply(self._parts, taken)

    def warm_up(self, loss: Tensor) -> None:
        """A step of the first part alone."""
        self.optimizer.zero_grad()
        loss.backward()
        self._apply(self._parts[:1], 0)

    @torch.no_grad()
    def _apply(self, parts: list[Any], taken: int) -> None:
        """Each part's gradient is cut to a length of 1. If one is not finite, nothing moves."""
        gradients = [[x.grad for x in trained] for trained, _, _ in parts]
        lengths = torch.stack([torch.stack(torch._foreach_norm(x)).norm() for x in gradients])
        if not lengths.isfinite().all():
            return checks.warn(
                "an update met NaN or infinity, and was left out; a known cost or dynamics should "
                "be finite near the observed states, and so should its gradient"
            )
        for gradient, length in zip(gradients, lengths.clamp(min=1), strict=True):
            torch._foreach_div_(gradient, length)
        self.optimizer.step()
        for trained, slow, part in parts:
            torch._foreach_lerp_(slow, trained, 1 / max(1 / part.pace, part.memory * taken))
