"""Operations in terms of other torch operations: complex numbers, and fused layers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler.errors import Unsupported

Pair = tuple[Any, Any]  # the real and the imaginary part

# These treat the two parts alike and apart. The number says how many arguments hold elements.
_LINEAR = {
    **dict.fromkeys(["clone", "neg", "sum", "mean", "cumsum", "cat", "stack", "flip", "roll"], 1),
    **dict.fromkeys(["repeat", "index", "index_select", "gather", "diag_embed", "tril", "triu"], 1),
    **dict.fromkeys(["add", "sub", "rsub", "fill"], 2),
}
_PRODUCTS = ("mul", "mm", "bmm", "mv", "dot")


def _polar(size: Tensor, angle: Tensor) -> Pair:
    return size * angle.cos(), size * angle.sin()


def _times(x: Pair, y: Pair, product: Callable[..., Tensor] = torch.mul) -> Pair:
    return product(x[0], y[0]) - product(x[1], y[1]), product(x[0], y[1]) + product(x[1], y[0])


def _reciprocal(x: Pair) -> Pair:
    size = x[0].hypot(x[1])
    return x[0] / size / size, -x[1] / size / size


def _log(x: Pair) -> Pair:
    return x[0].hypot(x[1]).log(), x[1].atan2(x[0])


def _exp(x: Pair) -> Pair:
    return _polar(x[0].exp(), x[1])


def _power(x: Pair, y: Pair) -> Pair:
    is_zero, found = (x[0] == 0) & (x[1] == 0), _exp(_times(_log(x), y))
    return found[0].where(~is_zero, (y[0] == 0) * 1.0), found[1].where(~is_zero, 0)


def _sign(x: Pair) -> Pair:
    size = x[0].hypot(x[1])
    return (x[0] / size).where(size != 0, 0), (x[1] / size).where(size != 0, 0)


# On pairs. A pair is a complex result, and a tensor a real one.
_OF_PAIRS: dict[str, Callable[..., Any]] = {
    "_to_copy": lambda x: x,
    "_conj_physical": lambda x: (x[0], -x[1]),
    "complex": lambda a, b: (a[0], b[0]),
    "polar": lambda size, angle: _polar(size[0], angle[0]),
    "abs": lambda x: x[0].hypot(x[1]),
    "angle": lambda x: x[1].atan2(x[0]),
    "sgn": _sign,
    "reciprocal": _reciprocal,
    "div": lambda x, y: _times(x, _reciprocal(y)),
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: _polar(x[0].hypot(x[1]).sqrt(), x[1].atan2(x[0]) / 2),
    "pow": _power,
    "sin": lambda x: (x[0].sin() * x[1].cosh(), x[0].cos() * x[1].sinh()),
    "cos": lambda x: (x[0].cos() * x[1].cosh(), -x[0].sin() * x[1].sinh()),
    "eq": lambda x, y: (x[0] == y[0]) & (x[1] == y[1]),
    "ne": lambda x, y: (x[0] != y[0]) | (x[1] != y[1]),
    "where": lambda c, x, y: (x[0].where(c[0] != 0, y[0]), x[1].where(c[0] != 0, y[1])),
}


def in_parts(op: Any, name: str, result: torch.dtype) -> Callable[..., Tensor] | None:
    """An operation on complex numbers as ones on their parts, for a result of this dtype."""
    if name not in (*_LINEAR, *_PRODUCTS, *_OF_PAIRS):
        return None

    def rewrite(*arguments: Any, **keywords: Any) -> Tensor:
        real = result.to_real() if result.is_complex or result.is_floating_point else None
        keywords.pop("dtype", None)
        if name in _LINEAR:
            if isinstance(keywords.get("alpha"), complex):
                raise Unsupported("it has no complex alpha")
            count = _LINEAR[name]
            sides = zip(*(_parts(x, real) for x in arguments[:count]), strict=True)
            found: Any = [op.overloadpacket(*x, *arguments[count:], **keywords) for x in sides]
        elif name in _PRODUCTS:
            left, right = (_parts(x, real) for x in arguments)
            found = _times(left, right, op.overloadpacket)
        else:
            found = _OF_PAIRS[name](*(_parts(x, real) for x in arguments))
        if isinstance(found, Tensor) or not result.is_complex:
            return (found if isinstance(found, Tensor) else found[0]).to(result)
        return _joined(*found)

    return rewrite


def copy(target: Tensor, source: Tensor, *_: Any) -> Tensor:
    for place, part in zip(_parts(target)[: 1 + target.is_complex()], _parts(source), strict=False):
        place.copy_(part)
    return target


def _parts(x: Any, dtype: torch.dtype | None = None) -> Pair:
    if isinstance(x, (list, tuple)):
        return tuple(map(list, zip(*(_parts(part, dtype) for part in x), strict=True)))  # type: ignore[return-value]
    if not isinstance(x, Tensor):
        return tuple(torch.full((), y, dtype=dtype, device="cpu") for y in (x.real, x.imag))  # type: ignore[return-value]
    parts = torch.view_as_real(x).unbind(-1) if x.is_complex() else (x, torch.zeros_like(x))
    return parts[0].to(dtype=dtype), parts[1].to(dtype=dtype)


def _joined(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack(torch.broadcast_tensors(real, imaginary), -1))


def _conjugate(x: Tensor) -> Tensor:
    real, imaginary = _parts(x)
    return _joined(real, -imaginary)


def _lstm_layer(steps: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """One layer in one direction, for inputs (T, M, ...)."""
    of_input, of_hidden, bias, other_bias, hidden, cell, is_reversed = rest[:7]
    has_biases, outputs = rest[11], []
    for x in steps.unbind()[:: -1 if is_reversed else 1]:
        gates = x @ of_input.T + hidden @ of_hidden.T
        enter, stay, fresh, show = (gates + bias + other_bias if has_biases else gates).chunk(4, -1)
        cell = stay.sigmoid() * cell + enter.sigmoid() * fresh.tanh()
        outputs.append(hidden := show.sigmoid() * cell.tanh())
    return torch.stack(outputs[:: -1 if is_reversed else 1]), hidden, cell, steps.new_empty(0)


def _attention(query: Tensor, key: Tensor, value: Tensor, *rest: Any, **keywords: Any) -> Any:
    dropout, is_causal = rest + (0.0, False)[len(rest) :]
    mask, plainly = (
        keywords.pop("attn_mask", None),
        torch.ops.aten._scaled_dot_product_attention_math,
    )
    output, _ = plainly(query, key, value, mask, dropout, is_causal, **keywords)
    # Torch's own lies in memory with the heads inside, and is viewed so.
    return output.transpose(1, 2).contiguous().transpose(1, 2), output.new_zeros(output.shape[:-1])


# What is rewritten whatever its arguments are.
AT_ONCE: dict[str, Callable[..., Any]] = {
    "_conj": _conjugate,
    "mkldnn_rnn_layer": _lstm_layer,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
}
