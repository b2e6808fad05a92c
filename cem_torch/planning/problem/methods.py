"""The planning methods: each is a choice of how to sample and how to weigh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from typing_extensions import Self

from cem_torch import checks
from cem_torch.step import Weighting, count

AUTO: Any = "auto"  # a setting that the planner chooses, to suit its action space
_FEWEST_ELITES = 5  # by default, for a method that finds its own scale


class _Default(float):
    """How a method that an earlier release pickled holds a setting that is "auto"."""


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """Settings that all methods share. Those that are "auto" are chosen for the action space.

    Attributes:
        std: The noise each plan starts from, in half-ranges: a number, or one for each action.
            For discrete actions, the chance that a step is drawn afresh, not from the last plan.
        scale_range: Each sample shrinks its noise by a factor of its own, log-uniform from 1 to
            this. Fine samples remove the jitter near a set point. 1 gives plain Gaussian noise.
        local_fraction: The share of samples whose noise fades to nothing within the horizon.
            They refine the first actions, which are the ones that get executed.
        noise_exponent: Noise has power 1 / f^noise_exponent along the horizon: 0 is white,
            2 is slow and smooth.
        smoothing: The weight of each new fit; 1 means none.
        recall: For a motion that repeats, such as a gait: how far each step's search starts from
            what followed similar actions earlier in the episode, not from the last plan. For a Box.
        recall_gain: Recalled actions are scaled by this about the centre of the box. Above 1, a
            gait grows stronger for as long as that pays.
        execute: Act on the "best" sample or on the fitted "mean". By default iCEM and predictive
            sampling take the best, and so does every method under a constraint.
        auto: The names of the settings that were left at "auto". They read as their usual values,
            and the planner chooses others where those suit its problem. It fills itself in.
    """

    std: Any = AUTO
    scale_range: float = 1.0
    local_fraction: float = 0.0
    noise_exponent: float = 0.0
    smoothing: float = 1.0
    recall: float = 0.0
    recall_gain: float = 1.0
    execute: Literal["best", "mean"] | None = None
    auto: tuple[str, ...] = field(default=(), repr=False)

    executes: ClassVar[Literal["best", "mean"]] = "mean"
    samples_mean: ClassVar[bool] = False

    def __post_init__(self) -> None:
        usual = self._defaults(discrete=False, adaptive=False, num_samples=1)
        values = {name: getattr(self, name) for name in usual}
        values["std"] = values["std"] if _is_auto(self.std) else _checked_std(self.std)
        # A setting that was changed, as by `dataclasses.replace`, is no longer the planner's.
        auto = [k for k, x in values.items() if _is_auto(x) or (k in self.auto and x == usual[k])]
        vars(self).update(values | {name: usual[name] for name in auto}, auto=tuple(auto))
        self._check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        marked = [name for name, value in state.items() if isinstance(value, _Default)]
        vars(self).update(state | dict.fromkeys(marked, AUTO))
        Method.__post_init__(self)

    def settled(self, discrete: bool, constrained: bool, num_samples: int) -> Self:
        """With the settings that depend on the problem filled in."""
        values: dict[str, Any] = {}
        if _is_auto(adaptive := getattr(self, "adaptive", False)):
            values["adaptive"] = adaptive = "std" in self.auto and not discrete
        defaults = self._defaults(discrete, adaptive, num_samples)
        values |= {name: defaults[name] for name in self.auto}
        # A mean of feasible plans need not be feasible, so under a constraint it has to compete.
        execute = self.execute or ("best" if constrained else self.executes)
        return replace(self, **values, execute=execute, auto=())

    def _defaults(self, discrete: bool, adaptive: bool, num_samples: int) -> dict[str, Any]:
        """What "auto" stands for, in each setting that takes it."""
        return {"std": 0.5}

    def _check(self) -> None:
        checks.number("scale_range", self.scale_range, "[1, inf)")
        checks.number("local_fraction", self.local_fraction, "[0, 1]")
        checks.number("noise_exponent", self.noise_exponent, "[0, 8]")
        checks.number("smoothing", self.smoothing, "(0, 1]")
        checks.number("recall", self.recall, "[0, 1]")
        checks.number("recall_gain", self.recall_gain, "(0, inf)")
        checks.choice("execute", self.execute, ("best", "mean", None))
        self.weighting(1)

    @abstractmethod
    def weighting(self, num_samples: int) -> Weighting:
        """How the costs of `num_samples` rollouts become weights."""

    def momentum(self) -> float:
        """The share of samples that carry on along the mean's last move."""
        return 0.0

    def std_weight(self) -> float:
        """The weight of each newly fitted std; 0 keeps the std as it is."""
        return 0.0

    def num_kept(self, num_samples: int) -> int:
        """How many of the best samples are tried again in the next iteration."""
        return int(self.execute == "best")

    def population(self, num_samples: int, iteration: int) -> int:
        """The number of rollouts in an iteration, counted from 0."""
        return num_samples


@dataclass(frozen=True, kw_only=True)
class CEM(Method):
    """The cross-entropy method: refit the mean and std to the elites.

    Attributes:
        elite_fraction: The share of samples that are elites.
        temperature: If given, elites are weighted by exp(-cost / temperature).
        ranked: Otherwise, weigh elites by the logarithm of their rank, not equally.
        std_smoothing: The weight of each newly fitted std, if not `smoothing`.
    """

    elite_fraction: float = 0.1
    temperature: float | None = None
    ranked: bool = False
    smoothing: float = 0.9
    std_smoothing: float | None = None

    def _check(self) -> None:
        super()._check()
        checks.choice("ranked", self.ranked, (False, True))
        checks.number("std_smoothing", self.std_weight(), "[0, 1]")

    def std_weight(self) -> float:
        return self.smoothing if self.std_smoothing is None else self.std_smoothing

    def weighting(self, num_samples: int) -> Weighting:
        fraction = checks.number("elite_fraction", self.elite_fraction, "(0, 1]")
        return Weighting(fraction, self.temperature, ranked=self.ranked)


