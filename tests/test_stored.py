"""State of each released format opens whole. Run this file to write the present format's."""

from pathlib import Path

import pytest
import torch
from plants import START, planner
from torch.utils._pytree import tree_leaves

import cem_torch as cem
from cem_torch import distributions as D

FOLDER = Path(__file__).parent / "stored"


def a_planner(seed):
    made = planner(knots=3, delay=1, num_envs=2, seed=seed)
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


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_opens_and_continues(kind):
    stored = torch.load(FOLDER / f"{kind}_v1.pt", weights_only=True)
    made, step = KINDS[kind](seed=1)
    made.load_state_dict(stored["state"])
    for a, b in zip(tree_leaves(made.state_dict()), tree_leaves(stored["state"]), strict=True):
        assert torch.equal(a, b) if torch.is_tensor(a) else a == b
    torch.testing.assert_close(step(), stored["next"], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_newer_version_is_refused(kind):
    made, _ = KINDS[kind](seed=0)
    state = made.state_dict()
    state.get("_extra_state", state.get("cem", state))["format_version"] += 1
    with pytest.raises(ValueError, match="format version 2.*upgrade"):
        made.load_state_dict(state)


if __name__ == "__main__":
    import copy

    for kind, make in KINDS.items():
        made, step = make(seed=0)
        step(), step()
        with (FOLDER / f"{kind}_v{cem.storage.FORMAT_VERSION}.pt").open("xb") as file:
            torch.save({"state": copy.deepcopy(made.state_dict()), "next": step()}, file)
