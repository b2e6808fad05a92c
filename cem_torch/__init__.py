"""Planning, optimisation and rare-event estimation with the cross-entropy method."""

from cem_torch import distributions
from cem_torch.planning.methods import CEM, ICEM, MPPI, PredictiveSampling
from cem_torch.planning.plan import Plan
from cem_torch.planning.planner import Planner

__all__ = ["CEM", "ICEM", "MPPI", "Plan", "Planner", "PredictiveSampling", "distributions"]
