import copy
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from samples import build, draw
from scipy import sparse, stats

import statsmed
from statsmed.analyses import discoveries

DATA = draw(400).assign(arm=np.arange(400) % 3)
NOISE = np.random.default_rng(1).normal(size=(400, 30))
TABLE = pd.DataFrame(NOISE).add_prefix("g").assign(m=DATA["m"])
WIDE = DATA.join(TABLE.drop(columns="m"))


def screen(mediators=TABLE, data=DATA, formula="y ~ x1 + x2", **options):
    return statsmed.screen(formula, data, mediators=mediators, **{"treatment": "d"} | options)


@pytest.mark.parametrize(
    "question",
    [
        {},
        {"sample_weights": "w"},
        {"target": "treated"},
        {"treatment": "arm", "control": 0, "treated": 2},
        {"formula": "I(y > 0) ~ x1 + group"},
        {"subset": DATA["x2"] > -1},
    ],
    ids=str,
)
def test_the_links_agree_with_the_full_fit(question):
    frame = screen(**question).summary_frame()
    for name in "m", "g3":
        links = build(WIDE, mediators=name, **question).fit(tolerance="stable").links()
        (a, *arms, _), own = links.itertuples(), frame.loc[name]
        assert own["a"] == pytest.approx(a.estimate, rel=1e-7)
        # The floor can only widen it.
        assert 0.9999 * a.std_err <= own["a_std_err"] < 1.2 * a.std_err
        assert min(b.estimate for b in arms) < own["b"] < max(b.estimate for b in arms)
        assert own["estimate"] == pytest.approx(own["a"] * own["b"])


def test_the_slope_is_that_of_least_squares_with_covariates_free_in_each_arm():
    expected = smf.wls("y ~ m + d * (x1 + x2)", DATA, weights=DATA["w"]).fit(cov_type="HC2")
    own = screen(sample_weights="w").summary_frame().loc["m"]
    assert own["b"] == pytest.approx(expected.params["m"])
    assert expected.bse["m"] * 0.9999 <= own["b_std_err"] < 1.1 * expected.bse["m"]


@pytest.mark.parametrize("asked", [{}, {"doses": (0, 1)}])
def test_a_covariate_that_modifies_the_treatments_effects_makes_no_discoveries(asked):
    d = DATA["d"] + (DATA["w"] - 1) * bool(asked)
    data = DATA.assign(d=d, y=2 * d * DATA["x1"] + DATA["y"] - 0.7 * DATA["m"])
    found = screen(NOISE + (d * (1 + DATA["x1"])).to_numpy()[:, None], data, **asked)
    assert not found.discoveries() and (found.summary_frame()["a_pvalue"] < 0.001).all()


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_relaxed_weights_still_give_the_first_link_of_the_full_fit():
    data = WIDE[:120].assign(x1=WIDE["x1"] + 1.2 * WIDE["d"])
    formula = "y ~ x1 + " + " + ".join(TABLE.columns[:12])
    fit = build(data, formula=formula).fit(tolerance="stable")
    assert fit.diagnostics().query("step == 1")["tolerance"].max() > 0
    own = screen(["m"], data, formula).summary_frame().iloc[0]
    assert own["a"] == pytest.approx(fit.links()["estimate"].iloc[0])


def test_errors_are_the_larger_of_statsmodels_robust_and_plain_ones():
    frame, floored = screen(formula="y ~ 1").summary_frame(), 0
    for name in TABLE:
        for link, formula, term in ("a", f"{name} ~ d", "d"), ("b", f"y ~ d + {name}", name):
            plain = smf.ols(formula, WIDE).fit()
            errors = plain.bse[term], plain.HC2_se[term]
            floored += errors[0] > errors[1]
            found = frame.loc[name, [link, f"{link}_std_err"]].tolist()
            assert found == pytest.approx([plain.params[term], max(errors)], rel=1e-6)
    assert 10 < floored < 50


@pytest.mark.parametrize("cluster", ["school", ["school", "period"]], ids=str)
def test_clusters_widen_both_links_as_in_the_full_fit(cluster):
    rng, school = np.random.default_rng(0), np.arange(1200) // 20
    data = draw(1200).assign(school=school, period=np.arange(1200) % 37, d=school % 2)
    data = data.assign(**{n: data[n] + 2 * rng.normal(size=60)[school] for n in ("m", "y")})
    links = build(data).fit(cov_type="cluster", cov_kwds={"groups": cluster}).links()
    own, plain = (screen(["m"], data, cluster=c).summary_frame().iloc[0] for c in (cluster, None))
    errors = own[["a_std_err", "b_std_err"]].to_numpy(float)
    assert errors == pytest.approx(links["std_err"].iloc[[0, -1]].to_numpy(), rel=0.05)
    assert (errors > 2 * plain[["a_std_err", "b_std_err"]]).all()


