"""What a model may tell a planner about itself, by having one of these methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from cem_torch.tree import Tree


class Controls(NamedTuple):
    """What a simulator knows of its actuators. A is the number of actions."""

    holds: Tensor  # (A,) true for a servo, which rests by holding its last command
    reach: Tensor  # (A,) how far a servo's command is worth moving; infinite for the others
    in_force: Callable[[Tensor], Tensor]  # the commands (B, A) that states (B, ...) hold


class Simulation(NamedTuple):
    """What a simulator says of itself."""

    num_models: int = 1  # that the particles take turns on
    controls: Controls | None = None


@runtime_checkable
class Simulator(Protocol):
    """A rollout function that is not torch code, so it can be neither refined nor exported."""

    def __simulation__(self) -> Simulation: ...


class Facade(NamedTuple):
    """How exported C shows a model whose state and actions are not the machine's own."""

    parts: int  # of the state, that the caller gives; the others keep their values at the export
    action: Callable[[Tree, Tensor], Tensor]  # the machine's, for states and planned actions
    action_space: Any  # the machine's, which has as many numbers as the planner's


@runtime_checkable
class HasFacade(Protocol):
    """Dynamics that are exported behind a `Facade`."""

    def __facade__(self) -> Facade: ...
