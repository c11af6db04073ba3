"""Cross-fitting against a calculation by hand, and what it promises about learners."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build, draw
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import statsmed
from statsmed import OptionError, simulation

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
DATA = draw(400)
QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())


def learned(data=DATA, kind=MINIMAL, learner=QUADRATIC, call=(), **options):
    return build(data, kind, **dict(call)).fit(outcome_learner=learner, rng=0, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (MINIMAL, {}),
        (CBPS, {}),
        (PROPENSITY, {"score_learner": LogisticRegression(C=1e9, tol=1e-10)}),
    ],
)
def test_the_estimate_by_hand(kind, options):
    result = learned(kind=kind, call={"sample_weights": "w"}, **options)
    folds, weights = result.folds[0], result.weights.copy()
    short, long = (DATA[names].to_numpy() for names in (["x1", "x2"], ["x1", "x2", "m"]))
    mu, eta, pi, xi = np.empty((4, 400))

    def fit(x, y, rows):
        terms = PolynomialFeatures(2).fit_transform(x)
        return LinearRegression().fit(terms[rows], y[rows], DATA.w[rows]).predict(terms)

    for fold in range(5):
        out = folds == fold
        inner = fit(long, DATA.y, ~out & (DATA.d == 1))
        mu[out], eta[out] = inner[out], fit(short, inner, ~out & (DATA.d == 0))[out]
        for score, x in (pi, short), (xi, long):
            logit = LogisticRegression(C=1e9, tol=1e-10).fit(x[~out], DATA.d[~out], DATA.w[~out])
            score[out] = logit.predict_proba(x[out])[:, 1]
    if options:
        weights["Y0M0"] = DATA.w * (1 - DATA.d) / (1 - pi)
        weights["Y1M0"] = DATA.w * DATA.d * (1 - xi) / (xi * (1 - pi))
        weights /= weights.sum()
    expected = (
        weights.Y1M0 @ (DATA.y - mu) + weights.Y0M0 @ (mu - eta) + np.average(eta, weights=DATA.w)
    )
    assert result.potential_outcomes.estimate["Y1M0"] == pytest.approx(expected, abs=1e-6)
    assert_allclose(
        result.predictions[["Y1M0", "Y1M0, step 1"]], np.column_stack([mu, eta]), atol=1e-6
    )
    treated = DATA[DATA.d == 1]
    error = np.average((treated.y - mu[treated.index]) ** 2, weights=treated.w)
    explained = 1 - error / np.cov(treated.y, aweights=treated.w, ddof=0)
    assert result.diagnostics().r2_learner["Y1M0"] == pytest.approx(explained)


@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_no_held_out_outcome_reaches_its_folds_predictions():
    before = learned()
    after = learned(DATA.assign(y=DATA.y + 100 * (DATA.index == 7)))
    own = before.folds[0] == before.folds[0][7]
    assert before.predictions[own].equals(after.predictions[own])
    assert (before.predictions - after.predictions)[~own].abs().max().max() > 1


def test_the_linear_fit_beside_the_learner_is_a_linear_learners():
    fits = learned(learner=LinearRegression()).learner_diagnostics()
    assert_allclose(fits.r2_learner, fits.r2_linear)


@pytest.mark.parametrize("kind", MODELS[:3])
def test_a_useless_learner_leaves_the_weights_estimate_and_variance(kind):
    """So the variance holds where only the weights are right."""
    useless = DummyRegressor(strategy="constant", constant=3.0)
    assert_same(learned(kind=kind, learner=useless), build(DATA, kind).fit(estimator="ipw"))


def test_folds_are_stratified_and_keep_clusters_whole():
    sizes = learned().folds.groupby([DATA.d, 0]).size().unstack()
    assert (sizes.max(axis=1) - sizes.min(axis=1) <= 1).all()
    folds = learned(cov_type="cluster", cov_kwds={"groups": "school"}, n_repeats=2).folds
    assert (folds.groupby(DATA.school).nunique() == 1).all(axis=None)
    assert not folds[0].equals(folds[1])
    with pytest.warns(statsmed.DataWarning, match="folds split these clusters"):
        learned().get_robustcov_results("cluster", groups="school")


def test_repeats_are_averaged_and_add_their_spread():
    result = learned(learner=KNeighborsRegressor(3), n_repeats=4, cov_type="HC0")
    folds, weights, estimates = result.folds, result.weights.Y1M1, []
    for repeat in folds:
        fitted = np.empty(400)
        for fold in range(5):
            out, x = folds[repeat] == fold, DATA[["x1", "x2"]].to_numpy()
            rows = ~out & (DATA.d == 1)
            fitted[out] = KNeighborsRegressor(3).fit(x[rows], DATA.y[rows]).predict(x[out])
        estimates.append(weights @ (DATA.y - fitted) + fitted.mean())
    found, rows_alone = result.potential_outcomes.loc["Y1M1"], result._record.rows.influence[3]
    assert found["estimate"] == pytest.approx(np.mean(estimates))
    assert found["std_err"] ** 2 == pytest.approx(rows_alone @ rows_alone + np.var(estimates))


def test_a_seed_settles_everything_and_the_learner_is_untouched():
    forest, state = RandomForestRegressor(3), np.random.get_state()[1].copy()  # noqa: NPY002
    assert learned(learner=forest).params.equals(learned(learner=forest, n_jobs=2).params)
    assert forest.random_state is None and not hasattr(forest, "estimators_")
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_classifiers_searches_and_no_covariates():
    call = {"formula": "I(y > 0.5) ~ x1 + x2 + group", "sample_weights": "w"}
    linear = build(DATA, **call).fit()
    search = GridSearchCV(Ridge(), {"alpha": [0.1, 1]}, cv=2)
    for learner in make_pipeline(StandardScaler(), LogisticRegression()), search:
        assert_allclose(learned(learner=learner, call=call).params, linear.params, atol=0.04)
    bare = learned(learner="auto", call={"formula": "y ~ 1"})
    assert_allclose(bare.params, build(DATA, formula="y ~ 1").fit().params, atol=0.05)


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, raises=False):
        self.raises = raises

    def fit(self, x, y):
        return 1 / 0 if self.raises else self

    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": Faulty()}, "predicted NaN or infinity in fold 1, for the control arm"),
        ({"learner": Faulty(raises=True)}, "failed in fold 1.*ZeroDivisionError"),
        (
            {"learner": KNeighborsRegressor(), "call": {"sample_weights": "w"}},
            "takes no sample_weight",
        ),
        ({"learner": LogisticRegression()}, "is a classifier"),
        ({"learner": LinearRegression}, "scikit-learn estimator"),
        ({"learner": "Auto"}, "Did you mean 'auto'"),
        ({"learner": None, "n_folds": 3}, "are for learners"),
        ({"estimator": "ipw"}, "no outcome regressions to learn"),
        ({"n_folds": 1}, "at least 2"),
        ({"n_folds": 401}, "Lower n_folds"),
        ({"kind": PROPENSITY, "score_learner": Ridge()}, "needs a predict_proba"),
        ({"kind": PROPENSITY, "score_learner": "auto", "scores": (0.5, 0.5)}, "Known scores"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        learned(**options)


def test_regression_imputation_refuses_a_learner():
    with pytest.raises(OptionError, match="no weights to make up"):
        build(DATA, REGRESSION).fit(outcome_learner="auto")


def test_scikit_learn_is_imported_only_when_used():
    code = (
        "import sys, statsmed\n"
        "design = statsmed.simulation.linear(); model = design.model(design.sample(0))\n"
        "model.compare().summary(); print('sklearn' in sys.modules)\n"
        "model.fit(outcome_learner='auto', n_folds=2); print('sklearn' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"False", b"True"]


def test_auto_mends_a_wrong_formula_and_the_test_finds_it():
    design = simulation.smooth(1500)
    model = design.model(design.sample(1))
    seeds = {name: {"rng": 0} for name in ("minimal_learned", "dml")}
    fits, truth = model.compare(["minimal", *seeds], options=seeds), design.effects["NDE0"]
    misses = {key[0]: abs(fits[key].params["NDE0"] - truth) / fits[key].bse["NDE0"] for key in fits}
    assert misses["minimal"] > 3 > max(misses["minimal_learned"], misses["dml"])
    test = fits["minimal"].specification_test(n_repeats=1)
    assert test.pvalue < 1e-4 and "misses something" in str(test.summary())
    assert_allclose(test.summary_frame()["flexible"], fits["minimal_learned"].params)
    assert_allclose(test.summary_frame()["fitted"], fits["minimal"].params)


@pytest.mark.parametrize("kind", [MINIMAL, REGRESSION])
def test_the_specification_test_passes_a_right_formula(kind):
    result = build(DATA, kind).fit(cov_type="cluster", cov_kwds={"groups": "school"})
    assert result.specification_test(n_repeats=2).pvalue > 0.05


def test_the_specification_test_counts_clusters_and_not_rows():
    """Copies of a row are no more evidence, and must not be predicted from each other."""
    copies = DATA.iloc[:120].assign(row=range(120)).loc[np.repeat(range(120), 4)]
    result = build(copies).fit(cov_type="cluster", cov_kwds={"groups": "row"})
    frame = result.specification_test(n_folds=2, n_repeats=1).summary_frame()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "row"}, "n_folds": 2}
    flexible = learned(copies, learner="auto", **options)
    assert_allclose(frame["flexible"], flexible.params)
    moved = (flexible.influence - result.influence).groupby(level=0).sum() / len(copies)
    assert_allclose(frame["std_err"], np.sqrt((moved**2).sum()), rtol=0.1)


def test_refits_keep_the_predictions():
    result = learned()
    assert_allclose(result.bootstrap(100, "resample", rng=0).bse, result.bse, rtol=0.3)


@pytest.mark.parametrize(("ensemble", "gap"), [(VotingRegressor, 1e-9), (StackingRegressor, 0.01)])
def test_an_ensemble_takes_the_sampling_weights(ensemble, gap):
    call, members = {"sample_weights": "w"}, [(name, LinearRegression()) for name in "ab"]
    expected, found = (
        learned(learner=own, call=call, n_folds=2)
        for own in (LinearRegression(), ensemble(members))
    )
    assert_allclose(found.params, expected.params, atol=gap)


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_the_specification_test_does_not_take_imbalance_for_a_wrong_formula():
    with pytest.raises(statsmed.NotApplicableError, match="estimator='eif'"):
        build(DATA).fit(tolerance=0.1, estimator="ipw").specification_test()
    assert build(DATA).fit(tolerance=0.1).specification_test(n_repeats=1).pvalue > 0.05
