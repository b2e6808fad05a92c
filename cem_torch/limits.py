"""Memory: refusing work that cannot fit, before any of it is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

import torch

from cem_torch.tree import Tree, leaves

_TRIFLE = 2**26  # bytes that are never worth a look
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(what: str, size: float, device: torch.device, advice: str) -> None:
    """Raise MemoryError if `size` bytes are more than `device` has."""
    if size > _TRIFLE and size > (limit := capacity(device)):
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.1f} GB, and the limit on {device.type} is "
            f"{limit / 1e9:,.1f} GB; lower {advice}"
        )


def capacity(device: torch.device) -> float:
    """An accelerator's memory; or the least of the machine's, a container's and `ulimit -v`."""
    limits = [math.inf]
    unknown = contextlib.suppress(AttributeError, ImportError, OSError, RuntimeError, ValueError)
    if device.type != "cpu":
        with unknown:
            limits.append(
                torch.get_device_module(device).get_device_properties(device).total_memory
            )
        return min(limits)
    with unknown:
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with unknown:
            limits.append(int(Path(path).read_text()))
    with unknown:
        import resource  # not on Windows

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap)
            mapped = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - mapped * resource.getpagesize())
    return min(limits)


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc keep up to 64 MB that was freed, in place of returning it after every step.

    Faulting those pages in again can cost more than the step. Freeing one large block, which is
    never touched, raises the allocator's own thresholds; other allocators ignore it.
    """
    with contextlib.suppress(RuntimeError):
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def size_of(tree: Tree) -> int:
    """The bytes of a tree's tensors."""
    return sum(x.numel() * x.element_size() for x in leaves(tree))
