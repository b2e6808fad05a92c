"""A solver for stable-worldmodel, in the place of its `CEMSolver`. It needs no import of it."""

import copy
import inspect
import math
import random
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.planning.planner import Planner

Info = dict[str, Any]
# The models that reuse no embedding from the info, and the names of their image encoders.
_ENCODERS = {"PLDM": "encoder", "PreJEPA": "backbone"}


class Solver:
    """Plans for stable-worldmodel's `WorldModelPolicy`, and takes the keys of its CEM's config.

    Args:
        model: Anything with `get_cost(info, candidates)`. If its `criterion` gives the same costs
            from the last predicted embeddings, the search uses those embeddings too.
        cost: The name of `model` after version 0.1.1.
        num_samples: Rollouts an iteration, for each environment.
        iterations: Iterations a search. The default is `n_steps`, its name in their configs.
        batch_size: Environments in one call of the model, or None for all. A model whose
            `criterion` takes no actions gets one, since LeWM's and PLDM's are wrong for more.
        var_scale: The unit of the noise. Actions are z-scored, so no bounds apply to them.
        device: Where to plan. The default is the model's device.
        seed: Seeds the sequence of searches.
        topk: Has no effect, since the planner chooses its own elites.
        callbacks: Are never called, since they read CEM's variables. Giving any warns.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        cost: Any = None,
        num_samples: int = 64,
        iterations: int | None = None,
        n_steps: int = 6,
        batch_size: int | None = 1,
        var_scale: float = 1.0,
        device: str | torch.device | None = None,
        seed: int | None = 1234,
        topk: int | None = None,
        callbacks: Any = None,
    ) -> None:
        if (model is None) == (cost is None):
            raise TypeError("give either model or cost")
        self.model = cost if model is None else model
        checks.function("the model's get_cost", getattr(self.model, "get_cost", None))
        self.num_samples = checks.integer("num_samples", num_samples)
        self.iterations = checks.integer(
            "iterations", n_steps if iterations is None else iterations
        )
        self.batch_size = None if batch_size is None else checks.integer("batch_size", batch_size)
        self.var_scale = checks.number("var_scale", var_scale, "(0, inf)")
        self._seeds = random.Random(checks.seed(seed))
        if callbacks:
            checks.warn("callbacks are not called; the result's 'history' has the best costs")
        self._costs = _Costs(self.model, self.var_scale, device)
        self._planner: Planner | None = None
        self.n_envs = self.horizon = self.action_dim = 0

    def configure(self, *, action_space: gym.Space, n_envs: int, config: Any) -> None:
        """Takes the batched action space and the `PlanConfig`, as the policy gives them."""
        if not isinstance(action_space, gym.spaces.Box):
            raise TypeError(f"action_space must be a Box, got {action_space}")
        self.n_envs, self.horizon, self._block = n_envs, config.horizon, config.action_block
        self.action_dim = math.prod(action_space.shape[1:]) * self._block
        self._planner = None

    @torch.no_grad()
    def solve(self, info_dict: Info, init_action: Tensor | None = None) -> dict[str, Any]:
        """Searches for the B environments in `info_dict`, around `init_action` (B, <=H, D).

        Returns "actions" (B, H, D) and "history" (B, iterations) on the CPU, and B "costs".
        """
        if not self.horizon:
            raise RuntimeError("call configure before solve")
        count = len(next((x for x in info_dict.values() if _is_batched(x)), ()))
        if not count:
            raise ValueError("info_dict holds no environment")
        proposals = self._proposals(info_dict, init_action, count)
        size = (self.batch_size or count) if self._costs.takes_batches else 1
        plans = []
        for first in range(0, count, size):
            envs = list(range(first, min(first + size, count)))
            self._costs.load({key: _select(x, envs) for key, x in info_dict.items()})
            self._planner = self._planner or self._make_planner(len(envs))
            own = None if proposals is None else proposals[envs]
            states, seed = torch.zeros(len(envs), 1), self._seeds.getrandbits(62)
            plans.append(self._planner.solve(states, proposals=own, seed=seed))
        return {
            "actions": self.var_scale * torch.cat([plan.actions for plan in plans]).cpu(),
            "costs": torch.cat([plan.cost for plan in plans]).tolist(),
            "history": torch.cat([plan.history for plan in plans]).cpu(),
        }

    def __call__(self, info_dict: Info, init_action: Tensor | None = None) -> dict[str, Any]:
        return self.solve(info_dict, init_action)

    def _make_planner(self, count: int) -> Planner:
        costs, high = self._costs, torch.full((self.action_dim,), math.inf)
        informed = costs.probe(count, self.horizon, self.action_dim)
        return Planner.from_rollout(
            costs.predict if informed else costs.total,
            (-high, high),
            terminal_cost=costs.terminal if informed else None,
            horizon=self.horizon,
            num_samples=self.num_samples,
            iterations=self.iterations,
            action_block=self._block,
            seed=0,  # each search is given its own
            device=costs.device,
            dtype=torch.promote_types(costs.dtype, torch.float32),
        )

    def _proposals(self, info: Info, start: Tensor | None, count: int) -> Tensor | None:
        """`start`, completed by the model's policy or else by zeros, as (B, 1, H, D)."""
        plan = torch.zeros(count, self.horizon, self.action_dim)
        given = 0
        if start is not None:
            start = checks.tensor("init_action", start)
            given = start.shape[1] if start.ndim == 3 else 0
            if start.shape != plan[:, :given].shape:
                raise ValueError(
                    f"init_action must have shape ({count}, at most {self.horizon}, "
                    f"{self.action_dim}), got {tuple(start.shape)}"
                )
            plan[:, :given] = start
        if given < self.horizon and hasattr(self.model, "get_action"):
            rest = self.horizon - given
            plan[:, given:] = self.model.get_action({**info}, horizon=rest, prefix_actions=start)
        elif not given:
            return None
        return plan[:, None] / self.var_scale


