"""Families of sampling distributions, each with a weighted maximum-likelihood fit."""

from cem_torch.distributions.base import Distribution
from cem_torch.distributions.categorical import Categorical
from cem_torch.distributions.normal import Normal

__all__ = ["Categorical", "Distribution", "Normal"]
