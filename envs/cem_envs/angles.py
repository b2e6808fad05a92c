"""Arithmetic on angles."""

import math

from torch import Tensor


def wrap(angle: Tensor) -> Tensor:
    """The same angles in [-pi, pi]."""
    return angle - math.tau * (angle / math.tau).round()
