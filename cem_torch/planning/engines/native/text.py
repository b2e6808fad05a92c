"""Expressions as C. Only numbers and this package's own names reach the text."""

import math
import re
from collections.abc import Iterable
from typing import Any

import torch

from cem_torch.compiler.errors import Unsupported
from cem_torch.planning.engines.native.expressions import Buffer, Node, in_order, ingredients
from cem_torch.planning.engines.native.indexing import MASK_ADVICE
from cem_torch.planning.engines.native.program import Function, Program
from cem_torch.planning.engines.native.values import extent

C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "int64_t",
    torch.int32: "int32_t",
    torch.int16: "int16_t",
    torch.int8: "int8_t",
    torch.uint8: "uint8_t",
    torch.bool: "uint8_t",
}
_SCALARS = {"f32": "float", "f64": "double", "i64": "int64_t", "bool": "bool"}
_OF_ANY_KIND = {"and": "{} & {}", "or": "{} | {}", "xor": "{} ^ {}", "not": "~{}"}
_OF_FLOATS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "lt": "HOLDS({} < {})",
    "le": "HOLDS({} <= {})",
    "eq": "HOLDS({} == {})",
}
_SERIES = {*("sin", "cos", "atan2", "erf", "pow"), *("exp", "expm1", "log", "log1p", "tanh")}
_SERIES_COST = 20  # operations, roughly
_MOST_INLINED, _MOST_INTERLEAVED = 24, 200


class ModelText:
    """A program as C. What is the same for a whole particle is computed once, by `prepare`.

    Attributes:
        buffers: In the order of the `tensors` that the code is called with.
    """

    def __init__(self, program: Program, given_type: str | None = None) -> None:
        """`given_type` is the C type in which all of the state and the context arrive."""
        self.buffers: dict[Buffer, int] = {buffer: i for i, buffer in enumerate(program.given)}
        self._given_type = given_type
        self._tables: dict[str, str] = {}
        self._fixed: dict[Node, str] = {}
        functions = [self._function(*item) for item in program.functions.items()]
        names, lines = self._statements(self._fixed, is_fixed=True)
        fields = [f"{_vector(node)} {name};" for node, name in self._fixed.items()]
        head = "const void *const *tensors, int env, int particle"
        self.source = "\n".join(
            [
                "/* The model. */\n",
                *(f"static const {row.replace('@', name)};" for row, name in self._tables.items()),
                _block(
                    "typedef struct",
                    ["const void *const *tensors;", "int env, particle;", "mask outside;", *fields],
                    " Fixed;",
                ),
                _block(
                    f"static void prepare(Fixed *f, {head})",
                    [
                        "f->tensors = tensors, f->env = env, f->particle = particle;",
                        "f->outside = splat_bool(false);",
                        *lines,
                        *(f"f->{name} = {names[node]};" for node, name in self._fixed.items()),
                    ],
                ),
                *functions,
            ]
        )

    def _function(self, name: str, outputs: Function) -> str:
        names, lines = self._statements(outputs.values(), is_fixed=False)
        lines += [f"{target} = {names[node]};" for target, node in outputs.items()]
        head = f"CALLED void {name}(Rollout *r, vec *action, const Moment *now, const Fixed *f)"
        source = _block(head, ["(void)r, (void)action, (void)now, (void)f;", *lines])
        return source + _for_two(lines) if name == "transition" else source

    def _statements(
        self, roots: Iterable[Node], is_fixed: bool
    ) -> tuple[dict[Node, str], list[str]]:
        names: dict[Node, str] = {}
        lines: list[str] = []
        for node in in_order(roots, lambda node: node.args if is_fixed or node.varies else ()):
            name, args = f"v{len(names)}", [names[arg] for arg in node.args if arg in names]
            if node.op == "constant" and not isinstance(node.number, tuple):
                name = f"splat_{node.kind}({literal(node.number, node.kind)})"
            elif not (is_fixed or node.varies):
                name = "f->" + self._fixed.setdefault(node, f"v{len(self._fixed)}")
            elif node.op == "item":
                name = f"{args[0]}[{node.detail}]"
            elif node.op == "dense":
                lines += self._dense(node, name, args)
            else:
                value = self._value(node, args, "f" if is_fixed else "r")
                lines.append(f"const {_vector(node)} {name} = {value};")
            names[node] = name
        return names, lines

    def _value(self, node: Node, args: list[str], owner: str) -> str:
        op, kind = node.op, node.kind
        if op == "unknown":
            raise Unsupported(f"it has only the first result of {node.detail}")
        if op == "masked":
            raise Unsupported(MASK_ADVICE)
        if op == "input":
            return node.detail
        if op == "constant":
            return f"splat_{kind}({self._number(node.number, kind)})"
        if op == "load":
            value, held = f"*{self._address(node.detail, node.number)}", self._c_type(node.detail)
            if kind == "i64" and held in ("float", "double"):
                return f"OF_REAL(whole)(splat({value}))"
            return f"splat_{kind}(({_SCALARS[kind]}){value})"
        if op == "env_index":
            return "splat_i64(f->env)"
        if op == "gather":
            return self._gather(node, args)
        if op == "index":
            if node.args[0].kind != "i64":
                return f"cell_{node.args[0].kind}({args[0]}, {node.detail})"
            return f"index_into({args[0]}, {node.detail}, &{owner}->outside)"
        source = node.args[-1].kind
        if op == "cast":
            if source == "bool":
                return f"where_{kind}({args[0]}, splat_{kind}(1), splat_{kind}(0))"
            return (
                f"whole_{source}({args[0]})"
                if kind == "i64"
                else f"__builtin_convertvector({args[0]}, {kind})"
            )
        template = _OF_ANY_KIND.get(op) or (_OF_FLOATS.get(op) if source != "i64" else None)
        return template.format(*args) if template else f"{op}_{source}({', '.join(args)})"

    def _dense(self, node: Node, name: str, args: list[str]) -> list[str]:
        buffer, in_stride, out_stride, outputs = node.detail
        weights = self._address(buffer, node.number)
        arguments = [name, outputs, f"{name}_in", len(args), weights, in_stride, out_stride]
        return [
            f"{node.kind} {name}[{outputs}], {name}_in[] = {{{', '.join(args)}}};",
            f"dense_{node.kind}({', '.join(map(str, arguments))});",
        ]

    def _gather(self, node: Node, args: list[str]) -> str:
        buffer, strides = node.detail
        if extent(buffer.tensor) >= 2**31:
            raise Unsupported(f"it has no index into {extent(buffer.tensor)} elements")
        places = " + ".join(f"{i} * {stride}" for i, stride in zip(args, strides, strict=True))
        value = f"gather_{self._c_type(buffer)}({self._address(buffer, node.number)}, {places})"
        return (
            f"HOLDS({value} != 0)"
            if node.kind == "bool"
            else f"__builtin_convertvector({value}, {node.kind})"
        )

    def _c_type(self, buffer: Buffer) -> str:
        is_given = buffer.env_stride is not None
        return (is_given and self._given_type) or C_TYPES[buffer.tensor.dtype]

    def _address(self, buffer: Buffer, offset: Any) -> str:
        slot = self.buffers.setdefault(buffer, len(self.buffers))
        c_type = self._c_type(buffer)
        of_env = f" + (ptrdiff_t)f->env * {buffer.env_stride}" if buffer.env_stride else ""
        return f"((const {c_type} *)f->tensors[{slot}]{of_env} + {self._number(offset, 'i64')})"

    def _number(self, number: Any, kind: str) -> str:
        """A number, or this particle's from a table."""
        if not isinstance(number, tuple):
            return literal(number, kind)
        row = f"{_SCALARS[kind]} @[] = {{{', '.join(literal(x, kind) for x in number)}}}"
        return self._tables.setdefault(row, f"of_particle{len(self._tables)}") + "[f->particle]"


