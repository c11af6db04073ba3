"""Formula terms for a polynomial sieve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from statsmed._options import check_count, strict_keywords
from statsmed.data import dtypes
from statsmed.data.frames import as_frame, column
from statsmed.errors import OptionError
from statsmed.formula.limits import MAX_COLUMNS


@strict_keywords
def sieve(
    data: Any, variables: Sequence[Hashable] | str, *, degree: int = 2, interactions: int = 2
) -> str:
    """Write the terms of a polynomial sieve, for a formula or for ``mediators``.

    Parameters
    ----------
    data : DataFrame
        Used to see which variables are numeric, and how many values they take.
    variables : list of str
        Column names.
    degree : int
        The highest power of each numeric variable. Categories get no powers, and a variable
        with k values gets none above k - 1, so dummies get none.
    interactions : int
        The most variables in one product; 1 for no products.

    Returns
    -------
    str
        For example ``"age + sex + I(age ** 2) + age:sex"``.
    """
    check_count("degree", degree, 1)
    check_count("interactions", interactions, 1)
    frame, _ = as_frame(data)
    variables = [variables] if isinstance(variables, str) else variables
    if not isinstance(variables, Iterable) or isinstance(variables, pd.Series):
        raise OptionError("variables must be a list of column names, as in ['age', 'sex'].")
    names = list(variables)
    if not names:
        raise OptionError("variables is empty. Name at least one column.")
    highest = {}
    for name in names:
        values = column(frame, name, "in variables")
        values = dtypes.plain(values[~dtypes.is_missing(values)], str(name))
        numeric = values.dtype.kind == "f"
        highest[dtypes.quoted(name)] = max(min(degree, values.nunique() - 1), 1) if numeric else 1
    sizes = range(2, min(interactions, len(highest)) + 1)
    count = sum(highest.values()) + sum(math.comb(len(highest), size) for size in sizes)
    if count > MAX_COLUMNS:
        raise OptionError(
            f"This sieve has {count:,} terms, and the limit is {MAX_COLUMNS:,}. Lower degree or "
            "interactions, or use fewer variables."
        )
    powers = [
        f"I({name} ** {power})"
        for power in range(2, max(highest.values()) + 1)
        for name in highest
        if power <= highest[name]
    ]
    products = [":".join(each) for size in sizes for each in itertools.combinations(highest, size)]
    return " + ".join([*highest, *powers, *products])
