"""Columns of a state that wrap around, in any units, as found in transitions."""

import math

import torch
from torch import Tensor, nn

_FEWEST_VALUES = 16  # that a column must take, so that a flag or a coin is no angle
_LONGEST_STEP = 0.25  # in turns; beyond it, a step cannot be told from a wrap
_USUAL_PERIODS = (math.tau, 360.0)


class Angles(nn.Module):
    """Each column's period and the low end of its range. A period of 0 leaves it alone."""

    low: Tensor
    period: Tensor
    frequency: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        for name in ("low", "period", "frequency"):
            self.register_buffer(name, torch.zeros(size))

    def forward(self, state: Tensor) -> Tensor:
        """States (..., S) with their angles in range."""
        turns = ((state.detach() - self.low) * self.frequency).floor()
        return state.addcmul(turns, self.period, value=-1)

    def shortest(self, change: Tensor) -> Tensor:
        """Changes (..., S) with each angle's taken the short way round."""
        return change - (change * self.frequency).round() * self.period

    def adapt(self, state: Tensor, next_state: Tensor, action: Tensor) -> None:
        """Find the angles of states (N, S), given the features (N, F) of the actions.

        An angle jumps from one end of its range to the other, and less one period, each such jump
        is a step like its others.
        """
        both, change = torch.cat([state, next_state]), next_state - state
        least, span = both.amin(0), both.amax(0) - both.amin(0)
        turns = (change / span).nan_to_num().round()
        longest = change.abs().where(turns == 0, 0).amax(0)
        left = (change - turns * span).abs().amax(0)
        wraps = turns.any(0) & (left <= (2 * longest).minimum(_LONGEST_STEP * span)) & (longest > 0)
        low, period = torch.zeros_like(span), torch.zeros_like(span)
        for i in wraps.nonzero().flatten().tolist():
            if len(both[:, i].unique()) >= _FEWEST_VALUES:
                causes = torch.cat([state, action], 1)
                limits = float(span[i]), float(span[i] + 2 * longest[i])
                period[i] = turn = _period(change[:, i], turns[:, i], causes, *limits)
                low[i] = _low_end(float(least[i]), float(span[i]), turn)
        self.low.copy_(low)
        self.period.copy_(period)
        self.frequency.copy_(period.reciprocal().where(period > 0, 0))


def _period(change: Tensor, turns: Tensor, causes: Tensor, least: float, most: float) -> float:
    """What a wrap adds to a step beyond a linear model's, or a usual period near that."""
    causes = ((causes - causes.mean(0)) / causes.std(0)).nan_to_num(0, 0, 0)
    table = torch.cat([turns[:, None], causes, torch.ones_like(turns[:, None])], 1)
    fitted = torch.linalg.lstsq(table, change[:, None], driver="gelsd").solution[0, 0]
    period = min(max(float(fitted), least), most)
    return next((x for x in _USUAL_PERIODS if abs(period - x) < 0.02 * x), period)


def _low_end(least: float, span: float, period: float) -> float:
    """0 or minus half a turn, if the data allow, and else so that they lie in the middle."""
    middle = least - (period - span) / 2
    slack = abs(period - span) / 2 + 1e-3 * period
    return next((x for x in (0.0, -period / 2) if abs(x - middle) <= slack), middle)
