"""Results as dicts, lists, text, numbers and bytes, and back.

The tags below and the field names of their classes are part of the saved format. To change
either, raise `envelope.VERSION` and add a migration from the version before.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmed import errors
from statsmed.design.record import Design, Labels, Rows
from statsmed.models.base import MediationModel
from statsmed.models.classical import CBPSMediation, PropensityMediation, RegressionMediation
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.numerics.balance import Balance
from statsmed.numerics.basis import Basis
from statsmed.numerics.covariance import Covariance
from statsmed.numerics.sample import Sample
from statsmed.numerics.satterthwaite import VarianceMoments
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import StepReport
from statsmed.results.bootstrap import BootstrapResults
from statsmed.results.comparison import Comparison
from statsmed.results.fit import Fit, Inference, Method, RowData
from statsmed.results.groups import GroupResults
from statsmed.results.mediation import MediationResults
from statsmed.results.pooling import PooledResults
from statsmed.results.sensitivity import SensitivityResults
from statsmed.schemes.cbps import BalancingScores
from statsmed.schemes.minimal import MinimalWeights
from statsmed.schemes.propensity import PropensityWeights
from statsmed.schemes.regression import ImpliedWeights
from statsmed.schemes.tuning import TuningPath
from statsmed.storage import envelope, values

_CLASSES: dict[str, type] = {
    "minimal model": MinimalWeightsMediation,
    "cbps model": CBPSMediation,
    "propensity model": PropensityMediation,
    "regression model": RegressionMediation,
    "results": MediationResults,
    "pooled results": PooledResults,
    "comparison": Comparison,
    "group results": GroupResults,
    "bootstrap results": BootstrapResults,
    "sensitivity results": SensitivityResults,
    "minimal weights": MinimalWeights,
    "balancing scores": BalancingScores,
    "propensity weights": PropensityWeights,
    "implied weights": ImpliedWeights,
    "design": Design,
    "labels": Labels,
    "rows": Rows,
    "sample": Sample,
    "basis": Basis,
    "method": Method,
    "fit": Fit,
    "step report": StepReport,
    "tuning path": TuningPath,
    "inference": Inference,
    "covariance": Covariance,
    "variance moments": VarianceMoments,
    "row data": RowData,
    "clusters": Clusters,
    "balance": Balance,
    "note": errors.Note,
}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
_WARNINGS: dict[str, type] = {
    kind.__name__: kind
    for kind in [*vars(errors).values(), ConvergenceWarning]
    if isinstance(kind, type) and issubclass(kind, Warning)
}


def to_record(result: Any) -> dict[str, Any]:
    return envelope.seal(_Writer().write(result))


def restore(record: dict[str, Any]) -> Any:
    """Rebuild a result from its record. Saved files call this; users call `load`."""
    return _Reader().read(envelope.unseal(record))


# The one name that saved files hold must not depend on where this module lives.
restore.__module__ = "statsmed"


class _Writer:
    """Each object is written once, so that the results of a comparison still share a design."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [self.write(item) for item in value]
        if isinstance(value, dict):
            keys = values.keys_to_plain(value)
            return {"dict": [[k, self.write(v)] for k, v in zip(keys, value.values(), strict=True)]}
        if isinstance(value, np.ndarray):
            return {"array": values.array_to_plain(value)}
        if isinstance(value, pd.Index):
            return {"index": values.index_to_plain(value)}
        if isinstance(value, type) and _WARNINGS.get(value.__name__) is value:
            return {"warning": value.__name__}
        plain = value.item() if isinstance(value, np.generic) else value
        if plain is None or isinstance(plain, bool | int | float | str):
            return plain
        if id(value) in self.seen:
            return {"same as": self.seen[id(value)][0]}
        # A user's subclass of a model is saved as that model. One of a scheme would change meaning.
        kinds = type(value).__mro__ if isinstance(value, MediationModel) else [type(value)]
        tag = next((_TAGS[kind] for kind in kinds if kind in _TAGS), None)
        if tag is None:
            raise errors.StatsmedError(
                f"This result holds a {type(value).__name__}, which has no saved form. Save its "
                "summary_frame() instead."
            )
        number = len(self.seen)
        self.seen[id(value)] = (number, value)
        fields = {name: self.write(field) for name, field in _fields(value).items()}
        return {"kind": tag, "number": number, "fields": fields}


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, MediationModel):
        return {"labels": value.labels, "design": value._design, "formula": value.formula}
    if isinstance(value, PooledResults):
        return {"results": value.results}
    if isinstance(value, MediationResults):
        held = {"fit": value._fit, "inference": value._inference, "rows": value._rows}
        return {"model": value.model, **held, "balance": value._balance()}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, MinimalWeights):
        del fields["starts"]
        fields["dispersion"] = value.dispersion if isinstance(value.dispersion, str) else None
    return fields


class _Reader:
    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}

    def read(self, plain: Any) -> Any:
        if isinstance(plain, list):
            return tuple(map(self.read, plain))
        if not isinstance(plain, dict):
            return plain
        if "dict" in plain:
            return {values.label_from_plain(key): self.read(item) for key, item in plain["dict"]}
        if "array" in plain:
            return values.array_from_plain(plain["array"])
        if "index" in plain:
            return values.index_from_plain(plain["index"])
        if "warning" in plain:
            return _WARNINGS[plain["warning"]]
        if "same as" in plain:
            return self.seen[plain["same as"]]
        kind = _CLASSES[plain["kind"]]
        build = kind._from_design if issubclass(kind, MediationModel) else kind
        built = build(**{name: self.read(field) for name, field in plain["fields"].items()})
        self.seen[plain["number"]] = built
        return built
