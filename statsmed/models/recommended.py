"""The analysis that we recommend, in one call."""

from __future__ import annotations

import inspect
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from statsmed._options import Seed, check_keys, generator
from statsmed.errors import OptionError
from statsmed.fitting.record import Recipe
from statsmed.formula.parser import caller_scope
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.results.mediation import MediationResults

_QUESTION = inspect.signature(MinimalWeightsMediation.from_formula)
_METHOD = inspect.signature(MinimalWeightsMediation.fit).parameters
# From here on half of the rows are enough to learn from, at a quarter of the cost.
_MANY_ROWS = 20_000


def mediate(
    formula: str,
    data: Any,
    *,
    treatment: Any,
    mediators: Any,
    cluster: Any = None,
    strata: Any = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **question: Any,
) -> MediationResults:
    """Split an effect by the method that we recommend. There is nothing to choose or tune.

    It is nearly as sharp as regression where the formula is right, and learns the curves and
    products that the formula lacks. Its intervals allow for skewed and rare outcomes, and for
    censoring. The method may improve between releases: the result's ``call``, which the summary
    shows too, gives the same numbers in all of them.

    Parameters
    ----------
    formula, data, treatment, mediators
        As for `MediationModel.from_formula`.
    cluster : str, array_like or list of two, optional
        Labels of the groups whose rows are not independent, such as schools; or two such columns,
        such as firms and years. By default, the groups of any fixed effects.
    strata : str or array_like, optional
        A survey's strata, within which the clusters were drawn.
    rng : int or numpy.random.Generator
        The seed of the learner's folds, and of a Dask frame's shards.
    n_jobs : int, optional
        Processes for the folds. The numbers do not depend on it.
    progress : bool, optional
        By default, a long run shows a bar in a terminal or a notebook.
    **question
        Any other argument of `MediationModel.from_formula`, such as `estimand` or `horizon`.

    Examples
    --------
    >>> import statsmed
    >>> res = statsmed.mediate(
    ...     "immigr ~ age + educ + gender + income", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators="emo + p_harm")
    >>> print(round(res.params["ATE"], 1))
    0.4
    """
    _check_question(question)
    given = {"treatment": treatment, "mediators": mediators, **question}
    call = _QUESTION.bind(formula, data, **given, progress=progress)
    call.apply_defaults()
    model = MinimalWeightsMediation._read(caller_scope(1), **call.arguments)
    options: dict[str, Any] = {"dispersion": "hyperbolic", "tolerance": "sharp"}
    seed = int(rng if isinstance(rng, numbers.Integral) else generator(rng).integers(2**31))
    # Where blocks must add up in the outcome, no learner can be used.
    if model.labels.estimand.plain_chains:
        options |= {"outcome_learner": "auto", "refit_linear": True}
        options |= {"n_folds": 5 if model.nobs < _MANY_ROWS else 2, "rng": seed}
    options |= {"rng": seed} if model.labels.n_shards > 1 else {}
    options |= {"augment_censoring": True} if model.labels.survival else {}
    options |= {"variance_floor": True}
    covariance = _covariance(cluster, strata)
    fitted = model.fit(**options, **covariance, n_jobs=n_jobs, progress=progress)
    text = (
        f"statsmed.MinimalWeightsMediation.from_formula({formula!r}, data, {_keywords(given)})"
        f".fit({_keywords(options | covariance)})"
    )
    record = replace(fitted._record, fit=replace(fitted._record.fit, recipe=Recipe(text, options)))
    return MediationResults(fitted.model, record, fitted._found, fitted._lazy)


def _check_question(question: dict[str, Any]) -> None:
    for name in question.keys() & _METHOD.keys():
        advice = "use MinimalWeightsMediation.from_formula(...).fit(...)"
        advice = "write cluster='school'" if name.startswith("cov_") else advice
        raise OptionError(
            f"mediate() chooses the method, and takes no {name}. Omit it, or {advice}."
        )
    own = inspect.signature(mediate).parameters.keys() - {"question"}
    check_keys("mediate()", question, [*_QUESTION.parameters, *sorted(own)])


def _covariance(cluster: Any, strata: Any) -> dict[str, Any]:
    if cluster is None and strata is not None:
        raise OptionError(
            "strata needs cluster. If rows were drawn one by one, give cluster a column that "
            "numbers them."
        )
    units = {"groups": cluster} | ({} if strata is None else {"strata": strata})
    return {} if cluster is None else {"cov_type": "cluster", "cov_kwds": units}


def _keywords(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_written(value, name)}" for name, value in arguments.items())


def _written(value: Any, name: str) -> str:
    """As code. A value for each row, or a table, is called by its argument's name."""
    if isinstance(value, dict):
        items = (f"{key!r}: {_written(each, str(key))}" for key, each in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, list | tuple) and len(value) <= 100:
        return f"[{', '.join(_written(each, name) for each in value)}]"
    if type(value).__name__ == "Timedelta":
        return f"pd.{value!r}"
    return repr(value) if np.isscalar(value) or value is None else name
