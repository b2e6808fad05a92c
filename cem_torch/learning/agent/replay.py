"""Which transitions an update learns from."""

from typing import Any

import torch
from torch import Tensor

from cem_torch.learning.buffer import Buffer
from cem_torch.learning.likelihood import Data

RECENCY = 2.0  # a transition's age is a uniform share of all, to this power
NOTABLE_SHARE = 1 / 128  # of a batch
OPENING_SHARE, OPENING = 1 / 4, 100  # likewise, for this many first steps of each episode
_OUTLYING = 5  # stds of the reward


class Replay:
    """It favours what is recent, and what is rare but decides an episode.

    That is endings and outlying rewards, and also the first steps: a policy that gets good
    spends next to no time there, and would forget how to get going.
    """

    def __init__(self, buffer: Buffer, generator: torch.Generator) -> None:
        self.buffer, self._generator = buffer, generator
        # Transitions are numbered in the order in which they were added.
        self._notable = self._beginnings = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._usual = [0.0, 0.0]  # the least and the greatest reward that is not outlying

    def since(self, number: int) -> Data:
        """The transitions from that number on, as far as they are held."""
        return self.buffer._take(self._newest(self.buffer._added - number))

    def note(self, newest: Data, is_all: bool) -> None:
        """Look for the rare ones among the newest transitions."""
        reward = newest["reward"]
        if is_all:
            std, mean = map(float, torch.std_mean(reward, correction=0))
            reach = _OUTLYING * std + 1e-6 * abs(mean)
            self._usual = [mean - reach, mean + reach]
            self._notable = self._beginnings = self._notable[:0]
        numbers = self._newest(len(reward))
        is_notable = (newest["terminated"] > 0) | (reward != reward.clamp(*self._usual))
        before = self.buffer._take((numbers - 1).clamp(min=0))["next_state"]
        self._notable = _extended(self._notable, numbers[is_notable])
        self._beginnings = _extended(self._beginnings, numbers[(before != newest["state"]).any(1)])

    def draw(self, *shape: int) -> Data:
        """Transitions for an array of this shape, flattened. Its last dimension is a batch."""
        places = torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        last = self.buffer._added - 1
        numbers = last - (places**RECENCY * len(self.buffer)).long()
        if len(self._notable) and (count := round(NOTABLE_SHARE * shape[-1])):
            numbers[..., :count] = self._notable[(places[..., :count] * len(self._notable)).long()]
        if len(self._beginnings) and (count := round(OPENING_SHARE * shape[-1])):
            place = places[..., -count:] * len(self._beginnings)
            opening = self._beginnings[place.long()] + (place.frac() * OPENING).long()
            numbers[..., -count:] = opening.clamp(max=last)
        return self.buffer._take(numbers.flatten())

    def stored(self) -> list[Any]:
        return [self.buffer.state_dict(), self._notable, self._beginnings, self._usual]

    def restore(self, stored: list[Any]) -> None:
        buffer, self._notable, self._beginnings, self._usual = stored
        self.buffer.load_state_dict(buffer)

    def _newest(self, count: int) -> Tensor:
        end = self.buffer._added
        return torch.arange(end - min(count, len(self.buffer)), end, device="cpu")


def _extended(numbers: Tensor, more: Tensor) -> Tensor:
    return torch.cat([numbers, more]) if len(more) else numbers
