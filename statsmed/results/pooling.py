"""Pooling over imputations, and what must agree for it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, overload

from statsmed.analyses.pooling import require_alike, require_same_model
from statsmed.errors import StatsmedError
from statsmed.results.groups import GroupResults
from statsmed.results.mediation import MediationResults
from statsmed.results.pooled import PooledGroupResults, PooledResults, PooledSensitivityResults
from statsmed.results.sensitivity import SensitivityResults


@overload
def pool(results: Iterable[MediationResults]) -> PooledResults: ...
@overload
def pool(results: Iterable[GroupResults]) -> PooledGroupResults: ...
@overload
def pool(results: Iterable[SensitivityResults]) -> PooledSensitivityResults: ...
def pool(results: Iterable[Any]) -> Any:
    """Combine results of one model on several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of MediationResults, of GroupResults or of SensitivityResults
        At least two, alike in variables, number of rows, method and covariance. Groups must have
        the same levels, though not the same members. Bounds must assume the same strengths.

    Returns
    -------
    PooledResults, PooledGroupResults or PooledSensitivityResults

    Examples
    --------
    >>> import statsmed
    >>> data = statsmed.datasets.load_framing()
    >>> imputed = [data.assign(age=data.age.mask(data.index < 9, age)) for age in (30, 45, 60)]
    >>> models = [
    ...     statsmed.MinimalWeightsMediation.from_formula(
    ...         "immigr ~ age", each, treatment="treat", mediators="emo")
    ...     for each in imputed]
    >>> statsmed.pool(model.fit() for model in models).params.round(2).to_dict()
    {'ATE': 0.45, 'NDE0': 0.22, 'NDE1': 0.17, 'NIE0': 0.29, 'NIE1': 0.23}
    >>> statsmed.pool(model.fit_by("gender") for model in models)["male"].nobs
    126
    """
    given = list(results) if isinstance(results, Iterable) else [results]
    for kind, combine in _KINDS.items():
        if len(given) > 1 and all(
            isinstance(each, kind) and not hasattr(each, "imputations") for each in given
        ):
            combined = combine(given)
            for note in combined._warnings():
                note.emit()
            return combined
    raise StatsmedError(
        "pool needs a list of two or more results, one per imputation: all of fit(), all of "
        "fit_by(), or all of sensitivity()."
    )


def _fits(given: Sequence[MediationResults]) -> PooledResults:
    records = [each._record for each in given]
    require_same_model([(own.labels, own.fit) for own in records])
    require_alike(
        [
            {"covariance": own.inference.description, "number of rows": own.labels.nobs}
            for own in records
        ]
    )
    return PooledResults(given)


def _groups(given: Sequence[GroupResults]) -> PooledGroupResults:
    require_alike(
        [{"groups": (each.by, list(each)), "number of rows": each.labels.nobs} for each in given]
    )
    # A group's rows and clusters differ between imputations if `by` was itself imputed.
    for level in given[0]:
        records = [each[level]._record for each in given]
        require_same_model([(own.labels, own.fit) for own in records])
        kinds = [(r.inference.kind, r.inference.use_t, r.inference.leverage) for r in records]
        require_alike([{"covariance": kind} for kind in kinds])
    return PooledGroupResults._restored(given)


def _bounds(given: Sequence[SensitivityResults]) -> PooledSensitivityResults:
    require_same_model([(each.labels, each.fit) for each in given])
    require_alike(
        [
            {
                "covariance": each.inference,
                "number of rows": each.labels.nobs,
                "cf_y, cf_d or rho": (each.cf_y, each.cf_d, each.rho),
                "benchmarks": sorted(each.strengths),
            }
            for each in given
        ]
    )
    return PooledSensitivityResults._restored(given)


_KINDS: dict[type, Any] = {
    MediationResults: _fits,
    GroupResults: _groups,
    SensitivityResults: _bounds,
}
