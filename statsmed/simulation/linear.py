"""Designs with a normal mediator and a linear outcome, for studying inference."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from statsmed._options import check_choice, check_count, check_range, strict_keywords
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.numerics.linalg import Array
from statsmed.simulation.design import Design, additive_effects

_DIRECT, _TO_MEDIATOR, _FROM_MEDIATOR = 0.5, 0.6, 0.7


@strict_keywords
def linear(
    n: int = 500,
    k: int = 4,
    intercept: float = 0.0,
    selection: float = 0.5,
    *,
    shift: float = _TO_MEDIATOR,
    curvature: float = 0.0,
) -> Design:
    """Independent rows with normal covariates and heteroskedastic noise.

    With standard normal x1 to xk, e and u::

        logit P(d = 1) = intercept + selection * (x1 - x2 / 2)
        m = shift * d + 0.5 x1 + e
        y = 0.5 d + 0.7 m + curvature * m**2 + (x1 + x2 + x3) / 2 + (1 + |x1| / 2) u

    Samples also have the true scores pi and xi. The model uses all k covariates.

    Parameters
    ----------
    n : int
        Rows in a sample.
    k : int
        Covariates, at least 3.
    intercept : float
        It sets the share treated.
    selection : float
        How far the arms differ.
    shift : float
        How far the treatment moves the mediator.
    curvature : float
        A bend in the outcome that the model lacks.
    """
    check_count("n", n, 1)
    check_count("k", k, 3)
    slopes = {
        "intercept": intercept,
        "selection": selection,
        "shift": shift,
        "curvature": curvature,
    }
    for name, value in slopes.items():
        check_range(name, value, -np.inf, np.inf)
    indirect = shift * _FROM_MEDIATOR + curvature * shift**2
    return _design(partial(_draw_rows, n, k, intercept, selection, shift, curvature), k, indirect)


@strict_keywords
def clustered(
    n_clusters: int = 50,
    size: int = 20,
    assignment: Literal["cluster", "row"] = "cluster",
    correlation: float = 0.2,
) -> Design:
    """The equations of `linear` with three covariates, in clusters.

    Every covariate and both noises are correlated within a cluster, and each cluster has its own
    direct effect, with mean 0.5 and variance `correlation`. The column ``cluster`` numbers them.

    Parameters
    ----------
    n_clusters : int
    size : int
        The mean number of rows in a cluster. Sizes are uniform within half of it either way.
    assignment : {"cluster", "row"}
        Treat a random half of the clusters, rounded down; or treat rows, as ``linear()`` does.
    correlation : float
        The correlation of two rows in one cluster, in each covariate and each noise.
    """
    check_count("n_clusters", n_clusters, 2)
    check_count("size", size, 1)
    check_choice("assignment", assignment, ("cluster", "row"))
    check_range("correlation", correlation, 0, 1, "[)")
    return _design(
        partial(_draw_clusters, n_clusters, size, assignment, correlation),
        3,
        _TO_MEDIATOR * _FROM_MEDIATOR,
    )


def _design(draw: Callable[[np.random.Generator], pd.DataFrame], k: int, indirect: float) -> Design:
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(1, k + 1))
    model = partial(MinimalWeightsMediation.from_formula, formula, treatment="d", mediators="m")
    return Design(draw, additive_effects(_DIRECT, indirect), model)


def _draw_rows(
    n: int,
    k: int,
    intercept: float,
    selection: float,
    shift: float,
    curvature: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    normals = rng.standard_normal((k + 2, n))
    log_odds = intercept + selection * (normals[0] - normals[1] / 2)
    columns = _columns(normals, log_odds, rng.binomial(1, expit(log_odds)), shift)
    columns["y"] += curvature * columns["m"] ** 2
    return pd.DataFrame(columns)


def _draw_clusters(
    count: int, size: int, assignment: str, correlation: float, rng: np.random.Generator
) -> pd.DataFrame:
    sizes = size + rng.integers(-(size // 2), size // 2, count, endpoint=True)
    cluster = np.repeat(np.arange(count), sizes)
    shared = np.sqrt(correlation) * rng.standard_normal((6, count))[:, cluster]
    normals = shared[:5] + np.sqrt(1 - correlation) * rng.standard_normal((5, len(cluster)))
    if assignment == "cluster":
        log_odds = np.full(len(cluster), logit(count // 2 / count))
        d = (rng.permutation(count) < count // 2).astype(int)[cluster]
    else:
        log_odds = 0.5 * (normals[0] - normals[1] / 2)
        d = rng.binomial(1, expit(log_odds))
    columns = _columns(normals, log_odds, d)
    # Without it, a cluster's noise would cancel between its treated and control rows.
    columns["y"] += shared[5] * d
    return pd.DataFrame({**columns, "cluster": cluster})


def _columns(
    normals: Array, log_odds: Array, d: Array, shift: float = _TO_MEDIATOR
) -> dict[str, Array]:
    """`normals` holds the covariates, then the two noises."""
    *x, e, u = normals
    unexplained = shift * d + e
    m = 0.5 * x[0] + unexplained
    y = _DIRECT * d + _FROM_MEDIATOR * m + (x[0] + x[1] + x[2]) / 2 + (1 + np.abs(x[0]) / 2) * u
    return {
        "y": y,
        "d": d,
        "m": m,
        "pi": expit(log_odds),
        "xi": expit(log_odds + shift * (unexplained - shift / 2)),
        **{f"x{j}": values for j, values in enumerate(x, start=1)},
    }
