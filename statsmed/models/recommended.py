"""The analysis that we recommend, in one call."""

from __future__ import annotations

import inspect
from typing import Any

from statsmed._options import Seed, check_keys, whole_seed
from statsmed.errors import OptionError
from statsmed.fitting.calls import keywords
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
    return recommended(
        caller_scope(1),
        formula,
        data,
        cluster=cluster,
        strata=strata,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        treatment=treatment,
        mediators=mediators,
        **question,
    )


def bound(*args: Any, **given: Any) -> dict[str, Any]:
    """All the arguments of ``from_formula``, by name."""
    call = _QUESTION.bind(*args, **given)
    call.apply_defaults()
    return call.arguments


def recommended(
    scope: Any,
    formula: str,
    data: Any,
    cluster: Any = None,
    strata: Any = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **given: Any,
) -> MediationResults:
    """`mediate`, for a formula that reads its functions from `scope`."""
    _check_question(given)
    model = MinimalWeightsMediation._read(scope, **bound(formula, data, **given, progress=progress))
    options: dict[str, Any] = {"dispersion": "hyperbolic", "tolerance": "sharp"}
    seed = whole_seed(rng)
    # Where blocks must add up in the outcome, no learner can be used.
    if model.labels.estimand.plain_chains:
        options |= {"outcome_learner": "auto", "refit_linear": True}
        options |= {"n_folds": 5 if model.nobs < _MANY_ROWS else 2, "rng": seed}
    options |= {"rng": seed} if model.labels.n_shards > 1 else {}
    options |= {"augment_censoring": True} if model.labels.survival else {}
    options |= {"variance_floor": True}
    covariance = covariance_of(cluster, strata)
    fitted = model.fit(**options, **covariance, n_jobs=n_jobs, progress=progress)
    asked = {**given, "cluster": cluster, "strata": strata, "rng": seed}
    call = f"statsmed.mediate({formula!r}, data, {keywords(mediate, asked, model.nobs)})"
    return fitted._with_fit(recipe=Recipe(str(fitted._record.fit.call), options), call=call)


def _check_question(question: dict[str, Any]) -> None:
    for name in question.keys() & _METHOD.keys():
        advice = "use MinimalWeightsMediation.from_formula(...).fit(...)"
        advice = "write cluster='school'" if name.startswith("cov_") else advice
        raise OptionError(
            f"mediate() chooses the method, and takes no {name}. Omit it, or {advice}."
        )
    own = inspect.signature(mediate).parameters.keys() - {"question"}
    check_keys("mediate()", question, [*_QUESTION.parameters, *sorted(own)])


def covariance_of(cluster: Any, strata: Any) -> dict[str, Any]:
    if cluster is None and strata is not None:
        raise OptionError(
            "strata needs cluster. If rows were drawn one by one, give cluster a column that "
            "numbers them."
        )
    units = {"groups": cluster} | ({} if strata is None else {"strata": strata})
    return {} if cluster is None else {"cov_type": "cluster", "cov_kwds": units}