class _Costs:
    """Their `get_cost` and `criterion` over (B, S), as the planner's functions over rows."""

    def __init__(self, model: Any, unit: float, device: str | torch.device | None) -> None:
        self.model, self.unit = model, unit
        weight = next(getattr(model, "parameters", lambda: iter(()))(), torch.empty(0))
        self.device, self.dtype = torch.device(device or weight.device), weight.dtype
        criterion = getattr(model, "criterion", None)
        parameters = inspect.signature(criterion).parameters.values() if callable(criterion) else ()
        self.takes_actions = sum(x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters) > 1
        self.takes_batches = self.takes_actions or not criterion

    def load(self, info: Info) -> None:
        """Starts on other environments, and forgets the last ones' embeddings."""
        self.info = {key: self._cast(x) for key, x in info.items()}
        self.encoded: dict[int, dict[str, Tensor]] = {}
        self.images: deque[tuple[Tensor, Any]] = deque(maxlen=2)  # observations and goals

    def probe(self, count: int, horizon: int, size: int) -> bool:
        """Whether the criterion gives the costs of two plans from their last embeddings."""
        plans = torch.linspace(-1, 1, 2 * horizon * size, device=self.device).view(2, horizon, -1)
        actions, env_index = plans.repeat(count, 1, 1), torch.arange(2 * count) // 2
        costs, last = self._roll_out(actions, env_index)
        if not last or not hasattr(self.model, "criterion"):
            return False
        try:
            again = self._criterion({**last, "actions": actions}, env_index)
        except Exception:  # it reads more, or is another kind of criterion
            return False
        return torch.allclose(again.to(costs), costs, rtol=0.01)

    def total(self, state: Tensor, actions: Tensor, env_index: Tensor) -> Tensor:
        return self._roll_out(actions, env_index)[0]

    def predict(self, state: Tensor, actions: Tensor, env_index: Tensor) -> dict[str, Tensor]:
        costs, last = self._roll_out(actions, env_index)
        if self.takes_actions:
            last["actions"] = actions
        # Whatever the criterion misses is carried along, so a rollout costs what get_cost says.
        last["residual"] = costs - self._criterion(last, env_index)
        steps = actions.shape[:2]
        return {k: x.to(actions)[:, None].expand(*steps, *x.shape[1:]) for k, x in last.items()}

    def terminal(self, state: dict[str, Tensor], env_index: Tensor) -> Tensor:
        return self._criterion(state, env_index) + state["residual"]

    def _roll_out(self, actions: Tensor, env_index: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The costs (M,) and the last predicted embeddings (M, ...)."""
        envs = env_index.unique_consecutive().tolist()
        candidates = self._cast(self.unit * actions).unflatten(0, (len(envs), -1)).contiguous()
        model = _remembering(self.model, self.images)
        info = self._expand(envs, candidates.shape[1], with_embeddings=model is self.model)
        costs = model.get_cost(info, candidates)
        if costs.shape != candidates.shape[:2]:
            raise ValueError(
                f"get_cost must return shape {tuple(candidates.shape[:2])}, "
                f"got {tuple(costs.shape)}"
            )
        new = {k: x for k, x in info.items() if k.endswith("emb") and k not in self.info}
        last = {k: x[:, :, -1].flatten(0, 1) for k, x in new.items() if k.startswith("predicted_")}
        kept = {k: x for k, x in new.items() if k == "emb" or k.endswith("goal_emb")}
        # LeWM's goal is (B, T, d), where other embeddings have an axis of samples.
        rank = max((x.ndim for x in new.values()), default=0)
        self.shared = {"goal_emb"} if "goal_emb" in kept and kept["goal_emb"].ndim < rank else set()
        for row, env in enumerate(envs):
            if env not in self.encoded:
                own = {k: x[row] if k in self.shared else x[row, 0] for k, x in kept.items()}
                self.encoded[env] = {k: x.clone() for k, x in own.items()}
        return costs.flatten().to(actions), last

    def _criterion(self, state: dict[str, Tensor], env_index: Tensor) -> Tensor:
        envs = env_index.unique_consecutive().tolist()
        rows = {k: x.unflatten(0, (len(envs), -1)) for k, x in state.items()}
        info = self._expand(envs, len(env_index) // len(envs), with_embeddings=True)
        info |= {k: self._cast(x[:, :, None]) for k, x in rows.items() if "predicted_" in k}
        candidates = [self._cast(self.unit * rows["actions"])] if self.takes_actions else []
        return self.model.criterion(info, *candidates).flatten()

    def _expand(self, envs: list[int], samples: int, with_embeddings: bool) -> Info:
        """A fresh info for (envs, samples), with what the model has encoded of them."""
        info = {key: _repeat(_select(x, envs), samples) for key, x in self.info.items()}
        if with_embeddings and all(env in self.encoded for env in envs):
            for key in self.encoded[envs[0]]:
                x = torch.stack([self.encoded[env][key] for env in envs])
                info[key] = x if key in self.shared else _repeat(x, samples)
        return info

    def _cast(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        return x.to(self.device, self.dtype if x.is_floating_point() else x.dtype)


def _remembering(model: Any, images: deque[tuple[Tensor, Any]]) -> Any:
    """For PLDM and PreJEPA, a shallow copy whose encoder looks in `images` first."""
    inner = getattr(model, "model", model)  # an evaluator holds the world model
    name = next((_ENCODERS[x.__name__] for x in type(inner).__mro__ if x.__name__ in _ENCODERS), "")
    if not name:
        return model

    def forward(pixels: Tensor, **options: Any) -> Any:
        for seen, output in images:
            if torch.equal(seen, pixels):
                return output
        images.append((pixels, getattr(inner, name).forward(pixels, **options)))
        return images[-1][1]

    twin = _replace(inner, **{name: _replace(getattr(inner, name), forward=forward)})
    for cache in ("_init_cached_info", "_goal_cached_info"):  # PreJEPA's fit one count of samples
        vars(twin).pop(cache, None)
    return twin if inner is model else _replace(model, model=twin)


def _replace(module: Any, **attributes: Any) -> Any:
    twin = copy.copy(module)
    vars(twin).update(attributes)
    return twin


def _is_batched(x: Any) -> bool:
    return isinstance(x, list) or (isinstance(x, Tensor | np.ndarray) and x.ndim > 0)


def _select(x: Any, envs: list[int]) -> Any:
    if not _is_batched(x) or envs == list(range(len(x))):
        return x
    return [x[env] for env in envs] if isinstance(x, list) else x[envs]


def _repeat(x: Any, samples: int) -> Any:
    """An array (B, ...) as (B, samples, ...). A tensor is a view, and a list stays as it is."""
    if isinstance(x, list) or not _is_batched(x):
        return x
    shape = (len(x), samples, *x.shape[1:])
    return x[:, None].expand(shape) if isinstance(x, Tensor) else np.broadcast_to(x[:, None], shape)