@pytest.mark.parametrize(("asked", "step"), [({"doses": (0, 1)}, 1), ({"shift": 0.25}, 0.25)])
def test_a_dose_recovers_known_links(asked, step):
    x, *noise = np.random.default_rng(0).normal(size=(4, 20_000))
    d = 0.5 * x + noise[0]
    m = 0.4 * d + x + noise[1]
    data = pd.DataFrame({"x": x, "d": d, "m": m, "y": 0.3 * d**2 + 0.7 * m + x + noise[2]})
    own = screen(["m"], data, "y ~ x", **asked).summary_frame().iloc[0]
    assert abs(own["a"] - 0.4 * step) < 3 * own["a_std_err"] < 0.06 * step
    assert abs(own["b"] - 0.7) < 3 * own["b_std_err"] < 0.03


def test_censoring_on_a_covariate_leaves_the_slope_of_the_uncensored_risk():
    data, rng = draw(8000), np.random.default_rng(1)
    event, loss = rng.exponential(size=(2, 8000)) * np.exp([-0.5 * data["m"], -0.5 * data["x1"]])
    data = data.assign(time=np.minimum(event, loss), event=event <= loss, y=event <= 0.7)
    whole, naive, own = (
        screen(["m"], data, *given, **options).summary_frame().iloc[0]
        for given, options in [
            ((), {}),
            (("I(event & (time <= 0.7)) ~ x1 + x2",), {}),
            (("Surv(time, event) ~ x1 + x2",), {"horizon": 0.7}),
        ]
    )
    assert abs(own["b"] - whole["b"]) < 1.5 * own["b_std_err"] < abs(naive["b"] - whole["b"]) / 2


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(0.01, 9))
def test_the_interval_is_the_range_of_the_product_on_the_ellipse(a, b, error):
    first, second = np.array([[[a], [1], [9]], [[b * error], [error], [40]]], dtype=float)
    angles, (across, up) = np.linspace(0, 2 * np.pi, 20_001), stats.t.isf(0.05, [9, 40])
    products = (a + across * np.cos(angles)) * (b + up * np.sin(angles)) * error
    limits = discoveries.product_limits(first, second, 0.1)[:, 0]
    assert limits == pytest.approx([products.min(), products.max()], abs=1e-5 * error)


def test_the_interval_agrees_with_the_test():
    frame = screen().summary_frame(alpha=0.5)
    excludes = frame["ci_lower"] * frame["ci_upper"] > 0
    assert 3 < excludes.sum() < 20 and excludes.equals(frame["pvalue"] < 0.5)


def test_qvalues_hold_their_level_with_more_power_than_benjamini_hochberg():
    rng, shifts, found = np.random.default_rng(0), np.zeros((2, 10_000)), []
    shifts[0, :1500], shifts[1, :100], shifts[1, -500:] = 3.5, 3.5, 3.5
    for _ in range(40):
        pvalues = 2 * stats.norm.sf(np.abs(shifts + rng.normal(size=shifts.shape)))
        ours = discoveries.qvalues(*pvalues)
        plain = stats.false_discovery_control(pvalues.max(axis=0))
        assert (ours <= plain + 1e-12).all()
        rate = (ours[100:] <= 0.1).sum() / (ours <= 0.1).sum()
        found.append([rate, (ours[:100] <= 0.1).mean(), (plain[:100] <= 0.1).mean()])
    rate, power, plain_power = np.mean(found, axis=0)
    assert 0.07 < rate < 0.12 and power > 2 * plain_power


@pytest.mark.parametrize(
    "form",
    [
        lambda own: own.sample(frac=1, random_state=0),
        lambda own: pd.concat([own, own.set_axis(own.index + 1000)]),
        lambda own: own.astype("Float64"),
        lambda own: own.to_numpy(),
        lambda own: sparse.csr_matrix(own.to_numpy()),
        lambda own: np.ma.masked_invalid(own.to_numpy()),
        lambda own: pytest.importorskip("polars").DataFrame(own.to_dict("list")),
        lambda own: own.to_dict("series"),
        lambda own: 1e9 + own * 1e3,
        lambda own: own * 1e-200,
    ],
)
def test_any_form_of_table_gives_what_columns_do(form):
    gaps = WIDE.assign(x1=WIDE["x1"].mask(WIDE.index % 50 == 0))
    expected = screen(list(TABLE), gaps).summary_frame()
    found = screen(form(TABLE), gaps[DATA.columns]).summary_frame()
    columns = ["estimate", "ci_lower", "pvalue", "qvalue"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-6)


