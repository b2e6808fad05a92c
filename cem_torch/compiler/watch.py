"""Whether a trace still holds. What cannot be proved unchanged is run again, on every call."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler.echo import Echo
from cem_torch.compiler.reads import Doubt, Reads
from cem_torch.compiler.trace import Tracer


class Watch:
    """Keeps a trace's buffers on the model's tensors, and says when that is not enough.

    Args:
        roots, unread: As for `Reads`.
        listen: Runs the traced functions again, on the same inputs.
        doubt: A cause to do that on every call, if one is known already.

    Attributes:
        doubt: What it cannot watch, with the line, if there is such a thing.
        addresses: Of the buffers. It is a new list whenever one has moved.
    """

    def __init__(
        self,
        tracer: Tracer,
        roots: Iterable[Any],
        unread: set[Any],
        listen: Callable[[], Echo],
        doubt: str | None = None,
    ) -> None:
        self._replays, self._listen, self._buffers = tracer.replays, listen, tracer.values.outside
        self._may_swap = {*self._buffers} - {*tracer.values.pinned} - tracer.replayed
        self._pinned = [(x.tensor, _bytes_of(x.tensor)) for x in tracer.values.pinned]
        self._dtype, self.doubt, self._reads = torch.get_default_dtype(), doubt, None
        try:
            self._reads = None if doubt else Reads(tracer.executed, roots, unread)
        except Doubt as error:
            self.doubt = str(error)
        self._echo = listen() if self._reads is None else None
        self._tensors = [buffer.tensor for buffer in self._buffers]
        used = {*map(id, self._tensors)}  # of the others, Python may have read the shape
        others = self._reads.tensors if self._reads else []
        self._tensors += [
            x for x in others if id(x) not in used and x.is_cpu and x.layout == torch.strided
        ]
        self._layouts = [tensor.detach() for tensor in self._tensors]
        self.addresses = [tensor.data_ptr() for tensor in self._tensors]

    def change(self) -> str | None:
        """What has changed since the trace, if anything."""
        if label := self._reads.change(self._swap) if self._reads else self._heard_change():
            return label
        if (tensors := self._tensors) and not (
            [*map(Tensor.data_ptr, tensors)] == self.addresses
            and all(map(Tensor.is_set_to, tensors, self._layouts))
        ):
            return "the shape or memory of a tensor"
        if self._replays:
            with torch.no_grad():
                for replay in self._replays:
                    replay()
        for tensor, values in self._pinned:
            if _bytes_of(tensor) != values:
                return "a tensor whose values Python reads"
        return None if torch.get_default_dtype() is self._dtype else "torch's default dtype"

    def _heard_change(self) -> str | None:
        old, new = self._echo, self._listen()
        assert old is not None
        pairs = zip(old.outside, new.outside, strict=True)
        if new.operations == old.operations and all(x is y or self._swap(x, y) for x, y in pairs):
            self._echo = new
            return None
        return "what the model computes"

    def _swap(self, old: Any, new: Any) -> bool:
        """Take a tensor of the same layout in place of another, if the C alone reads that."""
        buffer = next((buffer for buffer in self._may_swap if buffer.tensor is old), None)
        if buffer is None or type(new) is not type(old) or vars(old) or _form(old) != _form(new):
            return False
        place, buffer.tensor = self._buffers.index(buffer), new
        self._tensors[place], self._layouts[place] = new, new.detach()
        self.addresses = [*self.addresses[:place], new.data_ptr(), *self.addresses[place + 1 :]]
        return True


def _form(tensor: Tensor) -> Any:
    is_plain = tensor.layout == torch.strided and not tensor.is_neg()
    return is_plain and (tensor.shape, tensor.stride(), tensor.dtype, tensor.device)


def _bytes_of(tensor: Tensor) -> bytes:
    return tensor.detach().numpy().tobytes()
