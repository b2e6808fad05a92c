"""From C text to a loaded library, through a cache on disk that is the user's alone."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from cem_torch.compiler.errors import NoCompiler

FLAGS = ["-std=c11", "-O2", "-ffp-contract=fast", "-fno-math-errno"]
_LINKING = ["-shared", *(["-fPIC", "-pthread", "-lm"] if os.name == "posix" else [])]
_FOR_THIS_PROCESSOR: list[list[str]] = [["-march=native"], ["-mcpu=native"], []]
_MOST_CACHED = 500
_PATIENCE = 300  # seconds
Command = tuple[tuple[str, ...], tuple[str, ...]]  # a compiler, and flags that overrule FLAGS
_loaded: dict[str, ctypes.CDLL] = {}


@functools.cache
def runtime(name: str) -> str:
    """One of the compiler's own C files."""
    return (Path(__file__).parent / "c" / name).read_text()


def stack_bytes(source: str) -> int:
    """The frames of all its functions together, which no chain of calls can exceed."""
    program, own_flags = _compiler()
    with tempfile.TemporaryDirectory() as folder:
        flags = *own_flags, "-Wno-error", "-Wframe-larger-than=1", "-c"
        report = _run(Path(folder), source, (program, flags))
    sizes = re.findall(r"frame size (?:of )?\(?(\d+)", report)
    if not sizes:
        raise NoCompiler("the C compiler did not tell the size of its stack frames")
    return sum(map(int, sizes))


def library(source: str, *flags: str) -> ctypes.CDLL:
    program, own_flags = _compiler()
    command = program, (*flags, *own_flags)
    key = _digest("\0".join([source, *program, *FLAGS, *command[1], _identity(program)]).encode())
    if key not in _loaded:
        try:
            _loaded[key] = _cached(_cache(), key, source, command)
        except OSError:  # a cache that is not private, not writable, or not executable
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                _loaded[key] = _cached(Path(folder), key, source, command)
    return _loaded[key]


def _compiler() -> Command:
    """What CC names, which may begin with a launcher; or else the first that there is."""
    named = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    for words in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(words[0]):
            end = max(i for i, word in enumerate(words, 1) if not word.startswith("-"))
            return (path, *words[1:end]), tuple(words[end:])
    if not named and importlib.util.find_spec("ziglang"):
        return (sys.executable, "-m", "ziglang", "cc"), ()
    wanted = f"CC={named[0]} was not found" if named else "install GCC, Clang or the extra [zig]"
    raise NoCompiler(f"there is no C compiler: {wanted}")


def _cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cem_torch"
    if not (folder.is_absolute() and hasattr(os, "getuid")):
        raise PermissionError(folder)
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (status := folder.stat()).st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder


def _cached(folder: Path, key: str, source: str, command: Command) -> ctypes.CDLL:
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


def _compiled(folder: Path, source: str, command: Command) -> Path:
    _run(folder, source, (command[0], (*command[1], *_LINKING)))
    return folder / "model.so"


def _run(folder: Path, source: str, command: Command) -> str:
    """Compile to model.so, and give what the compiler said."""
    (folder / "model.c").write_text(source)
    for tuning in _FOR_THIS_PROCESSOR:
        arguments = [*command[0], *FLAGS, *tuning, "model.c", "-o", "model.so", *command[1]]
        run = subprocess.run(
            arguments, cwd=folder, capture_output=True, text=True, timeout=_PATIENCE
        )
        if run.returncode == 0:
            return run.stderr
    lines = run.stderr.splitlines() or [f"status {run.returncode}"]
    raise NoCompiler(f"the C compiler failed: {next((x for x in lines if 'error' in x), lines[0])}")


@functools.cache
def _identity(compiler: tuple[str, ...]) -> str:
    """Of a compiler and of this processor."""
    version = subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout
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
