"""Applying methods to many samples of a design."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import Seed, check_alpha, check_count, strict_keywords, suggestion
from statsmed.errors import DataError, EstimationError, OptionError
from statsmed.numerics.linalg import Array
from statsmed.parallel import run_replicates
from statsmed.simulation.design import Design
from statsmed.simulation.results import KEPT_COLUMNS, MonteCarloResults
from statsmed.simulation.trial import Trial

Methods = Mapping[str, Callable[[Trial], Any]]

# Warning filters are global: threads that caught warnings at once would swap them, and could
# leave the filters changed.
_CATCHING_WARNINGS = threading.RLock()


class _Problem(NamedTuple):
    method: str
    kind: str
    category: str
    message: str


@strict_keywords
def monte_carlo(
    design: Design,
    methods: Methods | None = None,
    reps: int = 1000,
    *,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> MonteCarloResults:
    """Draw samples from a design, and apply every method to each.

    A method fails on a sample if it raises an `EstimationError` or a `DataError`, or gives an
    estimate or standard error that is not finite. Failures and the methods' warnings are
    recorded in the results. Any other exception stops the run.

    Parameters
    ----------
    design : Design
    methods : dict, optional
        Functions by name. Each takes a `Trial`, and returns a result or a frame like that of its
        ``summary_frame()``. By default, the design's model with its default ``fit()``.
    reps : int
        The number of samples.
    alpha : float
        Intervals have level ``1 - alpha``. A returned frame keeps the intervals it has.
    rng : int or numpy.random.Generator, optional
    n_jobs : int, optional
        joblib's number of workers. The numbers depend neither on it nor on the backend.
    progress : bool, optional
        By default, a long run shows a bar in a terminal or a notebook.

    Returns
    -------
    MonteCarloResults

    Raises
    ------
    EstimationError
        If every method fails on every sample.
    """
    if not isinstance(design, Design):
        raise OptionError(
            "design must be a Design, such as wong_chan(500) or Design(draw, effects, model), "
            f"not a {type(design).__name__}."
        )
    methods = {"default": _default_fit} if methods is None else methods
    if not (
        isinstance(methods, Mapping)
        and methods
        and all(isinstance(name, str) and callable(each) for name, each in methods.items())
    ):
        raise OptionError(
            "methods must be a dict from text names to functions, as in "
            "{'ipw': lambda trial: trial.model().fit(estimator='ipw')}."
        )
    check_count("reps", reps, 2)
    check_alpha(alpha)
    replicate = partial(_run_trial, design, dict(methods), alpha)
    trials = run_replicates(
        replicate, reps, rng=rng, n_jobs=n_jobs, progress=progress, label="Monte Carlo"
    )
    values = np.concatenate([figures for figures, _ in trials])
    problems = pd.DataFrame(
        [(rep, *problem) for rep, (_, found) in enumerate(trials) for problem in found],
        columns=["rep", *_Problem._fields],
    )
    if np.isnan(values).all():
        reason = problems.loc[problems["kind"] == "failure", "message"].iloc[0]
        raise EstimationError(f"Every method failed on all {reps} samples. The first: {reason}")
    index = pd.MultiIndex.from_product(
        [range(reps), list(methods), list(design.effects)], names=["rep", "method", "effect"]
    )
    replicates = pd.DataFrame(values, index, KEPT_COLUMNS).reset_index()
    return MonteCarloResults(dict(design.effects), replicates, problems, alpha)


def _default_fit(trial: Trial) -> Any:
    return trial.model().fit()


def _run_trial(
    design: Design, methods: Methods, alpha: float, rng: np.random.Generator
) -> tuple[Array, list[_Problem]]:
    effects, problems = list(design.effects), []
    figures = np.full((len(methods), len(effects), len(KEPT_COLUMNS)), np.nan)
    with _CATCHING_WARNINGS:
        trial = Trial(design, rng)
        for position, (name, method) in enumerate(methods.items()):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    trial._outcomes[name] = result = method(trial)
                    figures[position] = _read(name, result, effects, alpha)
                except (EstimationError, DataError) as error:
                    trial._outcomes[name] = error
                    problems.append(_Problem(name, "failure", type(error).__name__, str(error)))
            problems += dict.fromkeys(
                _Problem(name, "warning", each.category.__name__, str(each.message))
                for each in caught
            )
    return figures.reshape(-1, len(KEPT_COLUMNS)), problems


def _read(name: str, result: Any, effects: list[str], alpha: float) -> Array:
    frame = result.summary_frame(alpha=alpha) if hasattr(result, "summary_frame") else result
    axes = frame.axes if isinstance(frame, pd.DataFrame) else [pd.Index([])] * 2
    rows, columns = (axis.tolist() for axis in axes)
    if not set(KEPT_COLUMNS) <= set(columns) or "effect" in columns:
        raise OptionError(
            f"Method {name!r} returned a {type(result).__name__}. Return the result of one fit(), "
            f"or a frame indexed by effect with the columns {', '.join(KEPT_COLUMNS)}."
        )
    for effect in effects:
        if effect not in rows:
            raise OptionError(
                f"The design's effects name {effect!r}, which method {name!r} does not estimate. "
                f"{suggestion(effect, rows)}"
            )
    # Selecting by label in pandas would cost as much as a small fit.
    picks = np.ix_([*map(rows.index, effects)], [*map(columns.index, KEPT_COLUMNS)])
    figures = frame.to_numpy()[picks].astype(float)
    # An unbounded interval is an answer; a missing one is not.
    if not np.isfinite(figures[:, :2]).all() or np.isnan(figures).any():
        raise EstimationError("An estimate, standard error or interval is missing or not finite.")
    return figures
