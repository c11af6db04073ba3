"""The ``"auto"`` learners: a regressor and a classifier that need no tuning."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.linear_model import LogisticRegression
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from statsmed.errors import DataError
from statsmed.learners.search import Search
from statsmed.learners.terms import Shapes
from statsmed.numerics.linalg import Array

# How far a nonlinear feature, and a prediction, may leave the range seen, in units of that range.
_FEATURE_REACH = 0.5
_RESPONSE_REACH = 2.0
# To bound memory, terms are chosen on a subsample of a larger table, then fitted to all its rows.
_MOST_CELLS = 1_000_000
_ENOUGH_ROWS = 2000


class _AutoLearner(BaseEstimator):
    def __init__(self, random_state: int | np.random.RandomState | None = None) -> None:
        self.random_state = random_state

    def _choose_features(self, x: Array, y: Array, weights: Array) -> float:
        """Search for terms, and return the noise's standard deviation in the units of `y`."""
        rng = check_random_state(self.random_state)
        self.n_features_in_ = x.shape[1]
        if len(x) > self._most_rows:
            rows = rng.choice(len(x), self._most_rows, replace=False)
            x, y, weights = _training_rows(x[rows], y[rows], weights[rows])
        shares = weights / weights.sum()
        span = np.ptp(y) or 1.0
        centred = (y - shares @ y) / span
        spread = np.sqrt(shares @ centred**2) or 1.0
        self.shapes_ = Shapes(x, shares)
        values = self.shapes_(x)
        search = Search(self.shapes_, values, centred / spread, weights, rng)
        variances = search.run()
        self.terms_ = list(variances)
        self.scales_ = np.sqrt(list(variances.values())) * spread * span
        self.limits_ = [
            _limits(
                term.features(self.shapes_, values),
                np.inf if term.kind == "lines" else _FEATURE_REACH,
            )
            for term in self.terms_
        ]
        return float(np.sqrt(search.noise) * spread * span)

    @property
    def _most_rows(self) -> int:
        return max(_MOST_CELLS // max(self.n_features_in_, 1), _ENOUGH_ROWS)

    def _features(self, X: ArrayLike) -> Array:
        """The terms' features, scaled so that each coefficient has a prior variance of one."""
        check_is_fitted(self)
        x = _finite("X", X, 2)
        if x.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {x.shape[1]} columns. Give the {self.n_features_in_} that were fitted."
            )
        pieces = np.array_split(x, len(x) // self._most_rows + 1)
        return np.vstack([self._piece_features(piece) for piece in pieces])

    def _piece_features(self, x: Array) -> Array:
        curved = {j for term in self.terms_ if term.kind != "lines" for j in term.columns}
        values = self.shapes_(x, sorted(curved))
        blocks = [
            np.clip(term.features(self.shapes_, values), *limits) * scale
            for term, limits, scale in zip(self.terms_, self.limits_, self.scales_, strict=True)
        ]
        # scikit-learn needs a column even when no term was chosen.
        return np.hstack([np.zeros((len(x), 1)), *blocks])


class AutoRegressor(RegressorMixin, _AutoLearner):
    """Ridge regression on the lines, curves, interactions and steps that the data call for.

    It starts from straight lines. In a few rounds, it adds the splines, products, tensor-product
    surfaces and tree nodes that best explain the residuals, and steps in each column where they
    beat a curve. Each term gets a penalty of its own by marginal likelihood. Strong terms are thus
    hardly shrunk, and a linear response gets nearly a linear fit. Predictions of a 0/1 response lie
    between 0 and 1.

    Sample weights are sampling weights: only their ratios matter.

    Parameters
    ----------
    random_state : int or numpy.random.RandomState, optional
        Breaks ties between a tree's splits, and draws the rows that choose the terms when the
        table has over a million cells.
    penalty : float
        Multiplies the chosen terms' penalties. Less than one trades noise for less bias.
    """

    def __init__(
        self, random_state: int | np.random.RandomState | None = None, penalty: float = 1.0
    ) -> None:
        self.random_state = random_state
        self.penalty = penalty

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> AutoRegressor:
        x, response, weights = _training_rows(X, y, sample_weight)
        noise = self._choose_features(x, response, weights)
        self.scales_ /= noise * np.sqrt(self.penalty)
        features, mean = self._features(x), np.average(response, weights=weights)
        centre, root = weights @ features / weights.sum(), np.sqrt(weights)
        features -= centre
        features *= root[:, None]
        system = features.T @ features + np.eye(len(centre))
        self.coefficients_ = np.linalg.solve(system, (root * (response - mean)) @ features)
        self.intercept_ = mean - centre @ self.coefficients_
        self.range_ = _limits(response, 0 if np.isin(response, (0, 1)).all() else _RESPONSE_REACH)
        return self

    def predict(self, X: ArrayLike) -> Array:
        return np.clip(self._features(X) @ self.coefficients_ + self.intercept_, *self.range_)


class AutoClassifier(ClassifierMixin, _AutoLearner):
    """Logistic regression for two classes, with the terms and penalties of `AutoRegressor`.

    Parameters
    ----------
    random_state : int or numpy.random.RandomState, optional
        Breaks ties between a tree's splits, and draws the rows that choose the terms when the
        table has over a million cells.
    """

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> AutoClassifier:
        x, labels, weights = _training_rows(X, y, sample_weight)
        classes, second = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            raise DataError(
                f"y must have two classes among the rows with weight, not {len(classes)}. Give "
                "rows of both classes, and of no other."
            )
        self.classes_ = classes.astype(np.asarray(y).dtype)
        self._choose_features(x, second.astype(float), weights)
        share = np.average(second, weights=weights)
        # From probabilities to log odds, by the logit's slope at the mean.
        self.scales_ = self.scales_ / (share * (1 - share))
        self.logit_ = LogisticRegression(solver="newton-cholesky", tol=1e-8)
        self.logit_.fit(self._features(x), second, weights)
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        features = self._features(X)
        return self.logit_.predict_proba(features)

    def predict(self, X: ArrayLike) -> Array:
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]


def _limits(values: Array, reach: float) -> tuple[Array, Array]:
    low, high = values.min(axis=0), values.max(axis=0)
    margin = reach * (high - low)
    return low - margin, high + margin


def _training_rows(
    X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """The rows that have weight, with weights that sum to their effective number."""
    x, response = _finite("X", X, 2), _finite("y", y, 1)
    weights = _finite(
        "sample_weight", np.ones(len(x)) if sample_weight is None else sample_weight, 1
    )
    if not len(x) == len(response) == len(weights):
        raise DataError(f"y and sample_weight must have one value for each of X's {len(x)} rows.")
    if (weights < 0).any() or not weights.any():
        raise DataError("Give at least one row with a positive weight, and no negative weight.")
    kept = weights > 0
    weights = weights[kept] / weights.max()
    return x[kept], response[kept], weights * weights.sum() / (weights @ weights)


def _finite(name: str, values: ArrayLike, ndim: int) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers. Code categories as 0 and 1.") from error
    if array.ndim != ndim:
        raise DataError(f"{name} must be {ndim}-dimensional, not of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise DataError(f"{name} has missing or infinite values. Drop or fill those rows.")
    return array
