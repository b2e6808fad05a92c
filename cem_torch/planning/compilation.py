"""`torch.compile` for one planner, with a way back to eager."""

import contextlib
import gc
import re
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch

from cem_torch.tree import leaves, tree_map

# Our modules' globals, and what hangs off the compiled method short of a user's function.
_OWN = re.compile(r"G\['__import_cem_torch_dot_|function\.(?!.*\.function\b)")


class Compiler:
    """Compiles each function on its first call. One failure warns, and then all run eagerly."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        with _without_collection():  # on use, as these imports are slow
            from torch._inductor import list_mode_options, list_options

            from cem_torch.planning.compiler.passes import Rewrite

        options = dict(options)
        mode = list_mode_options(options.pop("mode")) if "mode" in options else {}
        if unknown := options.keys() - set(list_options()):
            raise ValueError(f"compile takes mode and Inductor's options, got {sorted(unknown)}")
        ours = {
            "post_grad_custom_pre_pass": Rewrite(),
            "size_asserts": False,
            "alignment_asserts": False,
            "guard_filter_fn": _needed_guards,
            # Any compiler that builds torch's C++20 knows the processor's vector instructions.
            "cpp.vec_isa_ok": True,
            "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-add, as on a GPU
        }
        self.options, self.failed = {**ours, **mode, **options}, False

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _Compiled(self, function)


class _Compiled:
    def __init__(self, compiler: Compiler, function: Callable[..., Any]) -> None:
        self.compiler, self.function = compiler, function
        self.compiled: Callable[..., Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "compiled": None}

    def __call__(self, *arguments: Any) -> Any:
        if self.compiler.failed:
            return self.function(*arguments)
        try:
            result = (self.compiled or self._first_call)(*arguments)
            # A CUDA graph writes each replay's results over the last one's.
            graphed = self.compiler.options.get("triton.cudagraphs")
            return tree_map(torch.clone, result) if graphed else result
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).strip().splitlines()[:2])}"
        result = self.function(*arguments)  # a fault of the model itself is raised here, plainly
        self.compiler.failed = True
        warnings.warn(
            f"the planner could not be compiled and runs eagerly. {cause}",
            RuntimeWarning,
            stacklevel=2,
        )
        return result

    def _first_call(self, *arguments: Any) -> Any:
        from cem_torch.planning.compiler import headers

        options = self.compiler.options
        with _without_collection():
            if leaves(arguments)[0].is_cpu:
                headers.start_building(*(item for item in options.items() if "cpp." in item[0]))
            self.compiled = _compile(self.function, options)
            return self.compiled(*arguments)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of lasting objects, which the collector would keep scanning."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _needed_guards(guards: Sequence[Any]) -> list[bool]:
    """Each call checks that nothing traced has changed. Our own code and constants never do."""
    return [not _OWN.match(guard.name) for guard in guards]


def _compile(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    # The compiler caches, and limits recompiles, by code object: give each function its own.
    own = types.FunctionType(entry.__code__.replace(), globals(), closure=entry.__closure__)
    return torch.compile(own, fullgraph=True, dynamic=False, options=options)
