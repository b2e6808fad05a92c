"""A model with no equations: the next output from a window of past outputs and inputs."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks
from cem_torch.learning.identification import logs
from cem_torch.learning.identification.logs import Record
from cem_torch.learning.network import Networks


class Window(nn.Module):
    """Linear, plus the mean of some networks. The window itself is shifted exactly.

    The state is the last `order` outputs, newest first, and then the inputs before the present
    one, as far back as `order` and the dead time reach.

    Args:
        delays: Each input's dead time, in steps.
        layers: The sizes of the networks' input and hidden layer, or none for a linear model. The
            input is the first so many features.
        members: How many networks there are.
    """

    centre: Tensor
    scale: Tensor
    whitening: Tensor
    unit: Tensor

    def __init__(
        self, outputs: int, order: int, delays: list[int], layers: Any = (), members: int = 0
    ) -> None:
        super().__init__()
        self.outputs, self.order, self.delays = outputs, order, delays
        self.layers, self.members, self.reach = [*layers], members, order + max(delays)
        size = order * (outputs + len(delays))
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        self.register_buffer("whitening", torch.eye(size))
        self.register_buffer("unit", torch.ones(outputs))  # of a change that the rest adds
        generator = torch.Generator("cpu").manual_seed(0)
        self.linear = Networks(1, [size, outputs], generator)
        self.networks = Networks(members, [*layers, outputs], generator) if members else None

    def shape(self) -> dict[str, Any]:
        return {x: getattr(self, x) for x in ("outputs", "order", "delays", "layers", "members")}

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        size, count = self.order * self.outputs, action.shape[1]
        outputs, inputs = state[:, :size], torch.cat([action.to(state), state[:, size:]], 1)
        taps = [inputs[:, i::count][:, d : d + self.order] for i, d in enumerate(self.delays)]
        newest = self.measure(state) + self.changes(outputs[None], torch.cat(taps, 1)[None]).mean(0)
        return torch.cat([newest.to(state), outputs[:, : -self.outputs], inputs[:, :-count]], 1)

    def measure(self, state: Tensor) -> Tensor:
        return state[:, : self.outputs]

    def changes(self, outputs: Tensor, taps: Tensor) -> Tensor:
        """Each member's next change (E, M, Y), for past outputs and inputs (E or 1, M, ...)."""
        features = (self.features(outputs, taps).to(self.centre) - self.centre) / self.scale
        whitened = features.flatten(0, 1)[None].bmm(self.whitening[None])
        change = self.linear(whitened).view(*features.shape[:2], -1)
        if self.networks is not None:
            change = change + self.networks(
                features[..., : self.layers[0]].expand(self.members, -1, -1)
            )
        return change * self.unit

    def features(self, outputs: Tensor, taps: Tensor) -> Tensor:
        """The newest outputs, how they got there, and the inputs. So an integrator stays exact."""
        newest, steps = outputs[..., : self.outputs], outputs[..., : -self.outputs]
        return torch.cat([newest, steps - outputs[..., self.outputs :], taps], -1)

    def run(self, outputs: Tensor, taps: Tensor, is_shared: bool = True) -> Tensor:
        """Free runs (T, E or 1, M, Y) from past outputs (E or 1, M, ...), for taps (T, M, ...).

        Unless they are shared, each member runs by itself.
        """
        reached = []
        for now in taps:
            change = self.changes(outputs, now.expand(len(outputs), -1, -1))
            change = change.mean(0, keepdim=True) if is_shared else change
            reached.append(outputs[..., : self.outputs] + change)
            outputs = torch.cat([reached[-1], outputs[..., : -self.outputs]], -1)
        return torch.stack(reached)

    def pasts(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """At each row, the past outputs and the taps. Before the first, all was as it is there."""
        lags = np.arange(self.order)

        def back(values: np.ndarray, delay: int) -> np.ndarray:
            rows = (np.arange(len(values))[:, None] - delay - lags).clip(0)
            return values[rows].reshape(len(values), -1)

        taps = [back(x, delay) for x, delay in zip(record.inputs.T, self.delays, strict=True)]
        return back(logs.filled(record.outputs), 0), np.concatenate(taps, 1)

    @torch.no_grad()
    def free_run(self, record: Record) -> np.ndarray:
        """For all the inputs, after the outputs that the record has."""
        (outputs, taps), given = self.pasts(record), len(record.outputs)
        known, exact = logs.filled(record.outputs), copy.deepcopy(self).to("cpu", torch.float64)
        if given == len(taps):
            return known
        start, ahead = torch.from_numpy(outputs[-1]), torch.from_numpy(taps[given - 1 : -1])
        return np.concatenate(
            [known, checks.array(exact.run(start[None, None], ahead[:, None])[:, 0, 0])]
        )

    def first_state(self, record: Record) -> tuple[int, np.ndarray]:
        """The first row whose whole window the record holds, or else its last, and the state."""
        row = min(self.reach, len(record.outputs)) - 1
        inputs = record.inputs[(row - np.arange(1, self.reach)).clip(0)]
        return row, np.concatenate([self.pasts(record)[0][row], inputs.ravel()])

    def stds(self, sensor: np.ndarray, process: np.ndarray, drift: np.ndarray) -> dict[str, Any]:
        """An observer's. Only the newest outputs are disturbed."""
        rest = np.zeros((self.order - 1) * self.outputs + (self.reach - 1) * len(self.delays))
        return {
            "sensor_std": sensor.tolist(),
            "process_std": np.append(process, rest).tolist(),
            "drift_std": np.append(drift, rest).tolist(),
        }

    def described(self) -> str:
        form = "linear with a network" if self.members else "linear"
        late = f", after a dead time of {', '.join(map(str, self.delays))} steps" * any(self.delays)
        return f"The model is {form}, on a window of {self.order} steps{late}."
