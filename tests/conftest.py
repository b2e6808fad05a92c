import gc
import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
torch.set_num_threads(1)  # the suite runs one process a core


def pytest_collection_finish():
    gc.freeze()  # so that no collection walks through all the modules again


def pytest_addoption(parser):
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def device(request):
    """CUDA where there is one, or what `--device` names."""
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def short_training(monkeypatch):
    """`identify` trains its networks on fewer and shorter runs, and for one window."""
    monkeypatch.setattr("cem_torch.learning.identification.black_box.UPDATES", 200)
    monkeypatch.setattr("cem_torch.learning.identification.black_box.STEPS", 12)
    monkeypatch.setattr("cem_torch.learning.identification.black_box.NETWORK_ORDERS", (2,))


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """The native engine builds everything anew, and leaves nothing in the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