def _for_two(lines: list[str]) -> str:
    """The transition of two blocks at once: a short one has waits, which the other fills."""
    body = ["transition(r, action, now, f);", "transition(r + 1, other, now, f);"]
    if 0 < len(lines) <= _MOST_INTERLEAVED and not any("dense" in line for line in lines):
        second = {"v": "w", "r->": "r[1].", "action": "other"}
        twins = (
            re.sub(r"(?<![\w>])(v(?=\d)|r->|action)", lambda m: second[m[0]], x) for x in lines
        )
        body = ["(void)action, (void)other, (void)now, (void)f;"]
        body += [line for pair in zip(lines, twins, strict=True) for line in pair]
    arguments = "Rollout *r, vec *action, vec *other, const Moment *now, const Fixed *f"
    return "\n" + _block(f"INLINE void two_transitions({arguments})", body)


def literal(number: Any, kind: str) -> str:
    if kind in ("i64", "bool"):
        return "INT64_MIN" if number == -(2**63) else str(int(number))
    if not math.isfinite(number):
        return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
    if kind == "f64":
        return repr(float(number))
    return f"{float(f'{number:.9g}')!r}f"


def statements(functions: Iterable[Function]) -> int:
    """How much there is to compile."""
    roots = [node for function in functions for node in function.values()]
    return sum(node.op not in ("constant", "item") for node in ingredients(roots))


def operations(function: Function) -> int:
    """Roughly how much work a call is."""
    return sum(
        len(node.args) * node.detail[-1]
        if node.op == "dense"
        else _SERIES_COST
        if node.op in _SERIES
        else 1
        for node in ingredients(function.values())
        if node.varies
    )


def inlines_functions(program: Program) -> bool:
    roots = [node for function in program.functions.values() for node in function.values()]
    return sum(node.op in _SERIES for node in ingredients(roots)) <= _MOST_INLINED


def _vector(node: Node) -> str:
    return "i32" if node.op == "index" else "mask" if node.kind == "bool" else node.kind


def _block(head: str, lines: list[str], tail: str = "") -> str:
    return "\n    ".join([f"{head} {{", *lines]) + f"\n}}{tail}\n"
