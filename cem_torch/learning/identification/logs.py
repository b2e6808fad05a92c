"""Logs as users give them, made into checked runs."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cem_torch import checks

FEWEST_ROWS = 40
HELD_OUT = 0.3  # the last share of each run


class Record(NamedTuple):
    """One run. Row t has the output at t, which may be NaN, and the input that acts until t + 1."""

    inputs: np.ndarray  # (T, U), float64
    outputs: np.ndarray  # (T, Y)

    def rows(self, start: int | None, end: int | None = None) -> "Record":
        return Record(self.inputs[start:end], self.outputs[start:end])


def read(inputs: Any, outputs: Any) -> tuple[list[Record], list[str]]:
    """The runs of a log that a model can be fitted to, and the names of its outputs."""
    ins, outs = _runs(inputs), _runs(outputs)
    if len(ins) != len(outs):
        raise ValueError(f"there are {len(ins)} runs of inputs and {len(outs)} of outputs")
    records: list[Record] = []
    for i, pair in enumerate(zip(ins, outs, strict=True)):
        where = f" of run {i}" if len(ins) > 1 else ""
        record = Record(table(f"inputs{where}", pair[0]), table(f"outputs{where}", pair[1], True))
        if len(record.inputs) != len(record.outputs):
            lengths = f"{len(record.inputs)} and {len(record.outputs)}"
            raise ValueError(f"inputs and outputs{where} must have one length, got {lengths} rows")
        if (count := np.isfinite(record.outputs).sum(0).min()) < FEWEST_ROWS:
            raise ValueError(
                f"outputs{where} have too few rows: {count} with a value, of {FEWEST_ROWS} needed"
            )
        if records and [x.shape[1] for x in record] != [x.shape[1] for x in records[0]]:
            raise ValueError(f"run {i} must have the same columns as run 0")
        records.append(record)
    names = [
        _names(x[0], kind, y.shape[1])
        for x, kind, y in zip((ins, outs), ("input", "output"), records[0], strict=True)
    ]
    for labels, values, lesson in zip(
        names, joined(records), ("its effect", "what moves it"), strict=True
    ):
        for label, is_still in zip(
            labels, np.nanmin(values, 0) == np.nanmax(values, 0), strict=True
        ):
            if is_still:
                raise ValueError(
                    f"{label} never moves, so {lesson} cannot be learned; leave it out"
                )
    return records, names[1]


def table(name: str, value: Any, may_have_gaps: bool = False) -> np.ndarray:
    """One run's columns as float64 (T, k)."""
    if hasattr(value, "to_numpy"):  # pandas, whose own missing value is no float
        value = value.astype(object).where(value.notna(), np.nan)
    cells = checks.array(value) if isinstance(value, Tensor) else np.asarray(value)
    if cells.ndim not in (1, 2) or not cells.size:
        raise ValueError(f"{name} must have shape (T,) or (T, k), got {cells.shape}")
    cells = cells.reshape(len(cells), -1)
    for label, column in zip(_names(value, "column", cells.shape[1]), cells.T, strict=True):
        is_numeric = column.dtype.kind in "fiub"
        for cell in () if is_numeric else column:
            if not isinstance(cell, (int, float, np.number, np.bool_)):
                raise ValueError(
                    f"{name} must be numbers, and {label} holds text or the like: {cell!r}"
                )
    values = np.ascontiguousarray(cells, float)
    if (is_bad := np.isinf(values) if may_have_gaps else ~np.isfinite(values)).any():
        allowed = "finite or NaN" if may_have_gaps else "finite, with no gaps"
        raise ValueError(f"{name} must be {allowed}; row {is_bad.any(1).argmax()} is not")
    return values


def joined(records: list[Record]) -> Record:
    return Record(*map(np.concatenate, zip(*records, strict=True)))


def split(records: list[Record]) -> list[int]:
    """The first held-out row of each run."""
    return [round((1 - HELD_OUT) * len(record.inputs)) for record in records]


def early(records: list[Record]) -> list[Record]:
    """The rows that are not held out."""
    return [record.rows(0, end) for record, end in zip(records, split(records), strict=True)]


def filled(outputs: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps, for a free run to start from."""
    rows, is_known = np.arange(len(outputs)), np.isfinite(outputs)
    if not is_known.any(0).all():
        raise ValueError("each output needs a value among the rows that are given")
    columns = zip(outputs.T, is_known.T, strict=True)
    return np.stack([np.interp(rows, rows[known], x[known]) for x, known in columns], 1)


def _runs(value: Any) -> list[Any]:
    """A list of arrays, or of lists longer than it is itself, is several runs."""
    if not isinstance(value, (list, tuple)) or not value:
        return [value]
    is_nested = isinstance(value[0], (list, tuple)) and len(value[0]) > len(value)
    return list(value) if is_nested or getattr(value[0], "ndim", 0) > 0 else [value]


def _names(value: Any, kind: str, count: int) -> list[str]:
    labels = getattr(value, "columns", [getattr(value, "name", None)] * count)
    return [
        x if isinstance(x, str) else kind if count == 1 else f"{kind} {i}"
        for i, x in enumerate(labels)
    ]
