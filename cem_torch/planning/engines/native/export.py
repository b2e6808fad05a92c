"""A planner as one header and one source file, with its tables and weights baked in."""

import ctypes
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.compiler import build, text
from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import kind_of
from cem_torch.compiler.values import extent
from cem_torch.planning.engines.eager import Eager
from cem_torch.planning.engines.native import source
from cem_torch.planning.engines.native.check import check
from cem_torch.planning.engines.native.kernel import Kernel
from cem_torch.planning.engines.native.program import Program, program_of
from cem_torch.planning.problem.protocols import HasFacade
from cem_torch.planning.problem.spaces import actions_of
from cem_torch.planning.search.memory import Given, Memory
from cem_torch.tree import Tree, leaves

# Keywords, and the standard headers that one of this name would hide.
_TAKEN = """auto break case char const continue default do double else enum extern float for goto if
inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while assert features limits math stdbool stddef stdint stdio stdlib string
time"""
_FEEDBACK = """\
    /* In a state x near states[t], the best action is plan[t] + gains[t] (x - states[t]).
     * They count only the state's floating-point numbers. */
    {real} gains[{upper}_HORIZON][{upper}_ACTION_SIZE][{size}], states[{upper}_HORIZON][{size}];
"""
_WITHIN = """
/* The same, with bounds for this step's actions, and with the action that really acted since the
 * last step. Each of low, high and applied may be NULL. */
int ${name}_step_within(${name}_memory *memory, const ${real} *state, const ${real} *context,
    const ${real} *low, const ${real} *high, const ${real} *applied, ${real} *action);
"""
_OFFSETS = """
 * The plan holds offsets from a policy, and a step writes the action that the first one gives. A
 * state with NaN in it gives the policy's action in a typical state."""


