"""Training the model on real transitions, and the policy and the value on imagined ones."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch.learning import likelihood
from cem_torch.learning.agent.curiosity import Curiosity
from cem_torch.learning.agent.descent import Descent, Part
from cem_torch.learning.agent.policies import Policy, policy_for
from cem_torch.learning.agent.replay import Replay
from cem_torch.learning.agent.value import Value
from cem_torch.learning.agent.world import DISCOUNT, MEMBERS, World
from cem_torch.learning.buffer import Buffer

BATCH, STARTS, IMAGINED = 128, 48, 3  # for each member: transitions, rollouts, and their steps
MODEL = {"rate": 5e-3, "pace": 0.03, "decay": 0.01}
POLICY = {"rate": 3e-3, "pace": 0.02, "memory": 0.06}
VALUE = {"rate": 3e-3, "pace": 0.05}
TEMPERATURE_RATE = 3e-3
WANDERING = 6  # the most imagined steps that a start lies from a real state
CALMING = 4000  # real steps, after which the entropy is halfway from its first value to its last
UNIT = 0.2  # of the value, as a share of the return of a usual reward in every step
MATURING = 1000  # real steps, after which the full doubt is the model's error times a usual reward
HEAD_START = 400  # updates of the model alone, before the first of the policy
BURST = 20  # updates whose data are drawn together
GROWTH = 0.05  # of the data, after which the scales are taken anew
_PROGRESS = ("updates", "noted", "surveyed")


class Trainer(nn.Module):
    """The networks, their optimiser, and the data.

    Each network is trained in one copy, and used in another that follows it slowly: `predictor`
    and the world's model, `actor` and `policy`, `critic` and `value`.
    """

    entropy_wanted: Tensor

    def __init__(self, world: World, space: Any, seed: int, device: Any, compile: bool) -> None:
        super().__init__()
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.world, self.predictor = world, copy.deepcopy(world.model._networks)
        self.actor = policy_for(world, space, self.generator)
        self.policy: Policy = copy.deepcopy(self.actor, {id(world): world})
        self.critic = Value(len(world.low), self.generator)
        self.value = copy.deepcopy(self.critic)
        self.log_temperature = nn.Parameter(torch.tensor(math.log(0.1)))
        self.curiosity = Curiosity()
        self.register_buffer("entropy_wanted", torch.zeros(()), persistent=False)
        self.to(device)
        self.replay = Replay(Buffer(world.observations, space), self.generator)
        parts = [
            Part(self.predictor, world.model, **MODEL),
            Part(self.actor, self.policy, **POLICY),
            Part(self.critic, self.value, **VALUE),
        ]
        # A user's function may read Python's state, which a recording would not follow.
        replays = compile and not world.known and world.low.is_cpu
        self.descent = Descent(parts, self.log_temperature, TEMPERATURE_RATE, replays)
        self.updates = self.noted = self.surveyed = 0

    def loss(
        self, inputs: Tensor, targets: Tensor, starts: Tensor, whims: Tensor, luck: Tensor
    ) -> Tensor:
        """What one update descends. Each of its four terms reaches only its own weights.

        Args:
            inputs, targets: Real transitions, (E, BATCH, ...) each.
            starts: Real states (E, N, S) to imagine from.
            whims, luck: Standard normals (IMAGINED, E, N, ...) for the policy and for the model.
        """
        world, actor, critic = self.world, self.actor, self.critic

        # 1. The model explains real transitions.
        model_loss = self._model_loss(inputs, targets)

        # 2. The policy is tried in the model, for a few steps from real states.
        seen = world.seen(starts)
        actions, shares, entropy = actor.trials(seen, whims[0])
        returns = (shares * self._imagine(starts, actions, whims, luck)).sum(1)

        # 3. The policy climbs those returns, and the value learns to foresee them.
        temperature = self.log_temperature.detach().exp() * world.reward_scale
        policy_loss = -(returns + temperature * entropy).mean() / critic.unit
        value_loss = ((critic(seen) - returns.detach()) / critic.unit).square().mean()

        # 4. The temperature holds the policy's entropy where it is wanted.
        temperature_loss = self.log_temperature * (entropy.detach().mean() - self.entropy_wanted)
        return model_loss + policy_loss + value_loss + temperature_loss

    def _imagine(self, starts: Tensor, actions: Tensor, whims: Tensor, luck: Tensor) -> Tensor:
        """The returns (E, C, N) of C first actions (E, C, N, A), which all have the same luck."""
        world, trials = self.world, actions.shape[1]
        state, action = starts, actions.flatten(1, 2)
        if trials > 1:
            state, whims, luck = (x.tile(trials, 1) for x in (starts, whims, luck))
        # The bonus is dear, so that of the first step and the first member stands for all.
        bonus = IMAGINED * MEMBERS * self.curiosity(world, state[:1], action[:1])
        total = torch.cat([bonus, bonus.new_zeros(MEMBERS - 1, bonus.shape[1])])
        weight: Any = 1
        for step in range(IMAGINED):
            if step:
                action = self.actor.act(world.seen(state), whims[step])
            state, reward, ending = world.step(state, action, luck[step])
            total, weight = total + weight * reward, weight * DISCOUNT * (1 - ending)
        return (total + weight * self.value(world.seen(state)).amin(0)).view(actions.shape[:3])

    def _model_loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return likelihood.objective(self.world.model, self.predictor(inputs), targets)

    def run(self, count: int) -> None:
        """Take in what is new, and make that many updates."""
        self._take_in()
        for _ in range(0 if self.updates else HEAD_START // BURST):
            for examples in self._examples(BURST):
                self.descent.warm_up(self._model_loss(*examples))
        first, last = self.actor.entropies
        self.entropy_wanted.fill_(last + (first - last) / (1 + (self.noted / CALMING) ** 2))
        for done in range(0, count, BURST):
            size = min(BURST, count - done)
            if -self.updates % Curiosity.EVERY < size:
                self.curiosity.adapt(self.world, self.replay)
            for examples, starts in zip(self._examples(size), self._starts(size), strict=True):
                self.descent.step(self.updates, self.loss, *examples, *starts)
                self.updates += 1
        self._set_doubt()

    def noise(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device="cpu").to(self.world.low)

    def stored(self) -> dict[str, Any]:
        """All that it takes to go on exactly, as tensors and plain data."""
        return {
            "networks": dict(self.state_dict()),
            "optimizer": self.descent.optimizer.state_dict()["state"],
            "generator": self.generator.get_state(),
            "replay": self.replay.stored(),
            "progress": {name: getattr(self, name) for name in _PROGRESS},
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.load_state_dict(stored["networks"])
        optimizer = self.descent.optimizer
        optimizer.load_state_dict(optimizer.state_dict() | {"state": stored["optimizer"]})
        self.generator.set_state(stored["generator"])
        self.replay.restore(stored["replay"])
        vars(self).update({name: stored["progress"][name] for name in _PROGRESS})

    def _take_in(self) -> None:
        """Take the scales anew if the data have outgrown them, which happens ever more rarely."""
        world, buffer = self.world, self.replay.buffer
        if (count := buffer._added) == self.noted:
            return
        data = self.replay.since(self.noted)
        is_due = count - self.surveyed > GROWTH * min(self.surveyed, len(buffer))
        if self.updates:
            inputs, targets = likelihood.examples(world.model, data)
            error = float(likelihood.evaluate(world.model, inputs, targets)[1].mean().clamp(max=10))
            world.error.add_(min(1, len(inputs) / 100) * (error - world.error))
            is_due = is_due or not world.covers(data, targets)
        if is_due:
            world.adapt(data := self.replay.since(0))
            for value in self.critic, self.value:
                value.rescale(UNIT * world.stakes.view * world.reward_scale)
            self.surveyed = count
        world.set_view(count)
        self.replay.note(data, is_all=is_due)
        self.noted = count

    def _set_doubt(self) -> None:
        """The longer the policy has learned, the likelier a better plan is the model's error."""
        world, count = self.world, self.noted
        share = min(1, count / world.stakes.daring) ** 2
        world.doubt.copy_(world.error * world.reward_scale * count / MATURING * share)
        if world.observations.groups:  # a plan counts on the likeliest, and may lose a whole return
            misses = world.misses(self.replay.draw(BATCH))
            world.doubt.add_(misses * world.stakes.view * world.reward_scale)

    def _examples(self, count: int) -> Iterator[tuple[Tensor, ...]]:
        """The `inputs` and `targets` of that many updates."""
        shape = count, MEMBERS, BATCH
        examples = likelihood.examples(self.world.model, self.replay.draw(*shape))
        return zip(*(x.unflatten(0, shape) for x in examples), strict=True)

    def _starts(self, count: int) -> Iterator[tuple[Tensor, ...]]:
        """The `starts`, `whims` and `luck` of that many updates."""
        rows = MEMBERS, max(4, min(STARTS, 3 * STARTS // self.actor.num_trials))
        starts = self.replay.draw(count, *rows)["state"].to(self.world.low)
        starts = self._wandered(starts.unflatten(0, (count, *rows)))
        sizes = self.actor.noise_size, starts.shape[-1]
        noises = (self.noise(count, IMAGINED, *rows, size) for size in sizes)
        return zip(starts, *noises, strict=True)

    @torch.no_grad()
    def _wandered(self, starts: Tensor) -> Tensor:
        """States (count, E, N, S), of which some are moved on by the policy, in the model.

        The value is asked about imagined states. Where it is never trained it may be too high,
        and the policy and the planner would both head there.
        """
        world, (count, _, size, _) = self.world, starts.shape
        order = torch.randperm(size, generator=self.generator, device="cpu").to(starts.device)
        starts = starts.permute(1, 2, 0, 3).index_select(1, order)
        for step in range(WANDERING):
            moving = starts[:, : math.ceil(size / 2 * (1 - step / WANDERING))]
            state = moving.flatten(1, 2)
            whim = self.noise(*state.shape[:2], self.actor.noise_size)
            action = self.actor.act(world.seen(state), whim)
            following, _, ending = world.step(state, action, self.noise(*state.shape))
            moving.copy_(following.where(ending[..., None] < 0.5, state).unflatten(1, (-1, count)))
        return starts.permute(2, 0, 1, 3)
