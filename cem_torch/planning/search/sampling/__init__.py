"""A method at work: from memory to candidate plans, and from their costs back to memory."""

from cem_torch.planning.problem.spaces import Choices
from cem_torch.planning.search.sampling.adaptive import AdaptiveSampler
from cem_torch.planning.search.sampling.categorical import CategoricalSampler
from cem_torch.planning.search.sampling.normal import NormalSampler
from cem_torch.planning.search.sampling.sampler import Sampler
from cem_torch.planning.search.timeline import Timeline


def sampler_for(timeline: Timeline) -> Sampler:
    if isinstance(timeline.actions, Choices):
        return CategoricalSampler(timeline)
    return AdaptiveSampler(timeline) if timeline.problem.adapts else NormalSampler(timeline)
