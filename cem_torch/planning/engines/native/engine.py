"""The native engine: it keeps a kernel that is true to the model as it now stands."""

from typing import Any

from torch import Tensor

from cem_torch import checks
from cem_torch.compiler.errors import Restless, Unsupported
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native.packing import Packed
from cem_torch.planning.search.memory import Detail, Given, Step
from cem_torch.tree import Tree, leaves, tree_map

_MOST_CHANGES, _CALM_STEPS = 8, 100  # it gives up on a model that keeps changing within so many
_MOST_FALSE_ALARMS = 3  # likewise, on watching Python's state
_ADVICE = "keep what changes in a tensor of one shape, or pass it as context"
_UNBUILT: tuple[Any, Any] = None, None


class Native:
    """It has a kernel, and a watch on it, for each form of the state and context."""

    name = "native"

    def __init__(self, eager: Eager) -> None:
        self.eager = eager
        self._built: dict[Any, tuple[Any, Any]] = {}
        self._checked: set[Any] = set()
        self._steps = self._changes = self._false_alarms = self._last_change = 0
        self._doubt: str | None = None  # why the model is run again on every call
        self._has_warned = False

    def step(self, memory: Any, given: Given, deadline: float | None, detail: Detail) -> Step:
        """As `Eager.step`."""
        state = given.state
        if given.context is None and isinstance(state, Tensor):
            parts, form = [state], (state.shape[1:], state.dtype)
        else:
            parts, form = leaves(given[:2]), _form_of(given[:2])
        kernel, watch = self._built.get(form, _UNBUILT)
        if change := watch.change() if watch else "the shape of the state or context":
            kernel, watch = self._build(form, memory, given, change)
        if watch.addresses is not kernel.bound_to:
            kernel.rebind(watch.addresses)
        if type(memory) is not Packed or memory.layout is not kernel.layout:
            memory = kernel.layout.pack(self.eager.unpack(memory))
        taken = kernel.step(memory, parts, given, deadline, detail)
        self._steps += 1
        if kernel.was_outside and not self._has_warned:
            self._has_warned = True
            checks.warn("the model indexed a tensor out of range; such rollouts count as NaN")
        return taken

    def _build(self, form: Any, memory: Any, given: Given, change: str) -> tuple[Any, Any]:
        try:  # only now, since tracing takes private parts of torch
            from cem_torch.planning.engines.native.check import check
            from cem_torch.planning.engines.native.kernel import Kernel
            from cem_torch.planning.engines.native.program import program_of
        except ImportError as error:
            raise Unsupported(f"this torch has moved a part that it needs: {error}") from error

        if self._steps > self._last_change + _CALM_STEPS:
            self._changes = self._false_alarms = 0
        self._changes, self._last_change = self._changes + 1, self._steps
        if self._changes > 1 + _MOST_CHANGES:
            raise Restless(f"{change} keeps changing; {_ADVICE}")
        last, _ = self._built.pop(form, (None, None))
        kernel = Kernel(program := program_of(self.eager, given))
        if kernel.library not in self._checked:
            if self._checked:
                checks.warn(f"{change} has changed, so the planner was built again; {_ADVICE}")
            check(kernel, program, self.eager.unpack(memory), given)
            if self.eager.problem.is_cold and not self._checked:
                checks.warn(
                    "C has no cold search, so with replan_every=horizon it needs more rollouts "
                    "than compile=False for as good a plan"
                )
            self._checked.add(kernel.library)
        self._false_alarms += last is not None and last.library is kernel.library
        is_noisy = self._false_alarms > _MOST_FALSE_ALARMS
        watch = program.watch(f"{change}, which keeps changing" if is_noisy else self._doubt)
        if watch.doubt and not self._doubt:
            self._doubt = watch.doubt
            checks.warn(
                f"the native engine cannot watch {watch.doubt}, so it checks the model against "
                f"torch on every call, which is slower; {_ADVICE}"
            )
        self._built = {**dict([*self._built.items()][-_MOST_CHANGES:]), form: (kernel, watch)}
        return kernel, watch


def _form_of(tree: Tree) -> Any:
    """The structure, shapes and dtypes, in order."""
    if isinstance(tree, dict):
        return tuple((key, _form_of(part)) for key, part in tree.items())
    if isinstance(tree, tuple):
        return type(tree), *map(_form_of, tree)
    return tree_map(lambda x: (x.shape[1:], x.dtype), tree)
