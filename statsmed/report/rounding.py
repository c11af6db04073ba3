"""Estimates and intervals to a fixed number of decimals, as journals print them."""

from __future__ import annotations

import math
from collections.abc import Iterable

from statsmed._options import check_count, check_range

UNIDENTIFIED = "not identified"
_MOST_DECIMALS = 15


def chosen_digits(digits: int | None, intervals: Iterable[Iterable[float]]) -> int:
    """The user's decimals, or else enough for two figures of the narrowest interval's width."""
    if digits is not None:
        check_count("digits", digits, 0)
        check_range("digits", digits, 0, _MOST_DECIMALS, "[]")
        return digits
    widths = [float(upper) - float(lower) for lower, upper in intervals]
    widths = [width for width in widths if 0 < width < math.inf]
    # The interval of an effect that is zero by construction is rounding error.
    narrowest = min((width for width in widths if width > 1e-8 * max(widths)), default=0.1)
    return min(max(1 - math.floor(math.log10(narrowest)), 0), _MOST_DECIMALS)


def rounded(value: float, digits: int) -> str:
    if not abs(value) < 1e15:
        return f"{value:.1e}".replace("nan", "n/a")
    text = f"{value:.{digits}f}"
    return text if float(text) else text.lstrip("-")


def interval(lower: float, upper: float, digits: int, brackets: str = "()") -> str:
    if math.isnan(lower) and math.isnan(upper):
        return ""
    return f"{brackets[0]}{rounded(lower, digits)}, {rounded(upper, digits)}{brackets[1]}"


def typeset(numbers: str) -> str:
    return numbers.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")
