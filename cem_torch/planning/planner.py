"""The planner that users hold: its settings and its public methods."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from cem_torch import checks, storage
from cem_torch.inputs import as_batch, dense
from cem_torch.planning.engines.placement import Placement
from cem_torch.planning.engines.runner import Runner
from cem_torch.planning.plan import Plan, described, with_gradients
from cem_torch.planning.problem.methods import Method, as_method
from cem_torch.planning.problem.models import SequenceModel, StepModel
from cem_torch.planning.problem.settings import Problem
from cem_torch.planning.problem.spaces import as_space
from cem_torch.planning.search import arguments, stored
from cem_torch.planning.search.memory import Detail
from cem_torch.tree import Tree, choose, tree_map


class _Rollout(NamedTuple):
    """Tells the constructor that its dynamics are a function of whole sequences."""

    function: Callable[..., Any]


class Planner(nn.Module):
    """Model-predictive control by sampling: `action = planner(state)`.

    It is a torch Module. The user's functions see one flat batch of M rollouts. They may ask for
    more, such as `context`, by naming a parameter: docs/planning.md has the table of these.

    Args:
        dynamics: `(state (M, ...), action (M, ...)) -> next state (M, ...)`.
        cost: `(state, action) -> (M,)`, where the action is taken in `state`. It may also name
            `next_state`, and may return a dict of named terms, which are added up. It may be
            None if there is a `terminal_cost`.
        action_space: A pair `(low, high)` of bounds; a Gymnasium Box, Discrete, MultiDiscrete or
            MultiBinary; or a bounded TorchRL spec.
        horizon: Steps to look ahead.
        num_samples: Rollouts in each iteration, for each environment.
        iterations: How many times the sampler is refitted in each step.
        method: "icem", "cem", "mppi", "predictive_sampling", or an object such as `MPPI(...)`.
        terminal_cost: `(state) -> (M,)`, charged at the end of the horizon.
        terminated: `(state) -> (M,)` bool, asked of each next state. Later costs do not count.
        discount: The cost of step t is multiplied by discount^t.
        action_block: One action of the model is this many consecutive real ones, end to end.
        knots: Plan this many evenly spaced values in place of one a step.
        interpolation: Between knots: "hold", "linear" (the default) or "cubic".
        num_envs: Make this many independent plans; state, context and action then lead with it.
        particles: Roll each candidate out this many times, for a random or uncertain model.
        risk: Reduce the particles' costs by "mean", "worst" or "cvar".
        tail_fraction: For "cvar", the worst share of particles that is averaged; 0.25 by default.
        policy: `(state) -> action`, whose rollouts join the candidates. A stochastic one may name
            `noise`, which is standard normal and shaped like the action.
        policy_samples: How many of those rollouts; 1 by default. More suit a stochastic policy.
        constraint: `(state, action) -> (M,)` or `(M, k)`, or a dict of those. Plans that keep it
            at most 0 rank first.
        max_change: The most that an action may change in a step: a number, or one for each.
            A Box around 0 gives the most that it may fall and rise.
        rest: The action at rest, which plans start from. By default it is 0 for an action whose
            range has 0 strictly inside it, and else the middle.
        on_failure: When no rollout is finite: "continue" the old plan to its end and then rest,
            "rest" at once, or "raise" a RuntimeError.
        time_limit: Seconds for a step. No iteration but the first starts unless expected to fit.
        replan_every: Search on every nth call; the others return the plan's next actions.
        delay: An action takes effect this many steps after it is returned.
        chunk_size: The most rows that a function gets in one call, to bound memory.
        autocast: Run the model's matrix products in this dtype, such as `torch.bfloat16`.
        refine: After sampling, improve the best plan by this many Gauss-Newton steps. The first
            plan after a reset gets two more.
        differentiable: With `refine`, the action and the plan carry a gradient to the state, the
            context, `applied`, and whatever the dynamics and cost depend on.
        seed: None draws one from torch's global generator.
        device: By default that of the model's parameters, or else of the first state.
        dtype: By default that of the model's parameters, or else of a tensor state.
        compile: Run as C on a CPU, where the model allows, and else through `torch.compile`.
            A dict asks for `torch.compile`, and gives its `mode` and Inductor's options.
    """

    def __init__(
        self,
        dynamics: Callable[..., Tree],
        cost: Callable[..., Tensor] | None,
        action_space: Any,
        *,
        horizon: int = 30,
        num_samples: int = 256,
        iterations: int = 3,
        method: str | Method = "icem",
        terminal_cost: Callable[..., Tensor] | None = None,
        terminated: Callable[..., Tensor] | None = None,
        discount: float = 1.0,
        action_block: int = 1,
        knots: int | None = None,
        interpolation: str | None = None,
        num_envs: int | None = None,
        particles: int | None = None,
        risk: str = "mean",
        tail_fraction: float | None = None,
        policy: Callable[..., Tensor] | None = None,
        policy_samples: int | None = None,
        constraint: Callable[..., Tensor] | None = None,
        max_change: Any = None,
        rest: Any = None,
        on_failure: str = "continue",
        time_limit: float | None = None,
        replan_every: int = 1,
        delay: int = 0,
        chunk_size: int | None = None,
        autocast: torch.dtype | None = None,
        refine: int = 0,
        differentiable: bool = False,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        compile: bool | Mapping[str, Any] = False,
    ) -> None:
        costs: dict[str, Any] = {
            "cost": cost,
            "terminal_cost": terminal_cost,
            "terminated": terminated,
            "constraint": constraint,
        }
        model: StepModel | SequenceModel
        if isinstance(dynamics, _Rollout):
            model = SequenceModel(dynamics.function, policy, discount, **costs)
        else:
            model = StepModel(dynamics, policy, **costs)
        problem = Problem(
            model=model,
            action_space=as_space(action_space),
            method=as_method(method),
            horizon=horizon,
            num_samples=num_samples,
            iterations=iterations,
            action_block=action_block,
            knots=knots,
            interpolation=interpolation,
            discount=discount,
            num_envs=num_envs,
            particles=particles,
            risk=risk,
            tail_fraction=tail_fraction,
            policy_samples=policy_samples,
            chunk_size=chunk_size,
            max_change=max_change,
            rest=rest,
            on_failure=on_failure,
            time_limit=time_limit,
            replan_every=replan_every,
            delay=delay,
            autocast=autocast,
            refine=refine,
            differentiable=differentiable,
        )
        super().__init__()
        models = {f.name: f.module for f in model.functions if f.module is not None}
        placement = Placement([*models.values()], device, dtype)
        self._runner = Runner(problem, compile, seed, placement)
        for name, module in models.items():
            self.add_module(name, module)
        self._raises_on_mismatch = self._is_assigned = False  # while a state dict is loaded

    @classmethod
    def from_rollout(cls, rollout: Callable[..., Any], action_space: Any, **settings: Any) -> Self:
        """Plan over a function of whole sequences, `rollout(state (M, ...), actions (M, H, ...))`.

        With a `cost`, `terminal_cost` or `constraint` among the settings, it returns the state
        after each action, (M, H, ...). Otherwise it returns the total cost (M,), or the cost of
        each step (M, H). It may also name `context`, `previous_action` and `env_index`. The
        settings are the constructor's, less `policy`.
        """
        dynamics: Any = _Rollout(rollout)
        return cls(dynamics, settings.pop("cost", None), action_space, **settings)

    @property
    def horizon(self) -> int:
        """The number of steps that it looks ahead."""
        return self._runner.problem.horizon

    @property
    def num_envs(self) -> int | None:
        """The number of plans that a call makes, or None if it is not batched."""
        return self._runner.problem.num_envs

    @property
    def num_rollouts(self) -> int:
        """Candidates tried in a full step, for each environment."""
        return sum(self._runner.problem.populations)

    @property
    def engine(self) -> str:
        """What runs a step: "eager", "native" or "inductor". A first call may settle it anew."""
        return self._runner.engine.name

    @property
    def device(self) -> torch.device:
        """The device that it plans on. `.to()` moves both the planner and its model."""
        return self._runner.eager.device

    @property
    def dtype(self) -> torch.dtype:
        """The floating-point type that it plans in. States and contexts are cast to it."""
        return self._runner.eager.dtype

    def forward(
        self,
        state: Any,
        context: Any = None,
        *,
        bounds: Any = None,
        applied: Any = None,
        proposals: Any = None,
    ) -> Any:
        """The action to take in `state`: a tensor for a tensor, else NumPy.

        Args:
            state: A tensor, an array or a list; a dict or tuple of them; or a TensorDict.
            context: Data of the same kinds, for the functions that name a parameter `context`.
            bounds: `(low, high)`, which narrows the action space for this call. Each is a number,
                an action, or one for each environment. It wins over `max_change`.
            applied: What really acted since the last call, if not the action that was returned.
            proposals: Whole plans (K, H, ...) for each environment. They are scored, and the
                search goes on from the best of them and the last plan.
        """
        runner = self._runner
        given = runner.given(state, context, bounds, applied, proposals)
        is_layer = runner.problem.differentiable and torch.is_grad_enabled()
        taken = runner.step(runner.memory, given, Detail.PLAN if is_layer else Detail.ACTION)
        action = taken.action
        if is_layer:
            inputs = state, context, applied
            action = with_gradients(runner, {"action": action}, taken, given, inputs)["action"]
        action = runner.output(action, state, is_action=True)
        runner.commit(taken, given)
        return action

    def plan(
        self,
        state: Any,
        context: Any = None,
        *,
        samples: bool = False,
        bounds: Any = None,
        applied: Any = None,
        proposals: Any = None,
    ) -> Plan:
        """Take the same step as a call, and describe it. `samples` adds the sampled rollouts."""
        runner = self._runner
        given = runner.given(state, context, bounds, applied, proposals)
        taken = runner.step(runner.memory, given, Detail.SEARCH)
        plan = described(runner, taken, given, (state, context, applied), samples)
        runner.commit(taken, given)
        return plan

    def solve(
        self, states: Any, context: Any = None, proposals: Any = None, seed: int | None = None
    ) -> Plan:
        """Search from a cold start, for a batch of any size. The planner stays as it is.

        Args:
            states: As in a call, but they lead with the batch B whatever `num_envs` is. So do the
                context, the proposals and the fields of the result.
            proposals: Whole plans (B, K, H, ...), which are scored and searched around.
            seed: Of this search; by default the planner's, so equal calls give equal plans. With
                neither, each call draws one from torch's global generator.
        """
        runner, rows = self._runner.for_state(states), arguments.batch_size(states)
        given = runner.given(states, context, proposals=proposals, rows=rows)
        taken = runner.solve(given, seed)
        return described(runner, taken, given, (states, context, None), is_solved=True)

    def warm_up(self, state: Any, context: Any = None) -> None:
        """Pay for compilation now, with inputs of the real shapes. The planner stays as it is."""
        given, memory = self._runner.given(state, context), self._runner.unpacked()
        due = memory._replace(clock=torch.zeros_like(memory.clock))
        self._runner.step(due, given, Detail.ACTION, is_timed=False)

    def reset(
        self, mask: Any = None, *, seed: int | None = None, action: Any = None, plan: Any = None
    ) -> None:
        """Forget the plans of all environments, or of those where `mask` (B,) is true.

        Args:
            seed: Without it the random numbers run on, as a Gymnasium environment's do.
            action: The one now in force, by default `rest`: plans, `max_change` and `delay`
                start from it.
            plan: Actions (H, ...) for the search to start from. Of fewer, the last is held.
        """
        timeline, old = self._runner.eager.timeline, self._runner.unpacked()
        keys = old.keys if seed is None else self._runner.keys(checks.seed(seed))
        if action is not None:
            action = as_batch("action", action, self.num_envs, self.device, self.dtype)
            action = arguments.returned_actions("action", action, len(keys), timeline)
        memory = timeline.start(
            keys, action, None if plan is None else arguments.plan(plan, timeline)
        )
        if mask is not None:
            mask = checks.mask(mask, () if self.num_envs is None else (self.num_envs,))
            memory = memory._replace(feedback=tree_map(torch.zeros_like, old.feedback))
            memory = choose(mask.to(self.device), memory, old)
        self._runner.memory = tree_map(dense, memory)

    def export(
        self, folder: str | os.PathLike, state: Any, context: Any = None, name: str = "planner"
    ) -> None:
        """Write this planner as C, to NAME.h and NAME.c in `folder`, with its weights as they are.

        `state` and `context` are examples, of the real shapes. What cannot be exported raises a
        ValueError with the cause. `name` must be a C identifier, and starts every name in the C.
        """
        if self.num_envs is not None:
            raise ValueError("export takes a planner of one environment: leave num_envs out")
        from cem_torch.planning.engines.native.export import export  # on use, as is the tracer

        given = self._runner.given(state, context)
        export(self._runner.eager, self._runner.unpacked(), given, folder, name)

    def follow(self, env: Any) -> Any:
        """Wrap a Gymnasium environment, single or vector, to reset this planner with it."""
        from cem_torch.planning.wrappers import following  # on use, as it imports Gymnasium

        return following(env, self.num_envs, self.reset)

    def compile(self, **options: Any) -> None:
        """As `compile=True` on construction; or with `options`, as `compile=options`."""
        self._runner.compile(options or True)

    # The rest is what torch asks of a Module.

    def get_extra_state(self) -> dict[str, Any]:
        return stored.pack(self._runner.problem, self._runner.unpacked())

    def set_extra_state(self, state: Any) -> None:
        runner = self._runner
        adopts_dtype = runner.placement.follows_dtype or self._is_assigned
        memory = stored.unpack(runner.problem, state, runner.unpacked(), adopts_dtype)
        runner.move(memory.plan.device, memory.plan.dtype)
        runner.memory = memory

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """As a Module's. Without `strict`, a plan that was made with other settings is left out."""
        self._raises_on_mismatch = strict
        try:
            return super().load_state_dict(state_dict, strict, assign)
        finally:
            self._raises_on_mismatch = False

    def _load_from_state_dict(
        self,
        state: Any,
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: Any,
        unexpected: Any,
        errors: Any,
    ) -> None:
        """Torch does not say here whether an owner's load is strict, but heeds `unexpected`."""
        if (key := f"{prefix}_extra_state") in state:
            storage.check("Planner", state[key])
        self._is_assigned = metadata.get("assign_to_params_buffers", False)
        try:
            super()._load_from_state_dict(
                state, prefix, metadata, strict, missing, unexpected, errors
            )
        except ValueError as error:
            if self._raises_on_mismatch:
                raise
            unexpected.append(f"{key} ({error}; strict=False leaves its plan out)")
        finally:
            self._is_assigned = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._runner.move(*self._runner.placement.moved_by(fn, self.device, self.dtype))
        return super()._apply(fn, recurse)

    @property
    def _modules(self) -> dict[str, Any]:
        """Module's children, less any that holds this planner, as when it plans over a method."""
        children = vars(self)["_modules"]
        others = {name: child for name, child in children.items() if not _holds(child, self, set())}
        return children if len(others) == len(children) else others

    @_modules.setter
    def _modules(self, children: dict[str, Any]) -> None:
        vars(self)["_modules"] = children

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS:
            raise AttributeError(
                f"{name} is fixed; make a new Planner, or change the model in place"
            )
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        problem = self._runner.problem
        return f"{problem.method}, horizon={problem.horizon}, samples={problem.populations}"


def runner_of(planner: Planner) -> Runner:
    """What the loops of this package drive a planner through."""
    if not isinstance(planner, Planner):
        raise TypeError(f"planner must be a Planner, got {planner!r}")
    return planner._runner


_SETTINGS = {*inspect.signature(Planner.__init__).parameters, "rollout"}


def _holds(module: nn.Module | None, target: nn.Module, seen: set[int]) -> bool:
    if module is None or module is target or id(module) in seen:
        return module is target
    seen.add(id(module))
    children = vars(module).get("_modules", {})
    return any(_holds(child, target, seen) for child in children.values())
