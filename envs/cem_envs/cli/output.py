"""Text for the terminal."""

from collections.abc import Sequence


def number(value: float | None, decimals: int = 1) -> str:
    """A rounded figure, or a dash for a missing one."""
    return "-" if value is None else f"{value:.{decimals}f}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], *, align: str) -> str:
    """Rows in columns; `align` holds a "<" or ">" for each column."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    template = "  ".join(f"{{:{side}{width}}}" for side, width in zip(align, widths, strict=True))
    return "\n".join(template.format(*row).rstrip() for row in [header, *rows])
