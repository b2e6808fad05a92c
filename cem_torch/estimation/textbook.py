"""The documents' ways to a proposal, in the nominal's own family."""

import math

import torch
from torch import Tensor

from cem_torch.distributions import Distribution
from cem_torch.distributions.base import Smoothing, any_sample
from cem_torch.estimation.sampler import Batch, Sampler, elite_level, next_level
from cem_torch.estimation.spaces import standard_space
from cem_torch.tree import Tree, tree_map

MAX_LEVELS = 400
_MAX_STALLS = 10
_EXPECTATION_REFITS = 5
_MOVES, _FINAL_MOVES = 10, 60  # of each chain, at each level and at the last


def multilevel(
    sampler: Sampler, num_samples: int, elite_fraction: float, smoothing: Smoothing, reserve: int
) -> Distribution | None:
    """Algorithm 2.1 of Kroese et al. None if the level was not reached, leaving `reserve`."""
    proposal = nominal = sampler.space.nominal
    level, stalls = -math.inf, 0
    for refits in range(1, MAX_LEVELS):
        if sampler.remaining < num_samples + reserve or stalls == _MAX_STALLS:
            break
        batch = sampler.draw(proposal, num_samples)
        if sampler.level is None:
            proposal = _keep_support(
                sampler.refit(proposal, batch, None, num_samples, smoothing), nominal
            )
            if refits == _EXPECTATION_REFITS:
                break
            continue
        previous = level
        values = _only(batch.margins)
        level = next_level(values, elite_level(values, elite_fraction), level, sampler.level)
        stalls = stalls + 1 if level == previous else 0
        proposal = _keep_support(
            sampler.refit(proposal, batch, level, num_samples, smoothing), nominal
        )
        if level == sampler.level:
            is_certain = refits == 1 and (values >= level).all()
            return nominal if is_certain else proposal
    return proposal if sampler.level is None else None


def markov_chain(
    sampler: Sampler,
    num_samples: int,
    elite_fraction: float,
    smoothing: Smoothing,
    reserve: int,
) -> Distribution | None:
    """Fit to Markov-chain samples of the event itself, so that no likelihood ratio is needed.

    Chains climb to the event by splitting, and move by steps that preserve the standard normal.
    """
    assert sampler.level is not None
    nominal, generator = sampler.space.nominal, sampler.generator
    like, standard = any_sample(nominal), standard_space(nominal)

    def samples_of(u: Tensor) -> Tree:
        return tree_map(lambda x, one: x.view(-1, *one.shape), standard.to_inputs(u), like)

    if sampler.remaining < num_samples + reserve:
        return None
    u = standard.nominal.sample(num_samples, generator)
    values = _only(sampler.evaluate(samples_of(u)))
    level, log_probability, stride, stalls = -math.inf, 0.0, 0.6, 0
    for _ in range(MAX_LEVELS):
        previous = level
        level = next_level(values, elite_level(values, elite_fraction), level, sampler.level)
        stalls = stalls + 1 if level == previous else 0
        moves = _FINAL_MOVES if level == sampler.level else _MOVES
        (inside,) = (values >= level).nonzero(as_tuple=True)
        if (
            sampler.remaining < moves * num_samples + reserve
            or stalls == _MAX_STALLS
            or not len(inside)
        ):
            break
        log_probability += math.log(len(inside) / num_samples)
        starts = inside[torch.arange(num_samples, device=u.device) % len(inside)]
        u, values, visited = u[starts], values[starts], []
        for move in range(moves):
            tried = math.sqrt(1 - stride**2) * u + stride * standard.nominal.sample(
                num_samples, generator
            )
            tried_values = _only(sampler.evaluate(samples_of(tried)))
            accepted = tried_values >= level
            u, values = tried.where(accepted[:, None], u), tried_values.where(accepted, values)
            stride = min(1.0, stride * math.exp(float(accepted.double().mean()) - 0.35))
            if (moves - 1 - move) % 5 == 0 and move >= moves // 3:
                visited.append(u)
        chain = torch.cat(visited)
        inside = torch.full_like(chain[:, :1], math.inf)
        batch = Batch(samples_of(chain), inside, torch.full_like(chain[:, 0], log_probability))
        proposal = sampler.refit(nominal, batch, level, len(chain), smoothing)
        if level == sampler.level:
            return _keep_support(proposal, nominal)
    return None


def _only(margins: Tensor) -> Tensor:
    if margins.shape[1] > 1:
        raise ValueError(
            'performance must return one value a row for method="textbook" or "mcmc", which follow '
            f"one failure mode; got {margins.shape[1]} margins, so use the default method"
        )
    return margins[:, 0]


def _keep_support(proposal: Distribution, nominal: Distribution) -> Distribution:
    """A fitted probability of 0 would hide part of the event for good: mix in 1% of the nominal."""
    names = nominal.parameter_names()
    if "probs" not in names:
        return proposal
    return proposal.blend(nominal, {name: 0.01 * (name == "probs") for name in names})
