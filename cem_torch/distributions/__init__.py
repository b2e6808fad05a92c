"""Families of sampling distributions, each with a weighted maximum-likelihood fit."""

from cem_torch.distributions.base import Distribution
from cem_torch.distributions.bernoulli import Bernoulli
from cem_torch.distributions.beta import Beta
from cem_torch.distributions.categorical import Categorical
from cem_torch.distributions.exponential import Exponential
from cem_torch.distributions.mixture import Mixture
from cem_torch.distributions.multivariate_normal import MultivariateNormal
from cem_torch.distributions.normal import Normal
from cem_torch.distributions.orderings import Permutation, Tour
from cem_torch.distributions.product import Product
from cem_torch.distributions.truncated_normal import TruncatedNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "Distribution",
    "Exponential",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Permutation",
    "Product",
    "Tour",
    "TruncatedNormal",
]