def test_faulty_candidates_are_flagged_and_change_nothing_for_the_others():
    m = DATA["m"]
    faulty = {
        "constant": 0.1 + 0 * m,
        "incomplete": m.mask(m.index == 7),
        "infinite": m.mask(m.index == 7, np.inf),
        "not numeric": DATA["group"],
        "determined by the treatment and covariates": DATA["d"] - 2 * DATA["x1"],
        "determines the outcome": 3 * DATA["y"] + DATA["x2"],
        "duplicate of m": 5 - 2 * m,
    }
    table = TABLE.assign(**faulty)
    before = table.copy()
    with pytest.warns(statsmed.DataWarning, match=r"constant \(1\).*duplicate \(1\)"):
        found = screen(table)
    frame = found.summary_frame()
    assert frame["flag"].tolist() == [""] * TABLE.shape[1] + list(faulty)
    pd.testing.assert_frame_equal(frame.loc[list(TABLE)], screen().summary_frame())
    pd.testing.assert_frame_equal(table, before)
    assert frame.loc[list(faulty)[:-1]].drop(columns="flag").isna().all(axis=None)
    assert frame["qvalue"].iloc[-1] == frame.loc["m", "qvalue"] and found.discoveries() == ["m"]


def test_a_gap_outside_the_rows_used_is_no_fault():
    table = TABLE.mask(DATA["arm"] == 1, axis=0)
    for question in {"subset": DATA["arm"] != 1}, {"treatment": "arm", "control": 0, "treated": 2}:
        found, expected = (screen(own, **question).summary_frame() for own in (table, TABLE))
        pd.testing.assert_frame_equal(found, expected)


def test_a_column_that_the_outcome_is_made_of_is_flagged():
    with pytest.warns(statsmed.DataWarning, match="is the outcome"):
        assert screen(["m", "y"], formula="I(y > 0) ~ x1").discoveries() == ["m"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mediators": ["m", "mm"]}, "no column 'mm'.*Did you mean 'm'"),
        ({"mediators": []}, "mediators is empty"),
        ({"mediators": TABLE.T}, "Transpose it"),
        ({"mediators": NOISE[1:]}, "399 values, but the data have 400"),
        ({"mediators": TABLE.set_axis(TABLE.index + 1)}, "index of mediators does not match"),
        ({"data": DATA.set_axis(DATA.index.astype(str))}, "index of mediators does not match"),
        ({"mediators": ["group", "x1"]}, "No candidate can be tested"),
        ({"formula": "y ~ x1 | school"}, r"\+ C\(batch\)"),
        ({"treatment": "arm", "control": 0}, "one comparison"),
        ({"missing": "weight"}, "missing cannot be 'weight'"),
        ({"clusters": "school"}, "Did you mean 'cluster'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        screen(**options)


def test_the_full_fit_is_one_call_away():
    def halved(values):
        return values / 2

    formula, roles = "y ~ halved(x1) + x2", {"treatment": "d", "sample_weights": "w"}
    for candidates, names in (
        (list(TABLE), ["m", "g0"]),
        (TABLE, ["m", "g0"]),
        (TABLE.values, [30, 0]),
    ):
        data = WIDE if isinstance(candidates, list) else DATA
        found = statsmed.screen(formula, data, mediators=candidates, cluster="school", **roles)
        asked = {"estimand": "interventional", "cluster": "school"}
        expected = statsmed.mediate(formula, WIDE, mediators=["m", "g0"], **asked, **roles)
        fit = copy.deepcopy(found).fit(names, estimand="interventional")
        np.testing.assert_allclose(fit.summary_frame(), expected.summary_frame(), atol=1e-9)
    with pytest.raises(statsmed.OptionError, match="'m' is not a candidate"):
        found.fit("m")


def test_the_full_fit_takes_the_column_and_the_rows_that_were_screened():
    data, table = DATA.copy(), TABLE[["g0", "m"]].set_axis(["gene", "gene"], axis=1)
    found = screen(table, data)
    data["x1"] = data["x1"].to_numpy()[::-1]
    assert found.discoveries() == ["gene (2)"]
    expected = statsmed.mediate("y ~ x1 + x2", DATA, treatment="d", mediators="m").params
    np.testing.assert_allclose(found.fit(found.discoveries()).params, expected)


def test_saving_keeps_all_but_the_data():
    found, file = screen(), io.BytesIO()
    found.save(file)
    loaded = statsmed.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.summary_frame(), found.summary_frame())
    assert str(loaded.summary()) == str(found.summary())
    with pytest.raises(statsmed.StatsmedError, match="does not keep your data"):
        loaded.fit("m")


def test_the_summary_and_the_plots_show_the_discovery():
    found = screen(TABLE.rename(columns={"m": "<b>$m$"}))
    assert "1 of 31 candidates, at a false discovery rate of 10%" in str(found.summary(0.1))
    assert "<b>$" not in found.summary().as_html()
    (ax,), row = found.plot_volcano().axes, found.summary_frame().iloc[-1]
    assert [text.get_text() for text in ax.texts] == ["<b>$m$"]
    assert ax.lines[1].get_xydata()[0] == pytest.approx([row["estimate"], -np.log10(row["pvalue"])])
    (ax,) = found.plot_quantiles().axes
    assert (ax.lines[1].get_ydata() >= ax.lines[2].get_ydata() - 1e-12).all()
    plt.close("all")
