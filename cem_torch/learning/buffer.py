"""The transitions that a model learns from."""

from typing import Any

import torch
from torch import Tensor

from cem_torch import checks, storage
from cem_torch.learning.spaces import ActionFeatures, state_shape


class Buffer:
    """Transitions, kept as float64 on the host.

    Args:
        observation_space: A Gymnasium Box of any shape.
        action_space: A Gymnasium Box, Discrete, MultiDiscrete or MultiBinary.
        capacity: Beyond this many, each new transition takes the place of the oldest.
    """

    def __init__(
        self, observation_space: Any, action_space: Any, *, capacity: int = 1_000_000
    ) -> None:
        self._capacity = checks.integer("capacity", capacity)
        self._actions = ActionFeatures(action_space).cpu()
        shape = state_shape(observation_space)
        shapes = {"state": shape, "action": self._actions.shape, "next_state": shape}
        shapes |= {"reward": (), "terminated": ()}
        self._fields = {
            name: torch.empty(0, *shape, dtype=torch.float64, device="cpu")
            for name, shape in shapes.items()
        }
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self._capacity)

    @torch.inference_mode(False)  # or the fields could not be written outside it
    def add(
        self, state: Any, action: Any, next_state: Any, reward: Any = None, terminated: Any = None
    ) -> None:
        """Copy in one transition, or N of them if every argument leads with N.

        `terminated` says that the task ended in `next_state`, which a time limit does not count as.
        A NaN or infinite value, or a choice outside the space, is refused and nothing is added.
        """
        given = {"state": state, "action": action, "next_state": next_state}
        optional = {"reward": reward, "terminated": terminated}
        batch = self._checked(given | {k: x for k, x in optional.items() if x is not None})
        count = len(batch["state"])
        batch.setdefault("reward", batch["state"].new_full((count,), torch.nan))
        batch.setdefault("terminated", batch["state"].new_zeros(count))
        end = self._added + count
        slots = torch.arange(self._added, end, device="cpu")[-self._capacity :] % self._capacity
        for name, field in self._fields.items():
            if len(field) < min(end, self._capacity):
                room = min(2 * end, self._capacity) - len(field)
                field = torch.cat([field, field.new_empty(room, *field.shape[1:])])
            field[slots] = batch[name][-self._capacity :]
            self._fields[name] = field
        self._added = end

    def tensors(self) -> dict[str, Tensor]:
        """Copies of `state`, `action`, `next_state`, `reward` and `terminated`, (N, ...) each.

        A reward that was not given is NaN. A transition keeps its row for as long as it is held.
        """
        return {name: field[: len(self)].clone() for name, field in self._fields.items()}

    def state_dict(self) -> dict[str, Any]:
        """A copy of the contents, as plain tensors and numbers."""
        return storage.pack("Buffer", **self._settings(), added=self._added, fields=self.tensors())

    @torch.inference_mode(False)
    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Replace the contents. State that does not fit is refused, and nothing is changed."""
        storage.check("Buffer", stored, **self._settings())
        added = checks.integer("the stored Buffer's count", stored.get("added"), 0)
        fields, found = {}, dict(stored.get("fields", {}))
        if stored["format_version"] == 1:
            found["terminated"] = torch.zeros(min(added, self._capacity), device="cpu")
        for name, field in self._fields.items():
            value = found.get(name)
            shape = (min(added, self._capacity), *field.shape[1:])
            if not isinstance(value, Tensor) or value.shape != shape:
                raise ValueError(f"the stored Buffer is damaged: it has no {name} of shape {shape}")
            fields[name] = value.to(field, copy=True)
        if not self._actions.knows(fields["action"]):
            raise ValueError("the stored Buffer holds actions that are not in this action space")
        self._fields, self._added = fields, added

    def _take(self, numbers: Tensor) -> dict[str, Tensor]:
        """Transitions by their numbers (N,), which count all that were ever added."""
        rows = numbers % self._capacity
        return {name: field.index_select(0, rows) for name, field in self._fields.items()}

    def _settings(self) -> dict[str, Any]:
        shapes = [list(field.shape[1:]) for field in self._fields.values()][:4]  # as in version 1
        return {"capacity": self._capacity, "shapes": shapes}

    def _checked(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """The arguments of `add`, each as a batch (N, ...)."""
        values = {name: checks.tensor(name, x).cpu().double() for name, x in given.items()}
        batched = values["state"].ndim == self._fields["state"].ndim
        rows = values["state"].shape[:1] if batched else ()
        for name, value in values.items():
            if value.shape != (shape := (*rows, *self._fields[name].shape[1:])):
                raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}")
            if not value.isfinite().all():
                raise ValueError(f"{name} must be finite, got {value[~value.isfinite()][0]}")
        batch = values if batched else {name: value[None] for name, value in values.items()}
        if not self._actions.knows(batch["action"]):
            raise ValueError(f"action must be in the action space, got {given['action']}")
        if "terminated" in batch and not {*batch["terminated"].tolist()} <= {0, 1}:
            raise ValueError(f"terminated must be true or false, got {given['terminated']}")
        return batch
