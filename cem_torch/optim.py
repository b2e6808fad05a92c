"""The cross-entropy method as a `torch.optim.Optimizer`."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cem_torch import checks, limits, step, storage
from cem_torch.distributions import Normal
from cem_torch.distributions.base import widest
from cem_torch.distributions.normal import spread_from

__all__ = ["CEM"]


class _Population(NamedTuple):
    """A closure that scores all samples at once."""

    score: Callable[[dict[Tensor, Tensor]], Tensor]


class CEM(torch.optim.Optimizer):
    """Trains parameters without gradients. They hold the mean of a normal distribution.

    Parameters that do not require gradients are left alone. The spread is measured around the old
    mean, so it grows while the parameters have far to go.

    Args:
        params: Parameters, or groups, each of which may set its own `lr`, `std` and `min_std`.
        lr: The weight of each new fit, in [0, 1].
        std: The first std of every parameter.
        min_std: A floor on the std, which keeps a noisy loss from freezing the search.
        num_samples: Parameter vectors tried in a step.
        elite_fraction: The share of them that is fitted.
        seed: None draws one from torch's global generator.
    """

    def __init__(
        self,
        params: Iterable[Any],
        *,
        lr: float = 0.7,
        std: float = 0.1,
        min_std: float = 0.0,
        num_samples: int = 100,
        elite_fraction: float = 0.2,
        seed: int | None = None,
    ) -> None:
        self.num_samples = checks.integer("num_samples", num_samples, 2)
        self._weighting = step.Weighting(checks.number("elite_fraction", elite_fraction, "(0, 1]"))
        self._seed, self._steps = checks.seed(seed), 0
        # A scheduler that cycles momentum needs the entry. The next step then says what to do.
        super().__init__(params, {"lr": lr, "std": std, "min_std": min_std, "momentum": 0.0})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in ("num_samples", "elite_fraction", "seed"):
            if name in param_group:
                raise ValueError(f"{name} is shared by all groups: give it to the optimiser")
        _check_group({**self.defaults, **param_group})
        super().add_param_group(param_group)

    def step(self, closure: Any = None) -> Tensor:  # type: ignore[override]
        """Call `closure`, which returns the loss, once for each sample and once for the result.

        Returns the loss at the new parameters. If the closure raises, nothing has changed.
        """
        if isinstance(closure, _Population):
            return self._step(closure.score)
        checks.function("closure", closure)

        def score(population: dict[Tensor, Tensor]) -> Tensor:
            losses = []
            for values in zip(*population.values(), strict=True):
                _assign(population, values)
                loss = checks.tensor("the closure's loss", closure())
                if loss.numel() != 1:
                    raise ValueError(f"closure must return one loss, got shape {tuple(loss.shape)}")
                losses.append(loss.reshape(()).clone())
            return torch.stack(losses)

        return self._step(score)

    def step_vectorized(self, module: nn.Module, loss: Callable[[Callable], Tensor]) -> Tensor:
        """The same step, with the whole population scored at once by `torch.func.vmap`.

        `loss(model)` returns one loss, and calls `model` where it would call `module`. Running
        statistics, as of BatchNorm, learn from the one call at the new parameters.
        """
        names: dict[Tensor, str] = {
            parameter: name for name, parameter in module.named_parameters()
        }

        def one(tensors: dict[str, Tensor], counters: dict[str, Tensor]) -> Tensor:
            calls: list[None] = []

            def model(*args: Any, **kwargs: Any) -> Any:
                calls.append(None)
                return torch.func.functional_call(module, (tensors, counters), args, kwargs)

            value = loss(model)
            if not calls:
                raise ValueError("loss must call the model that it is given, and never did")
            return value

        def score(population: dict[Tensor, Tensor]) -> Tensor:
            if any(parameter not in names for parameter in population):
                raise ValueError("module must hold every parameter that the optimiser trains")
            named = {names[parameter]: values for parameter, values in population.items()}
            count, own = len(next(iter(named.values()))), _running_statistics(module)
            # Each sample gets its own averages to write to. They count their batches together.
            averages = {
                n: b.expand(count, *b.shape).clone()
                for n, b in own.items()
                if b.is_floating_point()
            }
            counters = {n: b.clone() for n, b in own.items() if n not in averages}
            try:
                with torch.no_grad():
                    batched = torch.func.vmap(one, (0, None), randomness="same")
                    losses = batched({**named, **averages}, counters)
            except RuntimeError as error:
                if not any(word in str(error) for word in ("vmap", "atching rule", "functorch")):
                    raise
                raise RuntimeError(
                    "step_vectorized cannot batch this loss: call module.eval() if a layer writes "
                    f"to its buffers, or else use step(closure). Torch said: {error}"
                ) from error
            losses = checks.scores("loss", losses, count)
            if count == 1:  # the new parameters
                learned = {**{n: b[0] for n, b in averages.items()}, **counters}
                _assign([own[name] for name in learned], learned.values())
            return losses

        return self.step(_Population(score))  # through `step`, which schedulers and hooks watch

    def state_dict(self) -> dict[str, Any]:
        """As any optimiser's, with what is needed to go on with the same random numbers."""
        own = storage.pack("optimiser", **self._sizes(), seed=self._seed, steps=self._steps)
        return {**super().state_dict(), "cem": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from the state of an optimiser with the same settings."""
        own = state_dict.get("cem")
        storage.check("optimiser", own, **self._sizes())
        saved = [
            state_dict["state"].get(i) for g in state_dict["param_groups"] for i in g["params"]
        ]
        parameters = [p for group in self.param_groups for p in group["params"]]
        for state, parameter in zip(saved, parameters, strict=False):
            if state and state["std"].shape != parameter.shape:
                raise ValueError(
                    f"the stored optimiser has a parameter of shape {tuple(state['std'].shape)}, "
                    f"where this one has {tuple(parameter.shape)}"
                )
        super().load_state_dict(state_dict)
        self._seed, self._steps = state_dict["cem"]["seed"], state_dict["cem"]["steps"]

    def __getstate__(self) -> dict[str, Any]:
        own = ("num_samples", "_weighting", "_seed", "_steps")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    def _step(self, score: Callable[[dict[Tensor, Tensor]], Tensor]) -> Tensor:
        groups = {p: g for g in self.param_groups for p in g["params"] if p.requires_grad}
        if not groups:
            raise ValueError("no parameter requires gradients, so there is nothing to train")
        rates = {}
        for group in self.param_groups:
            rates.update(dict.fromkeys(group["params"], _check_group(group)))
        size = 2 * self.num_samples * limits.size_of(tuple(groups))
        limits.check_fits("the population", size, next(iter(groups)).device, "num_samples")
        old = {p: self._distribution(p, group) for p, group in groups.items()}
        # A stream for each step: the state is two integers, and moves between devices.
        entropy = np.random.SeedSequence([self._seed, self._steps])
        population = {
            p: normal.sample(self.num_samples, torch.Generator(p.device).manual_seed(int(seed)))
            for (p, normal), seed in zip(old.items(), entropy.generate_state(len(old)), strict=True)
        }
        try:
            scores = score(population)
            scores = scores.to(widest(scores.device))
            if not scores.isfinite().any():  # the step's one read of the device
                if not all(p.isfinite().all() for p in groups):
                    raise ValueError("the parameters must be finite, got NaN or infinity")
                checks.warn("every loss was NaN or infinite")
            selection = step.weigh(scores, self._weighting)
            new = {}
            for p, normal in old.items():
                fitted = step.refit(normal, population[p], selection.to(p))
                new[p] = normal.blend(spread_from(normal, fitted), rates[p])
            loss = score({p: normal.mean[None] for p, normal in new.items()})[0]
        except BaseException:
            _assign(old, [normal.mean for normal in old.values()])
            raise
        _assign(new, [normal.mean for normal in new.values()])
        for p, normal in new.items():
            self.state[p]["std"] = normal.std.clamp(min=groups[p]["min_std"])
        self._steps += 1
        return loss

    def _sizes(self) -> dict[str, int]:
        return {
            "num_samples": self.num_samples,
            "elites": self._weighting.num_elites(self.num_samples),
        }

    def _distribution(self, parameter: Tensor, group: dict[str, Any]) -> Normal:
        """Unchecked, since a check would wait for the device."""
        mean = parameter.detach().clone(memory_format=torch.contiguous_format)
        std = self.state.get(parameter, {}).get("std")
        if std is None:
            std = torch.full_like(mean, max(group["std"], group["min_std"]))
        return object.__new__(Normal).replace(mean=mean, std=std.to(mean))


def _check_group(group: dict[str, Any]) -> float:
    """Returns its `lr`."""
    if group.get("momentum"):
        raise ValueError(
            f"CEM has no momentum, got momentum={group['momentum']}; "
            "give OneCycleLR or CyclicLR cycle_momentum=False"
        )
    checks.number("std", group["std"], "(0, inf)")
    checks.number("min_std", group["min_std"], "[0, inf)")
    lr = group["lr"]
    return checks.number("lr", float(lr) if isinstance(lr, Tensor) else lr, "[0, 1]")


def _running_statistics(module: nn.Module) -> dict[str, Tensor]:
    """The buffers that normalisation layers write to while they train."""
    return {
        name: buffer
        for prefix, layer in module.named_modules()
        if layer.training and getattr(layer, "track_running_stats", False)
        for name, buffer in layer.named_buffers(prefix, recurse=False)
    }


@torch.no_grad()
def _assign(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)
