"""C text for operations on whole tensors, whose shapes and strides are fixed."""

import re
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler.errors import Unsupported

_C_TYPES = {torch.float32: "float", torch.bool: "uint8_t", torch.int64: "int64_t"}
_FEWEST_WORTH_A_VECTOR = 4


class Loops:
    """Collects calls. Loops of one form share a function, which keeps the build short.

    Attributes:
        calls: The tensors that each call reads and writes. The C gets their addresses in order.
    """

    def __init__(self) -> None:
        self.calls: list[list[Tensor]] = [[]]
        self._lines: list[str] = []
        self._count = 0
        self._functions: dict[str, str] = {}

    def source(self) -> str:
        functions = [f"CALLED void {name}{text}" for text, name in self._functions.items()]
        return "\n".join([*functions, "void replay(void *const *at) {", *self._lines, "}", ""])

    def address(self, tensor: Tensor) -> str:
        """For an argument of the next call."""
        if tensor.dtype not in _C_TYPES:
            raise Unsupported(f"it has no {tensor.dtype}")
        self.calls[-1].append(tensor)
        self._count += 1
        return f"at[{self._count - 1}]"

    def call(self, function: str, *arguments: Any) -> None:
        written = (self.address(x) if isinstance(x, Tensor) else str(x) for x in arguments)
        self._lines.append(f"    {function}({', '.join(written)});")
        self.calls.append([])

    def each(self, out: Tensor, statement: str, **operands: Any) -> None:
        """A statement such as "o = a + b" on each element, for operands a, b, c and d.

        They are numbers or tensors. Where `out` is broadcast against them, it is a reduction.
        """
        named = {"o": out, **operands}
        tensors = {name: x for name, x in named.items() if isinstance(x, Tensor)}
        numbers = {name: x for name, x in named.items() if name not in tensors}
        if not all(isinstance(x, (int, float)) for x in numbers.values()):
            raise Unsupported(f"it has {statement} only for tensors and numbers")
        axes = _axes(torch.broadcast_tensors(*tensors.values()))
        places = {
            name: f"{name}[{' + '.join(f'i{d} * {x[k]}' for d, (_, x) in enumerate(axes)) or 0}]"
            for k, name in enumerate(tensors)
        }
        loops = [f"EACH(i{d}, {size})" for d, (size, _) in enumerate(axes)]
        body = re.sub(r"\b[oabcd]\b", lambda name: places.get(name[0], name[0]), f"{statement};")
        if axes and axes[-1][1][0]:
            loops[-1] = f"AT_ONCE {loops[-1]}"
        elif axes and statement.startswith("o +="):
            adding = f"SUMMED(sum) {loops.pop()} {body.replace(places['o'], 'sum', 1)}"
            body = f"{{ float sum = 0; {adding} int i{len(loops)} = 0; {places['o']} += sum; }}"
        self.call(
            self._function(tensors, numbers, " ".join([*loops, body])),
            *tensors.values(),
            *(repr(float(x)).replace("inf", "INFINITY") for x in numbers.values()),
        )

    def _function(self, tensors: dict[str, Tensor], numbers: dict[str, Any], body: str) -> str:
        parameters = [f"{_C_TYPES.get(x.dtype)} *{name}" for name, x in tensors.items()]
        parameters += [f"float {name}" for name in numbers]
        text = f"({', '.join(parameters)}) {{ {body} }}"
        return self._functions.setdefault(text, f"loop{len(self._functions)}")


def _axes(tensors: tuple[Tensor, ...]) -> list[tuple[int, list[int]]]:
    """The size of each loop with each tensor's stride along it, merged where they all allow."""
    out = tensors[0]
    axes = [(n, [x.stride(d) for x in tensors]) for d, n in enumerate(out.shape) if n != 1]
    is_reduction = any(strides[0] == 0 for _, strides in axes) and len(tensors) > 1
    merged: list[tuple[int, list[int]]] = []
    for size, strides in sorted(axes, key=lambda axis: -axis[1][is_reduction]):
        if merged and merged[-1][1] == [size * stride for stride in strides]:
            size *= merged.pop()[0]
        merged.append((size, strides))
    if len(merged) > 1 and merged[-1][0] < _FEWEST_WORTH_A_VECTOR and not is_reduction:
        merged[-2:] = merged[-1], merged[-2]
    return merged
