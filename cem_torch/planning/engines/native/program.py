"""A planner's model as functions of one row, whose inputs and outputs are named as in C."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch.compiler.derivatives import gradient, tangents
from cem_torch.compiler.echo import Echo
from cem_torch.compiler.errors import TooLarge, Unsupported
from cem_torch.compiler.expressions import Function, Graph, Node, kind_of, merged
from cem_torch.compiler.text import Text
from cem_torch.compiler.trace import Tracer
from cem_torch.compiler.watch import Watch
from cem_torch.functions import copy
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.problem.costs import Carry, Rows, spread
from cem_torch.planning.problem.models import StepModel
from cem_torch.planning.problem.protocols import Facade
from cem_torch.planning.search.arguments import returned_actions
from cem_torch.planning.search.memory import Given
from cem_torch.tree import Tree, leaves, tree_map

_PACKAGE = Path(__file__).parents[3]
_PLUMBING = [str(_PACKAGE / x) for x in ("planning", "functions.py", "tree.py", "checks.py")]
_FIELDS = {"f32": "x", "f64": "x", "i64": "whole", "bool": "flag"}


def program_of(eager: Eager, given: Given, facade: Facade | None = None) -> "Program":
    with eager.evaluating():
        try:
            return Program(eager, given, facade, replays_all=False)
        except TooLarge:
            raise
        except Unsupported:
            return Program(eager, given, facade, replays_all=True)


class Program:
    """Traces the eager engine's own code, with two rows for each particle of one environment.

    Attributes:
        functions: "start", "transition", "finish" and "policy". A model of whole sequences
            is all in "finish". Refinement adds "transition_slopes" and "finish_slopes", and a
            facade adds "execute".
        given: The buffers of the state's parts, and then of the context's.
        sizes: How many numbers of the state each field of a `Rollout` holds.
    """

    def __init__(
        self, eager: Eager, given: Given, facade: Facade | None, replays_all: bool
    ) -> None:
        self.eager, self.facade, self.real = eager, facade, kind_of(eager.dtype)
        self.tracer, self.graph = Tracer(replays_all, _PLUMBING), Graph(simplifies=True)
        self._state, self._context = tree_map(lambda x: copy(x[:1]), (given.state, given.context))
        parts, values = leaves((self._state, self._context)), self.tracer.values
        self.given = [values.add(x, "given", x.numel()).buffer for x in parts]
        self.part_sizes = [x.numel() for x in leaves(self._state)]
        self.sizes: Counter[str] = Counter()
        self._names = tree_map(self._name_state, self._state)

        self._runs: list[Callable[[], tuple[Tree, Tree]]] = []
        optional = ("transition", "policy", "transition_slopes", "finish_slopes")
        self.functions: dict[str, Function] = {name: {} for name in optional}
        model, particles = eager.problem.model, eager.scorer.particles
        if eager.refiner is not None and not eager.refiner.has_gains(given.state):
            raise Unsupported("it refines only by a Riccati pass, over a small state's steps")
        self._trace("start", lambda _: (self._names, self._rows_of_state(1)), 1)
        if isinstance(model, StepModel):
            self._trace("transition", self._transition, particles)
            self._trace("finish", self._finish, particles)
        else:
            self._trace("finish", self._sequence, particles)
        if model.policy is not None:
            self._trace("policy", self._policy, 1)

        if facade is not None:
            self._trace("execute", partial(self._executed, facade), 1)

        if eager.refiner is not None:
            if model.constraint is not None:
                self._trace("limits", self._limits, particles)
            limits = [*self.functions.pop("limits", {}).values()]
            self.sizes["limits"] = len(limits)
            self.functions["transition_slopes"] = self._slopes(self.functions["transition"], limits)
            self.functions["finish_slopes"] = self._slopes(self.functions["finish"], [])

    def text(self, given_type: str | None = None) -> Text:
        parameters = "Rollout *r", "vec *action", "const Moment *now", "const Fixed *f"
        return Text(self.functions, parameters, self.given, given_type)

    def echo(self) -> Echo:
        """What the model asks of torch now, for the inputs of the trace."""
        with self.eager.evaluating():
            return Echo(lambda: [leaves(run()[1]) for run in self._runs])

    def watch(self, doubt: str | None) -> Watch:
        functions = self.eager.problem.model.functions
        modules = (x for f in functions if f.module is not None for x in f.module.modules())
        modes = {(id(module), "training") for module in modules}  # which their twins do not share
        return Watch(self.tracer, [f.function for f in functions], modes, self.echo, doubt)

    def _slopes(self, function: Function, limits: list[Node]) -> Function:
        """The function that fills in the `Slopes` of another."""

        def real(name: str) -> Node:
            return self.graph.node("input", self.real, (), name)

        state = [f"r->x[{i}]" for i in range(self.sizes["x"])]
        before = self._action_names("r->previous") if self.eager.problem.looks_back else []
        variables = [real(name) for name in (*state, *before, *self._action_names("action"))]
        direction = {x: real(f"now->slopes->direction[{i}]") for i, x in enumerate(variables)}
        slopes = {"gradient": gradient(function["r->cost"], variables)}
        prices = (real(f"now->slopes->prices[{i}]") * x.to(self.real) for i, x in enumerate(limits))
        slopes["curvature"] = tangents(
            gradient(sum(prices, function["r->cost"]), variables), direction
        )
        slopes["values"] = [*(function[x] for x in state if x in function), *limits]
        slopes["motion"] = tangents(slopes["values"], direction)
        return {
            f"now->slopes->{field}[{i}]": node or variables[0].lift(0)
            for field, nodes in slopes.items()
            for i, node in enumerate(nodes)
        }

    def _trace(self, name: str, run: Callable[[int], tuple[Tree, Tree]], particles: int) -> None:
        """`run` returns C names and, in the same structure, tensors that lead with the rows."""
        run(particles)  # so that what the model sets up on first use is not traced
        self._runs.append(partial(run, particles))
        with self.tracer.following():
            names, tensors = run(particles)
        outputs: dict[str, tuple[Node, ...]] = {}

        def collect(tensor: Tensor, targets: Any) -> None:
            # Actions are real numbers in C, even where the model is given integers.
            is_real = tensor.is_floating_point() or targets == self._action_names("r->previous")
            rows = self.tracer.values.nodes(tensor, self.real if is_real else None)
            columns = rows.reshape(len(rows), math.prod(rows.shape[1:])).T
            outputs.update(zip(np.ravel(targets), map(tuple, columns), strict=True))

        tree_map(collect, tensors, names)
        self.functions[name] = dict(
            zip(outputs, merged([*outputs.values()], self.graph), strict=True)
        )

    def _limits(self, particles: int) -> tuple[Tree, Tree]:
        model: Any = self.eager.problem.model
        carry, action, t, _, noise, rows = self._moment(particles)
        noise = tree_map(lambda x: x[0], noise)
        after = model.advance(copy(carry.state), copy(action[0]), carry.previous, t[0], noise, rows)
        extras = {"t": t.expand(2 * particles), "previous_action": carry.previous, **rows.extras()}
        limits = model.assess(carry.state, action[0], after, extras)[1].to(self.eager.dtype)
        return [f"limit {i}" for i in range(limits.shape[1])], limits

    def _transition(self, particles: int) -> tuple[Tree, Tree]:
        after = self.eager.scorer.stretch(*self._moment(particles))
        previous = self._action_names("r->previous")
        return Carry(self._names, previous, "r->cost", "r->violation", "r->running"), after  # type: ignore[arg-type]

    def _moment(self, particles: int) -> tuple[Any, ...]:
        """The arguments of `Scorer.stretch`, for one step."""
        problem, carry = self.eager.problem, self._carry(particles)
        action = self._actions("action", particles)
        discount = noise = None
        if problem.discount != 1:
            discount = self._input(carry.cost.new_ones(1), "now->discount", 2 * particles)
        if problem.is_noisy:
            count = iter(range(sum(self.part_sizes)))

            def drawn(part: Tensor) -> Tensor:
                names = [f"now->noise[{next(count)}]" for _ in range(part.numel())]
                return self._input(carry.cost.new_zeros(particles, *part.shape[1:]), names, 2)[None]

            noise = tree_map(drawn, self._state)
        return carry, action[None], self._time(particles), discount, noise, self._rows(particles)

    def _finish(self, particles: int) -> tuple[Tree, Tree]:
        return "r->cost", self.eager.scorer.finish(self._carry(particles), self._rows(particles))

    def _sequence(self, particles: int) -> tuple[Tree, Tree]:
        problem = self.eager.problem
        steps = range(problem.delay + problem.horizon)
        actions = torch.stack([self._actions("action", particles, t) for t in steps])
        state, previous = self._state_inputs(particles), self._actions("r->previous", particles)
        totals = self.eager.scorer.whole(state, actions, previous, self._rows(particles))
        return ("r->cost", "r->violation"), totals

    def _policy(self, _: int) -> tuple[Tree, Tree]:
        policy, carry = self.eager.problem.model.policy, self._carry(1)
        assert policy is not None
        extras = {"t": self._time(1).expand(2), "previous_action": carry.previous}
        like = carry.cost.new_zeros(2, *self.eager.timeline.actions.shape)
        extras["noise"] = self._input(like, self._action_names("now->policy_noise"))
        wanted = policy(carry.state, **extras, **self._rows(1).extras())
        return self._action_names("action"), returned_actions(
            "policy", wanted, 2, self.eager.timeline
        )

    def _executed(self, facade: Facade, _: int) -> tuple[Tree, Tree]:
        action = facade.action(self._state_inputs(1), self._actions("action", 1))
        return self._action_names("action"), action.to(self.eager.dtype)

    def _carry(self, particles: int) -> Carry:
        model = self.eager.problem.model
        assert isinstance(model, StepModel)
        looks_back = self.eager.problem.names("previous_action")
        previous = self._actions("r->previous", particles) if looks_back else None
        carry = model.begin(self._state_inputs(particles), previous, self.eager.dtype)
        totals = tree_map(self._input, carry[2:5], ("r->cost", "r->violation", "r->running"))
        return Carry(*carry[:2], *totals)

    def _rows(self, particles: int) -> Rows:
        rows = self.eager.scorer.rows(self._context, particles, 1, 2)
        if rows.env_index is None or not self.tracer.is_following:
            return rows
        env_index, values = rows.env_index.clone(), self.tracer.values
        with self.tracer.aside():
            values.define(env_index, values.graph.node("group", "i64"))
        return rows._replace(env_index=env_index)

    def _rows_of_state(self, particles: int) -> Tree:
        return tree_map(lambda x: spread(x, 2 * particles), self._state)

    def _state_inputs(self, particles: int) -> Tree:
        return tree_map(self._input, self._rows_of_state(particles), self._names)

    def _actions(self, name: str, particles: int, step: int = 0) -> Tensor:
        timeline = self.eager.timeline
        with self.tracer.aside():
            rest = timeline.executed(timeline.rest[None, :, None, None], timeline.actions.range)[0]
            rest = spread(rest, 2 * particles)
        return self._input(rest, self._action_names(name, step), kind=self.real)

    def _action_names(self, name: str, step: int = 0) -> list[str]:
        size = self.eager.timeline.actions.size
        return [f"{name}[{step * size + i}]" for i in range(size)]

    def _time(self, particles: int) -> Tensor:
        return self._input(
            torch.tensor([self.eager.problem.delay], device="cpu"), "now->t", 2 * particles
        )

    def _input(self, like: Tensor, names: Any, shared: int = 1, kind: str | None = None) -> Tensor:
        """A tensor whose rows hold these C values, each row for `shared` rows of the batch."""
        if not self.tracer.is_following:
            return copy(like)
        values = self.tracer.values
        with self.tracer.aside():
            tensor = copy(like)
            node = partial(values.graph.node, "input", kind or kind_of(like.dtype), ())
            owners = (range(i * shared, (i + 1) * shared) for i in range(len(like)))
            values.define(
                tensor, [[node(str(n), rows) for n in np.ravel(names)] for rows in owners]
            )
        return tensor

    def _name_state(self, part: Tensor) -> list[str]:
        field = _FIELDS[kind_of(part.dtype)]
        self.sizes[field] += part.numel()
        return [
            f"r->{field}[{i}]" for i in range(self.sizes[field] - part.numel(), self.sizes[field])
        ]
