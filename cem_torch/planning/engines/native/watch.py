"""Noticing when a trace no longer holds, because something that the model reads has changed.

The model's code is known from the trace. Starting from its functions and globals, the watch
follows every attribute that this code names, and every item of the containers that it meets.
"""

import contextlib
import functools
import operator
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.planning.engines.native.expressions import Buffer
from cem_torch.planning.engines.native.trace import Tracer

_LIBRARIES = {"torch", "numpy", "tensordict", "cem_torch", *sys.stdlib_module_names} - {"__main__"}
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic, range)
_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType, property)
_MOST_WATCHED = 50_000


class Watch:
    """What a trace read of Python's state, in flat lists that are quick to go through."""

    def __init__(self, tracer: Tracer, functions: Iterable[Any]) -> None:
        self._codes = tracer.executed
        self._names = {name for code in self._codes for name in _names_in(code)}
        self._seen: dict[int, Any] = {}
        self._pending = list(functions)
        # Slots are compared by identity, containers by size, and probes by what they return.
        self._getters: list[Callable[[], Any]] = []
        self._values: list[Any] = []
        self._labels: list[str] = []
        self._containers: list[Any] = []
        self._probes: list[tuple[str, Callable[[], Any], Any]] = []
        for code, variables in self._codes.items():
            if not _is_library(variables.get("__name__")):
                self._entries(variables, variables.keys() & _names_in(code))
        while self._pending:
            self._visit(self._pending.pop())
            if len(self._seen) + len(self._getters) > _MOST_WATCHED:
                raise Unsupported("the model reads too many Python objects to keep watch on")
        self._sizes = list(map(len, self._containers))

        self._buffers = tracer.values.outside
        self._may_swap = {*self._buffers} - {*tracer.values.pinned} - tracer.replayed
        for buffer in tracer.values.pinned:
            self._probe(
                "a tensor whose values Python reads", buffer.tensor.detach().numpy().tobytes
            )
        self._note_tensors()

    def change(self) -> str | None:
        """What has changed since the trace, if anything."""
        tensors = self._tensors
        try:
            values = [get() for get in self._getters]
        except (AttributeError, LookupError, ValueError):
            return "a variable"
        if not all(map(operator.is_, values, self._values)) and (label := self._adopt(values)):
            return label
        if list(map(len, self._containers)) != self._sizes:
            return "the size of a container"
        if tensors is self._tensors and not (
            list(map(Tensor.data_ptr, tensors)) == self.addresses
            and all(map(Tensor.is_set_to, tensors, self._layouts))
        ):
            return "the shape or memory of a tensor"
        for label, probe, value in self._probes:
            if probe() != value:
                return label
        return None

    def _note_tensors(self) -> None:
        self._tensors = [buffer.tensor for buffer in self._buffers]
        self._layouts = [tensor.detach() for tensor in self._tensors]
        self.addresses = [tensor.data_ptr() for tensor in self._tensors]

    def _adopt(self, values: list[Any]) -> str | None:
        """Take equal numbers, and tensors of the same layout, in place of the old ones."""
        for i, (new, old) in enumerate(zip(values, self._values, strict=True)):
            if new is old or (type(new) is type(old) and isinstance(new, _ATOMS) and new == old):
                continue
            buffer = self._buffer_to_swap(old, new)
            if buffer is None:
                return self._labels[i]
            buffer.tensor = new
            self._tensors = [new if x is old else x for x in self._tensors]
            place = self._buffers.index(buffer)
            self._layouts[place] = new.detach()
            self.addresses = [*self.addresses[:place], new.data_ptr(), *self.addresses[place + 1 :]]
            self._values[i] = new
        self._values = values
        return None

    def _buffer_to_swap(self, old: Any, new: Any) -> Buffer | None:
        if not isinstance(old, Tensor) or type(new) is not type(old):
            return None
        is_alike = all(
            getattr(old, x) == getattr(new, x) for x in ("shape", "dtype", "device", "layout")
        )
        if not is_alike or old.stride() != new.stride() or sum(x is old for x in self._values) > 1:
            return None
        return next((buffer for buffer in self._may_swap if buffer.tensor is old), None)

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, (*_ATOMS, Tensor)) or id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        if isinstance(thing, types.FunctionType):
            self._function(thing)
        elif isinstance(thing, (types.MethodType, types.BuiltinMethodType)):
            self._pending += [thing.__self__, getattr(thing, "__func__", None)]
        elif isinstance(thing, functools.partial):
            self._pending += [thing.func, thing.args, thing.keywords]
        elif isinstance(thing, types.ModuleType):
            if not _is_library(thing.__name__):
                self._entries(vars(thing), vars(thing).keys() & self._names)
        elif isinstance(thing, type):
            self._class(thing)
        elif isinstance(thing, (np.ndarray, bytearray)) or hasattr(thing, "typecode"):
            self._probe("an array", lambda: np.asarray(thing).tobytes())
        else:
            self._items(thing)
            self._attributes(thing)

    def _function(self, function: types.FunctionType) -> None:
        if function.__code__ in self._codes:
            self._pending += [function.__defaults__, function.__kwdefaults__]
            self._entries(vars(function), vars(function).keys() & self._names)
            for name, cell in zip(
                function.__code__.co_freevars, function.__closure__ or (), strict=True
            ):
                with contextlib.suppress(ValueError):  # not yet assigned
                    self._slot(name, functools.partial(getattr, cell, "cell_contents"))

    def _class(self, kind: type) -> None:
        for base in kind.__mro__:
            if not _is_library(base.__module__):
                self._entries(vars(base), vars(base).keys() & self._names)
                self._pending += [
                    x for x in vars(base).values() if isinstance(x, types.FunctionType)
                ]

    def _items(self, thing: Any) -> None:
        if isinstance(thing, (dict, list, deque)):
            self._containers.append(thing)
            self._entries(thing, thing if isinstance(thing, dict) else range(len(thing)))
        elif isinstance(thing, (tuple, frozenset)):
            self._pending += thing
        elif isinstance(thing, set):
            self._probe("a set", thing.copy)

    def _attributes(self, thing: Any) -> None:
        self._pending.append(type(thing))
        if isinstance(own := getattr(thing, "__dict__", None), dict):
            self._containers.append(own)
            self._entries(own, own.keys() & self._names)
        for base in type(thing).__mro__:
            for name in () if _is_library(base.__module__) else vars(base).keys() & self._names:
                descriptor = vars(base)[name]
                is_python = isinstance(getattr(descriptor, "fget", None), types.FunctionType)
                if isinstance(descriptor, _DESCRIPTORS) and not is_python and name[:2] != "__":
                    with contextlib.suppress(AttributeError):
                        self._held_in_c(name, functools.partial(getattr, thing, name))

    def _held_in_c(self, name: str, get: Callable[[], Any]) -> None:
        """An attribute in a slot, or of an extension, which may give a new object each time."""
        if isinstance(value := get(), _ATOMS) or value is get():
            self._slot(name, get)
        else:
            self._pending.append(value)

    def _entries(self, container: Any, keys: Iterable[Any]) -> None:
        for key in keys:
            label = key if isinstance(key, str) else "an item of a container"
            self._slot(label, functools.partial(container.__getitem__, key))

    def _slot(self, label: str, get: Callable[[], Any]) -> None:
        place = id(getattr(get.func, "__self__", None)), *map(id, get.args)  # type: ignore[attr-defined]
        if place not in self._seen:
            self._seen[place] = get  # type: ignore[index]
            self._getters.append(get)
            self._values.append(get())
            self._labels.append(label)
            self._pending.append(self._values[-1])

    def _probe(self, label: str, probe: Callable[[], Any]) -> None:
        self._probes.append((label, probe, probe()))


def _names_in(code: types.CodeType) -> set[str]:
    return {*code.co_names, *(x for x in code.co_consts if isinstance(x, str))}


def _is_library(module: Any) -> bool:
    """Whether its own variables and classes can be relied on to stay."""
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES
