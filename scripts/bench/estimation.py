"""Coverage of the default estimator's intervals, and its error beside OpenTURNS's."""

import argparse

import numpy as np
import torch
from rare_events import BENCHMARKS, FAR_TAILS, OTHERS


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts",
        nargs="+",
        default=["coverage", "peer", "others"],
        choices=["coverage", "peer", "others"],
    )
    parts = parser.parse_args().parts
    if "coverage" in parts:
        coverage(BENCHMARKS | FAR_TAILS, 100)
    if "peer" in parts:
        peer(30)
    if "others" in parts:
        coverage({name: p for name, p in OTHERS.items() if name != "largest of 100"}, 20)
        coverage({"largest of 100": OTHERS["largest of 100"]}, 3)
