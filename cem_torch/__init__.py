"""Planning, optimisation and rare-event estimation with the cross-entropy method."""

from cem_torch import distributions, extras, learning, optim, plot, simulators, storage
from cem_torch.control.discretize import discretize
from cem_torch.control.observer import Observer
from cem_torch.control.simulate import Run, simulate
from cem_torch.estimation.estimate import estimate_expectation, estimate_probability
from cem_torch.estimation.result import Estimate
from cem_torch.optimisation.minimize import maximize, minimize
from cem_torch.optimisation.result import Result
from cem_torch.optimisation.search import Search
from cem_torch.planning.background import Background
from cem_torch.planning.plan import Plan
from cem_torch.planning.planner import Planner
from cem_torch.planning.problem.methods import CEM, ICEM, MPPI, PredictiveSampling
from cem_torch.smoothing import dynamic_smoothing

__all__ = [
    "CEM",
    "ICEM",
    "MPPI",
    "Background",
    "Estimate",
    "Observer",
    "Plan",
    "Planner",
    "PredictiveSampling",
    "Result",
    "Run",
    "Search",
    "discretize",
    "distributions",
    "dynamic_smoothing",
    "estimate_expectation",
    "estimate_probability",
    "extras",
    "learning",
    "maximize",
    "minimize",
    "optim",
    "plot",
    "simulate",
    "simulators",
    "storage",
]
