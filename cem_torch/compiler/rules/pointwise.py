"""Torch's elementwise operations, each as a function of scalar expressions.

Arguments arrive in the kind that torch computes in. What is not here is left to torch's own
decompositions.
"""

import math
from collections.abc import Callable
from typing import Any

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import Node


def is_nan(x: Node) -> Node:
    if x.kind == "i64" or (x.op == "constant" and x.number == x.number):
        return x.graph.constant(False, "bool")
    return ~x.apply("eq", x)


def maximum(a: Node, b: Node) -> Node:
    if a.kind == "i64":
        return (a < b).select(b, a)
    return is_nan(b).select(b, a.apply("at_least", b))


def minimum(a: Node, b: Node) -> Node:
    if a.kind == "i64":
        return (a > b).select(b, a)
    return is_nan(b).select(b, a.apply("at_most", b))


def power(base: Node, exponent: Node) -> Node:
    n = exponent.number if exponent.op == "constant" else math.nan
    if n in (0.5, -0.5):
        return base.apply("sqrt") if n > 0 else 1 / base.apply("sqrt")
    if n in range(-16 if base.kind != "i64" else 0, 17):
        if n < 0:
            return 1 / power(base, base.lift(-n))
        if n < 2:
            return base if n else base.lift(1)
        half = power(base, base.lift(n // 2))
        return half * half * base if n % 2 else half * half
    if base.kind == "i64":
        raise Unsupported("it has no general power of integers")
    return base.apply("pow", exponent)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return a / b
    if a.kind == "i64":
        return (a - a.apply("remainder" if rounding_mode == "floor" else "fmod", b)) / b
    if rounding_mode == "trunc":
        return _trunc(a / b)
    rest = a.apply("fmod", b)
    is_short = ~rest.apply("eq", 0) & ((b < 0).apply("xor", rest < 0))
    return b.apply("eq", 0).select(a / b, ((a - rest) / b - is_short.to(a.kind)).apply("round"))


def _floor(x: Node) -> Node:
    return x if x.kind == "i64" else x.apply("floor")


def _trunc(x: Node) -> Node:
    return x if x.kind == "i64" else abs(x).apply("floor").apply("copysign", x)


def _round(x: Node, decimals: int = 0) -> Node:
    return x if x.kind == "i64" else (x * 10.0**decimals).apply("round") / 10.0**decimals


def _sign(x: Node) -> Node:
    return (x > 0).to(x.kind) - (x < 0).to(x.kind)


def _other_side(x: Node) -> Node:
    """Of a right triangle whose hypotenuse is 1."""
    return ((1 - x) * (1 + x)).apply("sqrt")


def _softplus(x: Node, beta: Any = 1, threshold: Any = 20) -> Node:
    return (x * beta > threshold).select(x, (x * beta).apply("exp").apply("log1p") / beta)


def _elu(x: Node, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Node:
    return (x > 0).select(x, (x * input_scale).apply("expm1") * alpha) * scale


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "none":
        return x * 0.5 * (1 + (x * math.sqrt(0.5)).apply("erf"))
    return x * 0.5 * (1 + ((x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)).apply("tanh"))


def _lerp(a: Node, b: Node, share: Node) -> Node:
    """Exact at both ends."""
    return (abs(share) < 0.5).select(a + share * (b - a), b - (b - a) * (1 - share))


def _primitive(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(name, *others)


_PRIMITIVES = "neg sqrt exp expm1 log log1p sin cos tanh atan2 erf remainder fmod copysign"
_FROM_LIBM = "sinh cosh asinh acosh atanh erfc hypot exp2 log2 log10"

ARITHMETIC: dict[str, Callable[..., Node]] = {
    **{name: _primitive(name) for name in f"{_PRIMITIVES} {_FROM_LIBM}".split()},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "lerp": _lerp,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": power,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": _trunc,
    "round": _round,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: is_nan(a).select(b, (b > a).select(b, a)),
    "fmin": lambda a, b: is_nan(a).select(b, (b < a).select(b, a)),
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1),
    "asin": lambda x: x.apply("atan2", _other_side(x)),
    "acos": lambda x: _other_side(x).apply("atan2", x),
    "relu": lambda x: maximum(x, x.lift(0)),
    "sigmoid": lambda x: x.lift(1).apply("gated", x),
    "silu": lambda x: x.apply("gated", x),
    "softplus": _softplus,
    "leaky_relu": lambda x, slope=0.01: (x > 0).select(x, x * slope),
    "elu": _elu,
    "gelu": _gelu,
}

# These work on truth values as they are; the others count them as integers.
BITWISE: dict[str, Callable[..., Node]] = {
    f"{family}_{name}": _primitive(name)
    for family in ("bitwise", "logical")
    for name in ("and", "or", "xor", "not")
}

TESTS: dict[str, Callable[..., Node]] = {
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: a.apply("le", b),
    "ge": lambda a, b: b.apply("le", a),
    "eq": lambda a, b: a.apply("eq", b),
    "ne": lambda a, b: ~a.apply("eq", b),
    "isnan": is_nan,
    "signbit": lambda x: x < 0 if x.kind == "i64" else x.lift(1).apply("copysign", x) < 0,
}
