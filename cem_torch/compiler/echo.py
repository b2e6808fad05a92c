"""What a model asks of torch when it is run again: the proof that needs no view into Python."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from cem_torch.compiler import ONE_MODE_AT_A_TIME


class Echo(TorchDispatchMode):
    """Two runs with equal `operations` compute the same from their `outside` tensors.

    Attributes:
        operations: Each with its numbers, and with its tensors named by where they came from.
        outside: The tensors that it met and did not make, in order.
    """

    def __init__(self, run: Callable[[], object]) -> None:
        super().__init__()
        self.operations: list[Any] = []
        self.outside: list[Tensor] = []
        self._met: dict[int, tuple[int, Tensor]] = {}
        with ONE_MODE_AT_A_TIME, torch.inference_mode(False), torch.no_grad(), self:
            self.operations.append(self._named(run()))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """As in `Tracer`."""
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is torch.ops.aten.lift_fresh.default:  # made of Python's or NumPy's numbers
            self.operations.append((args[0].dtype, repr(args[0].tolist())))
        else:
            self.operations.append((op, self._named(args), self._named(kwargs)))
        result = op(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, (list, tuple)) else [result]:
            self._met.setdefault(id(tensor), (len(self._met), tensor))
        return result

    def _named(self, value: Any) -> Any:
        if isinstance(value, (list, tuple, dict)):
            return [*map(self._named, value.items() if isinstance(value, dict) else value)]
        if not isinstance(value, Tensor):
            return repr(value)
        if id(value) in self._met:
            return self._met[id(value)][0]
        self._met[id(value)] = len(self._met), value
        self.outside.append(value)
        return value.shape, value.stride(), value.dtype
