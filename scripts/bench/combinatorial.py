"""The cross-entropy method, with no local search, on TSPLIB, QAPLIB and Gset instances."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

import cem_torch as cem
from cem_torch import distributions as D

Solver = Callable[..., cem.Result]


def numbers(text: str) -> Tensor:
    return torch.tensor([float(word) for word in text.split() if word != "EOF"])


def read_distances(path: Path) -> Tensor:
    """A TSPLIB file that holds a full matrix, or points in the plane."""
    header, body = path.read_text().split("_SECTION")
    values = numbers(body)
    if "EUC_2D" in header:
        points = values.view(-1, 3)[:, 1:].double()
        return (torch.cdist(points, points) + 0.5).floor().float()
    return values.view(round(len(values) ** 0.5), -1).fill_diagonal_(0)


def travelling_salesman(path: Path) -> Solver:
    distances = read_distances(path)
    n = len(distances)
    return partial(
        cem.minimize,
        lambda tours: distances[tours, tours.roll(-1, 1)].sum(1),
        D.Tour(1 / (1 + distances) ** 2, symmetric=torch.equal(distances, distances.T)),
        num_samples=60 * n,
        elite_fraction=0.01,
        smoothing=0.2,
        patience=20,
    )


def quadratic_assignment(path: Path) -> Solver:
    values = numbers(path.read_text())
    n = int(values[0])
    a, b = values[1:].view(2, n, n)
    return partial(
        cem.minimize,
        lambda p: (a * b[p[:, :, None], p[:, None, :]]).sum((1, 2)),
        D.Permutation(n),
        num_samples=5 * n**2,
        elite_fraction=0.01,
        smoothing=0.5,
        min_std=0.1,
        injections=2 * n,
        injection_share=1.0,  # a fresh start
    )


def max_cut(path: Path) -> Solver:
    values = numbers(path.read_text())
    n = int(values[0])
    first, second, weight = values[2:].view(-1, 3).T
    weights = torch.zeros(n, n).index_put_((first.long() - 1, second.long() - 1), weight)
    degrees = weights.sum(0) + weights.sum(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch calls this layout a beta
        edges = weights.to_sparse_csr()
    return partial(
        cem.maximize,
        lambda x: x @ degrees - 2 * ((edges @ x.T) * x.T).sum(0),
        D.Bernoulli([1.0] + [0.5] * (n - 1)),
        num_samples=n // 2,
        elite_fraction=0.1,
        smoothing=0.5,
        min_std=0.05,
        injections=10,
        injection_share=0.7,
        max_iterations=5 * n,
    )


# File: its problem, and the best known value.
INSTANCES = {
    "br17.atsp": (travelling_salesman, 39),
    "ftv33.atsp": (travelling_salesman, 1286),
    "berlin52.tsp": (travelling_salesman, 7542),
    "nug12.dat": (quadratic_assignment, 578),
    "had12.dat": (quadratic_assignment, 1652),
    "G1.txt": (max_cut, 11624),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help=f"holds {', '.join(INSTANCES)}")
    parser.add_argument("--only", nargs="+", choices=INSTANCES, default=INSTANCES, metavar="FILE")
    parser.add_argument("--first-seed", type=int, default=0, help="of the 10")
    args = parser.parse_args()
    if missing := [name for name in args.only if not (args.data_dir / name).is_file()]:
        parser.error(f"{args.data_dir} lacks {', '.join(missing)}")

    print("| Instance | Best known | Median | Gap | Best | Evaluations | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in args.only:
        problem, known = INSTANCES[name]
        solve, runs = problem(args.data_dir / name), []
        for seed in range(args.first_seed, args.first_seed + 10):
            began = time.perf_counter()
            result = solve(seed=seed)
            runs.append((result.fun, result.nfev, time.perf_counter() - began))
        values, evaluations, seconds = zip(*runs, strict=True)
        sign = -1 if problem is max_cut else 1
        middle, best = median(values), min(values, key=lambda value: sign * value)
        print(
            f"| {Path(name).stem} | {known} | {middle:g} | {sign * (middle / known - 1):.1%} "
            f"| {best:g} | {median(evaluations):,.0f} | {median(seconds):.1f} |".replace(
                "-0.0%", "0.0%"
            ),
            flush=True,
        )


if __name__ == "__main__":
    main()
