"""The examples as modules."""

import importlib.util
from functools import cache
from pathlib import Path

PATHS = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("examples/*/*.py"))}


@cache
def load(name):
    spec = importlib.util.spec_from_file_location(name, PATHS[name])
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
