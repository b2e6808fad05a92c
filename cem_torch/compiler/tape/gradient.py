"""The gradient of a loss on small tensors, without torch's cost for each operation."""

import ctypes
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler import ONE_MODE_AT_A_TIME, build
from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.tape.loops import Loops
from cem_torch.compiler.tape.rules import RULES
from cem_torch.tree import leaves

_FLAGS = "-fopenmp-simd", "-fno-trapping-math"
_VIEWS = ("_unsafe_view", "squeeze", "unsqueeze")  # that torch does not declare as such
_TOLERANCE = 0.02  # of a gradient's length; a difference in rounding may tip a clamp or a choice


class Tape:
    """`tape(*inputs)` writes the gradient of `loss(*inputs)` into each parameter's `grad`.

    The loss runs once, and its operations are kept. So it must take the same ones every time,
    and whatever else it reads must be a tensor that changes only in place.

    Raises:
        Unsupported: If an operation has no rule, or the result is not torch's.
    """

    def __init__(
        self, loss: Callable[..., Tensor], parameters: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> None:
        self._parameters = parameters
        self._inputs = [x.clone(memory_format=torch.contiguous_format) for x in inputs]
        self._gradients = [torch.zeros_like(x) for x in parameters]
        operations: list[Any] = []
        with ONE_MODE_AT_A_TIME, _recorder(operations):
            expected = torch.autograd.grad(loss(*self._inputs), parameters)
        loops, made = _written(operations)
        for gradient, found in zip(self._gradients, expected, strict=True):
            loops.each(gradient, "o = a", a=found)
        self._held, addresses = _placed(loops, made)
        self._addresses = (ctypes.c_void_p * len(addresses))(*addresses)
        source = build.runtime("tape.h") + loops.source()
        self._replay = build.library(source, *_FLAGS).replay
        self._replay(self._addresses)
        errors = torch.stack(
            [(x - y).norm() for x, y in zip(self._gradients, expected, strict=True)]
        )
        if not errors.norm() <= _TOLERANCE * torch.stack([x.norm() for x in expected]).norm():
            raise Unsupported("its gradient differs from torch's")

    def __call__(self, *inputs: Tensor) -> None:
        for own, given in zip(self._inputs, inputs, strict=True):
            own.copy_(given)
        self._replay(self._addresses)
        for parameter, gradient in zip(self._parameters, self._gradients, strict=True):
            parameter.grad = gradient


def _recorder(operations: list[Any]) -> Any:
    """A context in which every operation is added, with its arguments and its result."""
    try:
        from torch.utils._python_dispatch import TorchDispatchMode
    except ImportError as error:
        raise Unsupported(f"this torch has moved a part that it needs: {error}") from error

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(
            self, operation: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result = operation(*args, **(kwargs or {}))
            operations.append((operation, args, kwargs or {}, result))
            return result

    return Recorder()


@torch.no_grad()
def _written(operations: list[Any]) -> tuple[Loops, set[int]]:
    """The loops, and the storages that hold only what they compute."""
    loops, made = Loops(), set()
    for operation, arguments, keywords, result in operations:
        name = operation.__name__.partition(".")[0]
        is_in_place, name = name.endswith("_"), name.removesuffix("_")
        if operation.is_view or name in _VIEWS:
            continue
        if name not in RULES:
            raise Unsupported(f"it has no {name}")
        RULES[name](loops, result, *arguments, **keywords)
        made |= set() if is_in_place else {*map(_storage_of, leaves(result))}
    return loops, made


def _placed(loops: Loops, made: set[int]) -> tuple[list[Any], list[int]]:
    """What must be kept alive, and the address of each of the loops' tensors.

    A result takes the place of one that is no longer needed, so that the work stays in the cache.
    """
    last = {_storage_of(x): i for i, tensors in enumerate(loops.calls) for x in tensors}
    places: dict[int, Tensor] = {}
    free: dict[int, list[Tensor]] = defaultdict(list)
    held, addresses = [], []
    for i, tensors in enumerate(loops.calls):
        for tensor in tensors:
            key, size = _storage_of(tensor), tensor.untyped_storage().nbytes()
            if key not in made:
                held.append(tensor.untyped_storage())
            elif key not in places:
                places[key] = (
                    free[size].pop() if free[size] else tensor.new_zeros(size, dtype=torch.uint8)
                )
            start = places[key].data_ptr() if key in made else key
            addresses.append(start + int(tensor.storage_offset()) * tensor.element_size())
        for key in made.intersection(map(_storage_of, tensors)):
            if last[key] == i:
                free[len(places[key])].append(places[key])
    return [*held, *places.values()], addresses


def _storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
