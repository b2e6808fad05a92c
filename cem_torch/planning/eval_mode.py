"""The mode that a model runs in while it is planned over."""

import torch
from torch import nn


class EvalMode:
    """No gradients, and the user's modules in eval mode, for the length of a step.

    In train mode, batch normalisation would mix the rollouts and learn from them.
    """

    def __init__(self, planner: nn.Module) -> None:
        self.training: list[nn.Module] = []
        for model in filter(None, vars(planner)["_modules"].values()):  # its owner too
            self.training += [module for module in model.modules() if module.training]

    def __enter__(self) -> bool:
        """Whether the caller has gradients enabled."""
        self.grad = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # the public call is ten times as slow
        for module in self.training:
            module.training = False
        return self.grad

    def __exit__(self, *_: object) -> None:
        for module in self.training:
            module.training = True
        torch._C._set_grad_enabled(self.grad)
