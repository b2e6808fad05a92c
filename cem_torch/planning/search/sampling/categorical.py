"""Plans of discrete actions, from a categorical distribution for each step."""

import torch
from torch import Tensor

from cem_torch import step
from cem_torch.distributions import Categorical
from cem_torch.planning.problem.spaces import Choices, Range, as_column
from cem_torch.planning.search.memory import Memory
from cem_torch.planning.search.sampling.sampler import Sampler


class CategoricalSampler(Sampler):
    """The method's `std` is the chance that a step is drawn evenly.

    As in a box, a method that fits its std gets that share back at each new step, and the rest
    stays throughout.
    """

    actions: Choices

    def _draw(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        """Correlated noise keeps each step's odds, and makes the choices persist."""
        distribution: Categorical = memory.distribution
        uniform = 0.5 + 0.5 * (normals * 0.5**0.5).erf()
        likeliest = as_column(distribution.centre)
        chance = self.timeline.std[:, None] * (1 - self.std_weight)
        probs = distribution.probs.lerp(self.actions.even, chance)
        samples = torch.zeros_like(normals)
        for value, below in enumerate(probs.cumsum(-1).unbind(-1)[:-1]):
            edge = as_column(below)
            if self.envelopes is not None:
                scale = self.envelopes[:, None, None, places].sqrt()
                edge = (likeliest <= value).to(edge.dtype).lerp(edge, scale)
            samples = samples + (edge <= uniform)
        return samples

    def _fit(
        self, old: Categorical, candidates: Tensor, selection: step.Selection, within: Range
    ) -> Categorical:
        return step.refit(old, candidates, selection, float(self.problem.method.smoothing))

    def _widened(self, distribution: Categorical) -> Categorical:
        chance = (self.timeline.std * self.std_weight).clamp(max=0.9)[:, None]
        return distribution.replace(probs=distribution.probs.lerp(self.actions.even, chance))
