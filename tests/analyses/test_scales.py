"""Ratios on every kind of result, averages of the two splits, and E-values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import build, draw

import statsmed
from statsmed.analyses.scales import e_values
from statsmed.variance.satterthwaite import RowMoments

DATA = draw(500).assign(y=lambda d: (d.y > 0.5) * 1, half=lambda d: d.index % 2)
LIMITS = ["ci_lower", "ci_upper"]
FIT = build(DATA).fit()


def test_summaries_agree_with_effects_and_name_the_scale():
    other = build(DATA.assign(x2=DATA.x2.round())).fit()
    for result in FIT, statsmed.pool([FIT, other]), FIT.bootstrap(200, rng=0):
        frame = result.summary_frame(0.1, scale="risk_ratio")
        assert_frame_equal(frame, result.effects("ratio", 0.1))
        text = str(result.summary(0.1, scale="ratio"))
        assert "Risk ratio for y" in text and f"{frame.ci_upper.NIE1:.3f}" in text
    assert "Ratio of mean y" in str(build(DATA.assign(y=DATA.y + 1)).fit().summary(scale="ratio"))
    comparison = FIT.model.compare(["minimal"], ["eif"])
    expected = FIT.effects("odds_ratio")
    assert_allclose(comparison.summary_frame(scale="odds_ratio")[LIMITS], expected[LIMITS])
    assert f"{expected.estimate.ATE:.3f}" in str(comparison.summary(scale="odds_ratio"))


def test_groups_differ_by_ratios_of_ratios():
    groups = FIT.model.fit_by("half")
    first, second = (groups[level].effects("odds_ratio") for level in groups)
    found = groups.differences(scale="odds_ratio")
    assert_allclose(found.estimate, second.estimate / first.estimate)
    errors = np.hypot(first.std_err / first.estimate, second.std_err / second.estimate)
    assert_allclose(found.std_err / found.estimate, errors)
    assert groups.test_equality("NIE1", scale="odds_ratio").pvalue == pytest.approx(found.pvalue[4])
    assert_allclose(groups.summary_frame(scale="odds_ratio").estimate[5:], second.estimate)
    assert "Ratio: 1 over 0" in str(groups.summary(scale="odds_ratio"))


def test_a_refused_ratio_names_its_group():
    groups = build(DATA.assign(y=DATA.y - 2 * DATA.half)).fit_by("half")
    for call in groups.summary, groups.summary_frame, groups.differences:
        with pytest.raises(statsmed.StatsmedError, match="For half = 1: .* positive"):
            call(scale="ratio")


def test_multipliers_reproduce_the_fits_intervals_with_few_degrees_of_freedom():
    clusters = {"groups": DATA.school % 8}
    with pytest.warns(statsmed.FewClustersWarning):
        res = FIT.get_robustcov_results("cluster", cov_kwds=clusters)
    boot = res.bootstrap(40_000, rng=0)
    for use in (
        lambda each: np.log(each.effects("odds_ratio")[LIMITS]),
        lambda each: each.average_effects()[LIMITS],
        lambda each: each.proportion_mediated(0.2, average=True)[LIMITS],
    ):
        assert_allclose(np.diff(use(boot)), np.diff(use(res)), rtol=0.03)


def test_refits_give_the_percentiles_of_ratios_and_proportions():
    boot = FIT.bootstrap(79, "exponential", rng=0)
    assert (boot.replicates.ATE > 0).all()
    shares = np.sort(boot.replicates.NIE1 / boot.replicates.ATE)
    assert_allclose(boot.proportion_mediated().loc["NIE1", LIMITS].tolist(), shares[[1, -2]])
    ratios = np.sort(boot.draws[:, 3] / boot.draws[:, 2])
    assert_allclose(boot.effects("ratio").loc["NIE1", LIMITS], ratios[[1, -2]])
    boot.draws[0, 0] = -0.01
    with pytest.raises(statsmed.StatsmedError, match="in 1 replicate they are not"):
        boot.effects("ratio")


def test_a_bootstrap_says_when_the_proportion_is_unbounded():
    data = draw()
    frame = build(data.assign(y=data.y - 0.9 * data.d)).fit().bootstrap(rng=0).proportion_mediated()
    assert not frame.bounded.any() and np.isinf(frame[LIMITS]).all(axis=None)
    assert "so this is not a share." in " ".join(repr(frame.round(2)).split())
    assert "so this is not a share." in frame._repr_html_()


def test_files_of_version_1_give_the_new_tables():
    folder = Path(__file__).parents[1] / "fixtures" / "version1"
    boot, bounds = (statsmed.load(folder / f"{n}.pickle") for n in ("bootstrap", "sensitivity"))
    assert pytest.approx(boot.params[3:].mean()) == boot.average_effects().estimate.NIE
    assert boot.proportion_mediated(0.2).bounded.all()
    assert bounds.benchmarks.change.isna().all()
    assert (bounds.benchmarks.ci_lower < bounds.benchmarks.lower).all()


def test_averages_are_the_tests_of_their_contrasts():
    res = build(DATA, estimand="paths", mediators=["w", "m"]).fit()
    frame = res.average_effects(0.1)
    assert list(frame.index) == ["ATE", "NDE", "NIE", "NIE[w]", "NIE[m]"]
    for name in frame.index[1:]:
        pair = [name.replace("E", f"E{split}", 1) for split in (0, 1)]
        test = res.t_test(pd.Series(0.5, pair))
        assert_allclose(frame.loc[name, LIMITS], test.conf_int(0.1)[0])
    ratios, averages = res.effects("ratio").estimate, res.average_effects(scale="ratio").estimate
    assert averages["NIE"] == pytest.approx(np.sqrt(ratios.NIE0 * ratios.NIE1))
    assert averages["NDE"] * averages["NIE"] == pytest.approx(ratios.ATE)
    for limit in res.proportion_mediated(average=True).loc["NIE", LIMITS]:
        test = res.t_test(pd.Series({"NIE0": 0.5, "NIE1": 0.5, "ATE": -limit}))
        assert test.pvalue == pytest.approx(0.05)


def test_fieller_limits_take_few_passes_over_the_rows(monkeypatch):
    res, passes, original = build(draw(5000)).fit(), [], RowMoments.degrees_of_freedom
    monkeypatch.setattr(
        RowMoments, "degrees_of_freedom", lambda *own: passes.append(1) or original(*own)
    )
    assert res.proportion_mediated().bounded.all()
    assert 2 <= len(passes) <= 10


def test_e_values_of_known_ratios():
    """The first row is VanderWeele and Ding's (2017) example of breastfeeding."""
    rows = [[3.9, 1.8, 8.7], [0.5, 0.25, 0.8], [2, 0.9, 4], [0.5, 0.2, 1.1], [np.nan] * 3]
    found = e_values(pd.DataFrame(rows, columns=["estimate", *LIMITS]))
    expected = [[7.26, 3.0], [3.41, 1.81], [3.41, 1], [3.41, 1], [np.nan] * 2]
    assert_allclose(found[["e_value", "e_value_ci"]], expected, atol=0.005)


def test_a_confounder_at_the_e_value_explains_the_ratio_away():
    strength, ratios = FIT.e_values(0.1), FIT.effects("ratio", 0.1)
    bias = strength**2 / (2 * strength - 1)
    assert_allclose(bias, np.maximum(ratios[["estimate", "ci_lower"]], 1))
    controlled = build(DATA.assign(m=(DATA.m > 0) * 1), estimand="controlled").fit()
    assert list(controlled.e_values().index) == ["ATE", "CDE[0]", "CDE[1]"]


def test_a_continuous_outcome_has_approximate_e_values():
    data = draw()
    fit = build(data).fit()
    found, ratios = fit.e_values(), np.exp(0.91 * fit.summary_frame() / data["y"].std(ddof=0))
    for ours, ratio in ("e_value", ratios["estimate"]), ("e_value_ci", ratios["ci_lower"].clip(1)):
        assert_allclose(found[ours], ratio + np.sqrt(ratio * (ratio - 1)))
    assert "Approximate" in repr(found) and "note" not in FIT.e_values()
