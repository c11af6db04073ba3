"""Users' linear constraints on the effects. Labels are matched by name in every form."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmed._options import counted, listed, suggestion
from statsmed.errors import OptionError
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array


def read_constraints(r_matrix: Any, estimand: Estimand) -> tuple[Array, Array, list[str]]:
    """Constraints on the effects, as contrasts of the means, their values and their names."""
    names = estimand.names
    if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
        matrix, values = r_matrix
        if isinstance(matrix, pd.DataFrame) and isinstance(values, pd.Series):
            values = (
                values.reindex(matrix.index) if set(values.index) == set(matrix.index) else values
            )
        r_matrix = by_name(matrix, names), np.asarray(values)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(by_name(r_matrix, names))
    except OptionError:
        raise
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"Cannot read the constraints ({getattr(error, 'message', error)}). Write them in "
            f"{listed(names, 12)}, as in '{names[-1]} = 0', or as a matrix with "
            f"{counted(len(names), 'column')}."
        ) from error
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise OptionError("The constraints hold missing or infinite numbers. Mend them.")
    contrasts = parsed.coefs @ estimand.contrasts
    # What is left of an identity such as ATE = NDE0 + NIE1 is rounding error, not a hypothesis.
    contrasts[np.abs(contrasts) < 1e-12 * np.abs(parsed.coefs).max(axis=1, keepdims=True)] = 0
    values = parsed.constants.ravel()
    written = [_written(row, value, names) for row, value in zip(parsed.coefs, values, strict=True)]
    return contrasts, values, written


def _written(coefficients: Array, value: float, names: list[str]) -> str:
    """As in "NIE0 - 2 * NIE1 = 0.5". A value of zero goes without saying."""
    terms = [
        ("- " if weight < 0 else "+ ") + f"{abs(weight):g} * " * bool(abs(weight) != 1) + name
        for weight, name in sorted(zip(coefficients, names, strict=True), key=lambda t: t[0] < 0)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ") + f" = {value:g}" * bool(value)


def by_name(values: Any, names: list[str]) -> Any:
    """Coefficients labelled with effects, as an array in their order. One left out is zero."""
    if isinstance(values, list) and any(isinstance(each, pd.Series) for each in values):
        return np.array([by_name(each, names) for each in values])
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    if not any(isinstance(label, str) for label in labels):
        return values.to_numpy()
    for label in labels:
        if label not in names or not labels.is_unique:
            raise OptionError(
                f"The label {label!r} is not an effect, or some label occurs twice. "
                f"{suggestion(label, names)} To match by position, pass an array."
            )
    return values.reindex(names, axis=values.ndim - 1, fill_value=0).to_numpy()


def square_by_name(values: Any, names: list[str]) -> Array:
    """A covariance of the effects, with both its axes in their order."""
    if isinstance(values, pd.DataFrame):
        values = by_name(pd.DataFrame(by_name(values, names), values.index).T, names)
    return np.asarray(values, dtype=float)


def implied_covariance(cov_p: Any, estimand: Estimand) -> Array:
    """A covariance of the means that implies the user's covariance of the effects."""
    contrasts, given = estimand.contrasts, square_by_name(cov_p, estimand.names)
    if given.shape == (len(contrasts),) * 2:
        known = ~np.isnan(given.diagonal())
        inverse, part = np.linalg.pinv(contrasts[known]), given[known][:, known]
        of_means = inverse @ part @ inverse.T
        if np.allclose(
            contrasts[known] @ of_means @ contrasts[known].T, part, atol=1e-8 * part.max()
        ):
            return of_means
    raise OptionError(
        f"cov_p must be a {len(contrasts)} by {len(contrasts)} covariance that respects the "
        "effects' identities, such as ATE = NDE0 + NIE1, as cov_params() of any result does."
    )
