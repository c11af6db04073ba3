"""Which internal record stands behind each entry of the schema, and how the two differ."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from statsmed.data.rows import Rows
from statsmed.design.record import Design, FixedEffects, Labels, Survival
from statsmed.errors import Note
from statsmed.estimands.chains import Question
from statsmed.fitting.record import Findings, Fit, Inference, Method, Recipe, RowData
from statsmed.learners.model import Learned
from statsmed.means.censoring import FollowUp
from statsmed.means.model import OutcomeModel
from statsmed.numerics.basis import Alteration, Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.observed import Whole
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.variance.covariance import Covariance
from statsmed.variance.satterthwaite import VarianceMoments
from statsmed.weights.balance import Balance
from statsmed.weights.cbps import BalancingScores
from statsmed.weights.minimal import MinimalWeights
from statsmed.weights.propensity import PropensityWeights
from statsmed.weights.regression import ImpliedWeights
from statsmed.weights.steps import StepReport
from statsmed.weights.tuning import TuningPath


class Binding(NamedTuple):
    """A field is the attribute of its name unless it has a getter. `restore` takes them all."""

    record: type
    getters: Mapping[str, Callable[[Any], Any]] = {}
    restore: Callable[..., Any] | None = None


def _covariance(contrasts: Array, df: Array, **fields: Any) -> Covariance:
    known = dict(zip(map(tuple, contrasts.tolist()), df.tolist(), strict=True))
    return Covariance(**fields, known=known)


BINDINGS = {
    "question": Binding(Question),
    "labels": Binding(Labels),
    "fixed effects": Binding(FixedEffects),
    "design": Binding(Design),
    "rows": Binding(Rows),
    "sample": Binding(Sample),
    "whole": Binding(Whole),
    "follow-up": Binding(FollowUp),
    "survival": Binding(Survival),
    "basis": Binding(Basis),
    "alteration": Binding(Alteration),
    "method": Binding(Method),
    "outcome model": Binding(OutcomeModel),
    "learned": Binding(Learned),
    "minimal weights": Binding(
        MinimalWeights,
        {"dispersion": lambda own: own.dispersion if isinstance(own.dispersion, str) else None},
    ),
    "balancing scores": Binding(BalancingScores),
    "propensity weights": Binding(PropensityWeights),
    "implied weights": Binding(ImpliedWeights),
    "fit": Binding(Fit),
    "findings": Binding(Findings),
    "recipe": Binding(Recipe),
    "step report": Binding(StepReport),
    "tuning path": Binding(TuningPath),
    "inference": Binding(Inference),
    "covariance": Binding(
        Covariance,
        {
            "contrasts": lambda own: np.array(list(own.known)),
            "df": lambda own: np.array(list(own.known.values())),
        },
        _covariance,
    ),
    "variance moments": Binding(VarianceMoments),
    "row data": Binding(RowData),
    "clusters": Binding(Clusters),
    "balance": Binding(Balance),
    "note": Binding(Note),
}
