"""How each torch operation is written as loops. A rule takes them, the result and the arguments."""

import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.tape.loops import Loops

Rule = Callable[..., None]

# In terms of the arguments a, b and c, and of d, which is torch's `alpha` or `value`.
_POINTWISE = {
    "add": "a + d * b",
    "sub": "a - d * b",
    "rsub": "b - d * a",
    "mul": "a * b",
    "div": "a / (float)b",
    "neg": "-a",
    "addcmul": "a + d * b * c",
    "lerp": "a + c * (b - a)",
    "floor": "floorf(a)",
    "round": "rintf(a)",
    "sqrt": "sqrtf(a)",
    "exp": "exp_of(a)",
    "log": "logf(a)",
    "tanh": "tanhf(a)",
    "tanh_backward": "a * (1 - b * b)",
    "sigmoid": "sigmoid(a)",
    "sigmoid_backward": "a * b * (1 - b)",
    "silu": "a * sigmoid(a)",
    "silu_backward": "a * sigmoid(b) * (1 + b * (1 - sigmoid(b)))",
    "softplus": "softplus(a)",  # with its default settings
    "softplus_backward": "a * sigmoid(b)",
    "special_log_ndtr": "log(erfc(a * -0.7071067811865476) / 2)",
    "nan_to_num": "a == a ? a : 0",
    "isnan": "a != a",
    "eq": "a == b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
    "logical_and": "a && b",
    "logical_or": "a || b",
    "bitwise_and": "a & b",
    "bitwise_or": "a | b",
    "bitwise_not": "!a",
    "where": "a ? b : c",
    "masked_fill": "b ? c : a",
    "clamp": "a < b ? b : a > c ? c : a",
    "clone": "a",
    "_to_copy": "a",
    "scalar_tensor": "a",
    "copy": "b",
    "fill": "b",
    **dict.fromkeys(("zero", "zeros", "zeros_like", "new_zeros"), "0"),
    **dict.fromkeys(("empty_like", "new_empty_strided"), "0"),
    "ones_like": "1",
}


def _pointwise(value: str) -> Rule:
    def rule(loops: Loops, out: Tensor, *arguments: Any, **keywords: Any) -> None:
        factor = keywords.get("alpha", keywords.get("value", 1))
        given = dict(zip("abc", arguments, strict=False), d=factor)
        loops.each(out, f"o = {value}", **{k: x for k, x in given.items() if k in used})

    used = re.findall(r"\b[abcd]\b", value)
    return rule


def _power(loops: Loops, out: Tensor, x: Tensor, exponent: float) -> None:
    value = "a" if exponent == 1 else "a * a" if exponent == 2 else "powf(a, b)"
    loops.each(out, f"o = {value}", a=x, b=exponent)


def _reduction(start: float, statement: str, is_mean: bool = False) -> Rule:
    def rule(loops: Loops, out: Tensor, x: Tensor, dims: Any = None, *_: Any, **__: Any) -> None:
        dims = [d % x.ndim for d in dims or range(x.ndim)]
        kept = out.view([1 if d in dims else size for d, size in enumerate(x.shape)])
        loops.each(out, "o = a", a=start)
        loops.each(kept, statement, a=x, b=out.numel() / x.numel() if is_mean else 1)

    return rule


_sum = _reduction(0, "o += a * b")
_largest = _reduction(-math.inf, "o = a > o ? a : o")


def _argmax(loops: Loops, out: Tensor, x: Tensor, dim: int, *_: Any) -> None:
    _largest(loops, largest := x.amax(dim), x, [dim])
    for i in reversed(range(x.shape[dim])):
        loops.each(
            out.view(largest.shape), "o = a >= b ? c : o", a=x.select(dim, i), b=largest, c=i
        )


def _log_softmax(loops: Loops, out: Tensor, x: Tensor, dim: int, _: bool) -> None:
    _largest(loops, largest := x.amax(dim, keepdim=True), x, [dim])
    loops.each(out, "o = exp_of(a - b)", a=x, b=largest)
    _sum(loops, total := largest.clone(), out, [dim])
    loops.each(out, "o = a - b - logf(c)", a=x, b=largest, c=total)


