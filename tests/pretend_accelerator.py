"""A device for tests on a machine that has none. Its tensors keep real values on the host.

    @on_accelerator                      # or @on_accelerator(float64=False), as on Apple's GPUs
    def test_something():
        x = torch.ones(3, device=DEVICE)
        with traffic() as seen:
            x.sum().item()
        assert len(seen.reads) == 1, seen.reads

It refuses what accelerators refuse: tensors of two devices in one operation, `.numpy()`, a
generator or generator state of another device, and integer matrix products. Passing here shows
that code keeps these rules, and says nothing else about real hardware.

Torch cannot forget a device, so each test runs in a forked process. Fixtures and parameters work
as usual, but what the test changes in memory is gone when it ends.
"""

import contextlib
import copy
import functools
import multiprocessing
import threading
import traceback
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = "pretend:0"

aten = torch.ops.aten
_WAITING = {  # their result, or its shape, goes to the host
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._unique2,
    aten.bincount,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_PRODUCTS = {aten.addmm, aten.bmm, aten.dot, aten.mm, aten.mv}
_HostGenerator = torch.Generator
_register = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)


@dataclass
class Traffic:
    """The place in the library, as "file:line", of each transfer."""

    reads: list[str] = field(default_factory=list)  # the host waited for the device
    uploads: list[str] = field(default_factory=list)


_watching: list[Traffic] = []


@contextlib.contextmanager
def traffic():
    """Collects the transfers between host and device that happen inside it."""
    _watching.append(Traffic())
    try:
        yield _watching[-1]
    finally:
        _watching.pop()


def on_accelerator(test=None, *, float64=True):
    """Runs a test in a process of its own, in which `DEVICE` exists."""
    if test is None:
        return functools.partial(on_accelerator, float64=float64)

    def child(pipe, args, kwargs):
        try:
            _install(float64)
            with _Rules():
                test(*args, **kwargs)
            pipe.send(None)
        except BaseException:
            pipe.send(traceback.format_exc())

    @functools.wraps(test)
    def parent(*args, **kwargs):
        if _register is None or "fork" not in multiprocessing.get_all_start_methods():
            pytest.skip("a pretend device needs fork, and a torch with backends in Python")
        if torch.accelerator.is_available():
            pytest.skip("a process that uses a real accelerator cannot be forked")
        import torch._dynamo as _  # noqa: F401  (dispatch modes load it: once, not in each child)

        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=child, args=(sender, args, kwargs))
        process.start()
        sender.close()
        try:
            failure = receiver.recv()
        except EOFError:
            failure = "the test's process died"
        finally:
            process.kill()
            process.join()
        if failure:
            pytest.fail(failure, pytrace=False)

    return parent


def _install(float64):
    _register("pretend")
    _Resident.float64 = float64
    torch.Generator = _Generator
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device=) uploads
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    # If the parent has run a backward pass, autograd has no thread for this device.
    backward = torch.autograd._engine_run_backward
    torch.autograd._engine_run_backward = torch.autograd.set_multithreading_enabled(False)(backward)
    run = threading.Thread.run

    def run_by_the_rules(thread):
        with _Rules():
            run(thread)

    threading.Thread.run = run_by_the_rules


def _note(kind):
    if _watching:
        places = (
            f"{Path(frame.f_code.co_filename).name}:{line}"
            for frame, line in traceback.walk_stack(None)
            if frame.f_globals.get("__name__", "").startswith(("cem_torch", "cem_envs"))
        )
        place = next(places, "the test")
        for seen in _watching:
            getattr(seen, kind).append(place)


class _Resident(torch.Tensor):
    """A tensor on the device. `held` has its values."""

    float64 = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64 and not cls.float64:
            raise TypeError(f"{DEVICE} does not support float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"a tensor on {DEVICE} must be copied to the host to become an array")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = _Resident(self.held.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(copy.deepcopy({**vars(self), "held": None}, memo), held=twin.held)
        return twin

    def __repr__(self):
        return f"{self.held} on {DEVICE}"


class _Generator(_HostGenerator):
    """On the device its state is one byte longer, so that the host cannot load it."""

    resident: dict[int, "_Generator"] = {}  # noqa: RUF012  (operations see only the address)

    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        if torch.device(device).type == "pretend":
            cls.resident[self._cdata] = self
        return self

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return torch.device(DEVICE if self._cdata in self.resident else "cpu")

    def get_state(self):
        state = super().get_state()
        return torch.cat([state, state[:1]]) if self._cdata in self.resident else state

    def set_state(self, state):
        return super().set_state(state[:-1] if self._cdata in self.resident else state)


class _Rules(TorchDispatchMode):
    """Also sees the operations that make a tensor from nothing."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


def _run(operation, args, kwargs):
    if operation is torch.ops.prim.device.default and isinstance(args[0], _Resident):
        return torch.device(DEVICE)
    given = tree_leaves((args, kwargs))
    comes = any(isinstance(value, _Resident) for value in given)
    target = kwargs.get("device")
    stays = comes if target is None else torch.device(target).type == "pretend"
    for value in given:
        if isinstance(value, _HostGenerator) and (value._cdata in _Generator.resident) != stays:
            raise RuntimeError(f"{operation} got a generator of another device")
    if not comes and not stays:
        return operation(*args, **kwargs)
    _enforce(operation, args, [x for x in given if isinstance(x, torch.Tensor)], comes, stays)

    plain_args, plain_kwargs = tree_map_only(_Resident, lambda x: x.held, (args, kwargs))
    if target is not None and stays:
        plain_kwargs["device"] = torch.device("cpu")
    result = operation(*plain_args, **plain_kwargs)
    if torch.Tag.inplace_view in operation.tags:
        _follow_layout(args[0])
    written = {}  # an operation in place returns the very tensor that it got
    if operation._schema.is_mutable:
        written = {id(getattr(x, "held", x)): x for x in given}

    def placed(x):
        return written[id(x)] if id(x) in written else _Resident(x) if stays else x

    return tree_map_only(torch.Tensor, placed, result)


def _enforce(operation, args, tensors, comes, stays):
    """Raise where an accelerator would, and note the transfers."""
    kind = operation.overloadpacket
    hosted = [x for x in tensors if not isinstance(x, _Resident)]
    if kind is aten._to_copy:
        if comes != stays:
            _note("reads" if comes else "uploads")
    elif kind is aten.copy_:
        if hosted:
            _note("uploads" if isinstance(args[0], _Resident) else "reads")
    elif kind in _INDEXING:  # the indices alone may be on the host
        values = [x for x in args[2:3] if x.ndim]
        if not all(isinstance(x, _Resident) for x in (args[0], *values)):
            raise RuntimeError(f"{operation} got tensors on both {DEVICE} and the host")
        if any(isinstance(i, _Resident) and i.dtype == torch.bool for i in args[1]):
            _note("reads")
    elif comes and hosted:  # a single number on the host may be read, and not written
        writes = operation._schema.is_mutable and any(args[0] is x for x in hosted)
        if writes or any(x.ndim for x in hosted):
            raise RuntimeError(f"{operation} got tensors on both {DEVICE} and the host")
    if kind in _WAITING:
        _note("reads")
    if kind in _PRODUCTS and not tensors[-1].is_floating_point():
        raise RuntimeError(f"{operation} is not implemented for integers on {DEVICE}")


def _follow_layout(tensor):
    """Give a resident the shape and strides that its values have taken."""
    held = tensor.held
    with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
        torch._C._set_meta_in_tls_dispatch_include(True)
        tensor.as_strided_(held.shape, held.stride(), held.storage_offset())
