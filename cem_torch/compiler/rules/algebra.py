"""Torch's linear algebra on arrays of expressions. Rules are as in `structured`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from cem_torch.compiler.errors import Unsupported
from cem_torch.compiler.expressions import Node, each, items
from cem_torch.compiler.rules.structured import total
from cem_torch.compiler.values import Values

_DENSE = 48  # weights from which a matrix product stays a loop
_MOST_ROWS = 8  # of a determinant
_LARGEST_ROUTINE = 16  # rows or columns, for matrix_exp and pinv


def _product(values: Values, kind: str, a: Tensor, b: Tensor) -> np.ndarray:
    """Of matrices, or of batches of them."""
    for x, weights, flipped in [(a, b, False), (b.mT, a.mT, True)]:
        is_large = math.prod(weights.shape[-2:]) >= _DENSE and kind != "i64"
        if is_large and values.origin(weights) != "traced":
            result = _dense(values, kind, values.nodes(x), weights)
            return result.swapaxes(-1, -2) if flipped else result
    if a.shape[-1] == 0:
        return values.nodes(0, kind)
    terms = values.nodes(a)[..., None, :] * values.nodes(b.mT)[..., None, :, :]
    return each(lambda i: total([*terms.reshape(-1, a.shape[-1])[i]]), _numbered(terms.shape[:-1]))


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _dense(values: Values, kind: str, inputs: np.ndarray, weights: Tensor) -> np.ndarray:
    (buffer, first), outputs = values.place(weights), weights.shape[-1]
    result = np.empty((*inputs.shape[:-1], outputs), object)
    for row in np.ndindex(inputs.shape[:-1]):
        offset = first + (row[0] * weights.stride(0) if weights.ndim == 3 else 0)
        detail = buffer, *weights.stride()[-2:], outputs
        result[row] = items(values.graph.node("dense", kind, tuple(inputs[row]), detail, offset))
    return result


def _affine(
    values: Values, kind: str, bias: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1
) -> np.ndarray:
    product = _product(values, kind, a, b) * alpha
    return product + values.nodes(bias) * beta if beta else product


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with pivoting, of (..., n, n) and (..., n, k)."""
    batch, size = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), matrix.shape[-1]
    rows = np.concatenate(
        [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (matrix, right)], -1
    )
    rows = np.moveaxis(rows, -2, 0)
    for i in range(size):
        for j in range(i + 1, size):
            swaps = each(lambda a, b: abs(a) > abs(b), rows[j, ..., i, None], rows[i, ..., i, None])
            rows[[i, j]] = each(Node.select, swaps, rows[[j, i]], rows[[i, j]])
        pivot = rows[i] / rows[i, ..., i, None]
        rows = rows - rows[..., i, None] * pivot
        rows[i] = pivot
    return np.moveaxis(rows, 0, -2)[..., size:]


def _solve(values: Values, _: str, a: Tensor, b: Tensor, left: bool = True, **__: Any) -> Any:
    if not left:
        raise Unsupported("it has no solve with left=False")
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    return (_solved(values.nodes(a), values.nodes(b[..., None] if is_vector else b)),)


def _inverse(values: Values, kind: str, a: Tensor, **_: Any) -> Any:
    identity = each(lambda x: values.graph.constant(x, kind), np.eye(a.shape[-1]))
    return (_solved(values.nodes(a), identity),)


def _cross(values: Values, kind: str, a: Tensor, b: Tensor, dim: int = -1) -> np.ndarray:
    (a1, a2), (b1, b2) = ([np.roll(values.nodes(x), -i, dim) for i in (1, 2)] for x in (a, b))
    return a1 * b2 - a2 * b1


def _trilinear(values: Values, kind: str, *args: Any) -> np.ndarray:
    """The product of three tensors, each given new dimensions, summed over some."""
    a, b, c = (
        np.expand_dims(values.nodes(x), tuple(dims))
        for x, dims in zip(args[:3], args[3:6], strict=True)
    )
    return (a * c * b).sum(tuple(args[6]))


def _determinant(values: Values, _: str, a: Tensor) -> Any:
    """By minors, each of which is found once."""
    if (size := a.shape[-1]) > _MOST_ROWS:
        raise Unsupported(f"it has no determinant of more than {_MOST_ROWS} rows")
    matrix = values.nodes(a)

    @functools.cache
    def minor(*columns: int) -> Any:
        row = matrix[..., size - len(columns), :]
        if len(columns) == 1:
            return row[..., columns[0]]
        others = ((*columns[:i], *columns[i + 1 :]) for i in range(len(columns)))
        return sum(row[..., columns[i]] * minor(*x) * (-1) ** i for i, x in enumerate(others))

    return (minor(*range(size)),)


