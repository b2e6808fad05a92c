"""Everything in Python that a trace can have read, as a snapshot that is quick to compare.

The code that ran is known from the trace. From its functions and globals, a walk follows every
attribute that this code names, or all of them if it can look names up, and every item. Each thing
on the way must be of a kind whose whole state the snapshot holds. Anything else is a doubt.
"""

import builtins
import dis
import functools
import gc
import importlib.util
import re
import sys
import types
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Callable, Iterable
from itertools import chain, repeat
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Their code reads nothing but its arguments, and their functions keep no state.
_TRUSTED = {"torch", "numpy", "tensordict", "cem_torch", "builtins", "math", "cmath", "itertools"}
_TRUSTED |= {"_operator", "_functools", "_abc", "abc", "typing", "_warnings", "contextlib"}
_TRUSTED |= {"collections", "_collections", "numbers"}
_UNLESS_NAMED = re.compile(r"load|file|fromtxt|rand|memmap|^(__import__|eval|exec|globals|input)$")
_LOOK_UP_NAMES = {
    "getattr",
    "hasattr",
    "vars",
    "dir",
    "__dict__",
    "__getattribute__",
    "MATCH_CLASS",
}
_LOOK_UP_NAMES |= {"attrgetter", "methodcaller", "format", "format_map", "__reduce_ex__"}
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic, range, type(...))
_FIXED = (
    torch.dtype,
    torch.device,
    torch.layout,
    torch.memory_format,
    torch.finfo,
    np.dtype,
    np.ufunc,
)
_FIXED += (re.Pattern, types.MemberDescriptorType, type(np.sum), type(dict.get), type(int.__add__))  # type: ignore[assignment]
_CONTAINERS = (dict, OrderedDict, defaultdict, list, deque, set, tuple, frozenset, torch.Size)
_PLAIN = (object, types.SimpleNamespace, *_CONTAINERS, Tensor, *Tensor.__bases__)
# Things written in C that only hold others, under these names.
_WRAPPERS = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
    type(vars(namedtuple("Pair", "first"))["first"]): (),
}
_OF_FUNCTIONS = ("__code__", "__defaults__", "__kwdefaults__")
_OF_EXTENSIONS = (
    types.BuiltinFunctionType,
    types.GetSetDescriptorType,
    type(dict.get),
    type(int.__add__),
)
_CACHE = type(functools.cache(len))
_HEAP_TYPE = 1 << 9
_MOST_WATCHED = 20_000
_ABSENT = object()


class Doubt(Exception):
    """Something that was read cannot be watched. The message names it and the line."""


