"""What `identify` returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cem_torch import storage
from cem_torch.control.observer import Observer
from cem_torch.learning.identification import logs
from cem_torch.learning.identification.logs import Record
from cem_torch.learning.identification.physics import Physics
from cem_torch.learning.identification.window import Window

_HISTORY = 500  # the most rows that a new observer is run over
_FACTS = ("report", "names", "given", "sizes", "stds")


class Identified(nn.Module):
    """A model of a log, and a planner's dynamics: `model(state (M, S), action (M, U))`.

    `identify` makes one. To open a stored one, make an empty one and call `load_state_dict`.

    Args:
        dynamics, measure: For a stored model with physics, those that `identify` was given.

    Attributes:
        report: How good it is on rows that it was not fitted to, in plain sentences.
        names: Of the outputs.
        given: The rows that each of the report's free runs started from.
    """

    def __init__(
        self,
        *,
        dynamics: Callable[..., Tensor] | None = None,
        measure: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.form: Any = None if dynamics is None else Physics(dynamics, measure)
        self.report, self.given = "This model is empty.", 0
        self.names: list[str] = []
        self.sizes = [0, 0]  # of the inputs and the outputs
        self.stds: dict[str, list[float]] = {}  # an observer's

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        """The next states (M, S)."""
        return self.form(state, action.reshape(len(action), -1))

    def measure(self, state: Tensor) -> Tensor:
        """The outputs (M, Y) in states (M, S)."""
        return self.form.measure(state)

    def simulate(self, inputs: Any, outputs: Any) -> Any:
        """A free run (T, Y) under inputs (T, U), from the first rows of the outputs.

        It is a tensor if the inputs are, else NumPy.
        """
        record = self._record(inputs, outputs)
        if len(record.outputs) > len(record.inputs):
            raise ValueError(
                f"outputs have {len(record.outputs)} rows, and inputs only {len(record.inputs)}"
            )
        run = self.form.free_run(record)
        return torch.from_numpy(run).to(inputs.device) if isinstance(inputs, Tensor) else run

    def observer(self, inputs: Any, outputs: Any) -> Observer:
        """An observer at the last row of a history, with the noise and the drift of the fit.

        Its next call takes the next reading, and the input that acted since that last row.
        """
        record = self._record(inputs, outputs)
        if len(record.inputs) not in (len(record.outputs), len(record.outputs) - 1):
            lengths = f"{len(record.inputs)} and {len(record.outputs)}"
            raise ValueError(f"inputs and outputs must have one length, got {lengths} rows")
        record = record.rows(max(0, len(record.outputs) - _HISTORY))
        first, state = self.form.first_state(record)
        like = next(self.form.parameters())
        observer = Observer(
            self, torch.from_numpy(state).to(like), measure=self.measure, **self.stds
        )
        observer(record.outputs[first])
        for action, reading in zip(
            record.inputs[first:], record.outputs[first + 1 :], strict=False
        ):
            observer(reading, action)
        return observer

    def get_extra_state(self) -> dict[str, Any]:
        facts = {name: getattr(self, name) for name in _FACTS}
        return storage.pack("Identified", shape=self.form and self.form.shape(), **facts)

    def set_extra_state(self, state: Any) -> None:
        """It comes before the form's own tensors, and makes room for them."""
        storage.check("Identified", state)
        has_physics = isinstance(self.form, Physics)
        if has_physics != ("states" in state["shape"]):
            how = "without dynamics" if has_physics else "with dynamics: give them to Identified"
            raise ValueError(f"the stored model was identified {how}")
        if has_physics:
            self.form.start = self.form.start.new_zeros(state["shape"]["states"])
        elif self.form is None or self.form.shape() != state["shape"]:
            self.form = Window(**state["shape"])
        vars(self).update({name: state[name] for name in _FACTS})

    def _record(self, inputs: Any, outputs: Any) -> Record:
        record = Record(logs.table("inputs", inputs), logs.table("outputs", outputs, True))
        for name, values, size in zip(Record._fields, record, self.sizes, strict=True):
            if values.shape[1] != size:
                raise ValueError(f"{name} must have {size} column(s), got {values.shape[1]}")
        return record
