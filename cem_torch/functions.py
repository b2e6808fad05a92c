"""Users' functions, and the optional arguments that they ask for by name."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.tree import Tree, as_given, tree_map


class UserFunction:
    """A user's function, called with copies of its arguments and with the extras it names."""

    def __init__(
        self, name: str, function: Callable[..., Any], arity: int, offered: tuple[str, ...]
    ) -> None:
        checks.function(name, function)
        self.name, self.function = name, function
        self.module, signature = module_of(function), signature_of(function)
        parameters = signature.parameters
        self.extras = tuple(extra for extra in offered if extra in list(parameters)[arity:])
        if "t" in self.extras and isinstance(parameters["t"].default, float):
            raise TypeError(f"{name} would get the step number as t; rename its own parameter t")
        empty = inspect.Parameter.empty
        self.required = tuple(name for name in self.extras if parameters[name].default is empty)
        try:
            signature.bind(*range(arity), **dict.fromkeys(self.extras))
        except TypeError as error:
            raise TypeError(
                f"{name} must take {arity} positional argument(s), and may also name "
                f"{', '.join(offered)}; got {signature} ({error})"
            ) from None

    def __call__(self, *arguments: Tree, **offered: Tree) -> Any:
        return self.on_own(*[copy(argument) for argument in arguments], **offered)

    def on_own(self, *arguments: Tree, **offered: Tree) -> Any:
        """The same call, on positional arguments that the function is free to overwrite."""
        extras = {}
        for name in self.extras:
            if (value := offered[name]) is not None:
                extras[name] = value if name in ("context", "num_particles") else copy(value)
        return self.function(*map(as_given, arguments), **as_given(extras))

    def scores(self, rows: int, *arguments: Tree, **offered: Tree) -> Tensor:
        return checks.scores(self.name, self(*arguments, **offered), rows)


def module_of(function: Any) -> torch.nn.Module | None:
    """The Module that a function is, or is a method of."""
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, torch.nn.Module) else None


def signature_of(function: Any) -> inspect.Signature:
    is_plain_module = isinstance(function, torch.nn.Module) and "__signature__" not in vars(
        function
    )
    try:
        return inspect.signature(function.forward if is_plain_module else function)
    except (TypeError, ValueError):  # a builtin
        return inspect.signature(lambda *arguments: None)


def copy(tree: Tree) -> Tree:
    if isinstance(tree, Tensor):
        return tree.clone(memory_format=torch.contiguous_format)
    return tree_map(copy, tree)


def check_context(functions: list[UserFunction], context: Any) -> None:
    """Raise if a context is needed and missing, or given and unused."""
    if context is None:
        for function in functions:
            if "context" in function.required:
                raise ValueError(f"{function.name} names context, and none was given")
    elif not any("context" in function.extras for function in functions):
        raise ValueError("context was given, and no function names a parameter `context`")
