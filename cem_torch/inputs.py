"""States and contexts as users give them, made into tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cem_torch import checks
from cem_torch.tree import Tree, is_tensordict, like_mapping, like_tuple


def as_batch(
    name: str, value: Any, num_envs: int | None, device: torch.device, dtype: torch.dtype
) -> Tree:
    """Dense tensors that lead with the environment, free of NaN.

    Integer and boolean tensors keep their dtype. Any other numbers take `dtype`.
    """
    if type(value) is Tensor and value.dtype == dtype and value.ndim == 1 and num_envs is None:
        if (
            not value.requires_grad
            and value.device == device
            and value.stride() == (1,)
            and not _has_nan(value)
        ):
            return value.unsqueeze(0)  # the usual call, in which a microsecond counts
    elif isinstance(value, dict) or is_tensordict(value):
        where = num_envs, device, dtype
        return like_mapping(
            value, {k: as_batch(f"{name}[{k!r}]", v, *where) for k, v in value.items()}
        )
    if isinstance(value, tuple) and any(_is_part(part) for part in value):
        parts = [as_batch(f"{name}[{i}]", v, num_envs, device, dtype) for i, v in enumerate(value)]
        return like_tuple(value, parts)

    tensor = checks.tensor(name, value)
    keeps_dtype = isinstance(value, Tensor) or tensor.dtype == torch.bool
    if tensor.is_floating_point() or not keeps_dtype:
        if _has_nan(tensor):
            raise ValueError(f"{name} must be free of NaN, got {value}")
        tensor = checks.cast(tensor, device, dtype)
    else:
        tensor = tensor.to(device)
    if num_envs is None:
        tensor = tensor[None]
    elif tensor.shape[:1] != (num_envs,):
        raise ValueError(
            f"{name} must lead with the batch size {num_envs}, got shape {tuple(tensor.shape)}"
        )
    return dense(tensor)


def attached(batch: Tensor, value: Any) -> Tensor:
    """What `as_batch` made of `value`, with the graph that it cut off."""
    has_graph = isinstance(value, Tensor) and value.requires_grad
    return value.to(batch).reshape(batch.shape) if has_graph else batch


def dense(tensor: Tensor) -> Tensor:
    """`tensor` with row-major strides, also in dimensions of size 1."""
    strides: list[int] = []
    stride = 1
    for size in reversed(tensor.shape):
        strides.insert(0, stride)
        stride *= max(size, 1)
    if tensor.stride() == tuple(strides):
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format).as_strided(tensor.shape, strides)


def _has_nan(tensor: Tensor) -> bool:
    if tensor.ndim == 1 and tensor.shape[0] < 64:  # quicker than any tensor operation
        return any(map(math.isnan, tensor.tolist()))
    return bool(tensor.isnan().any())


def _is_part(value: Any) -> bool:
    """Whether a tuple that holds this is a structure, not a vector of numbers."""
    return (
        isinstance(value, dict)
        or is_tensordict(value)
        or (isinstance(value, (Tensor, np.ndarray)) and value.ndim > 0)
    )
