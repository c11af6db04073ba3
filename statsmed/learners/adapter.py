"""Any scikit-learn estimator, as a function from training rows to predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression

from statsmed._options import suggestion
from statsmed.errors import OptionError
from statsmed.learners.auto import AutoClassifier, AutoRegressor
from statsmed.learners.parts import minds_order, parts, route_weights, seed_all
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Learner:
    """`keywords` are how the estimator's ``fit`` takes sampling weights; none if they are equal.

    `config` is scikit-learn's, which a worker process or thread would not otherwise share.
    """

    estimator: Any
    name: str
    keywords: tuple[str, ...]
    config: dict[str, Any]
    shuffles: bool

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
        name = name or type(estimator).__name__
        for part in parts(estimator):
            # Until its default is filled in, a stack denies that it has predict_proba.
            if isinstance(part, StackingClassifier) and part.final_estimator is None:
                part.set_params(final_estimator=LogisticRegression())
        method = "predict_proba" if scores or classifies else "predict"
        # A stack has no predict until it is fitted.
        if not hasattr(type(estimator) if method == "predict" else estimator, method):
            raise OptionError(f"{role} needs a {method} method, and {name} has none. Use 'auto'.")
        if scores and not classifies:
            raise OptionError(
                f"{role} must be a classifier, and {name} is not. Use 'auto', or if it is your own "
                "class, derive it from ClassifierMixin."
            )
        config, keywords = get_config(), tuple[str, ...]()
        if weighted:
            keywords, config["enable_metadata_routing"] = route_weights(estimator, role)
        # A score's rows come sorted by arm, which is what it is to predict.
        return cls(estimator, name, keywords, config, scores and minds_order(estimator))

    @property
    def classifies(self) -> bool:
        return is_classifier(self.estimator)

    def predict(self, x: Array, y: Array, weights: Array, new: Array, seed: int) -> Array:
        if not x.shape[1] or np.ptp(y) == 0:
            return np.full(len(new), np.average(y, weights=weights))
        if self.shuffles:
            order = np.random.default_rng(seed).permutation(len(y))
            x, y, weights = x[order], y[order], weights[order]
        options = dict.fromkeys(self.keywords, weights / weights.mean())
        with config_context(**self.config):
            estimator = clone(self.estimator)
            seed_all(estimator, seed)
            if not self.classifies:
                estimator.fit(x, y, **options)
                return np.asarray(estimator.predict(new), dtype=float).reshape(len(new))
            estimator.fit(x, y.astype(int), **options)
            return np.asarray(estimator.predict_proba(new), dtype=float)[:, 1]
