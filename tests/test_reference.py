"""The reference is what the docstrings give today, and leaves no public name out."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cem_envs
import cem_torch

ROOT = Path(__file__).parent.parent


def public(module):
    for name in module.__all__:
        if inspect.ismodule(thing := getattr(module, name)):
            yield from public(thing)
        else:
            yield f"{module.__name__}.{name}", thing


def test_every_public_name_has_an_entry_with_all_of_its_parameters():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    entries = dict(re.findall(r"^### `(.*?)`\n(.*?)(?=^#|\Z)", page, re.M | re.S))
    things = dict([*public(cem_torch), *public(cem_envs)])
    assert entries.keys() == things.keys()
    for path, thing in things.items():
        shown = re.search(r"```py\n(.*?)```", entries[path], re.S)
        expected = {name for name in inspect.signature(thing).parameters if name[0] != "_"}
        assert expected <= set(re.findall(r"\w+", shown[1] if shown else "")), path


def test_the_page_is_up_to_date():
    pytest.importorskip("griffe2md")
    command = [sys.executable, ROOT / "scripts" / "reference", "--check"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
