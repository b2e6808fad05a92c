"""A replayed gradient against autograd, on inputs and weights that it was not recorded with."""

import subprocess
from pathlib import Path

import pytest
import torch
from agents import Slider, hurry, small
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple

from cem_torch.compiler import tape
from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.tape.gradient import Tape


def assert_replays(loss, parameters, draw):
    replay = Tape(loss, parameters, draw())
    for _ in range(2):
        with torch.no_grad():
            for weights in parameters:
                weights.mul_(0.9)
        replay(*(inputs := draw()))
        for weights, expected in zip(
            parameters, torch.autograd.grad(loss(*inputs), parameters), strict=True
        ):
            assert (weights.grad - expected).norm() <= 1e-3 * expected.norm()


@pytest.mark.parametrize("flags", ["", "-mno-avx512f", "-mno-avx"])
def test_products_of_awkward_sizes_on_each_width_of_vector(flags, monkeypatch):
    if flags and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("the flags are x86's")
    monkeypatch.setenv("CC", f"cc {flags}")
    torch.manual_seed(0)
    sizes = [(1, 33), (33, 17), (17, 64), (64, 1)]
    parameters = [(torch.randn(2, *size) / 4).requires_grad_() for size in sizes]

    def loss(x):
        for weights in parameters:
            x = torch.bmm(x, weights).tanh()
        return x.square().mean()

    assert_replays(loss, parameters, lambda: [torch.randn(2, 13, 1)])


@pytest.mark.parametrize("actions", [Box(-1, 3, (2,)), MultiDiscrete([2, 3])])
def test_the_agents_whole_loss(actions, monkeypatch):
    hurry(monkeypatch.setattr)
    env = Slider()
    env.observation_space, env.action_space = Tuple([Box(-1, 1, (2,)), Discrete(3)]), actions
    agent, _ = small(env), [x.seed(0) for x in (env.observation_space, actions)]
    agent(env.observation_space.sample(), explore=True)
    for i in range(30):
        before, after = env.observation_space.sample(), env.observation_space.sample()
        agent.observe(before, actions.sample(), after[0][0], after, i % 7 == 0)
    agent.update(3)
    trainer = agent._trainer
    parameters = [x for x in trainer.parameters() if x.requires_grad]
    assert_replays(
        trainer.loss, parameters, lambda: [*next(trainer._examples(1)), *next(trainer._starts(1))]
    )


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: x.erf().sum(), "it has no erf"),
        (lambda x: x.sum() if x[0] > 0 else -x.sum(), "it has no _local_scalar_dense"),
        (lambda x: x.double().sum(), "float64"),
        (lambda x: torch.nn.functional.softplus(x, beta=9).sum(), "differs from torch's"),
    ],
)
def test_what_it_cannot_replay_is_refused(loss, message):
    weights = torch.ones(3, requires_grad=True)
    with pytest.raises(Unsupported, match=message):
        Tape(lambda x: loss(x * weights), [weights], [torch.ones(3)])


def test_the_c_builds_without_a_warning():
    header = Path(tape.__file__).parents[1] / "c" / "tape.h"
    flags = ["-std=c11", "-O2", "-Wall", "-Wextra", "-Werror", "-fopenmp-simd", "-fsyntax-only"]
    assert subprocess.run(["cc", *flags, "-x", "c", header]).returncode == 0
