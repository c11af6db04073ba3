"""The automatic learners, against the functions that made their data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError

from statsmed.errors import DataError
from statsmed.learners.auto import AutoClassifier, AutoRegressor

TRUTHS = {
    "line": lambda x: x[:, 0] - x[:, 1] / 2,
    "wave": lambda x: np.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2,
    "product": lambda x: x[:, 2] * x[:, 3],
    "surface": lambda x: 2 * np.tanh(x[:, 0]) * np.cos(1.5 * x[:, 1]),
    "band": lambda x: 3.0 * (np.abs(x[:, 0]) < 0.5),
    "corner": lambda x: 3.0 * ((x[:, 0] > 0.3) & (x[:, 1] < 0)),
}


def draw(truth, n=500, k=5, noise=0.5, seed=0):
    """Training rows, their response, and new rows."""
    rng = np.random.default_rng(seed)
    x, new = rng.standard_normal((n, k)), rng.standard_normal((2000, k))
    return x, truth(x) + noise * rng.standard_normal(n), new


def predict(x, y, new, weights=None):
    return AutoRegressor(random_state=0).fit(x, y, weights).predict(new)


def probability(x, y, new, weights=None):
    labels = y > np.median(y)
    return AutoClassifier(random_state=0).fit(x, labels, weights).predict_proba(new)[:, 1]


def least_squares(x, y, new):
    return np.c_[np.ones(len(new)), new] @ np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, None)[0]


def error(predicted, true):
    return np.mean((predicted - true) ** 2)


@pytest.mark.parametrize("truth", TRUTHS.values(), ids=TRUTHS)
def test_it_learns_each_kind_of_shape(truth):
    x, y, new = draw(truth)
    assert error(predict(x, y, new), truth(new)) < 0.1 * truth(new).var()


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: 1.0 * (x[:, 0] > 0.5) - (x[:, 1] < -0.3) + (np.abs(x[:, 2]) < 0.6),
        lambda x: x[:, 0] + (x[:, 0] > 0.5) + np.sin(2 * x[:, 1]),
        lambda x: 1.5 * np.maximum(x[:, 0] - 0.3, 0) - np.abs(x[:, 1]),
    ],
    ids=["thresholds", "a jump in a slope", "kinks"],
)
def test_thresholds_and_kinks(truth):
    samples = [draw(truth, seed=seed) for seed in range(8)]
    assert np.mean([error(predict(*sample), truth(sample[2])) for sample in samples]) < 0.03


def test_terms_chosen_on_a_subsample_are_fitted_to_all_rows(monkeypatch):
    monkeypatch.setattr("statsmed.learners.auto._MOST_CELLS", 0)
    x, y, _ = draw(TRUTHS["line"], 30_000, 2)
    assert_allclose(predict(x, y, x), least_squares(x, y, x), atol=1e-3)


@pytest.mark.parametrize("n", [40, 400])
def test_a_linear_response_costs_little_more_than_least_squares(n):
    samples = [draw(TRUTHS["line"], n, seed=seed) for seed in range(20)]
    ours, theirs = (
        sum(error(fit(*sample), TRUTHS["line"](sample[2])) for sample in samples)
        for fit in (predict, least_squares)
    )
    assert ours < 1.5 * theirs


@pytest.mark.parametrize(
    ("truth", "n"),
    [(TRUTHS["line"], 40), (TRUTHS["wave"], 200), (lambda x: x.sum(axis=1) / 10, 300)],
    ids=["few rows", "sparse and curved", "many weak slopes"],
)
def test_a_hundred_columns(truth, n):
    x, y, new = draw(truth, n, 100)
    assert error(predict(x, y, new), truth(new)) < 0.25 * truth(new).var()


def test_a_line_without_noise_is_recovered_beyond_the_rows_seen():
    x, y, new = draw(TRUTHS["line"], noise=0)
    collinear = [np.c_[rows, rows[:, 0], np.ones(len(rows))] for rows in (x, new + 3)]
    assert_allclose(predict(collinear[0], y, collinear[1]), TRUTHS["line"](new + 3), atol=1e-3)


def test_predictions_stop_growing_far_from_the_rows_seen():
    x, y, new = draw(lambda x: x[:, 0] + x[:, 1] * x[:, 2] + x[:, 3] ** 2)
    far = predict(x, y, 1e6 * np.sign(new))
    assert_array_equal(far, predict(x, y, 1e12 * np.sign(new)))
    assert np.abs(far).max() < 3 * np.ptp(y)


def test_heavy_tailed_columns_and_rare_categories():
    rng = np.random.default_rng(0)
    x = np.c_[rng.lognormal(0, 3, 1500), rng.standard_cauchy(1500), rng.random((1500, 8)) < 0.02]
    true = np.log(x[:, 0]) / 3 + np.arctan(x[:, 1]) + 3 * x[:, 2]
    y = true + rng.normal(0, 0.5, 1500)
    assert error(predict(x[:500], y[:500], x[500:]), true[500:]) < 0.05 * true.var()


@pytest.mark.parametrize("k", [0, 2])
def test_without_varying_columns_the_prediction_is_the_weighted_mean(k):
    x, y, weights = np.full((4, k), 0.1), np.array([1.0, 2, 3, 6]), [1, 1, 1, 5]
    assert_allclose(predict(x, y, x + 1, weights), 36 / 8)
    assert_allclose(probability(x, y, x + 1, weights), 6 / 8, rtol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 50])
def test_a_constant_response_is_returned(n):
    x, y, new = draw(lambda x: np.full(len(x), 0.1), n, noise=0)
    assert_allclose(predict(x, y, new), 0.1)


def test_a_binary_response_gets_probabilities():
    x, y, new = draw(TRUTHS["line"])
    predicted = predict(x, y > 0, 3 * new)
    assert (predicted.min(), predicted.max()) == (0, 1)


@pytest.mark.parametrize("fit", [predict, probability])
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    name=st.sampled_from(list(TRUTHS)),
    powers=st.lists(st.integers(-100, 100), min_size=7, max_size=7),
)
def test_units_do_not_matter(fit, name, powers):
    x, y, new = draw(TRUTHS[name], 200)
    weights = np.random.default_rng(1).uniform(1, 3, 200)
    *units, y_unit, weight_unit = 10.0 ** np.array(powers)
    rescaled = fit((x + 7) * units, y * y_unit, (new + 7) * units, weights * weight_unit)
    expected = fit(x, y, new, weights)
    assert_allclose(rescaled / (y_unit if fit is predict else 1), expected, atol=1e-6)


def test_weights_choose_the_population():
    x, y, new = draw(TRUTHS["wave"], 2000)
    opposed = np.arange(2000) % 2 == 1
    y[opposed] *= -1
    true = (9 - 1) / (9 + 1) * TRUTHS["wave"](new)
    assert error(predict(x, y, new, np.where(opposed, 1, 9)), true) < 0.03 * true.var()
    assert_allclose(predict(x, y, new, ~opposed), predict(x[~opposed], y[~opposed], new))


def test_the_classifier_finds_nonlinear_scores():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 5))
    true = expit(x[:, 0] + np.cos(1.5 * x[:, 1]) + x[:, 2] * x[:, 3] / 2 - 1)
    labels = np.where(rng.random(3000) < true, 7, 3)
    fitted = AutoClassifier().fit(x[:2000], labels[:2000])
    assert error(fitted.predict_proba(x[2000:])[:, 1], true[2000:]) < 0.08 * true.var()
    assert np.mean(fitted.predict(x[2000:]) == np.where(true[2000:] > 0.5, 7, 3)) > 0.9


def test_the_classifier_survives_separation():
    x, y, new = draw(TRUTHS["line"], 60, noise=0)
    predicted = probability(x, y, new)
    assert np.mean((predicted > 0.5) == (TRUTHS["line"](new) > np.median(y))) > 0.85


@pytest.mark.parametrize(
    ("kind", "is_kind"), [(AutoRegressor, is_regressor), (AutoClassifier, is_classifier)]
)
def test_they_are_scikit_learn_estimators(kind, is_kind):
    x, y, new = draw(TRUTHS["corner"])
    x.flags.writeable = False
    fitted = kind(random_state=3).fit(x, y > 1)
    copy = clone(fitted)
    assert is_kind(copy)
    with pytest.raises(NotFittedError):
        copy.predict(new)
    assert_array_equal(copy.fit(x, y > 1).predict(new), fitted.predict(new))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: predict(x[:, 0], y, x), "2-dimensional"),
        (lambda x, y: predict(x, y[1:], x), "one value for each"),
        (lambda x, y: predict(x, y * np.nan, x), "y has missing"),
        (lambda x, y: predict(x, ["a"] * len(y), x), "must hold numbers"),
        (lambda x, y: predict(x, y, x, y), "no negative weight"),
        (lambda x, y: predict(x, y, x, 0 * y), "a positive weight"),
        (lambda x, y: predict(x, y, x[:, 1:]), "X has 4 columns"),
        (lambda x, y: AutoClassifier().fit(x, 0 * y), "two classes"),
    ],
)
def test_bad_input_is_refused(call, message):
    x, y, _ = draw(TRUTHS["line"], 40)
    with pytest.raises(DataError, match=message):
        call(x, y)
