"""A built planner, and the foreign call that takes one step with it."""

import ctypes
import math
import threading
import time
from typing import Any

import torch
from torch import Tensor

from cem_torch import limits
from cem_torch.compiler import build, text
from cem_torch.compiler.errors import TooLarge
from cem_torch.planning.engines.native import source
from cem_torch.planning.engines.native.packing import Layout, Packed
from cem_torch.planning.engines.native.program import Program
from cem_torch.planning.search.memory import (
    DIVERGING,
    INFEASIBLE,
    Detail,
    Details,
    Given,
    Scores,
    Step,
    Tried,
)

# Of one step. Beyond it, matrix products are left to torch, sooner where vectors are narrow.
_MOST_OPERATIONS = 300_000 if torch.backends.cpu.get_cpu_capability()[:3] == "AVX" else 40_000
_MOST_STATEMENTS = 12_000  # which take a C compiler some seconds
_WORTH_A_THREAD = 1_000_000  # operations of one iteration, below which waking it costs more
FAILED, WAS_OUTSIDE, _TROUBLES = 1, 2, DIVERGING | INFEASIBLE
_DETAILS = ("found", "feasible", "costs", "violations", "weights", "samples")


class _Call(ctypes.Structure):
    """`Call` of state.h."""

    _fields_ = (
        *(
            (name, ctypes.c_void_p)
            for name in (
                *("tables", "tensors", "workspace", "before", "after", "action"),
                *("low", "high", "applied", "chosen", "actions", *_DETAILS),
                *("in_parallel", "clock"),
            )
        ),
        ("seconds", ctypes.c_double),
        ("envs", ctypes.c_int),
        ("threads", ctypes.c_int),
        ("iterations", ctypes.c_int),
        ("is_blind", ctypes.c_bool),
    )