@dataclass(frozen=True, kw_only=True)
class ICEM(CEM):
    """iCEM (Pinneri et al., 2020): CEM with coloured noise, memory, and the mean as a sample.

    Attributes:
        adaptive: Find a noise scale for each action, and remember it from step to step. Most
            samples then move one action only, a few stay wide, and some try the plan smoothed or
            put off by a step. By default it does so on a Box, unless it is given a `std`.
        keep_fraction: The share of elites carried to the next iteration, and shifted to the
            next step.
        population_decay: Each iteration has this many times fewer samples than the last, down
            to twice the first iteration's elites.
        momentum_fraction: The share of samples that also carry on along the mean's last move,
            up to four times as far. For a Box only.
    """

    scale_range: float = AUTO
    local_fraction: float = AUTO
    noise_exponent: float = AUTO
    elite_fraction: float = AUTO
    ranked: bool = True
    smoothing: float = AUTO
    std_smoothing: float | None = AUTO
    adaptive: bool = AUTO
    keep_fraction: float = 0.3
    momentum_fraction: float = AUTO
    population_decay: float = 1.0

    executes = "best"
    samples_mean = True

    def _defaults(self, discrete: bool, adaptive: bool, num_samples: int) -> dict[str, Any]:
        defaults = _varied_noise(discrete) | {
            "elite_fraction": 0.08,
            "smoothing": 0.9,
            "std_smoothing": 0.9 if discrete else 0.5,
            "momentum_fraction": 0.0 if discrete else 0.5,
        }
        if not adaptive:
            return defaults
        return defaults | {
            "scale_range": 6.0,
            "local_fraction": 0.5,
            "noise_exponent": 3.0,
            "elite_fraction": max(0.08, min(_FEWEST_ELITES / num_samples, 0.2)),
            "smoothing": 1.0,
        }

    def _check(self) -> None:
        super()._check()
        checks.choice("adaptive", self.adaptive, (False, True, AUTO))
        checks.number("keep_fraction", self.keep_fraction, "[0, 1]")
        checks.number("momentum_fraction", self.momentum_fraction, "[0, 1]")
        checks.number("population_decay", self.population_decay, "[1, inf)")

    def momentum(self) -> float:
        return self.momentum_fraction

    def num_kept(self, num_samples: int) -> int:
        if self.keep_fraction == 0:
            return super().num_kept(num_samples)
        return count(self.keep_fraction, count(self.elite_fraction, num_samples))

    def population(self, num_samples: int, iteration: int) -> int:
        floor = min(num_samples, 2 * count(self.elite_fraction, num_samples) + 2)
        return max(floor, int(num_samples * self.population_decay**-iteration))


@dataclass(frozen=True, kw_only=True)
class MPPI(Method):
    """Model-predictive path integral control: weigh every sample by exp(-cost / temperature).

    Attributes:
        temperature: A fixed temperature, in units of cost.
        target_ess: Otherwise the temperature adapts, so that the effective sample size is this
            share of the samples (default 0.05), whatever the scale of the cost.
        control_cost: Adds control_cost x sum(mean x noise / std^2) to each cost, the term that
            pulls actions toward rest. Williams et al. (2017) set it to the temperature.
    """

    temperature: float | None = None
    target_ess: float | None = None
    control_cost: float = 0.0
    noise_exponent: float = 1.0

    def _check(self) -> None:
        super()._check()
        checks.number("control_cost", self.control_cost, "[0, inf)")

    def weighting(self, num_samples: int) -> Weighting:
        if self.temperature is None and self.target_ess is None:
            return Weighting(target_ess=0.05)
        return Weighting(None, self.temperature, self.target_ess)


@dataclass(frozen=True, kw_only=True)
class PredictiveSampling(Method):
    """Predictive sampling (Howell et al., 2022): perturb the plan and keep the best."""

    scale_range: float = AUTO
    local_fraction: float = AUTO
    noise_exponent: float = AUTO

    executes = "best"

    def _defaults(self, discrete: bool, adaptive: bool, num_samples: int) -> dict[str, Any]:
        return _varied_noise(discrete)

    def weighting(self, num_samples: int) -> Weighting:
        return Weighting(1 / num_samples)

    def num_kept(self, num_samples: int) -> int:
        return 1


_NAMED = {"cem": CEM, "icem": ICEM, "mppi": MPPI, "predictive_sampling": PredictiveSampling}


def _varied_noise(discrete: bool) -> dict[str, Any]:
    """The defaults of a method whose samples differ in scale and in reach."""
    if discrete:
        return {"std": 0.4, "scale_range": 2.0, "local_fraction": 0.0, "noise_exponent": 1.0}
    return {"std": 1.0, "scale_range": 30.0, "local_fraction": 0.7, "noise_exponent": 2.5}


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _checked_std(std: Any) -> Any:
    """A number as it is, and several as nested tuples, which keep a method hashable."""
    if hasattr(std, "tolist"):
        std = std.tolist()
    if isinstance(std, (list, tuple)):
        return tuple(map(_checked_std, std))
    checks.number("std", std, "(0, inf)")
    return std


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise TypeError(f"method must be a name or an object: write {method.__name__}()")
    checks.choice("method", method, _NAMED)
    return _NAMED[method]()
