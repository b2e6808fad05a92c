"""What the cost of a MuJoCo rollout is shown."""

from typing import Any

from torch import Tensor


class MujocoTrajectory:
    """M rollouts of H steps. Each recorded field of `MjData` is an attribute, `(M, H, ...)`.

    Index t holds what `MjData` would after action t. As there, a field derived from the state,
    such as `xpos` or `sensordata`, is one physics step behind `qpos` and `qvel`.

    Attributes:
        initial_qpos: The positions before the first action, `(M, nq)`.
        initial_qvel: The velocities before it, `(M, nv)`.
        dt: The seconds that one action lasts.
    """

    def __init__(
        self,
        model: Any,
        fields: dict[str, Tensor],
        initial_qpos: Tensor,
        initial_qvel: Tensor,
        dt: float,
    ) -> None:
        self._model, self._fields = model, fields
        self.initial_qpos, self.initial_qvel, self.dt = initial_qpos, initial_qvel, dt

    def __getattr__(self, name: str) -> Tensor:
        fields = vars(self).get("_fields", {})
        if name not in fields:
            raise AttributeError(f"{name!r} is not recorded; record is {tuple(fields)}")
        return fields[name]

    def body(self, name: str) -> Tensor:
        """The world position of a body's frame, `(M, H, 3)`."""
        return self.xpos[:, :, self._model.body(name).id]

    def site(self, name: str) -> Tensor:
        """The world position of a site, `(M, H, 3)`."""
        return self.site_xpos[:, :, self._model.site(name).id]

    def sensor(self, name: str) -> Tensor:
        """A sensor's readings, `(M, H, its dimension)`."""
        sensor = self._model.sensor(name)
        return self.sensordata.narrow(-1, sensor.adr.item(), sensor.dim.item())
