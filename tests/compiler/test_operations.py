"""Each kind of torch code gives torch's own values in C, NaN and infinity included."""

import math
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from native_values import mismatches, random_mismatches
from torch import nn

INF, NAN = math.inf, math.nan
SMALL, LARGE = [0.0, -0.0, 1, -1, 0.5, -2.5, 3, 1e-6, 1e-41, 0.3], [-7.7, 30, 88.5, -100, 5e4, 1e20]
SPECIAL = [*SMALL, *LARGE, INF, -INF, NAN]
UNARY = """abs neg sqrt rsqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos
atan sinh cosh tanh asinh acosh atanh erf erfc floor ceil trunc round frac sign sigmoid relu square
isnan isinf isfinite nan_to_num signbit deg2rad logical_not"""
BINARY = """add sub mul div pow atan2 maximum minimum fmod remainder copysign lt le gt ge eq ne
logical_and logical_or logical_xor fmax fmin hypot"""


def tolerance(dtype):
    return 30 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementwise_functions_on_ordinary_and_special_values(dtype):
    special = torch.tensor(SPECIAL, dtype=dtype)
    ordinary = torch.randn(150, 2, generator=torch.Generator().manual_seed(0), dtype=dtype)
    x = torch.cat([torch.cartesian_prod(special, special), ordinary, 4 * ordinary])
    functions = {name: lambda x, f=name: getattr(torch, f)(x[:, 0]) for name in UNARY.split()}
    functions |= {name: lambda x, f=name: getattr(torch, f)(*x.T) for name in BINARY.split()}
    functions |= {n: lambda x, n=n: x[:, 0] ** n for n in (0, 2, 3, -2, 0.5, -0.5, 1.7)}
    functions["silu"] = lambda x: (F.silu(x[:, 0]), F.silu(20 * x[:, 1].tanh()))
    functions["clamp"] = lambda x: (x[:, 0].clamp(-1, 2), x[:, 0].clamp(min=x[:, 1]))
    functions["lerp"] = lambda x: x[:, 0].lerp(x[:, 1], x[:, 0].sign().abs())
    # Torch's own vector code for these overflows where the quotient does.
    for name in ("fmod", "remainder", "floor_divide"):
        function = getattr(torch, name)
        functions[name] = lambda x, f=function: f(x[:, 0], x[:, 1].where(x[:, 1].abs() > 1e-9, 0))
    assert mismatches(functions, x, 3 * tolerance(dtype), torch.finfo(dtype).tiny) == {}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_that_are_whole_are_exact(dtype):
    n = torch.arange(-30, 31, dtype=dtype)
    x = torch.stack([n, 2**n, 10 ** (n.abs() % 10), 3 * n, 4 * n], 1)
    functions = {
        "powers": lambda x: (x[:, 0].exp2(), x[:, 1].log2(), x[:, 2].log10().floor()),
        "roots": lambda x: (x[:, 3].hypot(x[:, 4]), x[:, 0].square().sqrt(), x[:, 4] // 2),
    }
    assert mismatches(functions, x, 0, 0) == {}


def complex_numbers(x):
    z, w = torch.complex(x[:, 0], x[:, 1]), torch.view_as_complex(x[:, 2:].reshape(-1, 2, 2) + 0)
    turned = torch.polar(x[:, 2], x[:, 3]) * (1j * x[:, 4]).exp() / (z + 2j)
    turned += z.conj() ** 2
    mixed = w @ torch.tensor([[1j, 2], [0.5, -1 - 1j]], dtype=z.dtype)
    parts = turned, z.sqrt(), z.log(), z.sin(), mixed.sum(1), torch.where(x[:, 5] > 0, z, 1j)
    return torch.view_as_real(torch.stack(parts, 1)), z.abs(), z.angle(), (-w).mean(1).imag


def written_in_place(x):
    y = torch.zeros(len(x), 2, 3, dtype=x.dtype)
    y[:, 0] = x[:, :3]
    y[:, 1, 1:] += x[:, 4:].exp()
    y.mT[:, 0].clamp_(min=0).mul_(2)
    y[:, :, [2, 0]] = y[:, :, :2].clone()
    x[x > 1] = 5
    x[x[:, 0] < 0] = x.new_tensor([1, 2, 3, 4, 5, 6])
    torch.sin(x[:, 0], out=x[:, 1])
    return y, F.silu(x, inplace=True)


def integers(x):
    i = (3 * x[:, :2]).long()
    small = (i * 50).to(torch.uint8) + 200
    return i // 2, i % -3, i.abs().clamp(1, 4) ** 2, i & 5, small, i.int().sum(1), i / 2, i.amax(1)


def catalogue(dtype):
    torch.manual_seed(0)
    table, cube = torch.randn(40, 30, dtype=dtype), torch.randn(1, 2, 5, 6, 7, dtype=dtype)
    points = torch.randn(1000, 6, dtype=dtype)
    flags, order = table > 0, torch.tensor([4, 0, -1])
    layers = nn.Linear(6, 11), nn.LayerNorm(11), nn.GELU(), nn.Linear(11, 9), nn.BatchNorm1d(9)
    network = nn.Sequential(*layers, nn.Dropout(), nn.ELU(), nn.Linear(9, 2)).to(dtype).eval()
    cell, lstm = nn.GRUCell(4, 2).to(dtype), nn.LSTM(3, 2, batch_first=True).to(dtype)
    encoder = nn.TransformerEncoderLayer(2, 1, 3, batch_first=True).to(dtype).eval()
    along = nn.Conv1d(2, 2, 2, stride=2, padding=1).to(dtype)
    across = nn.Conv2d(1, 2, 2, padding=(1, 0), dilation=(1, 2), bias=False).to(dtype)

    def index(x, size):
        return (x.tanh() * size).long()

    def sampled(x, **settings):
        return F.grid_sample(table[None, None], x[None, :, None, :2], **settings)[0, 0]

    def under_masks(x):
        cost, cell = x[:, 0].clone(), (x[:, 1] * 40).long()
        inside = (cell >= 0) & (cell < 40)
        cost[inside] += table[cell[inside], 3] * x[inside, 2]
        x[x < 0] *= 2
        return cost, x

    def square(x):
        return x[:, :4].view(-1, 2, 2)

    return {
        "reductions": {
            "sum": lambda x: (x.sum(1), x.prod(1), x.view(-1, 2, 3).mean((1, 2)), (x > 0).sum(-1)),
            "extremes": lambda x: (*x.max(1), *x.view(-1, 2, 3).min(1), x.argmin(1), x.amax(1)),
            "truth": lambda x: ((x > 0).any(1), (x > -1).all(-1, keepdim=True)),
            "norms": lambda x: tuple(x.norm(p, 1) for p in (1, 2, 3, INF)),
            "moments": lambda x: (x.var(1), x.std(1, correction=0), x.logsumexp(1)),
            "scans": lambda x: (x[:, :3].cumsum(1), x[:, :3].cumprod(1), x[:, :3].diff()),
            "order": lambda x: (*x[:, :4].sort(1, descending=True), *x.topk(2, largest=False)),
            "softmax": lambda x: (x[:, :3].log_softmax(1), F.normalize(x[:, :2])),
            "distances": lambda x: torch.cdist(x[:, :2], table[:3, :2]),
            "losses": lambda x: F.huber_loss(x[:, 0], x[:, 1], reduction="none"),
            "in place": written_in_place,
            "integers": integers,
            "precisions": lambda x: (x[:, 0].double().sin().float() > 0, x[:, 0] // 0.3),
        },
        "products": {
            "matrices": lambda x: (square(x) @ square(x).mT, table[:9, :6] @ x[..., None]),
            "vectors": lambda x: (
                x @ table[0, :6],
                torch.einsum("mi,ij,mj->m", x, table[:6, :6], x),
            ),
            "cross": lambda x: torch.cross(x[:, :3], x[:, 3:], dim=1),
            "solve": lambda x: (torch.linalg.solve(square(x), x[:, 4:]), square(x).inverse()),
            "factors": lambda x: (square(x).det(), torch.linalg.cholesky(square(x) @ square(x).mT)),
            "outside alone": lambda x: (
                x[:, :3] @ torch.linalg.matrix_exp(table[:3, :3].contiguous())
            ),
            "moves": lambda x: (
                square(x).tril(),
                x[:, :2].diag_embed(),
                F.pad(x[:, :1], (1, 1), value=3),
            ),
            "network": network,
            "recurrent": lambda x: cell(x[:, :4], x[:, 4:]),
            "activations": lambda x: tuple(
                f(x[:, 0])
                for f in (
                    F.softplus,
                    F.selu,
                    partial(F.gelu, approximate="tanh"),
                    F.mish,
                    F.leaky_relu,
                    F.relu6,
                )
            ),
            "gradient": lambda x: torch.func.vmap(torch.func.grad(lambda r: r.sin().prod()))(
                x[:, :2]
            ),
        },
        "factors": {
            "triangular": lambda x: tuple(
                torch.linalg.solve_triangular(square(x), square(x.flip(1)), upper=upper, left=left)
                for upper, left in [(True, True), (False, True), (True, False)]
            ),
            "cholesky": lambda x: torch.cholesky_solve(x[:, 4:, None], square(x).tril()),
            "pinv": lambda x: (x.view(-1, 2, 3).pinverse(), torch.linalg.pinv(x.view(-1, 3, 2))),
            "singular": lambda x: torch.linalg.pinv(x[:, :3, None] * x[:, None, 3:], rtol=1e-9),
            "exp": lambda x: torch.linalg.matrix_exp(3 * square(x)),
            "complex": complex_numbers,
        },
        "loops": {
            "kernel": lambda x: (-torch.cdist(x, points).square()).exp() @ points[:, :2],
            "nearest": lambda x: (x[:, None] - points[:40]).norm(dim=-1).amin(1),
            "uneven": lambda x: (x[:, :1] * torch.arange(20.0) ** 2 + table[0, :20]).sin().sum(1),
            "set aside": lambda x: (x[:, :1] / table[1].exp()).tanh().amax(1),
        },
        "layers": {
            "lstm": lambda x: lstm(x.view(-1, 2, 3))[0][:, -1],
            "attention": lambda x: encoder(x.view(-1, 3, 2))[:, 0],
            "convolution": lambda x: (along(x.view(-1, 2, 3)), across(x.view(-1, 1, 2, 3))),
            "determinant": lambda x: (x[..., None] * table[:6, :6]).sin().det(),
        },
        "indexing": {
            "table": lambda x: (
                table[index(x[:, 0], 40), index(x[:, 1], 30)],
                table.T[3, index(x, 40)],
            ),
            "apart": lambda x: cube[0, index(x[:, 0], 2), :2, index(x[:, 1], 6), 3:5],
            "flags": lambda x: (
                flags[index(x[:, 0], 40), 2],
                (2 * table).flatten()[index(x[:, 0], 1200)],
            ),
            "masks": under_masks,
            "own row": lambda x: (x[torch.arange(len(x)), index(x[:, 0], 6)], x[:, order]),
            "gather": lambda x: (
                x.gather(1, index(x[:, :2], 6).abs()),
                x.index_select(1, order[:2]),
            ),
            "embedding": lambda x: F.embedding(index(x[:, 0], 40).abs(), table[:, :2]),
            "one hot": lambda x: F.one_hot(index(x[:, 0], 3).abs(), 3),
            "scatter": lambda x: x[:, :3].scatter(1, index(x[:, :1], 3).abs(), 7.0),
            "search": lambda x: torch.bucketize(x[:, 0].contiguous(), table[0].sort().values),
            "bilinear": partial(sampled, align_corners=False),
            "border": partial(sampled, align_corners=True, padding_mode="border"),
            "nearest": partial(sampled, align_corners=True, mode="nearest"),
            "volume": lambda x: F.grid_sample(cube, x[None, :, None, None, :3], align_corners=True)[
                0
            ].transpose(0, 1),
        },
    }


def test_layers_that_torch_fuses_in_single_precision():
    x = torch.randn(8, 6, generator=torch.Generator().manual_seed(1))
    assert mismatches(catalogue(x.dtype)["layers"], x, 1e-4, 1e-5) == {}


@pytest.mark.parametrize("part", ["reductions", "products", "factors", "loops", "indexing"])
def test_ordinary_torch_code(part):
    x = torch.randn(40, 6, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    assert mismatches(catalogue(x.dtype)[part], x, 1e-10, 1e-12) == {}


@pytest.mark.parametrize("compiler", ["cc", "clang", "cc -mno-avx2 -mno-fma"])
def test_random_programs_with_each_compiler_and_no_warning(compiler, monkeypatch):
    if not shutil.which(compiler.split()[0]) or (
        "avx" in compiler and os.uname().machine != "x86_64"
    ):
        pytest.skip(f"{compiler} is not on this machine")
    monkeypatch.setenv("CC", f"{compiler} -Wall -Wextra -Werror")
    first = 10 * len(compiler)
    assert random_mismatches(range(first, first + 8), torch.float32) == {}
    assert random_mismatches(range(first + 8, first + 10), torch.float64) == {}


def test_random_programs_and_wild_indices_under_the_sanitizers():
    runtime = subprocess.getoutput("gcc -print-file-name=libasan.so")
    if not os.path.isabs(runtime):
        pytest.skip("GCC has no AddressSanitizer here")
    program = """
import torch, warnings, plants, native_values
assert native_values.random_mismatches(range(4), torch.float32) == {}
table = torch.rand(300, 3)
def cost(s, a):
    wild = s[:, 0].log() / (a[:, 0] - 1) ** 3
    grid = wild[None, :, None, None].expand(-1, -1, -1, 2)
    mapped = torch.nn.functional.grid_sample(table[None, None], grid, align_corners=True)
    return table[wild.long() * (s[:, 1] != 0), 2] + mapped.flatten()
import cem_torch.planning.engines.native.check as engine
engine.check = lambda *_: None  # torch itself raises on these indices
planner = plants.planner(cost=cost, num_samples=37, knots=3, compile=True)
with warnings.catch_warnings(record=True) as caught:
    assert plants.drive(planner, steps=20).isfinite().all() and planner.engine == "native"
assert "out of range" in str(caught[0].message)
"""
    env = {
        "CC": "gcc -O0 -fsanitize=address,undefined -fno-sanitize-recover=all",
        "LD_PRELOAD": f"{runtime} {subprocess.getoutput('gcc -print-file-name=libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    run = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | env, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
