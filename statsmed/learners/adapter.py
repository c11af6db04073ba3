"""Any scikit-learn estimator, as a function from training rows to predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from statsmed._options import suggestion
from statsmed.errors import OptionError
from statsmed.learners.auto import AutoClassifier, AutoRegressor
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Learner:
    """`keyword` is how the estimator's ``fit`` takes sampling weights; None if they are equal."""

    estimator: Any
    name: str
    keyword: str | None

    @classmethod
    def of(cls, given: Any, role: str, weighted: bool) -> Learner:
        scores, name = role == "score_learner", None
        if isinstance(given, str):
            if given != "auto":
                raise OptionError(f"{role} cannot be {given!r}. {suggestion(given, ['auto'])}")
            given, name = AutoClassifier() if scores else AutoRegressor(), "auto"
        try:
            estimator = clone(given)
            classifies = is_classifier(estimator)
        except (TypeError, AttributeError, RuntimeError) as error:
            raise OptionError(
                f"{role} must be 'auto' or a scikit-learn estimator, such as "
                f"RandomForest{'Classifier' if scores else 'Regressor'}(); got {given!r}."
            ) from error
        method = "predict_proba" if scores or classifies else "predict"
        name = name or type(estimator).__name__
        # A stack has no predict until it is fitted.
        if not hasattr(type(estimator) if method == "predict" else estimator, method):
            raise OptionError(f"{role} needs a {method} method, and {name} has none. Use 'auto'.")
        keyword = _weight_keyword(estimator) if weighted else None
        if weighted and keyword is None:
            raise OptionError(
                f"{name} takes no sample_weight, so it cannot respect the sampling weights. Give "
                f"{role} one that does, such as 'auto'."
            )
        return cls(estimator, name, keyword)

    @property
    def classifies(self) -> bool:
        return is_classifier(self.estimator)

    def predict(self, x: Array, y: Array, weights: Array, new: Array, seed: int) -> Array:
        if not x.shape[1] or np.ptp(y) == 0:
            return np.full(len(new), np.average(y, weights=weights))
        estimator = clone(self.estimator)
        # A seed of the user's is kept. Without one, the global random state would be used.
        unseeded = [
            name
            for name, value in estimator.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed))
        options = {self.keyword: weights / weights.mean()} if self.keyword else {}
        if not self.classifies:
            estimator.fit(x, y, **options)
            return np.asarray(estimator.predict(new), dtype=float).reshape(len(new))
        estimator.fit(x, y.astype(int), **options)
        return np.asarray(estimator.predict_proba(new), dtype=float)[:, 1]


def _weight_keyword(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    # A search, a wrapper or an ensemble hands them on to what it holds.
    held = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
    held += [member[1] for member in getattr(estimator, "estimators", ())]
    keywords = {_weight_keyword(each) for each in held if hasattr(each, "fit")}
    return keywords.pop() if len(keywords) == 1 else None
