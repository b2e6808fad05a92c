"""Models learned from data: an `Agent` that learns by acting, and the `Ensemble` under it."""

from cem_torch.learning.agent.agent import Agent
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.training import Fit, fit

__all__ = ["Agent", "Buffer", "Ensemble", "Fit", "fit"]
