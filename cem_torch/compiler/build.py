"""From C text to a loaded library, through a cache on disk that is the user's alone."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from cem_torch.compiler.errors import NoCompiler

FLAGS = ["-std=c11", "-O2", "-ffp-contract=fast", "-fno-math-errno"]
_LINKING = ["-shared", "-fPIC", "-pthread", "-lm"]
_FOR_THIS_PROCESSOR: list[list[str]] = [["-march=native"], ["-mcpu=native"], []]
_MOST_CACHED = 500
_PATIENCE = 300  # seconds
_loaded: dict[str, ctypes.CDLL] = {}


def library(source: str, *flags: str) -> ctypes.CDLL:
    command = [*_compiler(), *flags]
    key = _digest("\0".join([source, *command, *FLAGS, _identity(command[0])]).encode())
    if key not in _loaded:
        try:
            _loaded[key] = _cached(_cache(), key, source, command)
        except OSError:  # a cache that is not private, not writable, or not executable
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                _loaded[key] = _cached(Path(folder), key, source, command)
    return _loaded[key]


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for program, *flags in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(program):
            return [path, *flags]
    wanted = f"CC={named[0]} was not found" if named else "install GCC or Clang, or set CC"
    raise NoCompiler(f"there is no C compiler: {wanted}")


def _cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cem_torch"
    if not (folder.is_absolute() and hasattr(os, "getuid")):
        raise PermissionError(folder)
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (status := folder.stat()).st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder


def _cached(folder: Path, key: str, source: str, command: list[str]) -> ctypes.CDLL:
    """A library's name ends in the digest of its bytes, which tells if it is damaged."""
    for path in folder.glob(f"{key}-*.so"):
        with contextlib.suppress(FileNotFoundError):
            if path.stem.endswith(_digest(path.read_bytes())):
                path.touch()
                return ctypes.CDLL(str(path))
            path.unlink()
    with tempfile.TemporaryDirectory(dir=folder) as work:
        built = _compiled(Path(work), source, command)
        path = built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
    with contextlib.suppress(FileNotFoundError):  # another process is tidying too
        for old in sorted(folder.glob("*.so"), key=os.path.getmtime)[:-_MOST_CACHED]:
            old.unlink()
    return ctypes.CDLL(str(path))


def _compiled(folder: Path, source: str, command: list[str]) -> Path:
    (folder / "planner.c").write_text(source)
    for tuning in _FOR_THIS_PROCESSOR:
        arguments = [command[0], *FLAGS, *tuning, *command[1:], "planner.c", "-o", "planner.so"]
        run = subprocess.run(
            [*arguments, *_LINKING], cwd=folder, capture_output=True, text=True, timeout=_PATIENCE
        )
        if run.returncode == 0:
            return folder / "planner.so"
    lines = run.stderr.splitlines() or [f"status {run.returncode}"]
    raise NoCompiler(f"the C compiler failed: {next((x for x in lines if 'error' in x), lines[0])}")


@functools.cache
def _identity(compiler: str) -> str:
    """Of a compiler and of this processor."""
    version = subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor = [
            x for x in lines if x.startswith(("model", "flags", "Features", "CPU p", "isa"))
        ]
    except OSError:
        processor = [platform.node(), platform.processor()]
    return "\n".join([version, platform.machine(), *processor])


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