def export(eager: Eager, memory: Memory, given: Given, folder: Any, name: str) -> None:
    """Nothing is written unless all of it can be."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)):
        raise ValueError(f"name must be a C identifier, got {name!r}")
    if name in _TAKEN.split():
        raise ValueError(f"name must be a C identifier that is not in use, got {name!r}")
    folder = Path(folder)
    try:
        _refuse_settings(eager)
        program = program_of(eager, given)
        check(Kernel(program), program, memory, given)
        if isinstance(dynamics := eager.problem.model.functions[0].function, HasFacade):
            program = program_of(eager, given, dynamics.__facade__())
        files = _files(program, given, name)
    except Unsupported as error:
        cause = re.sub("^it has", "the native engine has", str(error))
        raise ValueError(f"this planner cannot be exported: {cause}") from None
    if eager.problem.is_cold:
        checks.warn(
            "the exported C has no cold search, so with replan_every=horizon it needs more "
            "rollouts than this planner does for as good a plan"
        )
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, content in files.items():
        (folder / f"{name}.{suffix}").write_text(content)


def _refuse_settings(eager: Eager) -> None:
    problem = eager.problem
    causes = {
        "plain C has no clock for time_limit; set iterations instead": problem.time_limit,
        "C has no autocast": problem.autocast,
        f"C has no {eager.dtype}": eager.dtype not in (torch.float32, torch.float64),
        f"it is on {eager.device}; call planner.cpu() first": eager.device.type != "cpu",
        "its model is a simulator, not torch code": problem.is_simulated,
    }
    for cause, holds in causes.items():
        if holds:
            raise Unsupported(cause)


def _files(program: Program, given: Given, name: str) -> dict[str, str]:
    real = text.C_TYPES[program.eager.dtype]
    model, tables = program.text(real), source.tables(program)
    parts = {
        "settings": source.settings_header(program, model, tables),
        "model": source.model_header(model),
        "baked": _baked(program, model, tables),
    }
    code = source.assembled("exported.c", interface="", **parts)
    size = max(_opaque_bytes(code, vector_bytes) for vector_bytes in (16, 32, 64))
    code = source.assembled("exported.c", interface='#include "NAME.h"\n', **parts)
    code = re.sub(r"#ifdef ONLY_MEASURES\n.*?#else\n(.*)#endif\n$", r"\1", code, flags=re.S)
    code = re.sub(
        r"\bNAME(?=[_.])|\bUPPER(?=_)", lambda m: name if m[0] == "NAME" else name.upper(), code
    )
    # Other compilers and flags lay their frames out otherwise, and libm has some too.
    whole = code.replace(f'#include "{name}.h"', _header(program, given, name, size, 0))
    stack = 3 * build.stack_bytes(f"#define VECTOR_BYTES 64\n{whole}") // 2 + 4096
    return {"h": _header(program, given, name, size, -(-stack // 1000)), "c": code}


def _opaque_bytes(code: str, vector_bytes: int) -> int:
    library = build.library(f"#define ONLY_MEASURES\n#define VECTOR_BYTES {vector_bytes}\n{code}")
    library.opaque_bytes.restype = ctypes.c_size_t
    return library.opaque_bytes()


def _baked(program: Program, model: text.Text, tables: dict[str, Tensor]) -> str:
    """The definitions of `tables`, and of TENSORS: what the model reads, in its order."""
    states, places = len(program.part_sizes), []
    for whole, buffers in (("state", program.given[:states]), ("context", program.given[states:])):
        starts = [sum(b.tensor.numel() for b in buffers[:i]) for i in range(len(buffers))]
        places += [f"{whole} ? {whole} + {start} : NULL" for start in starts]
    kept = {}  # the state at the export, of which the caller gives only the first parts
    if program.facade is not None:
        kept["typical_state"] = torch.cat([x.tensor.flatten() for x in program.given[:states]])
    for i in range(_parts_given(program), states):
        places[i] = f"state_{i}"
        kept[places[i]] = program.given[i].tensor
    weights = {
        f"tensor_{i}": buffer.tensor.detach().as_strided((extent(buffer.tensor),), (1,))
        for buffer, i in model.buffers.items()
        if buffer.group_stride is None
    }
    arrays = {f"table_{name}": table for name, table in tables.items()} | kept | weights
    fields = "".join(f"    .{name} = table_{name},\n" for name in tables)
    return "\n".join(
        [
            "/* The method's tables and the model's tensors. */\n",
            *(_array(name, values) for name, values in arrays.items()),
            f"\nstatic const Tables tables = {{\n{fields}}};\n",
            f"#define EXECUTES {int(program.facade is not None)}",
            f"#define TENSORS {', '.join([*places, *weights])}\n",
        ]
    )


def _parts_given(program: Program) -> int:
    return len(program.part_sizes) if program.facade is None else program.facade.parts


def _array(name: str, values: Tensor) -> str:
    kind = kind_of(values.dtype)
    numbers = [text.literal(x, kind) for x in values.flatten().tolist() or [0]]
    rows = (", ".join(numbers[i : i + 6]) for i in range(0, len(numbers), 6))
    return f"static const {text.C_TYPES[values.dtype]} {name}[] = {{" + ",\n    ".join(rows) + "};"


def _header(program: Program, given: Given, name: str, opaque_bytes: int, stack: int) -> str:
    problem, actions = program.eager.problem, program.eager.timeline.actions
    real, upper, size = text.C_TYPES[program.eager.dtype], name.upper(), program.sizes["x"]
    public = problem.horizon * (actions.size + (actions.size + 1) * size * bool(problem.refine))
    rests, parts = problem.on_failure == "rest", _parts_given(program)
    state, within, note = given.state, Template(_WITHIN).substitute(name=name, real=real), ""
    if (facade := program.facade) is not None:
        actions = actions_of(facade.action_space, program.eager.device, program.eager.dtype)
        state, within, note = tuple(leaves(state)[:parts]), "", _OFFSETS
    return Template(source.read("interface.h.in")).substitute(
        name=name,
        upper=upper,
        real=real,
        flags=" ".join(build.FLAGS),
        horizon=problem.horizon,
        stack=stack,
        state_size=sum(program.part_sizes[:parts]),
        within=within,
        note=note,
        context_size=sum(x.numel() for x in leaves(given.context)),
        action_size=actions.size,
        state_layout=_layout("state", state),
        context_layout=_layout("context", given.context),
        low=textwrap.shorten(" ".join(f"{x:g}" for x in actions.low.tolist()), 200),
        high=textwrap.shorten(" ".join(f"{x:g}" for x in actions.high.tolist()), 200),
        fallback="rest" if rests else "the next of the previous plan, and rest once that ends",
        feedback=_FEEDBACK.format(real=real, upper=upper, size=size) if problem.refine else "",
        opaque_words=-(-opaque_bytes // 8),
        kilobytes=-(-(opaque_bytes + public * program.eager.dtype.itemsize) // 1000),
    )


def _layout(name: str, tree: Tree) -> str:
    """Lines of a comment, which say where each part starts."""
    lines, start = [], 0
    for path, part in _named_parts(name, tree):
        lines.append(f" *     from {start}: {path}, of shape {tuple(part.shape[1:])}")
        start += part.numel()
    return "\n".join(lines) or " *     there is none"


def _named_parts(path: str, tree: Tree) -> Iterator[tuple[str, Tensor]]:
    if isinstance(tree, Tensor):
        yield path, tree
    elif tree is not None:
        keys = getattr(tree, "_fields", range(len(tree)))
        for key, part in zip(keys, tree, strict=True) if isinstance(tree, tuple) else tree.items():
            plain = re.sub(
                r"[^\w .-]", "_", str(key), flags=re.ASCII
            )  # nothing that ends a comment
            yield from _named_parts(f"{path}[{plain}]", part)
