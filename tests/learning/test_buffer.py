"""The transition buffer."""

import io

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from cem_torch.learning import Buffer

SPACES = Box(-1, 1, (2,)), Discrete(3, start=1)


def add_numbered(buffer, numbers):
    numbers = np.array(numbers, dtype=float)
    state = np.stack([numbers, -numbers], -1)
    buffer.add(state, numbers % 3 + 1, state + 1, numbers)


@pytest.mark.parametrize("batches", [range(12), [range(12)], [range(3), [], 3, range(4, 12)]])
def test_the_newest_transitions_are_kept_whole(batches):
    buffer = Buffer(*SPACES, capacity=5)
    for numbers in batches:
        add_numbered(buffer, numbers)
    data = buffer.tensors()
    assert len(buffer) == 5
    assert sorted(data["reward"].tolist()) == [7, 8, 9, 10, 11]
    assert torch.equal(data["state"][:, 0], data["reward"])
    assert torch.equal(data["action"], data["reward"] % 3 + 1)
    assert torch.equal(data["next_state"], data["state"] + 1)


def test_it_shares_no_memory_with_its_caller():
    buffer, state = Buffer(*SPACES), torch.zeros(2, dtype=torch.float64)
    buffer.add(state, 1, state)
    state += 1
    buffer.tensors()["state"] += 1
    assert buffer.tensors()["state"].tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("state", [0, np.nan]),
        ("state", [0, 0, 0]),
        ("next_state", [np.inf, 0]),
        ("next_state", [[0, 0]]),
        ("action", 0),
        ("action", 1.5),
        ("action", "left"),
        ("reward", np.nan),
    ],
)
def test_a_bad_transition_is_named_and_not_added(name, value):
    buffer = Buffer(*SPACES)
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        buffer.add(**{"state": [0, 0], "action": 1, "next_state": [0, 0], name: value})
    assert len(buffer) == 0


def test_a_restored_buffer_goes_on_like_the_original():
    original, restored, file = (
        Buffer(*SPACES, capacity=5),
        Buffer(*SPACES, capacity=5),
        io.BytesIO(),
    )
    add_numbered(original, range(7))
    torch.save(original.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for buffer in original, restored:
        add_numbered(buffer, 7)
    torch.testing.assert_close(restored.tensors(), original.tensors())
    with pytest.raises(ValueError, match="capacity=5"):
        Buffer(*SPACES).load_state_dict(original.state_dict())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(added=4), "damaged"),
        (lambda stored: stored.pop("added"), "count"),
        (lambda stored: stored["fields"].pop("reward"), "damaged"),
        (lambda stored: stored["fields"]["action"].add_(1), "not in this action space"),
    ],
)
def test_state_that_does_not_fit_is_refused_and_changes_nothing(change, message):
    source, buffer = Buffer(*SPACES), Buffer(*SPACES)
    add_numbered(source, range(3))
    add_numbered(buffer, 9)
    change(stored := source.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        buffer.load_state_dict(stored)
    assert buffer.tensors()["reward"].tolist() == [9]


def test_it_can_be_filled_in_and_out_of_inference_mode():
    added, loaded = Buffer(*SPACES, capacity=2), Buffer(*SPACES, capacity=2)
    with torch.inference_mode():
        add_numbered(added, range(2))
        loaded.load_state_dict(added.state_dict())
    for buffer in added, loaded:
        add_numbered(buffer, 2)
        assert buffer.tensors()["reward"].tolist() == [2, 1]
