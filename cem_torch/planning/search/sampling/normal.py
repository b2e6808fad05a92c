"""Plans in a Box, from a normal distribution: CEM, MPPI, predictive sampling and plain iCEM."""

from torch import Tensor

from cem_torch import step
from cem_torch.distributions import Normal
from cem_torch.planning.problem.spaces import Range, as_column
from cem_torch.planning.search import noise
from cem_torch.planning.search.memory import Memory
from cem_torch.planning.search.sampling.sampler import Sampler
from cem_torch.planning.search.timeline import Timeline

NARROWEST = 1e-3  # the least share of its noise that bounds leave to an action
_LONGEST_STRIDE = 4.0  # times the mean's last move


class NormalSampler(Sampler):
    """`strides` (N,) says how many times each sample adds the mean's last move."""

    ceiling = 1.0  # of the std, relative to the method's

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline)
        method, self.strides = self.problem.method, None
        if method.momentum():
            strides = noise.strides(self.problem.num_samples, method.momentum(), _LONGEST_STRIDE, 5)
            self.strides = strides.to(timeline.rest)
        self.overshoot = 0.5 if method.execute == "mean" else 0.0
        self.smoothing = {"mean": float(method.smoothing), "std": self.std_weight}

    def width(self, within: Range) -> Tensor:
        """The method's std (B or 1, 1, A), shrunk as the bounds of this call shrink each range."""
        std = self.timeline.std[None, None]
        if within.is_whole:
            return std
        return std * ((within.highest - within.lowest) / 2).clamp(NARROWEST, 1).permute(1, 2, 0)

    def narrow(self, memory: Memory, within: Range) -> Memory:
        normal, most = memory.distribution, self.ceiling * self.width(within)
        return memory._replace(distribution=normal.replace(std=normal.std.minimum(most)))

    def centred(self, memory: Memory, plan: Tensor) -> Memory:
        return memory._replace(distribution=memory.distribution.replace(mean=plan), plan=plan)

    def _draw(self, memory: Memory, normals: Tensor, places: slice, within: Range) -> Tensor:
        if self.envelopes is not None:
            normals = normals * self.envelopes[:, None, None, places]
        std = self._std(memory, places, within)
        samples = as_column(memory.distribution.mean).addcmul(normals, std)
        if self.strides is not None:
            samples = samples.addcmul_(as_column(memory.move), self.strides[places])
        return samples

    def _std(self, memory: Memory, places: slice, within: Range) -> Tensor:
        """The std of these samples, which broadcasts against (K, A, B, n)."""
        return as_column(memory.distribution.std)

    def _fit(
        self, old: Normal, candidates: Tensor, selection: step.Selection, within: Range
    ) -> Normal:
        return step.refit(old, candidates, selection, self.smoothing)

    def _widened(self, distribution: Normal) -> Normal:
        return self.actions.around(distribution.mean, self.timeline.std)

    def _move(self, memory: Memory, fitted: Normal) -> Tensor:
        return memory.move if self.strides is None else fitted.mean - memory.distribution.mean
