"""Coverage of the default estimator's intervals, its costs, and its error beside OpenTURNS's."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from rare_events import BENCHMARKS, FAR_TAILS, OTHERS, RP77, plane
from series_systems import system


def rms(values, truth):
    return np.sqrt(np.mean((np.array(values) / truth - 1) ** 2))


def coverage(problems, seeds):
    print("| Problem | Probability | Held | Within 5% | RMS error | Median evaluations |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, problem in problems.items():
        truth, runs = problem.probability, [problem.estimate(seed=seed) for seed in range(seeds)]
        held = sum(e.success and e.interval[0] <= truth <= e.interval[1] for e in runs)
        near = sum(abs(e.value / truth - 1) <= 0.05 for e in runs)
        error, nfev = rms([e.value for e in runs], truth), np.median([e.nfev for e in runs])
        print(
            f"| {name} | {truth:.3g} | {held}/{seeds} | {near} | {error:.1%} | {nfev:,.0f} |",
            flush=True,
        )


def openturns(problem, seed):
    """Its standard-space cross-entropy sampler at 5,000 samples a level: value and evaluations."""
    import openturns as ot

    size, sizes = len(problem.nominal.mean), []

    def performance(x):
        sizes.append(len(x))
        return problem.performance(torch.tensor(np.asarray(x)))[:, None].numpy()

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(size, 1, func_sample=performance)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size)))
    sampler = ot.StandardSpaceCrossEntropyImportanceSampling(
        ot.ThresholdEvent(output, ot.LessOrEqual(), 0)
    )
    sampler.setMaximumOuterSampling(1)
    sampler.setBlockSize(5000)
    sampler.run()
    return sampler.getResult().getProbabilityEstimate(), sum(sizes)


def peer(seeds):
    print("| Problem | Evaluations | OpenTURNS's RMS error | Ours | Our evaluations |")
    print("|---|--:|--:|--:|--:|")
    for name in ("RP22", "RP63", "RP107", "four-branch"):
        problem = BENCHMARKS[name]
        values, counts = zip(*(openturns(problem, seed) for seed in range(seeds)), strict=True)
        budget = int(np.mean(counts))
        ours = [problem.estimate(max_evaluations=budget, seed=seed) for seed in range(seeds)]
        used = np.mean([e.nfev for e in ours])
        theirs, own = (rms(v, problem.probability) for v in (values, [e.value for e in ours]))
        print(
            f"| {name} | {budget:,} | {theirs:.1%} | {own:.1%} | {used:,.0f} |",
            flush=True,
        )


def series(rows):
    """Systems whose margins are in different units, a new one for each seed."""
    print("| Margins | Given as | Success | Held | Worst error with success | Median evaluations |")
    print("|---|---|--:|--:|--:|--:|")
    for shape, rescaled, counts in rows:
        for separate, count in zip((False, True), counts, strict=True):
            errors, held, evaluations = [], 0, []
            for seed in range(count):
                problem = system(shape, seed, separate=separate, rescaled=rescaled)
                e, truth = problem.estimate(seed=seed), problem.probability
                errors += [abs(e.value / truth - 1)] * e.success
                held += e.success and e.interval[0] <= truth <= e.interval[1]
                evaluations.append(e.nfev)
            print(
                f"| {shape} | {'`(M, k)`' if separate else 'their least'} | {len(errors)}/{count} "
                f"| {held} | {max(errors, default=0):.1%} | {np.median(evaluations):,.0f} |",
                flush=True,
            )


def small_budgets(seeds):
    print("| Problem | Budget | Answered 0 | Trusted | Held | RMS error |")
    print("|---|--:|--:|--:|--:|--:|")
    problems = {"RP77": RP77} | BENCHMARKS | FAR_TAILS
    for name, budget in [("RP77", 5000), ("RP77", 2000), ("RP107", 3000), ("normal tail", 5000)]:
        truth = problems[name].probability
        runs = [problems[name].estimate(max_evaluations=budget, seed=s) for s in range(seeds)]
        held = sum(e.trusted and e.interval[0] <= truth <= e.interval[1] for e in runs)
        print(
            f"| {name} | {budget:,} | {sum(e.value == 0 for e in runs)}/{seeds} "
            f"| {sum(e.trusted for e in runs)} | {held} "
            f"| {rms([e.value for e in runs], truth):.1%} |",
            flush=True,
        )


def in_dimensions(size, seeds):
    """Errors, evaluations and processor seconds of each run, and this process's peak bytes."""
    problem, runs = plane(size), []
    plane(2).estimate(seed=0)  # the first call loads code
    for seed in range(seeds):
        start = time.process_time()
        e = problem.estimate(seed=seed)
        runs.append((abs(e.value / problem.probability - 1), e.nfev, time.process_time() - start))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return np.array(runs).T, peak * (1 if sys.platform == "darwin" else 1024)


def dimensions(seeds):
    print("| Variables | Worst error | Median evaluations | Peak memory | Processor time |")
    print("|--:|--:|--:|--:|--:|")
    for size in (100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            (errors, counts, seconds), peak = fresh.submit(in_dimensions, size, seeds).result()
        print(
            f"| {size:,} | {errors.max():.1%} | {np.median(counts):,.0f} | {peak / 1e9:.2f} GB "
            f"| {np.median(seconds):.2f} s |",
            flush=True,
        )


def others():
    coverage({name: p for name, p in OTHERS.items() if name != "largest of 100"}, 20)
    coverage({"largest of 100": OTHERS["largest of 100"]}, 3)


PARTS = {
    "coverage": lambda: coverage(BENCHMARKS | FAR_TAILS, 100),
    "others": others,
    "series": lambda: series([("linear", False, (100, 30))]),
    "shapes": lambda: series([("curved", True, (20, 20)), ("counts", True, (20, 20))]),
    "sums": lambda: series([("sums", True, (50, 10))]),
    "budgets": lambda: small_budgets(50),
    "dimensions": lambda: dimensions(10),
    "peer": lambda: peer(30),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    for part in parser.parse_args().parts:
        PARTS[part]()
