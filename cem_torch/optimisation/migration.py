"""The stored state of a search, from earlier formats."""

from typing import Any

import torch


def from_version_1(state: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """`state` as version 2, for a search of these settings.

    Version 1 held no results between iterations, and two defaults have changed since.
    """
    state = {**state, "integrality": None, "has_asked": True, "guess": [], "draws": [], "told": []}
    former_default = 0.4
    if state["family"] == "TruncatedNormal" and settings["family"] == "MultivariateNormal":
        tensors = state["tensors"]
        low, high = (bound.reshape(-1, bound.shape[-1])[0] for bound in tensors[:2])
        if (low == high).any():  # a box with a fixed variable was searched without a covariance
            former_default = 0.1
            state.update(
                family=settings["family"],
                box=[low.tolist(), high.tolist()],
                ranked=settings["ranked"],
                tensors=[*_correlated(*tensors[:4]), *_correlated(*tensors[4:8]), *tensors[8:]],
            )
    has_default = settings["ranked"] and settings["elite_fraction"] == 0.5
    if has_default and state["elite_fraction"] == former_default:
        state["elite_fraction"] = 0.5
    return state


def _correlated(
    low: torch.Tensor, high: torch.Tensor, mean: torch.Tensor, std: torch.Tensor
) -> list[torch.Tensor]:
    """The tensors of a `MultivariateNormal`, from those of a `TruncatedNormal`."""
    std = std.clamp(min=torch.finfo(std.dtype).tiny ** 0.5).minimum(high - low)
    return [mean.clamp(low, high), std.diag_embed(), torch.zeros_like(mean), torch.zeros_like(mean)]