class Kernel:
    """A program's library, with the room that it works in.

    Attributes:
        source: The whole C text.
        was_outside: Whether an index has been out of range.
    """

    def __init__(self, program: Program) -> None:
        eager, model = program.eager, program.text()
        if text.operations(program.functions["transition"]) > _MOST_OPERATIONS:
            raise TooLarge(f"it takes at most {_MOST_OPERATIONS:,} operations in a step")
        if len(model.lines["transition"]) + len(model.lines["finish"]) > _MOST_STATEMENTS:
            raise TooLarge(f"it takes at most {_MOST_STATEMENTS:,} operations outside of loops")
        self.problem, self.dtype, self.buffers = eager.problem, eager.dtype, list(model.buffers)
        self._tables, self._settings = source.tables(program), source.settings(program)
        header = source.settings_header(program, model, self._tables)
        self.source = source.assembled(
            "hosted.c", settings=header, model=source.model_header(model)
        )
        self.library = library = build.library(self.source)
        library.workspace_bytes.restype = library.memory_bytes.restype = ctypes.c_size_t
        self.layout, self.was_outside = Layout(self._settings), False
        self.bound_to: object = None
        assert library.memory_bytes() == self.layout.size

        self._given, self._work = len(program.given), _work_of(program, self._settings)
        self._pointers = _pointers(self._tables.values())
        self._tensors = _pointers(buffer.tensor for buffer in self.buffers)
        self._call = call = _Call(seconds=math.inf)
        call.tables, call.tensors = map(ctypes.addressof, (self._pointers, self._tensors))
        self._step, self._argument, self._lock = library.step, ctypes.byref(call), threading.Lock()
        self._most_threads, self._shape = torch.get_num_threads(), eager.timeline.actions.shape
        self._make_room(self.problem.num_envs or 1)

    def _make_room(self, envs: int) -> None:
        """The same library serves any number of environments."""
        call, threads = self._call, min(self._most_threads, envs * self._work // _WORTH_A_THREAD)
        size = self.library.workspace_bytes(max(1, threads), envs)
        limits.check_fits("the sampled plans", size, torch.device("cpu"), "num_samples or horizon")
        self._workspace = torch.empty(size, dtype=torch.uint8, device="cpu")
        self._like_action = self._tables["low"].new_empty(envs, *self._shape)
        self._like_flags = self._like_action.new_empty(envs, dtype=torch.bool)
        call.workspace, call.envs, call.threads = self._workspace.data_ptr(), envs, max(1, threads)
        if threads > 1 and not call.in_parallel:
            pool = build.library(source.assembled("threads.c"))
            call.in_parallel = ctypes.cast(pool.in_parallel, ctypes.c_void_p)

    def rebind(self, token: object) -> None:
        """Look again where the model's tensors lie, and keep a token of that as `bound_to`."""
        self.bound_to = token
        self._tensors[:] = [buffer.tensor.data_ptr() for buffer in self.buffers]

    def step(
        self,
        memory: Packed,
        parts: list[Tensor],
        given: Given,
        deadline: float | None,
        detail: Detail,
    ) -> Step:
        """As `Eager.step`. `parts` are the dense tensors of the state, and then of the context."""
        call, after = self._call, bytearray(len(memory.data))
        with self._lock:
            if (envs := len(after) // self.layout.size) != call.envs:
                self._make_room(envs)
            action = torch.empty_like(self._like_action)
            optional = self._room_for(detail) if detail else {}
            if given.bounds is not None:
                optional["low"], optional["high"] = (x.contiguous() for x in given.bounds)
            if given.applied is not None:
                optional["applied"] = given.applied.contiguous()
            for i, part in enumerate(parts):
                self._tensors[i] = part.data_ptr()
            call.before, call.after = _address(memory.data), _address(after)
            call.action = action.data_ptr()
            if deadline is not None or call.seconds < math.inf:
                call.seconds = math.inf if deadline is None else deadline - time.perf_counter()
            try:
                for name, tensor in optional.items():
                    setattr(call, name, tensor.data_ptr())
                result = self._step(self._argument)
            finally:
                for name in optional:
                    setattr(call, name, None)
            details = self._details(optional, call.iterations) if "chosen" in optional else None
        if result & WAS_OUTSIDE:
            self.was_outside = True
        action, trouble = action.long() if self.layout.choices else action, result & _TROUBLES
        shifted = Packed(self.layout, after)
        return Step(
            action, shifted, result & FAILED > 0, details, trouble, optional.get("feasible")
        )

    def applied(self, name: str, rows: Tensor, parts: list[Tensor]) -> Tensor:
        """What the model's "transition" or "finish" makes of float64 rows, as in check.py."""
        rows = rows.clone(memory_format=torch.contiguous_format)
        with self._lock:
            self._tensors[: self._given] = [part.data_ptr() for part in parts]
            first = ctypes.c_void_p(rows.data_ptr())
            self.library.try_model(self._argument, name == "finish", first, *rows.shape)
        return rows

    def _room_for(self, detail: Detail) -> dict[str, Tensor]:
        if detail is Detail.VERDICT:
            return {"feasible": torch.empty_like(self._like_flags)}
        envs = self._call.envs
        samples, knots, size = map(self._settings.get, ("SAMPLES", "KNOTS", "ACTIONS"))
        zeros: Any = self._like_action.new_zeros
        room = {
            "chosen": zeros(envs * self.layout.size, dtype=torch.uint8),
            "found": zeros(envs, dtype=torch.bool),
        }
        if detail is Detail.PLAN:
            return room
        return room | {
            "costs": zeros(envs, self.problem.iterations, samples),
            "violations": zeros(envs, self.problem.iterations, samples),
            "weights": zeros(envs, samples),
            "samples": zeros(envs, knots, size, samples),
        }

    def _details(self, written: dict[str, Tensor], iterations: int) -> Details:
        counts, last = self.problem.populations[: iterations if "costs" in written else 0], None
        is_constrained = self._settings["CONSTRAINED"]

        def scores(i: int, count: int) -> Scores:
            costs, violations = (written[name][:, i, :count].T for name in ("costs", "violations"))
            return Scores(costs, violations if is_constrained else None)

        scored = [scores(i, count) for i, count in enumerate(counts)]
        if counts:
            weighed = int(self._tables["weighed"][iterations - 1])
            samples = written["samples"][..., : counts[-1]].permute(1, 2, 0, 3)
            last = Tried(samples, *scored[-1], written["weights"][:, :weighed].T)
        return Details(
            Packed(self.layout, bytearray(written["chosen"].numpy())).unpack(),
            written["found"],
            scored,
            last,
        )


def _work_of(program: Program, settings: dict[str, Any]) -> int:
    """The operations of one iteration, for one environment."""
    each_step = text.operations(program.functions["transition"]) + 30 * settings["ACTIONS"]
    rollout = each_step * settings["HORIZON"] + text.operations(program.functions["finish"])
    return settings["SAMPLES"] * settings["PARTICLES"] * rollout


def _address(data: bytearray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(data))


def _pointers(tensors: Any) -> Any:
    addresses = [tensor.data_ptr() for tensor in tensors]
    return (ctypes.c_void_p * len(addresses))(*addresses)
