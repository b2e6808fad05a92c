"""How often the crash example's interval, at a chance of about 1e-3, holds that of brute force."""

import argparse
import runpy
from pathlib import Path

import torch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--flights", type=int, default=4_000_000)
flights, batch = parser.parse_args().flights, 10_000
example = runpy.run_path(Path(__file__).parents[2] / "examples/control/crash_probability.py")
generator = torch.Generator().manual_seed(0)
winds = (example["gusts"].sample(batch, generator) for _ in range(flights // batch))
hits = sum(int((example["farthest"](x) >= 0.5).sum()) for x in winds)
print(f"brute force: {hits / flights:.4g}, with a relative error of {hits**-0.5:.1%}", flush=True)
estimates = [example["solve"](seed) for seed in range(20)]
held = sum(x.interval[0] <= hits / flights <= x.interval[1] for x in estimates)
print(f"held in {held} of 20; the first has a relative error of {estimates[0].relative_error:.1%}")
