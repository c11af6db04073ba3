"""The limit on the width of a basis."""

from __future__ import annotations

from statsmed.errors import DataError

MAX_COLUMNS = 2000


def too_wide(count: int, culprit: str) -> DataError:
    return DataError(
        f"The terms make at least {count:,} columns, and the limit is {MAX_COLUMNS:,}. {culprit} "
        "Drop terms, or coarsen categories."
    )


def check_widths(widths: list[tuple[str, int]]) -> None:
    """Refuse terms, given as names and numbers of columns, that together pass the limit."""
    total = sum(width for _, width in widths)
    if total > MAX_COLUMNS:
        name, width = max(widths, key=lambda pair: pair[1])
        raise too_wide(total, f"The widest is {name}, with {width:,}.")
