"""Building torch's C++ headers beside the first trace, in place of after it."""

import contextlib
import functools
import threading
from typing import Any

from torch._inductor import config
from torch._inductor.codecache import CppPythonBindingsCodeCache
from torch._inductor.cpu_vec_isa import pick_vec_isa

_EMPTY_KERNEL = """
#include <torch/csrc/inductor/cpp_prefix.h>
extern "C" void kernel(float* unused) {}
"""


@functools.cache
def start_building(*options: tuple[str, Any]) -> None:
    """Build them under Inductor's `options`, on a thread. Torch keeps them on disk, with a lock."""

    def build() -> None:
        with contextlib.suppress(Exception), config.patch(dict(options)):
            CppPythonBindingsCodeCache.load_pybinding_async(["float*"], _EMPTY_KERNEL)

    # Any fault comes up again in the real compilation, which reports it.
    with contextlib.suppress(Exception), config.patch(dict(options)):
        pick_vec_isa()  # cached from here on; its first call is not safe among threads
        threading.Thread(target=build).start()
