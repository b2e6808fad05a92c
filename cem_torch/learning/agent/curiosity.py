"""A bonus for going where the members of the model disagree."""

import torch
from torch import Tensor, nn

from cem_torch.learning.agent.replay import Replay
from cem_torch.learning.agent.world import MEMBERS, World

SEEKING = 3.0  # what a disagreement of e times the usual is worth while it leads, in rewards
FADING = 15_000  # real steps, after which a nudge has halved
PRECISE = 0.1  # the model's error, below which there is ever less left to find
TELLING = 0.05  # the least share of the reward's spread that counts as depending on the state


class Curiosity(nn.Module):
    """It leads while no state is known to be better than another, and then it only nudges.

    Attributes:
        explores: Whether the agent has chosen any of its data. On a log alone there is no bonus,
            since it could not go and see.
        leads: Whether nothing worth seeking has been found.
    """

    EVERY = 100  # updates between calls of `adapt`
    weight: Tensor
    usual: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(()))
        self.register_buffer("usual", torch.zeros(()))
        self.explores = self.leads = False

    def forward(self, world: World, state: Tensor, action: Tensor) -> Tensor:
        """The bonus (P, N). Its mean is 0, so that it gives no reason to end or to last.

        As a logarithm, it cannot outweigh the reward where the model knows nothing at all.
        """
        return self.weight * (world.disagreement(state, action).log() - self.usual)

    @torch.no_grad()
    def adapt(self, world: World, replay: Replay) -> None:
        data = replay.draw(256)
        state, action, _, real = (x.expand(MEMBERS, *x.shape[1:]) for x in world.rows(data))
        here, there = (world.step(x, action, None)[1].mean(0) for x in (state, state.roll(99, 1)))
        depends = (here - there).std() > TELLING * here.std() + 1e-6 * world.reward_scale
        self.leads = self.explores and not (depends or (world.has_endings and real.any()))
        share = (world.error / PRECISE).clamp(max=1) / (1 + (replay.buffer._added / FADING) ** 2)
        # A rare prize swells the reward's scale, and a nudge of that size would outweigh the prize.
        nudge = share * world.stakes.nudge * real.abs().mean()
        worth = SEEKING * world.reward_scale if self.leads else nudge
        self.usual.copy_(world.disagreement(state[:1], action[:1]).log().mean())
        self.weight.copy_(self.explores * worth)

    def get_extra_state(self) -> list[bool]:
        return [self.explores, self.leads]

    def set_extra_state(self, state: list[bool]) -> None:
        self.explores, self.leads = state
