"""Models learned from data: by acting, with an `Agent`, and from logs, with `identify`."""

from cem_torch.learning.agent.agent import Agent
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.identification.identify import identify
from cem_torch.learning.identification.model import Identified
from cem_torch.learning.training import Fit, fit

__all__ = ["Agent", "Buffer", "Ensemble", "Fit", "Identified", "fit", "identify"]
