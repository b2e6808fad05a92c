import ctypes
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from plants import START, distance, drive, planner, slide

from cem_torch.compiler import build

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(build, "_loaded", {})
    return tmp_path / "cem_torch"


def test_a_library_is_built_once_for_each_source_and_compiler(folder, monkeypatch):
    assert build.library(SOURCE).answer() == 42
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert build.library(SOURCE.replace("42", "7")).answer() == 7
    with monkeypatch.context() as patch:
        patch.setenv("CC", "cc -O1")
        build.library(SOURCE)
    assert len(list(folder.iterdir())) == 3
    build._loaded.clear()
    monkeypatch.setattr(build, "_compiled", None)
    assert build.library(SOURCE).answer() == 42


def test_a_damaged_library_is_built_again_and_never_loaded(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "CDLL", str)
        build.library(SOURCE)
    [path] = folder.iterdir()
    path.write_bytes(path.read_bytes()[:2000])
    build._loaded.clear()
    assert build.library(SOURCE).answer() == 42


def test_builds_at_the_same_time_all_succeed(folder):
    with ThreadPoolExecutor(4) as pool:
        assert [x.answer() for x in pool.map(build.library, [SOURCE] * 4)] == [42] * 4
    assert all(path.suffix == ".so" for path in folder.iterdir())


def test_a_cache_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    os.chmod(folder, 0o777)
    assert build.library(SOURCE).answer() == 42 and not list(folder.iterdir())


@pytest.mark.parametrize(
    "compiler, cause", [("no-such-cc", "no C compiler"), ("false", "compiler failed")]
)
def test_without_a_compiler_it_warns_once_and_runs_eagerly(compiler, cause, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    made = planner(compile=True)
    with pytest.warns(RuntimeWarning, match=f"runs eagerly.*{cause}") as caught:
        assert torch.equal(drive(made), drive(planner()))
    assert len(caught) == 1 and made.engine == "eager"


def test_cc_may_begin_with_a_launcher(folder, monkeypatch):
    monkeypatch.setenv("CC", "env cc -DANSWER=7")
    assert build.library(SOURCE.replace("42", "ANSWER")).answer() == 7


@pytest.mark.slow
def test_with_no_system_compiler_the_ziglang_package_builds_a_planner(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setattr(build.shutil, "which", lambda _: None)
    made = planner(compile=True)
    torch.testing.assert_close(made(START), planner()(START), atol=1e-3, rtol=0)
    assert made.engine == "native" and "ziglang" in build._compiler()[0]


def test_where_torch_has_moved_what_the_tracer_needs_the_next_engine_runs():
    program = """
import sys, warnings, torch.utils._python_dispatch as private
del private._disable_current_modes
import plants
from cem_torch.planning.engines.runner import Runner
assert not any(name.startswith("cem_torch.compiler.trace") for name in sys.modules)
Runner._inductor = lambda self, model_only: self.eager
with warnings.catch_warnings(record=True) as caught:
    plants.drive(plants.planner(compile=True))
assert len(caught) == 1 and "has moved" in str(caught[0].message)
"""
    folders = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": folders}, check=True
    )


def test_no_name_of_the_users_reaches_the_source():
    key = "the user's key"
    made = planner(
        lambda s, a: {key: slide(s[key], a)}, lambda s, a: distance(s[key], a), compile=True
    )
    made({key: START})
    [(kernel, _)] = made._runner.engine._built.values()
    assert key not in kernel.source and "slide" not in kernel.source
