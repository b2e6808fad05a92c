"""Evaluating any function of rows by the native engine, and seeded random programs to give it."""

import random

import torch
import torch.nn.functional as F
from plants import UNIT, stay

import cem_torch as cem
from cem_torch.planning.engines.native.kernel import Kernel
from cem_torch.planning.engines.native.program import program_of
from cem_torch.planning.search.memory import Detail
from cem_torch.tree import leaves

NAN = 12345.0  # stands for NaN, which a state may not hold


def columns(functions, x):
    """All results of the functions side by side, and the name of each column."""
    results = {}
    for name, function in functions.items():
        for i, y in enumerate(leaves(function(x.clone()))):
            results[f"{name}/{i}"] = y.reshape(len(x), -1).to(x.dtype)
    names = [name for name, y in results.items() for _ in range(y.shape[1])]
    return torch.cat(list(results.values()), 1), names


def native_columns(functions, x, count):
    """Each pair of a row and a column is an environment, whose cost is that value."""

    def cost(state, action, context):
        values = columns(functions, state.where(state != NAN, torch.nan))[0]
        chosen = torch.arange(count) == context[:, None]
        return values.where(chosen, 0).sum(1)

    sizes = {"horizon": 1, "num_samples": 2, "iterations": 1, "num_envs": len(x) * count}
    planner = cem.Planner(stay, cost, UNIT, method="cem", **sizes)
    states = x.nan_to_num(NAN, torch.inf, -torch.inf).repeat_interleave(count, 0)
    given = planner._runner.given(states, torch.arange(float(count)).repeat(len(x)))
    with torch.no_grad():
        kernel = Kernel(program_of(planner._runner.eager, given))
    memory = kernel.layout.pack(planner._runner.memory)
    step = kernel.step(memory, leaves(given), given, None, Detail.SEARCH)
    return step.details.scores[0].costs[0].view(len(x), count)


def mismatches(functions, x, rtol, atol):
    """For each function whose native values are not torch's: a row, and both values."""
    with torch.no_grad():
        expected, names = columns(functions, x)
    found = native_columns(functions, x, len(names))
    differs = ~found.isclose(expected, rtol, atol, equal_nan=True)
    return {
        names[j]: (x[i].tolist(), found[i, j].item(), expected[i, j].item())
        for i, j in differs.nonzero().tolist()
    }


def random_program(seed, dtype):
    """A chain of smooth operations, views and writes on (M, 6), which keeps its values moderate."""
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def tensor(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    def written(x, y, i=None):
        x = x.clone()
        x[:, i : i + 2] += y[:, :2].sin()
        x.view(-1, 2, 3)[:, 1].mul_(0.5)
        return x

    def operation():
        i, c, weights, table = rng.randrange(4), rng.uniform(-2, 2), tensor(6, 6), tensor(9, 6)
        order = rng.sample(range(6), 6)
        return rng.choice(
            [
                lambda x, y: x + c * y,
                lambda x, y: (x * y).tanh(),
                lambda x, y: x / (1 + y.square()),
                lambda x, y: x.sin() - y.cos(),
                lambda x, y: torch.maximum(x, y * c).clamp(-3, 3),
                lambda x, y: torch.where(x > y, x - y, (y - x) * c),
                lambda x, y: x.roll(i, 1) - y.flip(1),
                lambda x, y: x[:, order] + y[:, i, None],
                lambda x, y: torch.cat([x[:, i:], y[:, :i]], 1),
                lambda x, y: x - y.mean(1, keepdim=True) + x.amin(1, keepdim=True),
                lambda x, y: x.softmax(1) * y.norm(dim=1, keepdim=True),
                lambda x, y: x @ weights / 3,
                lambda x, y: F.silu(F.linear(x, table)) @ table / 9,
                lambda x, y: (
                    torch.linalg.cross(x.view(-1, 2, 3), y.view(-1, 2, 3) + c).flatten(1).atan()
                ),
                lambda x, y: torch.einsum("mi,mj->mij", x[:, :2], y[:, 3:]).flatten(1).asinh(),
                lambda x, y: x.view(-1, 3, 2).mT.reshape(-1, 6).cumsum(1) / 2,
                lambda x, y: table[(y[:, i].clamp(-4, 4) + 4.5).nan_to_num().long()] + x,
                lambda x, y: x.hypot(y * 1e25) / 1e25,
                lambda x, y: (x.abs() + 1e-3).log2().clamp(max=3) - y.clamp(max=2).exp2(),
                lambda x, y: x.sort(1).values,
                lambda x, y: written(x, y, i),
            ]
        )

    steps = [(operation(), rng.randrange(n + 1)) for n in range(8)]

    def program(x):
        values = [x]
        for step, other in steps:
            values.append(step(values[-1], values[other]).contiguous())
        return values[-1]

    return program


def random_mismatches(seeds, dtype):
    x = torch.randn(12, 6, generator=torch.Generator().manual_seed(0), dtype=dtype)
    x[0, 2], x[1, 4], x[2, 0], x[3, :2] = torch.nan, torch.inf, -torch.inf, 0
    x[4], x[5] = x.new_tensor([8192, 0.125, -1, 1, -0.0, 1e-30]), 1
    tolerance = 2e-4 if dtype == torch.float32 else 1e-11
    return mismatches(
        {seed: random_program(seed, dtype) for seed in seeds}, x, tolerance, tolerance
    )
