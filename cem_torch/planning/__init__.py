"""Model-predictive control by sampling. This level holds what users hold."""

import sys

from cem_torch.planning.problem import methods

sys.modules[f"{__name__}.methods"] = methods  # where a released manual showed `Method`
