"""Dynamics learned from data: collect into a `Buffer`, `fit` an `Ensemble`, and plan with it."""

from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.training import Fit, fit

__all__ = ["Buffer", "Ensemble", "Fit", "fit"]
