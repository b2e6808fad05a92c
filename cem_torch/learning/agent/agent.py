"""The agent that users hold."""

import os
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm
from typing_extensions import Self

from cem_torch import checks, storage
from cem_torch.learning.agent import playing, stored
from cem_torch.learning.agent.lookahead import Pilot, search_for
from cem_torch.learning.agent.policies import Policy
from cem_torch.learning.agent.trainer import Trainer
from cem_torch.learning.agent.world import World
from cem_torch.learning.buffer import Buffer
from cem_torch.learning.ensemble import Ensemble
from cem_torch.learning.observations import Observations, describe
from cem_torch.planning.planner import Planner
from cem_torch.planning.problem.methods import Method

# Before its first update, `learn` takes this many for each pair of an observed and an acted number.
RANDOM_STEPS, FEWEST_RANDOM, MOST_RANDOM = 10, 200, 1000
SHORTCUT = 4  # with known dynamics, it takes this many times fewer
TURN = 70  # steps for which the policy explores alone, and then with the planner
EAGER_STEPS = 5000  # the first ones, for each of which it makes two updates and not one
UPDATE_EVERY = 20  # real steps


class Agent:
    """Learns a task by acting in it, and acts by planning: `action = agent(observation)`.

    The known functions see a batch of observations, as a planner's functions see states.

    Args:
        env: A Gymnasium environment, single or vector; its id; or anything with an
            `observation_space` and an `action_space`, for `observe` and `update`.
        cost: `(observation, action) -> (M,)`, minus the reward. It may name `next_state`.
        terminated: `(observation) -> (M,)` bool, asked of each next observation.
        dynamics: `(observation, action) -> next observation`. The model learns only its error.
        horizon: The planner's, as are the next four.
        num_samples: Rollouts in each iteration.
        iterations: How many times the sampler is refitted in each step.
        method: How the planner samples and weighs.
        compile: By default, the planner is compiled on a CPU.
        seed: Of everything, the resets included. None draws one from torch's global generator.
        device: Of the networks. The transitions stay on the host.

    Attributes:
        seed: The one in use.
        search: The planner's `horizon`, `num_samples` and `iterations`.
        curve: A dict for each episode: the real `steps` at its end, its `return`, whether it
            `finished`, whether it began at `random`, and the `model_error` on unseen transitions.
    """

    def __init__(
        self,
        env: Any,
        *,
        cost: Callable[..., Tensor] | None = None,
        terminated: Callable[..., Tensor] | None = None,
        dynamics: Callable[..., Any] | None = None,
        horizon: int | None = None,
        num_samples: int | None = None,
        iterations: int | None = None,
        method: str | Method = "icem",
        compile: bool | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._makes_env = isinstance(env, str)
        self._env = env = playing.made(env)
        self._name, self._spaces = playing.name_of(env), playing.spaces_of(env)
        self._observations, self.seed = Observations(self._spaces[0]), checks.seed(seed)
        self.curve: list[dict[str, Any]] = []
        self._own_return = 0.0  # of the episode in the user's own loop
        self._own_start: int | None = None
        known = {"cost": cost, "terminated": terminated, "dynamics": dynamics}
        device = torch.empty(0, device=device).device
        compile = device.type == "cpu" if compile is None else compile
        with torch.device("cpu"), torch.inference_mode(False):
            world = World(self._observations, self._spaces[1], known, self._seed_of("model"))
            seed = self._seed_of("training")
            self._trainer = Trainer(world, self._spaces[1], seed, device, compile)
            given = {"horizon": horizon, "num_samples": num_samples, "iterations": iterations}
            self.search = search_for(self.policy) | {
                k: x for k, x in given.items() if x is not None
            }
            settings = {**self.search, "method": method, "compile": compile, "seed": self.seed}
            self._pilot = Pilot(world, self.policy, self._trainer.value, settings)
        pairs = len(world.low) * self.policy.noise_size
        self._random_steps = min(max(RANDOM_STEPS * pairs, FEWEST_RANDOM), MOST_RANDOM)
        self._random_steps //= 1 if dynamics is None else SHORTCUT

    @property
    def model(self) -> Ensemble:
        """The learned dynamics, reward and ending, on flattened observations."""
        return self._trainer.world.model

    @property
    def policy(self) -> Policy:
        """Acts without planning: `action = agent.policy(observation)`."""
        return self._trainer.policy

    @property
    def planner(self) -> Planner:
        """It searches offsets from the policy, so call the agent for an action."""
        return self._pilot.planner

    @property
    def buffer(self) -> Buffer:
        """The transitions that it has observed, with flattened observations."""
        return self._trainer.replay.buffer

    @property
    def steps(self) -> int:
        """The number of real steps that it has observed."""
        return self.buffer._added

    def __call__(self, observation: Any, *, explore: bool = False) -> Any:
        """The action for an observation, or for each of a batch. `explore` acts as `learn` does."""
        state, is_batch = self._observations.flatten("observation", observation)
        return self.policy.for_user(self._act(state, "user", explore), observation, is_batch)

    def reset(self) -> None:
        """Start an episode, with no plan left from the last."""
        self._pilot.forget("user")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The actions and `state`, as Stable-Baselines3 asks for them."""
        if episode_start is not None:
            for row in np.flatnonzero(episode_start):
                self._pilot.forget("user", int(row))
        return self(observation, explore=not deterministic), state

    def learn(self, steps: int, *, callback: Callable[[Self], object] | None = None) -> Self:
        """Act for that many more real steps, from new episodes, and update as it goes.

        Args:
            callback: Gets the agent after each episode, and stops it by returning true.
        """
        end = self.steps + checks.integer("steps", steps, 0)
        checks.function("callback", callback, optional=True)
        player = playing.player_of(self._env, self._observations)
        returns, (starts, lengths) = np.zeros(player.count), np.zeros((2, player.count), int)
        is_over, trained = np.ones(player.count, bool), self.steps
        with tqdm(initial=self.steps, total=end, unit="step", leave=False, disable=None) as bar:
            while self.steps < end:
                if is_over.any():
                    player.restart(is_over, self._seed_of(self.steps))
                    returns[is_over], starts[is_over], lengths[is_over] = 0, self.steps, 0
                    for row in np.flatnonzero(is_over):
                        self._pilot.forget("learn", int(row), self._seed_of(self.steps + int(row)))
                outcome = self._play(player)
                returns += outcome.reward * outcome.is_real
                lengths += outcome.is_real
                for row in np.flatnonzero(is_over := outcome.is_over):
                    self._trainer.world.note_episode(int(lengths[row]), outcome.terminated[row])
                rows = np.flatnonzero(outcome.is_real if self.steps >= end else is_over)
                if self.steps >= self._random_steps and (
                    len(rows) or self.steps - trained >= UPDATE_EVERY
                ):
                    self.update(
                        _updates_by(self.steps)
                        - _updates_by(trained if self._trainer.updates else 0)
                    )
                    trained = self.steps
                for row in rows:
                    self._record(returns[row], starts[row], is_over[row])
                bar.update(self.steps - bar.n)
                if len(rows):
                    recent = statistics.fmean(episode["return"] for episode in self.curve[-5:])
                    bar.set_postfix_str(f"return {recent:.5g}", refresh=False)
                    if callback is not None and callback(self):
                        break
        return self

    def observe(
        self,
        observation: Any,
        action: Any,
        reward: Any,
        next_observation: Any,
        terminated: Any = False,
        truncated: Any = False,
    ) -> None:
        """Take in one transition, or N of them if every argument leads with N.

        Bad values are refused, and nothing is added. Single transitions also extend the `curve`.
        """
        state, is_batch = self._observations.flatten("observation", observation)
        following, are_many = self._observations.flatten("next_observation", next_observation)
        if (len(following), are_many) != (len(state), is_batch):
            raise ValueError("observation and next_observation must be batches of one size")
        rows = (len(state),) if is_batch else ()
        flags = {"terminated": terminated, "truncated": truncated}
        terminated, truncated = (_flag(name, value, rows) for name, value in flags.items())
        state, following = (x.view(*rows, x.shape[1]) for x in (state, following))
        self.buffer.add(state, action, following, checks.tensor("reward", reward), terminated)
        if not is_batch:
            start = self.steps - 1 if self._own_start is None else self._own_start
            self._own_return, self._own_start = self._own_return + float(reward), start
            if terminated or truncated:
                self._trainer.world.note_episode(self.steps - start, bool(terminated))
                self._record(self._own_return, start, True)
                self._own_return, self._own_start = 0.0, None

    def update(self, count: int = 1) -> None:
        """Make that many updates of the model, the policy and the value."""
        if checks.integer("count", count, 0) and self.steps < 2:
            raise ValueError(f"update needs at least 2 observed transitions, got {self.steps}")
        if count:
            with torch.inference_mode(False), torch.enable_grad():
                self._trainer.run(count)

    def export(self, folder: str | os.PathLike, name: str = "planner") -> None:
        """Write it as C, as `Planner.export` does. The state is the flattened observation."""
        self._pilot.export(folder, name)

    def save(self, path: str | os.PathLike) -> None:
        """Write all of it but the environment and the known functions, atomically."""
        contents = storage.pack(
            "Agent",
            env=self._name,
            makes_env=self._makes_env,
            spaces=[describe(space) for space in self._spaces],
            known=sorted(self._trainer.world.known),
            settings={"seed": self.seed, **{k: int(x) for k, x in self.search.items()}},
            curve=self.curve,
            trainer=self._trainer.stored(),
        )
        storage.write(contents, path)

    @classmethod
    def load(cls, path: str | os.PathLike, env: Any = None, **settings: Any) -> Self:
        """The agent in a file, from which no code is run.

        Args:
            env: To learn in. Without one, an agent that was given an id makes that again.
            settings: The constructor's, less `seed`. Known functions must be given again.
        """
        contents = storage.read(path)
        checks.keywords(settings, cls.__init__)
        if "seed" in settings:
            raise TypeError("load takes no seed, as an agent goes on with its own")
        with stored.blamed_on(path):
            stored.check(contents, env := stored.env_for(contents, env), settings)
            defaults = stored.settings_of(contents)
        agent = cls(env, **{**defaults, **settings})
        with stored.blamed_on(path), torch.inference_mode(False):
            agent.curve = list(contents["curve"])
            agent._name = agent._name or contents["env"]
            if contents["kind"] == stored.EARLIER_KIND:
                agent.buffer.add(**stored.transitions_of(contents, agent._spaces))
                agent.update(agent.steps)
            else:
                agent._trainer.restore(contents["trainer"])
        return agent

    def _play(self, player: playing.Single) -> playing.Outcome:
        """One step of each environment, of which the real ones are kept."""
        state = player.state
        action = self.policy.for_user(self._act(state, "learn", True), None, True)
        outcome = player.step(action.copy())
        kept = state, action, outcome.next_state, outcome.reward, outcome.terminated
        self.buffer.add(*(x if outcome.is_real.all() else x[outcome.is_real] for x in kept))
        return outcome

    @torch.no_grad()
    def _act(self, state: Tensor, caller: str, explore: bool) -> Tensor:
        """Flat actions (B, A) for flat states (B, S)."""
        trainer, noise = self._trainer, None
        state = trainer.world.admit(state)
        if explore:
            noise = trainer.noise(len(state), self.policy.noise_size)
            trainer.curiosity.explores = True
            if trainer.updates == 0:
                return self.policy.random(noise)
            # There is nothing yet to plan for, or it is the policy's turn to meet its own faults.
            if trainer.curiosity.leads or self.steps // TURN % 2:
                return trainer.actor.act(trainer.world.seen(state), noise)
        return self._pilot.act(state, caller, noise)

    def _record(self, total: float, start: int, finished: bool) -> None:
        self.curve.append(
            {
                "steps": self.steps,
                "return": float(total),
                "finished": bool(finished),
                "random": bool(start < self._random_steps),
                "model_error": float(self._trainer.world.error),
            }
        )

    def _seed_of(self, purpose: str | int) -> int:
        key = list(purpose.encode()) if isinstance(purpose, str) else [0, int(purpose)]
        return int(np.random.SeedSequence([self.seed, *key]).generate_state(1)[0] >> 1)


def _updates_by(steps: int) -> int:
    return steps + min(steps, EAGER_STEPS)


def _flag(name: str, value: Any, rows: tuple[int, ...]) -> Tensor:
    flags = checks.tensor(name, value)
    if flags.shape not in ((), rows) or not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{name} must be true or false, or of shape {rows}; got {value}")
    return flags.expand(rows)
