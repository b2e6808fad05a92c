"""The user's modules in eval mode, without a change that another thread could see.

In train mode, batch normalisation would mix the rollouts and learn from them. So a step runs on
twins: modules that share the originals' weights and attributes, and have a mode of their own.
"""

import contextlib
import copy
import functools
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from cem_torch.functions import UserFunction

_DEEPEST = 6  # wrappers through which a module is still found
_CALLABLES = (types.MethodType, types.FunctionType, functools.partial, UserFunction)
_HOLDERS = (nn.Module, *_CALLABLES, list, tuple, dict)
_ABSENT = object()


@contextlib.contextmanager
def eval_mode(functions: list[UserFunction]) -> Iterator[None]:
    """Within it there are no gradients, and the functions run on twins."""
    if not (modules := [f.module for f in functions if f.module is not None]):
        with torch.no_grad():
            yield
        return
    twins = _Twins(modules)
    originals = [f.function for f in functions]
    try:
        for function in functions:
            function.function = twins.of(function.function)
        with torch.no_grad():
            yield
    finally:
        for function, original in zip(functions, originals, strict=True):
            function.function = original
        twins.hand_back()


class _Twins:
    """Of some modules and all their parts.

    Attributes:
        pairs: Each module and its twin, by the module's id.
    """

    def __init__(self, roots: list[nn.Module]) -> None:
        self.pairs: dict[int, tuple[nn.Module, nn.Module]] = {}
        self._lent: list[tuple[nn.Module, nn.Module, dict[str, Any]]] = []
        for module in (part for root in roots for part in root.modules()):
            if not isinstance(module, torch.jit.ScriptModule):
                self.pairs[id(module)] = module, object.__new__(type(module))
            elif any(part.training for part in module.modules()):  # its state is not Python's
                self.pairs[id(module)] = module, copy.deepcopy(module).eval()
        for module, twin in self.pairs.values():
            if not vars(twin):
                own = {k: self.of(x) if isinstance(x, _HOLDERS) else x for k, x in _items(module)}
                vars(twin).update(own := own | {"training": False})
                self._lent.append((module, twin, own))

    def of(self, value: Any, depth: int = 0) -> Any:
        """`value` with twins in place of the modules that it holds; itself if it holds none."""
        kind, is_holder = type(value), isinstance(value, _HOLDERS)
        if isinstance(value, nn.Module):
            return self.pairs.get(id(value), (value, value))[1]
        if depth == _DEEPEST or not is_holder or not value:
            return value
        parts: Any
        if kind is types.MethodType:
            parts, joined = [value.__func__, value.__self__], lambda x: kind(*x)
        elif kind is functools.partial:
            parts = [value.func, value.args, value.keywords]
            joined = lambda x: kind(x[0], *x[1], **x[2])  # noqa: E731
        elif kind is types.FunctionType:
            parts, joined = list(map(_contents, value.__closure__ or ())), _enclosing(value)
        elif isinstance(value, UserFunction):
            parts, joined = [value.function], lambda x: _calling(value, *x)
        elif kind in (list, tuple):
            parts, joined = value, kind
        elif isinstance(value, dict):
            parts, joined = [*value.values()], lambda x: dict(zip(value, x, strict=True))
        else:
            return value
        if len(parts) > len(self.pairs) + 8:  # data, rather than a module's parts
            return value
        new = [self.of(part, depth + 1) for part in parts]
        return value if all(x is y for x, y in zip(new, parts, strict=True)) else joined(new)

    def hand_back(self) -> None:
        """What a model has stored on itself, such as a cache, goes to the original."""
        for module, twin, lent in self._lent:
            stored = {k: x for k, x in vars(twin).items() if x is not lent.get(k, _ABSENT)}
            vars(module).update({k: x for k, x in stored.items() if k != "training"})


def _items(module: nn.Module) -> list[tuple[str, Any]]:
    return list(vars(module).items())  # at once, as another thread may add to them


def _calling(wrapper: UserFunction, function: Any) -> UserFunction:
    (wrapper := copy.copy(wrapper)).function = function
    return wrapper


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _enclosing(function: Any) -> Any:
    """Makes the same function over other contents. It shares the cells that stay as they are."""

    def made(contents: list[Any]) -> Any:
        pairs = zip(function.__closure__, contents, strict=True)
        cells = tuple(old if _contents(old) is x else types.CellType(x) for old, x in pairs)
        new = types.FunctionType(function.__code__, function.__globals__, closure=cells)
        new.__defaults__, new.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
        vars(new).update(vars(function))
        return new

    return made
