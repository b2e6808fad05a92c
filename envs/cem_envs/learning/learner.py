"""The loop of model-based learning: collect, fit, plan."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from typing_extensions import Self

import cem_torch as cem
from cem_envs.learning.costs import KNOWN
from cem_envs.learning.task import LearnedTask
from cem_torch import storage
from cem_torch.learning import Buffer, Ensemble, fit

KIND = "learning checkpoint"
ROUND_STEPS = 200  # a round plays whole episodes until it has this many steps
EPISODE_STEPS = 1000  # for an environment that has no time limit


class Learner:
    """A model of one environment, the transitions it learned from, and the learning curve.

    All randomness of a round follows from the seed and the number of steps before it, so a
    restored learner goes on exactly as the original would have.
    """

    def __init__(
        self, name: str, *, seed: int, members: int = 3, hidden: Sequence[int] = (32, 32)
    ) -> None:
        with gym.make(name) as env:
            spaces = env.observation_space, env.action_space
            self.name: str = env.spec.id if env.spec else name
        self.seed = seed
        self.model = Ensemble(
            *spaces, members=members, hidden=hidden, reward=self.name not in KNOWN, seed=seed
        )
        self.buffer = Buffer(*spaces)
        self.task = LearnedTask(self.name, self.model)
        self.curve: list[dict[str, Any]] = []  # one entry an episode

    @property
    def steps(self) -> int:
        """Real steps that the model has learned from."""
        return self.curve[-1]["steps"] if self.curve else 0

    def rounds(
        self, steps: int, on_step: Callable[[], object] = lambda: None, **overrides: Any
    ) -> Iterator[None]:
        """Learn until `steps` real steps in all, pausing after each round of playing and fitting.

        The very first round acts at random. `overrides` are keywords of `cem_torch.Planner`.
        """
        planner = self.task.planner(**{"seed": self.seed, **overrides})
        limit = gym.spec(self.name).max_episode_steps or EPISODE_STEPS
        with gym.make(self.name, max_episode_steps=limit) as env:
            while self.steps < steps:
                episodes, now = [], self.steps
                while now < min(self.steps + ROUND_STEPS, steps):
                    seeds = self._seeds(now)
                    length, total, ended = self._play(env, planner, seeds, steps - now, on_step)
                    now += length
                    episodes.append({"steps": now, "return": total, "finished": ended})
                error = fit(self.model, self.buffer, seed=seeds[2]).error.mean().item()
                shared = {"random": not self.curve, "model_error": error}
                self.curve += [episode | shared for episode in episodes]
                yield

    def state_dict(self) -> dict[str, Any]:
        return storage.pack(
            KIND,
            env=self.name,
            settings={
                "seed": self.seed,
                "members": self.model.members,
                "hidden": self.model.hidden,
            },
            model=self.model.state_dict(),
            buffer=self.buffer.state_dict(),
            curve=self.curve,
        )

    @classmethod
    def restore(cls, name: str, stored: Any) -> Self:
        """The learner that gave the `state_dict` `stored`, which must be of environment `name`."""
        storage.check(KIND, stored)
        learner = cls(name, **stored["settings"])
        storage.check(KIND, stored, env=learner.name)
        learner.model.load_state_dict(stored["model"])
        learner.buffer.load_state_dict(stored["buffer"])
        learner.curve = list(stored["curve"])
        return learner

    def _seeds(self, step: int) -> list[int]:
        """For the episode that starts at `step`: of its reset, its actions and a fit after it."""
        return np.random.SeedSequence([self.seed, step]).generate_state(3).tolist()

    def _play(
        self,
        env: gym.Env,
        planner: cem.Planner,
        seeds: list[int],
        most: int,
        on_step: Callable[[], object],
    ) -> tuple[int, float, bool]:
        """Record at most `most` steps of an episode: their number, its return, and if it ended."""
        observation, _ = env.reset(seed=seeds[0])
        env.action_space.seed(seeds[1])
        planner.reset(seed=seeds[1])
        length, total, ended = 0, 0.0, False
        while length < most and not ended:
            before = np.array(observation)  # some environments write into what they returned
            action = planner(before) if self.curve else env.action_space.sample()
            observation, reward, terminated, truncated, _ = env.step(action.copy())
            self.buffer.add(before, action, observation, float(reward))
            length, total, ended = length + 1, total + float(reward), bool(terminated or truncated)
            on_step()
        return length, total, ended