class Reads:
    """Raises `Doubt` unless it can tell every change.

    Args:
        executed: The code that ran, and its globals.
        roots: The functions that were called.
        unread: Attributes that the code was not given as they are: (id of the owner, name).

    Attributes:
        tensors: Those that were reached, whose values and layout it does not watch.
    """

    def __init__(
        self, executed: dict[types.CodeType, Any], roots: Iterable[Any], unread: set[Any]
    ) -> None:
        self._executed, self._unread = executed, unread
        self._own = {code: x for code, x in executed.items() if not is_trusted(x.get("__name__"))}
        self._own_names = {name for code in self._own for name in _names_in(code)}
        self._names = {x for code in executed for x in (*code.co_names, *_strings_in(code))}
        self._looks_up_names = not self._own_names.isdisjoint(_LOOK_UP_NAMES)
        # Entries of dicts, attributes, and whole containers are compared by identity.
        self._entries: dict[Any, tuple[dict[str, Any], str]] = {}
        self._attributes: list[tuple[Any, str, str]] = []
        self._views: list[tuple[Any, str]] = []
        self._sized: list[Any] = []
        self._arrays: list[tuple[np.ndarray, Any, str]] = []
        self._seen: dict[int, Any] = {}
        self._holders: Counter[int] = Counter()
        self.tensors: list[Tensor] = []
        self._pending: list[tuple[Any, str]] = [(root, "the model") for root in roots]
        self._walk()
        self._dicts = [table for table, _ in self._entries.values()]
        self._keys = [key for _, key in self._entries.values()]
        self._owners, self._fields = ([x[i] for x in self._attributes] for i in (0, 1))
        self._iterables = [view for view, _ in self._views]
        self._labels = [*self._keys, *(x[2] for x in self._attributes)]
        self._labels += [label for view, label in self._views for _ in view]
        self._values, self._sizes = self._now(), [*map(len, self._sized)]

    def change(self, swap: Callable[[Tensor, Tensor], bool]) -> str | None:
        """What has changed, if anything. `swap` may take a tensor in place of another."""
        if [*map(len, self._sized)] != self._sizes:
            return "the size of a container"
        values = self._now()
        if not all(map(is_, values, self._values)):
            for new, old, label in zip(values, self._values, self._labels, strict=True):
                if new is old or (type(new) is type(old) and type(new) in _ATOMS and new == old):
                    continue
                if not (self._holders[id(old)] == 1 and swap(old, new)):
                    return label
                self._holders[id(new)] += self._holders.pop(id(old))
            self._values = values
        for array, contents, name in self._arrays:
            if _contents_of(array) != contents:
                return name
        return None

    def _now(self) -> list[Any]:
        return [
            *map(dict.get, self._dicts, self._keys, repeat(_ABSENT)),
            *map(getattr, self._owners, self._fields, repeat(_ABSENT)),
            *chain.from_iterable(self._iterables),
        ]

    def _walk(self) -> None:
        self._reached: set[types.CodeType] = set()
        for code, variables in self._own.items():
            for name in _globals_in(code):
                self._entry(variables, name)
                if name not in variables:
                    self._pending.append((vars(builtins).get(name), name))
            for name in _imports_in(code, variables):
                self._entry(sys.modules, name)
        if any(x.get("__name__") == torch.nn.Module.__module__ for x in self._executed.values()):
            for name, hooks in vars(torch.nn.modules.module).items():
                if name.startswith("_global_forward"):
                    self._pending.append((hooks, "a global hook"))
        while self._pending:
            thing, label = self._pending.pop()
            self._holders[id(thing)] += 1
            if not (type(thing) in _ATOMS or thing is _ABSENT or id(thing) in self._seen):
                self._seen[id(thing)] = thing
                if len(self._holders) > _MOST_WATCHED or not self._visit(thing, label):
                    raise Doubt(f"{label}{self._line_naming(label)}")
        for code in self._own.keys() - self._reached:
            raise Doubt(
                f"where {code.co_name} comes from, at {code.co_filename}:{code.co_firstlineno}"
            )

    def _visit(self, thing: Any, label: str) -> bool:
        """Whether it is of a known kind."""
        kind = type(thing)
        if isinstance(thing, (np.generic, *_FIXED)):
            return True
        if kind in _WRAPPERS:
            self._pending += [(getattr(thing, name), label) for name in _WRAPPERS[kind]]
        elif kind is types.FunctionType:
            return self._function(thing, label)
        elif kind is types.BuiltinFunctionType:
            owner = thing.__self__
            if not isinstance(owner, (types.ModuleType, type(None))):
                self._pending.append((owner, label))
                return True
            return _is_pure(thing)
        elif kind is _CACHE:
            self._cache(thing, label)
        elif isinstance(thing, types.ModuleType):
            return self._module(thing)
        elif isinstance(thing, type):
            return self._class(thing, label)
        elif kind is np.ndarray and not thing.dtype.hasobject:
            self._arrays.append((thing, _contents_of(thing), label))
        else:
            return self._instance(thing, label)
        return True

    def _function(self, function: Any, label: str) -> bool:
        code = function.__code__
        if code in self._executed:
            self._reached.update(_with_inner(code))
            for name in _OF_FUNCTIONS if code in self._own else ():
                self._attribute(function, name, function.__name__)
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                if name != "__class__":
                    self._attribute(cell, "cell_contents", name if code in self._own else label)
        for name in self._named(vars(function)):
            self._entry(vars(function), name)
        return not is_trusted(function.__module__) or _is_pure(function)

    def _cache(self, cached: Any, label: str) -> None:
        """Its function, its table and its results, which only the garbage collector can list."""
        for part in gc.get_referents(cached):
            if isinstance(part, dict) and any(
                type(x).__name__ == "_lru_list_elem" for x in part.values()
            ):
                self._views += [(part.keys(), label), (part.values(), label)]
                self._sized.append(part)
            elif not isinstance(part, type):
                self._pending.append((part, label))

    def _module(self, module: types.ModuleType) -> bool:
        variables = vars(module)
        names = variables.keys() & self._own_names
        if not is_trusted(module.__name__):
            names = {x for x in self._named(variables, self._own_names) if not x.startswith("__")}
            self._sized.append(variables)
        for name in names:
            self._entry(variables, name)
        return is_trusted(module.__name__) or "__getattr__" not in variables

    def _class(self, kind: type, label: str) -> bool:
        for base in kind.__mro__:
            if is_trusted(base.__module__) or base in _PLAIN:
                continue
            if not _is_python(base):
                return False
            if id(vars(base).get("__dict__", base)) not in self._seen or base is kind:
                self._views.append((vars(base).values(), f"an attribute of {base.__name__}"))
                self._sized.append(vars(base))
            for name, value in vars(base).items():
                is_run = getattr(value, "__code__", None) in self._executed
                if is_run or (name in self._named([name]) and not name.startswith(("__", "_abc"))):
                    self._pending.append((value, name))
        return not is_trusted(kind.__module__) or _is_pure(kind)

    def _instance(self, thing: Any, label: str) -> bool:
        kind = type(thing)
        if not all(x in (*_PLAIN, *_ATOMS) or _is_python(x) for x in kind.__mro__):
            return False
        if isinstance(thing, Tensor):
            self.tensors.append(thing)
        elif isinstance(thing, _CONTAINERS):
            base: Any = next(x for x in kind.__mro__ if x in _CONTAINERS)
            for view in (
                (base.keys(thing), base.values(thing)) if isinstance(thing, dict) else [thing]
            ):
                self._pending += [(item, label) for item in view]
                if not isinstance(thing, (tuple, frozenset)) and len(thing):
                    self._views.append((view, f"an item of {label}"))
            self._sized.append(thing)
        if kind not in _PLAIN and not is_trusted(kind.__module__):
            self._attribute(thing, "__class__", label)
        if (own := getattr(thing, "__dict__", None)) is not None and (
            own or not isinstance(thing, Tensor)
        ):
            self._attributes.append((thing, "__dict__", label))
            self._sized.append(own)
            is_open = not is_trusted(kind.__module__) or kind in _PLAIN or self._looks_up_names
            for name in self._named(own) if is_open else own.keys() & self._names:
                if (id(thing), name) not in self._unread:
                    self._entry(own, name, name if name in self._own_names else label)
        for base in filter(_is_python, kind.__mro__):
            for name in self._named(vars(base)):
                if isinstance(vars(base)[name], types.MemberDescriptorType):
                    self._attribute(thing, name, name)
        return True

    def _named(self, names: Iterable[str], known: set[str] | None = None) -> list[str]:
        return [x for x in names if self._looks_up_names or x in (known or self._names)]

    def _entry(self, table: dict[str, Any], key: str, label: str | None = None) -> None:
        if (id(table), key) not in self._entries:
            self._entries[id(table), key] = table, key
            self._pending.append((table.get(key), label or key))

    def _attribute(self, owner: Any, name: str, label: str) -> None:
        try:
            value = getattr(owner, name, _ABSENT)
        except ValueError:  # a variable that is not yet assigned, and so was not read
            return
        if (id(owner), name) not in self._seen:
            self._seen[id(owner), name] = owner  # type: ignore[index]
            self._attributes.append((owner, name, label))
            self._pending += [(value, label)] * (name != "__code__")

    def _line_naming(self, name: str) -> str:
        uses = [
            (step.argval == name, code.co_filename, line)
            for code in self._own
            for step, line in _steps(code)
        ]
        _, path, line = max(uses, key=lambda use: use[0], default=(0, None, 0))
        return f", at {path}:{line}" if path else ""


