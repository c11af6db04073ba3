"""Ratio scales and the proportion mediated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, build, draw
from scipy import stats
from scipy.special import expit, logit

from statsmed import DataWarning, OptionError, StatsmedError

LINKS = {"ratio": np.log, "odds_ratio": logit}


def risk(d, m, x):
    return expit(-1 + 0.5 * d + 0.9 * m + 0.6 * x)


def binary(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    d = rng.binomial(1, 0.4 + 0.2 * x)
    m = rng.binomial(1, 0.2 + 0.35 * d + 0.2 * x)
    return pd.DataFrame({"y": rng.binomial(1, risk(d, m, x)), "d": d, "m": m, "x1": x})


def true_means():
    def mean(a, b, x):
        share = 0.2 + 0.35 * b + 0.2 * x
        return share * risk(a, 1, x) + (1 - share) * risk(a, 0, x)

    return np.array([(mean(a, b, 0) + mean(a, b, 1)) / 2 for a in (0, 1) for b in (0, 1)])


def contrasts(means):
    y00, y01, y10, y11 = means
    return np.array([y11 - y00, y10 - y00, y11 - y01, y01 - y00, y11 - y10])


@pytest.mark.parametrize(("kind", "scale"), list(zip(MODELS, 2 * list(LINKS), strict=True)))
def test_ratio_errors_follow_from_numerical_derivatives(kind, scale):
    """Rows fall in 16 cells, so derivatives by the cells' weights give the exact variance."""
    data = binary(2000, 0)
    cells = data.groupby(list(data)).ngroup()

    def logs(weights):
        fit = build(data, kind, "y ~ x1", sample_weights=weights).fit(cov_type="HC0")
        return contrasts(LINKS[scale](fit.potential_outcomes.estimate))

    centre = logs(np.ones(len(data)))
    variance = sum(
        ((logs(1 + 0.05 * (cells == cell)) - logs(1 - 0.05 * (cells == cell))) / 0.1) ** 2 / count
        for cell, count in cells.value_counts().items()
    )
    frame = build(data, kind, "y ~ x1").fit(cov_type="HC0").effects(scale, alpha=0.1)
    assert_allclose(frame.estimate, np.exp(centre))
    assert_allclose(frame.std_err / frame.estimate, np.sqrt(variance), rtol=3e-3)
    margin = stats.norm.ppf(0.95) * frame.std_err / frame.estimate
    assert_allclose(np.log(frame.ci_upper), centre + margin)
    assert_allclose(np.log(frame.ci_lower), centre - margin)
    assert_allclose(frame.pvalue, 2 * stats.norm.sf(abs(centre) / np.sqrt(variance)), atol=2e-3)


def test_intervals_cover_the_true_ratios_and_proportions():
    truth = {scale: np.exp(contrasts(link(true_means()))) for scale, link in LINKS.items()}
    effects = contrasts(true_means())
    truth["share"] = effects[3:] / effects[0]
    covered = {name: [] for name in truth}
    for seed in range(100):
        res = build(binary(800, seed), formula="y ~ x1", mediators="m + m:x1").fit()
        for name, value in truth.items():
            frame = res.proportion_mediated(0.2) if name == "share" else res.effects(name, 0.2)
            covered[name].append((frame.ci_lower < value) & (value < frame.ci_upper))
    for name, hits in covered.items():
        assert np.mean(hits) == pytest.approx(0.8, abs=0.08), name


def test_ratios_are_refused_where_the_means_forbid_them():
    data = draw()
    with pytest.raises(StatsmedError, match="positive, but Y0M0 = -"):
        build(data.assign(y=data.y - 0.6)).fit().effects("ratio")
    shifted = build(data.assign(y=data.y + 10)).fit()
    with pytest.raises(StatsmedError, match="between 0 and 1"):
        shifted.effects("odds_ratio")
    with pytest.raises(OptionError, match="odds_ratio"):
        shifted.effects("odds")
    with pytest.warns(DataWarning, match="NIE0 is lost|so few events") as caught:
        no_events = build(data.assign(y=(data.y > 1) * data.d)).fit()
    assert len(caught) == 2
    with pytest.raises(StatsmedError, match="Y0M0"):
        no_events.effects("ratio")


@pytest.mark.parametrize("kind", MODELS)
def test_fieller_limits_are_the_roots_of_the_quadratic(kind):
    res = build(draw(), kind, sample_weights="w").fit(cov_type="HC0")
    frame, v, z2 = res.proportion_mediated(0.1), res.cov_params(), stats.norm.ppf(0.95) ** 2
    for name in ("NIE0", "NIE1"):
        top, total = res.params[name], res.params.ATE
        quadratic = [
            total**2 - z2 * v.ATE.ATE,
            -2 * (top * total - z2 * v.ATE[name]),
            top**2 - z2 * v[name][name],
        ]
        row = frame.loc[name]
        assert_allclose([row.ci_lower, row.ci_upper], np.sort(np.roots(quadratic)))
        assert row.estimate == pytest.approx(top / total)
        assert (row.bounded, row.opposite_signs, row.note) == (True, False, "")


@pytest.mark.parametrize("factor", [1, -1e-9, 1e9])
def test_fieller_limits_invert_the_t_test(factor):
    data = draw()
    model = build(data.assign(y=factor * data.y))
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "school"})
    for limit in res.proportion_mediated().loc["NIE1", ["ci_lower", "ci_upper"]]:
        assert res.t_test([-limit, 0, 0, 0, 1]).pvalue == pytest.approx(0.05)


def test_unbounded_intervals_and_opposite_signs_are_said():
    data = draw()
    res = build(data.assign(y=data.y - 0.9 * data.d)).fit()
    frame = res.proportion_mediated()
    assert not frame.bounded.any() and frame.opposite_signs.all()
    assert_allclose(frame[["ci_lower", "ci_upper"]], [[-np.inf, np.inf]] * 2)
    assert frame.note.str.contains("unbounded.*opposite signs").all()
    assert res.proportion_mediated(1.01 * res.pvalues.ATE).bounded.all()
    assert not res.proportion_mediated(0.99 * res.pvalues.ATE).bounded.any()
