"""Users' functions, and the optional arguments that they ask for by name."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.tree import Tree, tree_map


class UserFunction:
    """A user's function, called with copies of its arguments and with the extras it names."""

    def __init__(
        self, name: str, function: Callable[..., Any], arity: int, offered: tuple[str, ...]
    ) -> None:
        checks.function(name, function)
        self.name, self.function = name, function
        owner = getattr(function, "__self__", function)
        self.module = owner if isinstance(owner, torch.nn.Module) else None
        try:
            signature = inspect.signature(
                function.forward if isinstance(function, torch.nn.Module) else function
            )
        except (TypeError, ValueError):  # a builtin
            self.extras: tuple[str, ...] = ()
            self.needs_context = False
            return
        parameters = signature.parameters
        self.extras = tuple(extra for extra in offered if extra in list(parameters)[arity:])
        self.needs_context = (
            "context" in self.extras and parameters["context"].default is inspect.Parameter.empty
        )
        try:
            signature.bind(*range(arity), **dict.fromkeys(self.extras))
        except TypeError as error:
            raise TypeError(
                f"{name} must take {arity} positional argument(s), and may also name "
                f"{', '.join(offered)}; got {signature} ({error})"
            ) from None

    def __call__(self, *arguments: Tree, **offered: Tree) -> Any:
        extras = {
            name: offered[name] if name == "context" else tree_map(torch.clone, offered[name])
            for name in self.extras
            if offered[name] is not None
        }
        return self.function(*tree_map(torch.clone, arguments), **extras)

    def scores(self, rows: int, *arguments: Tree, **offered: Tree) -> Tensor:
        return checks.scores(self.name, self(*arguments, **offered), rows)


def check_context(functions: list[UserFunction], context: Any) -> None:
    """Raise if a context is needed and missing, or given and unused."""
    if context is None:
        for function in functions:
            if function.needs_context:
                raise ValueError(f"{function.name} names context, and none was given")
    elif not any("context" in function.extras for function in functions):
        raise ValueError("context was given, and no function names a parameter `context`")