def _convolution(values: Values, kind: str, x: Tensor, weights: Tensor, *settings: Any) -> Any:
    """As a dense layer on each window."""
    bias, strides, padding, dilations, is_transposed, _, groups = settings
    if is_transposed or groups != 1 or not weights.is_contiguous():
        raise Unsupported("it has no transposed, grouped or channels-last convolution")
    if values.origin(weights) == "traced":
        raise Unsupported("it has no convolution whose weights differ between rollouts")
    axes, zero = tuple(range(2, x.ndim)), values.graph.constant(0, kind)
    strides, padding, dilations = (
        np.broadcast_to(each_axis, len(axes)) for each_axis in (strides, padding, dilations)
    )
    margins = [(0, 0), (0, 0), *zip(padding, padding, strict=True)]
    padded = np.pad(values.nodes(x), margins, constant_values=np.asarray(zero, object))
    spans = dilations * (np.array(weights.shape[2:]) - 1) + 1
    windows = sliding_window_view(padded, tuple(spans), axes)
    used: Any = (..., *(slice(None, None, step) for step in (*strides, *dilations)))
    windows = np.moveaxis(windows[used], 1, len(axes) + 1)
    inputs = windows.reshape(*windows.shape[: len(axes) + 1], -1)
    result = _dense(values, kind, inputs, weights.flatten(1).T)
    return np.moveaxis(result if bias is None else result + values.nodes(bias), -1, 1)


def _cholesky(values: Values, kind: str, a: Tensor, upper: bool = False, **_: Any) -> Any:
    rest = values.nodes(a.mT if upper else a)
    factor = np.full(a.shape, values.graph.constant(0, kind))
    for i in range(a.shape[-1]):
        column = rest[..., :1] / each(lambda x: x.apply("sqrt"), rest[..., :1, :1])
        factor[..., i:, i, None] = column
        rest = (rest - column * column.swapaxes(-1, -2))[..., 1:, 1:]
    return (factor.swapaxes(-1, -2) if upper else factor,)


def _substituted(matrix: np.ndarray, right: np.ndarray, upper: bool, unit: bool = False) -> Any:
    """The solution (..., n, k) for a triangular matrix (..., n, n)."""
    rows: dict[int, np.ndarray] = {}
    for i in range(matrix.shape[-1])[:: -1 if upper else 1]:
        rest = right[..., i, :]
        for j, known in rows.items():
            rest = rest - matrix[..., i, j, None] * known
        rows[i] = rest if unit else rest / matrix[..., i, i, None]
    return np.stack(np.broadcast_arrays(*(rows[i] for i in sorted(rows))), -2)


def _solve_triangular(values: Values, _: str, a: Tensor, b: Tensor, **how: bool) -> np.ndarray:
    upper, unit = how["upper"], how.get("unitriangular", False)
    if how.get("left", True):
        return _substituted(values.nodes(a), values.nodes(b), upper, unit)
    return _substituted(values.nodes(a.mT), values.nodes(b.mT), not upper, unit).swapaxes(-1, -2)


def _cholesky_solve(values: Values, _: str, b: Tensor, factor: Tensor, upper: bool = False) -> Any:
    lower = values.nodes(factor.mT if upper else factor)
    return _substituted(lower.swapaxes(-1, -2), _substituted(lower, values.nodes(b), False), True)


def routine(name: str, matrices: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """What a C routine gives (..., n, m) for matrices (..., m, n), and further numbers (...)."""
    *batch, rows, columns = matrices.shape
    result = np.empty((*batch, columns * rows), object)
    for at in np.ndindex(*batch):
        inputs: Any = (*matrices[at].flat, *(np.broadcast_to(x, batch)[at] for x in more))
        detail = rows, columns, rows * columns
        result[at] = items(inputs[0].graph.node(name, inputs[0].kind, inputs, detail))
    return result.reshape(*batch, columns, rows)


def _small(values: Values, name: str, a: Tensor) -> np.ndarray:
    if max(a.shape[-2:]) > _LARGEST_ROUTINE:
        raise Unsupported(f"it has no {name} of more than {_LARGEST_ROUTINE} rows or columns")
    return values.nodes(a)


def _pseudo_inverse(values: Values, kind: str, a: Tensor, **how: Any) -> np.ndarray:
    matrix, atol, rtol = _small(values, "pinv", a), how.get("atol"), how.get("rtol")
    if how.get("hermitian"):
        matrix = np.where(np.tri(a.shape[-1], dtype=bool), matrix, matrix.swapaxes(-1, -2))
    least = values.nodes(0 if atol is None else atol, kind)
    usual = torch.finfo(a.dtype).eps * max(a.shape[-2:])
    share = each(lambda x: (x > 0).select(0, x.lift(usual)), least)
    tolerances = least, share if rtol is None else values.nodes(rtol, kind)
    if a.shape[-2] >= a.shape[-1]:
        return routine("pinv", matrix, *tolerances)
    return routine("pinv", matrix.swapaxes(-1, -2), *tolerances).swapaxes(-1, -2)


RULES: dict[str, Callable[..., Any]] = {
    "mm": _product,
    "bmm": _product,
    "mv": lambda values, kind, a, b: _product(values, kind, a, b[:, None]),
    "dot": lambda values, kind, a, b: _product(values, kind, a[None], b[:, None]),
    "addmm": _affine,
    "baddbmm": _affine,
    "convolution": _convolution,
    "_trilinear": _trilinear,
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": _determinant,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "linalg_pinv": _pseudo_inverse,
    "linalg_matrix_exp": lambda values, _, a: routine(
        "matrix_exp", _small(values, "matrix_exp", a)
    ),
}
