"""Following torch code as it runs on real tensors, to learn each element's expression."""

import contextlib
import gc
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from cem_torch.compiler import ONE_MODE_AT_A_TIME
from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import Buffer, each, kind_of
from cem_torch.compiler.reads import is_trusted
from cem_torch.compiler.rules import algebra, indexing, pointwise, rewrites, structured
from cem_torch.compiler.values import Values

aten = torch.ops.aten
_FEW = 256  # elements up to which work on outside tensors alone is done in C, not replayed
_POINTWISE = pointwise.ARITHMETIC | pointwise.BITWISE | pointwise.TESTS
_RULES = structured.RULES | indexing.RULES | algebra.RULES
_OF_SHAPE_ONLY = {
    *(f"{fill}_like" for fill in ("empty", "zeros", "ones", "full")),
    *(f"new_{fill}" for fill in ("empty", "empty_strided", "zeros", "ones", "full")),
    "zero",
}
_READS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_COMPILER = str(Path(__file__).parent)
_TORCH = str(Path(torch.__file__).parent / "_")[:-1]


class Tracer(TorchDispatchMode):
    """Gives every tensor that is computed under `following()` its expressions, in `values`.

    Attributes:
        replays: Work on outside tensors alone, which torch must redo before each call.
        replayed: The tensors that this work reads.
        executed: The Python code that ran, and its globals.
    """

    def __init__(self, replays_all: bool, hidden: Sequence[str] = ()) -> None:
        """`replays_all` is slower, and lets any operation follow work on outside tensors.

        `hidden` are the files and folders of the code that calls the model.
        """
        super().__init__()
        self._hidden, self.is_following = (_COMPILER, *hidden), False
        if torch.__version__ < "2.13":  # a decomposition may import it, which fails in a trace
            importlib.import_module("torch._dynamo")
        self._replays_all = replays_all
        self.values = Values()
        self.replays: list[Callable[[], None]] = []
        self.replayed: set[Buffer] = set()
        self.executed: dict[CodeType, dict[str, Any]] = {}
        self._decomposing: list[Any] = []
        self._bystander: FrameType | None = None
        self._refusal: Unsupported | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Torch would import its compiler, which takes seconds, only to switch it off."""
        return False

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        self.is_following = True
        try:
            with ONE_MODE_AT_A_TIME, _Reads(self), self, _profiled(self._note_call):
                yield
        finally:
            self.is_following = False
            if self._refusal is not None:  # even if the model caught it, or wrapped it
                raise self._refusal

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Run torch code that is no part of the trace."""
        with _disable_current_modes() if self.is_following else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def blaming(self) -> Iterator[None]:
        """Add the user's line to a refusal, and keep it."""
        try:
            with _profiled(None), torch._C.DisableTorchFunction():
                yield
        except Unsupported as error:
            if self._refusal is None:
                self._refusal = type(error)(f"{error}{_place(self._hidden)}")
            raise

    def read(self, name: str, tensors: list[Tensor]) -> None:
        """Python is about to see these values."""
        if not all(map(self.values.pin, tensors)):
            raise Unsupported(
                f"it has no {name} of a tensor that differs between rollouts or calls"
            )

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self.blaming():
            return self._run(op, args, kwargs or {})

    def _note_call(self, frame: FrameType, event: str, _: Any) -> None:
        """The model is whatever is not hidden, and what that calls."""
        if (
            self._bystander is not None
        ):  # what a first import or the collector runs is no part of it
            self._bystander = (
                None if event == "return" and frame is self._bystander else self._bystander
            )
            return
        if event == "call" and frame.f_code.co_name == "_find_and_load":
            self._bystander = frame
        if event == "call" and _is_collectors(frame.f_code):
            self._bystander = frame
        if (
            self._bystander
            or event != "call"
            or (path := frame.f_code.co_filename).startswith(_COMPILER)
        ):
            return
        caller = self.executed.get(frame.f_back.f_code) if frame.f_back else None
        if str(frame.f_globals.get("__name__")).partition(".")[0] in sys.stdlib_module_names:
            is_model = caller is not None and not is_trusted(caller.get("__name__"))
        else:
            is_model = caller is not None or not path.startswith(self._hidden)
        if is_model:
            self.executed[frame.f_code] = frame.f_globals

    def _run(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        values, name = self.values, op.overloadpacket.__name__
        if name == "_linalg_check_errors":  # a singular matrix gives NaN instead
            return None
        if name in rewrites.AT_ONCE:
            return self._decomposed(op, args, kwargs, rewrites.AT_ONCE[name])
        if torch.Tag.nondeterministic_seeded in op.tags and not _is_composite(op):
            raise Unsupported(f"it has no random {name}; name the parameter `noise` instead")
        if name == "lift_fresh":
            if args[0].untyped_storage().resizable():  # else it is a view of a NumPy array
                values.add(args[0], "constant")
            return args[0]
        if op.namespace == "prims" or (_is_composite(op) and name not in _POINTWISE):
            return self._decomposed(op, args, kwargs)
        if op.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in op.tags:
            result = op(*args, **kwargs)
            for view in _tensors(result):
                values.add_view(view, args[0])
            return result
        if op._schema.is_mutable:
            return self._overwritten(op, name, args, kwargs)

        if name == "_is_all_true":  # torch.distributions checks its arguments so; NaN will tell
            return values.add(
                torch.ones((), dtype=torch.bool, device="cpu"), "constant"
            ).buffer.tensor
        inputs = [] if name in _OF_SHAPE_ONLY else _tensors([*args, *kwargs.values()])
        origins = set(map(values.origin, inputs))
        result = op(*indexing.as_traced(values, name, args), **kwargs)
        if not (outputs := _tensors(result)):
            self.read("item() or branch on the value", inputs)
        elif origins <= {"constant"} or (name == "nonzero" and values.pin(args[0])):
            for output in outputs:
                values.add(output.zero_() if "empty" in name else output, "constant")
        elif not origins & {"traced", "given"} and (
            self._replays_all or _is_better_replayed(name, inputs + outputs)
        ):
            self._replay(op, args, kwargs, inputs, outputs)
        elif any(x.is_complex() for x in inputs + outputs):
            return self._decomposed(op, args, kwargs, rewrites.in_parts(op, name, outputs[0].dtype))
        elif (nodes := self._expressions(op, name, args, kwargs, outputs[0])) is None:
            return self._decomposed(op, args, kwargs)
        else:
            given = nodes if isinstance(nodes, tuple) else (nodes,)
            for i, output in enumerate(outputs):
                unknown = values.graph.node("unknown", kind_of(output.dtype), (), name)
                values.define(output, given[i] if i < len(given) else unknown)
        return result

    def _expressions(self, op: Any, name: str, args: Any, kwargs: Any, output: Tensor) -> Any:
        """Of the operation's results; None if there is no rule for it."""
        values, kind = self.values, kind_of(output.dtype)
        if name in indexing.MOVES:
            return indexing.moved(values, op, indexing.MOVES[name], args, kwargs)
        if name in _RULES and "reduce" not in kwargs:
            return _RULES[name](values, kind, *args, **kwargs)
        if name not in _POINTWISE:
            return None
        if name in pointwise.TESTS:
            kind = kind_of(torch.result_type(args[0], args[-1]))
        if kind == "bool" and name not in pointwise.BITWISE:
            kind = "i64"
        operands = [None if x is None else values.nodes(x, kind) for x in args]
        return each(lambda *scalars: _POINTWISE[name](*scalars, **kwargs), *operands)

    def _decomposed(self, op: Any, args: Any, kwargs: dict[str, Any], own: Any = None) -> Any:
        """By this package's `own` rewrite, or else by torch's."""
        simpler = getattr(op, "impl_aten", None) or decomposition_table.get(op)
        simpler = own or (op.decompose if _is_composite(op) else simpler)
        if simpler is not None and (own or op not in self._decomposing):
            self._decomposing.append(None if own else op)
            try:
                with self:
                    if (result := simpler(*args, **kwargs)) is not NotImplemented:
                        return result
            finally:
                self._decomposing.pop()
        raise Unsupported(f"it has no {op.overloadpacket.__name__}")

    def _overwritten(self, op: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operation in place, or with `out=`, as one that makes a new tensor and a copy."""
        values = self.values
        if name == "copy_" and any(x.is_complex() for x in args[:2]):
            return self._decomposed(op, args, kwargs, rewrites.copy)
        if name == "copy_":
            target, source = args[:2]
            if (values.origin(target), values.origin(source)) != ("constant", "constant"):
                values.write(target, values.nodes(source))
            return op(*args, **kwargs)
        kwargs = dict(kwargs)
        target = kwargs.pop("out") if "out" in kwargs else args[0]
        pure = getattr(aten, name.strip("_") if name != "_index_put_impl_" else "index_put", None)
        if pure is None or not (name.endswith("_") or target is not args[0] or "out" in op.name()):
            return self._decomposed(op, args, kwargs)
        with self:
            result = pure(*args[: 4 if "index_put" in name else None], **kwargs)
            if result.shape != target.shape:
                raise Unsupported(f"it has no {name} that resizes its result")
            return target.copy_(result)

    def _replay(
        self, op: Any, args: Any, kwargs: Any, inputs: list[Tensor], outputs: list[Tensor]
    ) -> None:
        if torch.Tag.dynamic_output_shape in op.tags:
            self.read(op.name(), [x for x in inputs if x.dtype == torch.bool] or inputs[1:])
        self.replayed.update(self.values.place(tensor)[0] for tensor in inputs)
        targets = [self.values.add(output, "replayed").buffer.tensor for output in outputs]

        def replay() -> None:
            for target, fresh in zip(targets, _tensors(op(*args, **kwargs)), strict=True):
                target.copy_(fresh)

        self.replays.append(replay)


class _Reads(TorchFunctionMode):
    """The ways to see a tensor's values that pass by the dispatcher."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _READS:
            with self.tracer.blaming():
                self.tracer.read(f"{func.__name__}()", [args[0]])
        elif func in (torch.tensor, torch.as_tensor) and isinstance(args[0], (list, tuple)):
            with self.tracer.blaming():
                self.tracer.read("torch.tensor() of a list", _tensors(args[0]))
        elif func is torch.nn.functional.one_hot and (count := [*args, *kwargs.values()][1:]):
            return (
                args[0][..., None] == torch.arange(count[0], device=args[0].device)
            ).long()  # torch's reads values
        return func(*args, **kwargs)


def _is_collectors(code: CodeType) -> bool:
    """Whether the garbage collector runs it, at any moment. JAX has it call a function."""
    hooks = (getattr(hook, "__code__", None) for hook in gc.callbacks)
    return code.co_name == "__del__" or any(hook is code for hook in hooks)


@contextlib.contextmanager
def _profiled(function: Any) -> Iterator[None]:
    before = sys.getprofile()
    sys.setprofile(function)
    try:
        yield
    finally:
        if before is None or callable(before):
            sys.setprofile(before)
        else:  # cProfile, before Python 3.12
            before.enable()


def _place(hidden: tuple[str, ...]) -> str:
    """The model's line that is running, and if that is a library's, the user's that led to it."""
    hidden = (*hidden, _TORCH, contextlib.__file__)
    frames = [f for f in traceback.extract_stack()[::-1] if not f.filename.startswith(hidden)]
    own = [f for f in frames if "-packages" not in f.filename]
    places = dict.fromkeys(f"{f.filename}:{f.lineno}" for f in frames[:1] + own[:1])
    return ", at " + ", called from ".join(places) if places else ""


def _is_composite(op: Any) -> bool:
    """Whether torch itself defines it by other operations."""
    return op.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)


def _is_better_replayed(name: str, tensors: list[Tensor]) -> bool:
    if name in indexing.RULES and "put" not in name and "scatter" not in name:
        tensors = tensors[1:]  # a few elements are quickly picked from however many
    has_rule = name in _POINTWISE or name in _RULES or name in indexing.MOVES
    return not has_rule or max(x.numel() for x in tensors) > _FEW


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, (list, tuple)):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []
