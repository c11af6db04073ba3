"""Weights, seeds and scikit-learn's settings reach every part of a learner, or it is refused."""

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from samples import build, draw
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    RandomForestClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV, SelectKBest, mutual_info_regression
from sklearn.linear_model import (
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    SGDClassifier,
)
from sklearn.metrics import r2_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

from statsmed import OptionError, PropensityMediation
from statsmed.learners.adapter import Learner

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(300, 2)), RNG.normal(size=300)
# Only the weighted rows have a slope, so tuning without weights shrinks it away.
WEIGHTS = np.where(X[:, 0] * Y > 0, 20.0, 1.0)
UNIT = WEIGHTS / WEIGHTS.mean()
PENALTIES = [1e9, 1.0]


def predict(estimator, y=Y, weighted=True, role="outcome_learner", seed=0):
    weights = WEIGHTS / WEIGHTS.sum() if weighted else np.ones(len(y))
    return Learner.of(estimator, role, weighted).predict(X, y, weights, X, seed)


def search(estimator, name="alpha", **options):
    return GridSearchCV(estimator, {name: PENALTIES}, cv=2, **options)


def weighted_r2(estimator, x, y, sample_weight=None):
    return r2_score(y, estimator.predict(x), sample_weight=sample_weight)


class OwnScore(Ridge):
    def score(self, X, y):
        return -np.abs(y - self.predict(X)).mean()


@pytest.fixture(params=[False, True], ids=["unrouted", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield


def test_weights_have_a_mean_of_one_so_that_a_penalty_keeps_its_meaning():
    assert_allclose(predict(Ridge(100)), Ridge(100).fit(X, Y, UNIT).predict(X))


@pytest.mark.parametrize(
    "learner",
    [
        search(Ridge()),
        search(Ridge(), scoring=weighted_r2),
        search(make_pipeline(Ridge()), "ridge__alpha"),
        search(make_pipeline(Ridge()), "ridge__alpha", scoring="neg_mean_squared_error"),
        search(make_pipeline(Ridge()), "ridge__alpha", scoring=["r2"], refit="r2"),
        search(VotingRegressor([("a", make_pipeline(Ridge()))]), "a__ridge__alpha"),
        search(TransformedTargetRegressor(Ridge()), "regressor__alpha"),
        GridSearchCV(make_pipeline(Ridge()), {"ridge": [Ridge(a) for a in PENALTIES]}, cv=2),
        make_pipeline("passthrough", search(Ridge())),
        make_pipeline(search(Ridge(), scoring=weighted_r2)),
        RFECV(Ridge(), min_features_to_select=2, cv=2),
    ],
)
def test_a_search_is_tuned_and_fitted_with_the_weights(learner, routing):
    before = repr(learner)
    assert_allclose(predict(learner), Ridge().fit(X, Y, UNIT).predict(X))
    assert repr(learner) == before


def test_the_weights_decide_that_search():
    assert search(Ridge()).fit(X, Y).best_params_["alpha"] == 1e9


@pytest.mark.parametrize(
    "scaler",
    [
        StandardScaler(),
        make_pipeline(StandardScaler()),
        make_column_transformer((StandardScaler(), [0, 1])),
    ],
)
def test_the_weights_reach_a_transformer(scaler, routing):
    scaled = StandardScaler().fit(X, sample_weight=UNIT).transform(X)
    expected = Ridge(100).fit(scaled, Y, UNIT).predict(scaled)
    assert_allclose(predict(make_pipeline(scaler, Ridge(100))), expected)


def test_the_weights_reach_a_pipeline_that_has_no_routing(routing):
    scaled = StandardScaler().fit(X, sample_weight=UNIT).transform(X)
    boost = AdaBoostRegressor(Ridge(100), n_estimators=2, random_state=0)
    found = predict(make_pipeline(StandardScaler(), boost))
    with sklearn.config_context(enable_metadata_routing=False):
        assert_allclose(found, boost.fit(scaled, Y, UNIT).predict(scaled))


def test_only_a_transformer_may_decline_the_weights():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        asks, declines = (Ridge(100).set_fit_request(sample_weight=b) for b in (True, False))
        found = predict(make_pipeline(scaler, asks))
        with pytest.raises(OptionError, match=r"set_fit_request\(sample_weight=True\)"):
            predict(make_pipeline(scaler, declines))
    scaled = StandardScaler().fit_transform(X)
    assert_allclose(found, Ridge(100).fit(scaled, Y, UNIT).predict(scaled))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_part_that_tunes_itself_keeps_its_own_scoring(routing):
    own, y = LogisticRegressionCV(Cs=2, cv=2), (Y > 0) * 1
    found = predict(make_pipeline(own), y)
    with sklearn.config_context(enable_metadata_routing=False):
        assert_allclose(found, own.fit(X, y, sample_weight=UNIT).predict_proba(X)[:, 1])


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (StackingRegressor([("a", Ridge())], KNeighborsRegressor()), "KNeighborsRegressor takes"),
        (CalibratedClassifierCV(KNeighborsClassifier()), "KNeighborsClassifier takes no"),
        (GridSearchCV(make_pipeline(Ridge()), {"ridge": [KNeighborsRegressor()]}), "KNeighbors"),
        (GridSearchCV(Pipeline([("a", "passthrough")]), {"a": [Ridge()]}), "'passthrough' takes"),
        (search(Ridge(), scoring="neg_max_error"), "tuned without.*scoring='r2'"),
        (search(Ridge(), scoring=lambda fit, x, y: 0), "tuned without"),
        (search(make_pipeline(OwnScore()), "ownscore__alpha"), "tuned without"),
        (search(make_pipeline(Ridge()), "ridge__alpha", scoring=weighted_r2), "last step"),
    ],
)
def test_a_part_that_weights_cannot_reach_is_refused(learner, message, routing):
    with pytest.raises(OptionError, match=message):
        Learner.of(learner, "outcome_learner", weighted=True)
    assert not Learner.of(learner, "outcome_learner", weighted=False).keywords


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), ExtraTreeRegressor(max_depth=2)),
        VotingRegressor([("a", make_pipeline(ExtraTreeRegressor(max_depth=2)))]),
        GridSearchCV(make_pipeline(Ridge()), {"ridge": [ExtraTreeRegressor(max_depth=2)]}, cv=2),
        LassoCV(cv=ShuffleSplit(1), alphas=np.geomspace(1e-3, 1, 20)),
        StackingRegressor([("a", Ridge())], Ridge(), cv=KFold(2, shuffle=True)),
        make_pipeline(SelectKBest(mutual_info_regression, k=1), Ridge()),
    ],
)
def test_the_seed_reaches_every_part(learner):
    before, state = repr(learner), np.random.get_state()  # noqa: NPY002
    assert_array_equal(*(predict(learner, Y + X[:, 0]) for _ in range(2)))
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert repr(learner) == before


def test_a_seed_of_the_users_is_kept():
    def fits(seed):
        stack = StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True, random_state=seed))
        return [predict(stack, seed=ours) for ours in (1, 2)]

    assert np.array_equal(*fits(7)) and not np.array_equal(*fits(None))


class ShowsItsSetting(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.full(len(x), sklearn.get_config()["working_memory"])


def test_scikit_learns_settings_reach_the_workers():
    model, tuned = build(draw(), sample_weights="w"), search(make_pipeline(Ridge()), "ridge__alpha")
    # Its settings belong to a thread, so a thread has as little of them as a process.
    with sklearn.config_context(working_memory=7), joblib.parallel_config("threading"):
        shown = build(draw()).fit(outcome_learner=ShowsItsSetting(), rng=0, n_jobs=2)
        fits = [model.fit(outcome_learner=tuned, n_folds=2, rng=0, n_jobs=n) for n in (1, 2)]
    assert_allclose(shown.predictions, 7)
    assert fits[0].params.equals(fits[1].params)


SORTED = np.arange(300) // 150


class LearnsFromTheLastRows(ClassifierMixin, BaseEstimator):
    def fit(self, x, y):
        self.share_ = y[-100:].mean()
        return self

    def predict_proba(self, x):
        return np.tile([1 - self.share_, self.share_], (len(x), 1))


@pytest.mark.parametrize(
    "learner",
    [
        StackingClassifier([("a", LogisticRegression())], cv=KFold(3)),
        make_pipeline(StackingClassifier([("a", LogisticRegression())])),
        SGDClassifier("log_loss", shuffle=False, learning_rate="constant", eta0=0.02),
        LearnsFromTheLastRows(),
    ],
)
def test_rows_sorted_by_arm_do_not_mislead_a_score(learner):
    """The terms say nothing of the arm, so every score is near a half."""
    scores = predict(learner, SORTED, weighted=False, role="score_learner")
    assert np.abs(scores - 0.5).mean() < 0.1


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_a_stack_balances_as_well_with_plain_folds_as_with_shuffled_ones():
    def imbalance(cv):
        stack = StackingClassifier([("a", LogisticRegression())], cv=cv)
        options = {"score_learner": stack, "outcome_learner": Ridge(), "n_folds": 2, "rng": 0}
        return build(draw(1000), PropensityMediation).fit(**options).balance()["after"].max()

    assert imbalance(KFold(3)) < 1.5 * imbalance(KFold(3, shuffle=True, random_state=0))


def test_a_seeded_forest_gets_its_rows_as_they_are():
    forest = RandomForestClassifier(3, random_state=1)
    found = predict(forest, SORTED, weighted=False, role="score_learner")
    assert_array_equal(found, forest.fit(X, SORTED).predict_proba(X)[:, 1])


def test_chances_that_are_not_of_the_arm_are_refused():
    with pytest.raises(OptionError, match="must be a classifier"):
        Learner.of(GaussianMixture(2), "score_learner", weighted=False)
