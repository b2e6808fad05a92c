"""State of each released format opens whole. Run this file to write those that are missing."""

from pathlib import Path

import pytest
import torch
from plants import START, planner
from torch.utils._pytree import tree_leaves

import cem_torch as cem
from cem_torch import distributions as D

FOLDER = Path(__file__).parent / "stored"


def a_planner(seed, **settings):
    made = planner(knots=3, delay=1, num_envs=2, seed=seed, **settings)
    return made, lambda: made(START.repeat(2, 1))


def a_search(seed):
    parts = {"x": D.MultivariateNormal([0, 1], torch.eye(2)), "y": D.Normal(0, 1), "z": D.Tour(4)}
    made = cem.Search(D.Product(parts), num_samples=20, seed=seed)

    def step():
        made.tell(samples := made.ask(), samples["x"].square().sum(1))
        return samples["x"]

    return made, step


def an_optimiser(seed):
    weight = torch.nn.Parameter(torch.zeros(3))
    made = cem.optim.CEM([weight], num_samples=20, seed=seed)

    def step():
        weight.data.zero_()
        return made.step(lambda: (weight - 1).square().sum())

    return made, step


KINDS = {"planner": a_planner, "search": a_search, "optimiser": an_optimiser}


def load(kind, version):
    return torch.load(FOLDER / f"{kind}_v{version}.pt", weights_only=True)


def marked(state):
    """The part of a state dict that carries the kind and the format version."""
    return state.get("_extra_state", state.get("cem", state))


def present_version(made):
    return cem.storage.version_of(marked(made.state_dict())["kind"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_present_version_opens_and_continues(kind):
    made, step = KINDS[kind](seed=1)
    stored = load(kind, present_version(made))
    made.load_state_dict(stored["state"])
    for a, b in zip(tree_leaves(made.state_dict()), tree_leaves(stored["state"]), strict=True):
        assert torch.equal(a, b) if torch.is_tensor(a) else a == b
    torch.testing.assert_close(step(), stored["next"], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("method", ["icem", cem.ICEM(std=1)], ids=["default", "fixed_std"])
def test_a_planner_of_version_1_opens_whole(method):
    stored, (made, _) = load("planner", 1)["state"], a_planner(seed=1, method=method)
    made.load_state_dict(stored)
    *search, sent, clock, keys, left, assumed = marked(made.state_dict())["memory"]
    restored = [*search, sent[:, 1:], clock, keys]
    torch.testing.assert_close(restored, marked(stored)["memory"], atol=0, rtol=0)
    assert left.tolist() == [5, 5] and not assumed.any()


def test_a_planner_of_version_1_continues_as_it_did_given_the_std_it_had():
    stored, (made, step) = load("planner", 1), a_planner(seed=1, method=cem.ICEM(std=1))
    made.load_state_dict(stored["state"])
    torch.testing.assert_close(step(), stored["next"], atol=1e-4, rtol=1e-4)


def test_a_planner_of_version_2_opens_whole_and_continues_as_it_did():
    stored, (made, step) = load("planner", 2), a_planner(seed=1)
    made.load_state_dict(stored["state"])
    before, after = (marked(x)["memory"] for x in (stored["state"], made.state_dict()))
    torch.testing.assert_close(after[: len(before)], before, atol=0, rtol=0)
    torch.testing.assert_close(step(), stored["next"], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_newer_version_is_refused(kind):
    made, _ = KINDS[kind](seed=0)
    state, present = made.state_dict(), present_version(made)
    marked(state)["format_version"] += 1
    with pytest.raises(ValueError, match=f"version {present + 1},.*up to version {present}: upgr"):
        made.load_state_dict(state)


if __name__ == "__main__":
    import copy

    for kind, make in KINDS.items():
        made, step = make(seed=0)
        if not (path := FOLDER / f"{kind}_v{present_version(made)}.pt").exists():
            step(), step()
            torch.save({"state": copy.deepcopy(made.state_dict()), "next": step()}, path)
