"""Expressions as C. Only numbers and this package's own names reach the text."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import (
    FOLDS,
    OF_MANY,
    Buffer,
    Function,
    Node,
    in_order,
    ingredients,
)
from cem_torch.compiler.rules.indexing import MASK_ADVICE
from cem_torch.compiler.runs import Run, Runs, is_constant
from cem_torch.compiler.values import extent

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
_SERIES |= {"exp2", "log2", "log10", "gated"}
_SERIES_COST = 20  # operations, roughly
_MOST_INLINED = 24  # calls of those, beyond which the build would slow down
_FOLDS = {"total": (0, "{0} += {1};"), "largest": (-math.inf, "{0} = larger_{2}({0}, {1});")}
_FOLDS["least"] = math.inf, "{0} = smaller_{2}({0}, {1});"


class Text:
    """Functions of one row as C, over vectors of rows. It goes after `lanes.h`.

    Rows come in groups, each with its own part of the `given` buffers, and in variants. What is
    the same for all rows of a group and variant is computed once, into a `Fixed`, by `prepare`.

    Args:
        parameters: Of each function, in C. They include `r`, which points to a struct with a mask
            `outside` for indices that were out of range, and `const Fixed *f`.
        given_type: The C type in which all of the `given` buffers arrive, if not their own.

    Attributes:
        buffers: In the order of the `tensors` that `prepare` is called with.
        lines: The statements of each function.
        inlines: Whether there are few enough sines and the like to inline them.
    """

    def __init__(
        self,
        functions: dict[str, Function],
        parameters: Sequence[str],
        given: Sequence[Buffer],
        given_type: str | None = None,
    ) -> None:
        self.buffers: dict[Buffer, int] = {buffer: i for i, buffer in enumerate(given)}
        self._given_type, self._series = given_type, 0
        self._tables: dict[str, str] = {}
        self._fixed: dict[Node, str] = {}
        self._runs, self._owner = Runs(sets_aside=True), "r"
        self.lines = {name: self._assigning(outputs) for name, outputs in functions.items()}
        self._runs, self._owner = Runs(sets_aside=False), "f"
        prepare = self._assigning({f"f->{name}": node for node, name in self._fixed.items()})
        self.inlines = self._series <= _MOST_INLINED
        fields = [
            f"{_vector(node)} {name}{f'[{len(node.args)}]' * (node.op == 'array')};"
            for node, name in self._fixed.items()
        ]
        unused = ", ".join(f"(void){x.split()[-1].lstrip('*')}" for x in parameters) + ";"
        self.source = "\n".join(
            [
                "/* The model. */\n",
                *(f"static const {row.replace('@', name)};" for row, name in self._tables.items()),
                block(
                    "typedef struct",
                    [
                        "const void *const *tensors;",
                        "int group, variant;",
                        "mask outside;",
                        *fields,
                    ],
                    " Fixed;",
                ),
                block(
                    "static void prepare(Fixed *f, const void *const *tensors,"
                    " int group, int variant)",
                    [
                        "f->tensors = tensors, f->group = group, f->variant = variant;",
                        "f->outside = splat_bool(false);",
                        *prepare,
                    ],
                ),
                *(
                    block(f"CALLED void {name}({', '.join(parameters)})", [unused, *lines])
                    for name, lines in self.lines.items()
                ),
            ]
        )

    def _assigning(self, outputs: Function) -> list[str]:
        names: dict[Node, str] = {}
        lines: list[str] = []
        for node in in_order(outputs.values(), self._runs.needs):
            name = f"v{len(names)}"
            if node.op == "constant" and not isinstance(node.number, tuple):
                name = f"splat_{node.kind}({literal(node.number, node.kind)})"
            elif self._owner == "r" and not node.varies:
                name = self._set_aside(node)
            elif node.op == "item":
                name = f"{names[node.args[0]]}[{node.detail}]"
            elif node.op in OF_MANY:
                lines += self._of_many(node, name, names)
            else:
                value = self._value(node, [names[arg] for arg in node.args])
                lines.append(f"const {_vector(node)} {name} = {value};")
            names[node] = name
        for target, node in outputs.items():
            copies = f"memcpy({target}, {names[node]}, sizeof {target});"
            lines.append(copies if node.op == "array" else f"{target} = {names[node]};")
        return lines

    def _set_aside(self, node: Node) -> str:
        return "f->" + self._fixed.setdefault(node, f"v{len(self._fixed)}")

    def _of_many(self, node: Node, name: str, names: dict[Node, str]) -> list[str]:
        """Its arguments go into an array, or straight into the fold."""
        kind, done = node.kind, 0
        if node.op in FOLDS:
            start, sink = _FOLDS[node.op]
            lines = [f"{kind} {name} = splat_{kind}({literal(start, kind)});"]
        else:
            array = name if node.op == "array" else f"{name}_in"
            lines, sink = [f"{_vector(node)} {array}[{len(node.args)}];"], array + "[{3}] = {1};"
        for run in self._runs.split(node.args):
            if len(run) == 1:
                lines.append(sink.format(name, names[run[0]], kind, done))
            else:
                body, value = self._turn(run, names)
                body.append(sink.format(name, value, kind, f"{done} + i"))
                lines += [f"EACH(i, {len(run)}) {{", *(f"    {line}" for line in body), "}"]
            done += len(run)
        if node.op in (*FOLDS, "array"):
            return lines
        if node.op == "dense":
            buffer, *strides, outputs = node.detail
            rest = [outputs, f"{name}_in", done, self._address(buffer, node.number), *strides]
        else:
            *sizes, outputs = node.detail
            lines.append(f"{kind} {name}_room[{2 * outputs}];")
            rest = [f"{name}_in", *sizes, f"{name}_room"]
        call = f"{node.op}_{kind}({', '.join(map(str, [name, *rest]))});"
        return [*lines, f"{kind} {name}[{outputs}];", call]

    def _turn(self, run: Run, names: dict[Node, str]) -> tuple[list[str], str]:
        """The statements of turn i of a loop, and the name of their result."""
        own: dict[Run, str] = {}
        lines = []
        for step in self._runs.steps(run):
            first, name = step[0], f"w{len(own)}"
            if is_constant(step):
                name = names[first]
            elif self._runs.is_aside(step):
                name = self._set_aside(first.graph.node("array", first.kind, step)) + "[i]"
            elif first.op == "item":
                name = f"{names[first.args[0]]}[{self._along([x.detail for x in step])}]"
            elif first.op == "constant":
                name = f"splat_{first.kind}({self._table([x.number for x in step], first.kind)}[i])"
            else:
                starts = [x.number[0] if isinstance(x.number, tuple) else x.number for x in step]
                shift = self._along([start - starts[0] for start in starts])
                value = self._value(first, [own[part] for part in self._runs.parts(step)], shift)
                lines.append(f"const {_vector(first)} {name} = {value};")
            own[step] = name
        return lines, own[run]

    def _along(self, numbers: list[int]) -> str:
        """The ith of them."""
        stride = numbers[1] - numbers[0]
        is_even = all(x == numbers[0] + stride * i for i, x in enumerate(numbers))
        return f"{numbers[0]} + {stride} * i" if is_even else f"{self._table(numbers, 'i64')}[i]"

    def _value(self, node: Node, args: list[str], shift: str = "0") -> str:
        """`shift` moves a load along its buffer."""
        op, kind = node.op, node.kind
        self._series += op in _SERIES
        if op == "unknown":
            raise Unsupported(f"it has only the first result of {node.detail}")
        if op == "masked":
            raise Unsupported(MASK_ADVICE)
        if op == "input":
            return node.detail
        if op == "constant":
            return f"splat_{kind}({self._number(node.number, kind)})"
        if op == "load":
            value = f"{self._address(node.detail, node.number)}[{shift}]"
            held = self._c_type(node.detail)
            if kind == "i64" and held in ("float", "double"):
                return f"OF_REAL(whole)(splat({value}))"
            return f"splat_{kind}(({_SCALARS[kind]}){value})"
        if op == "group":
            return "splat_i64(f->group)"
        if op == "gather":
            return self._gather(node, args)
        if op == "index":
            if node.args[0].kind != "i64":
                return f"cell_{node.args[0].kind}({args[0]}, {node.detail})"
            return f"index_into({args[0]}, {node.detail}, &{self._owner}->outside)"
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
        is_given = buffer.group_stride is not None
        return (is_given and self._given_type) or C_TYPES[buffer.tensor.dtype]

    def _address(self, buffer: Buffer, offset: Any) -> str:
        slot = self.buffers.setdefault(buffer, len(self.buffers))
        c_type = self._c_type(buffer)
        of_group = f" + (ptrdiff_t)f->group * {buffer.group_stride}" if buffer.group_stride else ""
        return f"((const {c_type} *)f->tensors[{slot}]{of_group} + {self._number(offset, 'i64')})"

    def _number(self, number: Any, kind: str) -> str:
        """A number, or this variant's from a table."""
        is_plain = not isinstance(number, tuple)
        return literal(number, kind) if is_plain else f"{self._table(number, kind)}[f->variant]"

    def _table(self, numbers: Sequence[Any], kind: str) -> str:
        row = f"{_SCALARS[kind]} @[] = {{{', '.join(literal(x, kind) for x in numbers)}}}"
        return self._tables.setdefault(row, f"numbers{len(self._tables)}")


def literal(number: Any, kind: str) -> str:
    if kind in ("i64", "bool"):
        return "INT64_MIN" if number == -(2**63) else str(int(number))
    if not math.isfinite(number):
        return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
    if kind == "f64":
        return repr(float(number))
    return f"{float(f'{number:.9g}')!r}f"


def operations(function: Function) -> int:
    """Roughly how much work a call is."""

    def work(node: Node) -> int:
        if node.op in OF_MANY:
            return len(node.args) * (1 if node.op in FOLDS else node.detail[-1])
        return _SERIES_COST if node.op in _SERIES else 1

    return sum(work(node) for node in ingredients(function.values()) if node.varies)


def _vector(node: Node) -> str:
    node = node.args[0] if node.op == "array" else node
    return "i32" if node.op == "index" else "mask" if node.kind == "bool" else node.kind


def block(head: str, lines: list[str], tail: str = "") -> str:
    return "\n    ".join([f"{head} {{", *lines]) + f"\n}}{tail}\n"
