"""The native engine: it keeps a kernel that is true to the model as it now stands."""

from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.compiler.errors import Restless, TooLarge
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native import text
from cem_torch.planning.engines.native.check import check
from cem_torch.planning.engines.native.kernel import Kernel
from cem_torch.planning.engines.native.packing import Packed
from cem_torch.planning.engines.native.program import program_of
from cem_torch.planning.engines.native.watch import Watch
from cem_torch.planning.memory import Detail, Given, Step
from cem_torch.tree import Tree, leaves, tree_map

# Of one step. Beyond it, matrix products are left to torch, sooner where vectors are narrow.
_MOST_OPERATIONS = 300_000 if torch.backends.cpu.get_cpu_capability()[:3] == "AVX" else 40_000
_MOST_STATEMENTS = 12_000  # which take a C compiler some seconds
_MOST_CHANGES, _CALM_STEPS = 8, 100  # it gives up on a model that keeps changing within so many


class _Traced:
    """A kernel, for inputs of one form, with what tells whether it still holds."""

    def __init__(self, eager: Eager, given: Given) -> None:
        program = program_of(eager, given)
        if text.operations(program.functions["transition"]) > _MOST_OPERATIONS:
            raise TooLarge("a step of the model has too many operations")
        if (
            text.statements(program.functions[n] for n in ("transition", "finish"))
            > _MOST_STATEMENTS
        ):
            raise TooLarge("the model has too many operations")
        self.kernel, self.replays = Kernel(program), program.tracer.replays
        self.watch = Watch(program.tracer, [f.function for f in eager.problem.model.functions])
        self._addresses = self.watch.addresses

    def change(self) -> str | None:
        """Bring the kernel up to date with the model's tensors, or say why it cannot be."""
        if (change := self.watch.change()) is None:
            if self.watch.addresses is not self._addresses:
                self._addresses = self.watch.addresses
                self.kernel.rebind()
            for replay in self.replays:
                replay()
        return change


class Native:
    name = "native"

    def __init__(self, eager: Eager) -> None:
        self.eager = eager
        self._traced: dict[Any, _Traced] = {}
        self._checked: set[Any] = set()
        self._steps = self._changes = self._last_change = 0
        self._has_warned = False

    def step(self, memory: Any, given: Given, deadline: float | None, detail: Detail) -> Step:
        """As `Eager.step`."""
        parts = [given.state] if given.context is None and isinstance(given.state, Tensor) else None
        form = parts and (parts[0].shape, parts[0].dtype)
        if parts is None:
            parts, form = leaves(given[:2]), _form_of(given[:2])
        traced = self._traced.get(form)
        if traced is None:
            traced = self._trace(form, memory, given, "the shape of the state or context")
        elif (change := traced.change()) is not None:
            traced = self._trace(form, memory, given, change)
        kernel = traced.kernel
        if type(memory) is not Packed or memory.layout is not kernel.layout:
            memory = kernel.layout.pack(self.eager.unpack(memory))
        taken = kernel.step(memory, parts, given, deadline, detail)
        self._steps += 1
        if kernel.was_outside and not self._has_warned:
            self._has_warned = True
            checks.warn("the model indexed a tensor out of range; such rollouts count as NaN")
        return taken

    def _trace(self, form: Any, memory: Any, given: Given, change: str) -> _Traced:
        is_calm = self._steps > self._last_change + _CALM_STEPS
        self._changes, self._last_change = 0 if is_calm else self._changes + 1, self._steps
        advice = "keep what changes in a tensor of one shape, or pass it as context"
        if self._changes > 1 + _MOST_CHANGES:
            raise Restless(f"{change} keeps changing; {advice}")
        traced = _Traced(self.eager, given)
        if (library := traced.kernel.library) not in self._checked:
            if self._checked:
                checks.warn(f"{change} has changed, so the planner was built again; {advice}")
            check(traced.kernel, self.eager, self.eager.unpack(memory), given)
            self._checked.add(library)
            # Running the model again may have moved a counter of its own.
            traced = _Traced(self.eager, given) if traced.change() else traced
        self._traced = {**dict([*self._traced.items()][-_MOST_CHANGES:]), form: traced}
        return traced


def _form_of(tree: Tree) -> Any:
    """The structure, shapes and dtypes, in order."""
    if isinstance(tree, dict):
        return tuple((key, _form_of(part)) for key, part in tree.items())
    if isinstance(tree, tuple):
        return type(tree), *map(_form_of, tree)
    return tree_map(lambda x: (x.shape, x.dtype), tree)