def _contents_of(array: np.ndarray) -> Any:
    return array.shape, array.dtype, array.tobytes()


def is_trusted(module: Any) -> bool:
    """Of a module's name. The methods of a named tuple are in a module of their own."""
    name = str(module)
    return name.partition(".")[0] in _TRUSTED or name.startswith("namedtuple_")


def _is_pure(function: Any) -> bool:
    module = function.__module__ or "torch"  # some of whose functions name none
    return is_trusted(module) and not _UNLESS_NAMED.search(function.__name__)


def _is_python(kind: type) -> bool:
    """Whether a class statement made it, so that it adds no state that Python cannot see."""
    written_in_c = (
        name
        for name, value in vars(kind).items()
        if isinstance(value, _OF_EXTENSIONS)
        and kind in (getattr(value, "__objclass__", None), getattr(value, "__self__", None))
    )
    return bool(kind.__flags__ & _HEAP_TYPE) and {*written_in_c} <= {"__dict__", "__weakref__"}


def _steps(code: types.CodeType) -> Iterable[tuple[dis.Instruction, int]]:
    starts, line = dict(dis.findlinestarts(code)), code.co_firstlineno
    for step in dis.get_instructions(code):
        yield step, (line := starts.get(step.offset) or line)


def _names_in(code: types.CodeType) -> set[str]:
    return {*code.co_names, *_strings_in(code), *(step.opname for step, _ in _steps(code))}


def _strings_in(code: types.CodeType) -> list[str]:
    return [x for x in code.co_consts if isinstance(x, str)]


def _globals_in(code: types.CodeType) -> set[str]:
    return {x.argval for x, _ in _steps(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def _imports_in(code: types.CodeType, variables: dict[str, Any]) -> Iterable[str]:
    steps = [step for step, _ in _steps(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            name = "." * level.argval + step.argval
            yield (name := importlib.util.resolve_name(name, variables.get("__package__")))
            yield name.partition(".")[0]


def _with_inner(code: types.CodeType) -> Iterable[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _with_inner(inner)