def _log_softmax_back(loops: Loops, out: Tensor, of_y: Tensor, y: Tensor, dim: int, _: Any) -> None:
    _sum(loops, total := y.sum(dim, keepdim=True), of_y, [dim])
    loops.each(out, "o = a - exp_of(b) * c", a=of_y, b=y, c=total)


def _cat(loops: Loops, out: Tensor, parts: list[Tensor], dim: int = 0) -> None:
    for place, part in zip(out.split([x.shape[dim] for x in parts], dim), parts, strict=True):
        loops.each(place, "o = a", a=part)


def _repeat(loops: Loops, out: Tensor, x: Tensor, counts: list[int]) -> None:
    pairs = list(zip(counts, x.shape, strict=True))
    spread = x[(None, slice(None)) * x.ndim]
    loops.each(out.view([size for pair in pairs for size in pair]), "o = a", a=spread)


def _index_select(loops: Loops, out: Tensor, x: Tensor, dim: int, index: Tensor) -> None:
    index = index.view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))
    loops.each(out, f"o = (&a)[b * {x.stride(dim)}]", a=x.narrow(dim, 0, 1), b=index)


def _into_zeros(view: Callable[..., Tensor]) -> Rule:
    def rule(loops: Loops, out: Tensor, gradient: Tensor, _: Any, *place: int) -> None:
        loops.each(out, "o = 0")
        loops.each(view(out, *place), "o = a", a=gradient)

    return rule


def _products(loops: Loops, out: Tensor, bias: Tensor | None, a: Tensor, b: Tensor) -> None:
    _require(bias is None or bias.shape == (len(out), 1, out.shape[2]), bias, out)
    room = out.new_empty(a.shape[2], 32)
    for i in range(len(out)):
        left, right = (
            f"(Matrix){{{loops.address(x[i])}, {x.stride(1)}, {x.stride(2)}}}" for x in (a, b)
        )
        sizes = *out.shape[1:], a.shape[2]
        loops.call("product", *sizes, left, right, 0 if bias is None else bias[i], out[i], room)


def _normalise(loops: Loops, outs: Any, x: Tensor, shape: list[int], *rest: Any) -> None:
    weight, bias, epsilon = rest
    _require(weight is None and bias is None, x)
    loops.call("normalise", outs[1].numel(), math.prod(shape), epsilon, x, *outs)


def _normalise_back(loops: Loops, outs: Any, of_y: Tensor, x: Tensor, *rest: Any) -> None:
    shape, means, scales, weight, *_ = rest
    _require(weight is None, of_y, x)
    loops.call("normalise_back", means.numel(), math.prod(shape), of_y, x, means, scales, outs[0])


def _require(is_plain: bool, *dense: Tensor | None) -> None:
    if not (is_plain and all(x is None or x.is_contiguous() for x in dense)):
        raise Unsupported("it has this layer only in its plainest form")


RULES: dict[str, Rule] = {
    **{name: _pointwise(value) for name, value in _POINTWISE.items()},
    "pow": _power,
    "sum": _sum,
    "mean": _reduction(0, "o += a * b", is_mean=True),
    "amin": _reduction(math.inf, "o = a < o ? a : o"),
    "amax": _largest,
    "argmax": _argmax,
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": _log_softmax_back,
    "cat": _cat,
    "stack": lambda loops, out, parts, dim=0: _cat(
        loops, out, [x.unsqueeze(dim) for x in parts], dim
    ),
    "repeat": _repeat,
    "index_select": _index_select,
    "slice_backward": _into_zeros(torch.ops.aten.slice),
    "select_backward": _into_zeros(torch.select),
    "baddbmm": _products,
    "bmm": lambda loops, out, a, b: _products(loops, out, None, a, b),
    "native_layer_norm": _normalise,
    "native_layer_norm_backward": _normalise_back,
}
