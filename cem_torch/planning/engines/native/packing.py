"""A planner's memory as the C structs of `state.h`, one for each environment."""

from typing import Any, NamedTuple

import numpy as np
import torch

from cem_torch.distributions import Categorical, Normal
from cem_torch.planning.search.memory import Feedback, Memory

_AS_THEY_ARE = ("plan", "move", "sent", "clock", "left")


class Layout:
    def __init__(self, settings: dict[str, Any]) -> None:
        real, plan = f"f{settings['REAL_BYTES']}", (settings["KNOTS"], settings["ACTIONS"])
        self.kept, self.choices = settings["KEPT"], settings["CHOICES"]
        self.refines = settings["REFINES"] > 0
        point = settings["REALS"] + settings["LOOKS_BACK"] * plan[1]
        steps, size = (settings["HORIZON"], point) if self.refines else (1, 1)
        fields = [
            ("keys", "i8", (2,)),
            *((name, "i8", ()) for name in ("clock", "left", "assumed")),
            *((name, real, plan) for name in ("mean", "std", "plan", "move")),
            ("kept", real, (self.kept or 1, *plan)),
            ("probs", real, (*plan, self.choices) if self.choices else (1, plan[1], 1)),
            ("sent", real, (settings["SENT"], plan[1])),
            ("gains", real, (steps, plan[1], size)),
            ("path", real, (steps, size)),
        ]
        self.struct = np.dtype(fields, align=True)
        self.size = self.struct.itemsize

    def pack(self, memory: Memory) -> "Packed":
        structs = np.zeros(len(memory.clock), self.struct)
        fields = {name: getattr(memory, name) for name in (*_AS_THEY_ARE, "keys", "assumed")}
        for name, tensor in (fields | memory.distribution.parameters()).items():
            structs[name] = tensor.numpy()
        structs["kept"][:, : self.kept] = memory.kept.numpy()
        if memory.feedback is not None and memory.feedback.gains.shape == structs["gains"].shape:
            structs["gains"], structs["path"] = (x.numpy() for x in memory.feedback)
        return Packed(self, bytearray(structs.tobytes()))


class Packed(NamedTuple):
    layout: Layout
    data: bytearray

    def unpack(self) -> Memory:
        layout = self.layout
        structs = np.frombuffer(self.data, layout.struct)
        fields = {
            name: torch.from_numpy(structs[name].copy()) for name in layout.struct.names or ()
        }
        family, names = (Categorical, ["probs"]) if layout.choices else (Normal, ["mean", "std"])
        return Memory(
            distribution=object.__new__(family).replace(**{name: fields[name] for name in names}),
            kept=fields["kept"][:, : layout.kept],
            assumed=fields["assumed"].bool(),
            feedback=Feedback(fields["gains"], fields["path"]) if layout.refines else None,
            **{name: fields[name] for name in (*_AS_THEY_ARE, "keys")},
        )
