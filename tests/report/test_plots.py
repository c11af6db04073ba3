import io
import itertools
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from samples import EFFECTS, MEANS, build, draw

import statsmed
from statsmed.report import figures
from statsmed.report.figures import canvas

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")

# Mathematics that matplotlib cannot parse, and a label that a legend would leave out
HOSTILE = r"_cost $\frac$ a_b"
TITLES = {name: name for name in MEANS}
PLOTS = {
    "effects": ("result", "plot_effects"),
    "balance": ("result", "plot_balance"),
    "weights": ("result", "plot_weights"),
    "tuning": ("result", "plot_tuning"),
    "compared effects": ("comparison", "plot_effects"),
    "compared balance": ("comparison", "plot_balance"),
    "group effects": ("groups", "plot_effects"),
    "contours": ("sensitivity", "plot_contours"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fitted():
    data = draw()
    model = statsmed.MinimalWeightsMediation(
        (data["y"] + 10).rename(HOSTILE + " y"),
        data[["x1", "x2"]].set_axis([HOSTILE, "x2"], axis=1),
        treatment=data["d"],
        mediators=data[["m"]],
    )
    result = model.fit(tolerance="tune", grid_size=6, n_resamples=5, rng=0)
    return {
        "result": result,
        "comparison": model.compare(["minimal", "logit", "regression"], ["eif"]),
        "groups": model.fit_by(pd.Series(["a", "b"] * 150, name=HOSTILE)),
        "sensitivity": result.sensitivity(benchmark=HOSTILE),
    }


def plotter(fitted, name):
    owner, method = PLOTS[name]
    return getattr(fitted[owner], method)


def markers(ax):
    return [line for line in ax.lines if line.get_marker() not in ("None", "", " ")]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(owner):
    box = owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
    return [text.get_text() for text in box.get_texts()]


def assert_on_the_page(figure):
    figure.draw_without_rendering()
    used, page = figure.get_tightbbox(), figure.bbox_inches
    assert (used.min >= -0.01).all() and (used.max <= page.max + 0.01).all()


@pytest.mark.parametrize("name", PLOTS)
def test_a_new_figure_from_a_loaded_result(fitted, name):
    settings = dict(matplotlib.rcParams)
    assert_on_the_page(plotter(pickle.loads(pickle.dumps(fitted)), name)())
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", PLOTS)
def test_a_given_axes_is_drawn_on_and_its_neighbour_is_not(fitted, name):
    figure, (ax, other) = pyplot.subplots(1, 2)
    assert plotter(fitted, name)(ax=ax) is figure
    assert figure.axes == [ax, other] and ax.has_data() and not other.has_data()
    assert pyplot.get_fignums() == [figure.number]
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_an_axes_in_a_subfigure_gives_the_whole_figure(fitted):
    figure = matplotlib.figure.Figure()
    assert fitted["result"].plot_effects(figure.subfigures(1, 2)[0].subplots()) is figure
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_effects_are_drawn_where_the_frame_says(fitted, scale, null):
    (ax,) = fitted["result"].plot_effects(scale=scale, alpha=0.1).axes
    frame = fitted["result"].effects(scale, 0.1)
    *intervals, points, reference = ax.lines
    np.testing.assert_allclose(points.get_xydata(), np.c_[frame["estimate"], range(5)])
    limits = [line.get_xdata() for line in intervals]
    np.testing.assert_allclose(limits, frame[["ci_lower", "ci_upper"]])
    assert rows(ax) == EFFECTS and reference.get_xdata()[0] == null
    assert ax.get_xlim()[0] < null and ax.get_xscale() == ("log" if null else "linear")
    assert HOSTILE in ax.get_xlabel() and "90%" in ax.get_xlabel()


def tidy(names, estimate=1.0, lower=0.5, upper=2.0):
    return pd.DataFrame({"estimate": estimate, "ci_lower": lower, "ci_upper": upper}, names)


def assert_rows_are_legible(ax):
    labels = ax.get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert labels[0].get_fontsize() >= 8
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))


def test_colour_means_the_method_and_shape_the_estimator(fitted):
    keys = list(itertools.product(["minimal", "cbps", "logit"], ["eif", "ipw"]))
    (ax,) = figures.plot_effects(dict.fromkeys(keys, tidy(EFFECTS)), "", None).axes
    for (key, line), (other_key, other) in itertools.combinations(
        zip(keys, markers(ax), strict=True), 2
    ):
        assert (line.get_color() == other.get_color()) == (key[0] == other_key[0])
        assert (line.get_marker() == other.get_marker()) == (key[1] == other_key[1])
    (ax,) = fitted["comparison"].plot_effects().axes
    assert legend(ax) == ["minimal (eif)", "logit (eif)", "regression"]


@pytest.mark.parametrize(
    "limits",
    [(0.999, 1.002), (1.3, 1.9), (0.6, 1.7), (0.4, 0.8), (0.3, 3), (2, 90), (3e-7, 2e11), (5, 1e9)],
)
def test_ratio_axes_have_round_ticks_and_one_at_one(limits):
    frame = tidy(["ATE"], np.sqrt(np.prod(limits)), *limits)
    (ax,) = figures.plot_effects({"": frame}, "Risk ratio", None, ratio=True).axes
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticklabels() if low <= tick.get_position()[0] <= high]
    texts, boxes = [t.get_text() for t in ticks], [t.get_window_extent() for t in ticks]
    assert "1" in texts and len(texts) >= 3 and max(map(len, texts)) <= 6
    values = [float(text.replace("−", "-")) for text in texts]
    np.testing.assert_allclose(values, [t.get_position()[0] for t in ticks])
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


def test_many_effects_some_absent_unidentified_or_unbounded():
    names = EFFECTS + [f"NIE{arm}[m{j}]" for arm in (0, 1) for j in range(8)]
    full = tidy(names, np.linspace(0.6, 1.9, 21))
    full.loc["NDE0"], full.loc["NDE1", ["ci_lower", "ci_upper"]] = np.nan, (0, np.inf)
    part = tidy(["NIE1[m7]", "NDE0", "ATE"], [1.5, np.nan, np.nan])
    labels = {"ATE": HOSTILE, "m7": "fear"}
    figure = figures.plot_effects({"a": full, "b": part}, "", None, ratio=True, labels=labels)
    (ax,) = figure.axes
    assert_on_the_page(figure)
    assert_rows_are_legible(ax)
    assert rows(ax)[0] == HOSTILE and rows(ax)[-1] == "NIE1[fear]"
    np.testing.assert_allclose(markers(ax)[1].get_xydata()[0], [1.5, 20.2])
    marked = [text.get_position()[1] for text in ax.texts if text.get_text() == "not identified"]
    assert sorted(marked) == pytest.approx([0.2, 1])
    assert [text.xy for text in ax.texts if not text.get_text()] == [(0, 1.8), (1, 1.8)]
    assert 0.4 < ax.get_xlim()[0] < 0.5 and 2 < ax.get_xlim()[1] < 2.5


@pytest.mark.parametrize("ratio", [False, True])
def test_nothing_identified_still_draws(ratio):
    figure = figures.plot_effects({"": tidy(EFFECTS) * np.nan}, "", None, ratio=ratio)
    assert_on_the_page(figure)
    assert len(figure.axes[0].texts) == 5


def test_groups_differ_without_colour(fitted):
    (ax,) = fitted["groups"].plot_effects().axes
    assert len({line.get_marker() for line in markers(ax)}) == 2
    styles = map(canvas.style, range(24))
    assert len({(s["marker"], s["markerfacecolor"] == "white") for s in styles}) == 24
    assert legend(fitted["groups"].plot_effects().axes[0]) == [f"{HOSTILE} = {x}" for x in "ab"]


def test_balance_has_a_panel_for_each_weight_vector(fitted):
    frame, (figure, axes) = fitted["result"].balance(), pyplot.subplots(2, 2)
    assert fitted["result"].plot_balance(axes) is figure
    for ax, name in zip(axes.flat, ["Y0M0", "Y1M1", "Y0M1", "Y1M0"], strict=True):
        own = frame[frame["weights"] == name]
        assert name in ax.get_title()
        for line, column in zip(markers(ax), ["before", "after"], strict=True):
            np.testing.assert_allclose(line.get_xdata(), own[column])
            assert [rows(axes[0, 0])[round(y)] for y in line.get_ydata()] == list(own["term"])


def test_balance_on_one_axes(fitted):
    _, (single, compared) = pyplot.subplots(2)
    fitted["result"].plot_balance(single)
    drawn = np.concatenate([line.get_xdata() for line in markers(single)])
    expected = fitted["result"].balance()[["before", "after"]].to_numpy().ravel()
    np.testing.assert_allclose(np.sort(drawn), np.sort(expected))
    fitted["comparison"].plot_balance(compared)
    worst = fitted["comparison"]["logit"].balance().groupby("term")["after"].max()
    found = {rows(compared)[round(y)]: x for x, y in markers(compared)[3].get_xydata()}
    assert found == worst.to_dict() and "worst" in compared.get_xlabel()


@pytest.mark.parametrize("owner", ["result", "comparison"])
def test_terms_that_were_only_checked_are_marked(fitted, owner):
    def local(values):
        return values**2

    figure = fitted[owner].plot_balance(terms="local(x2) + I(m**2)")
    marked = {name for name in rows(figure.axes[0]) if name.endswith("†")}
    assert marked == {"local(x2) †", "m² †"} and len(rows(figure.axes[0])) == 5
    assert "† checked, not balanced" in legend(figure)


@pytest.mark.parametrize("largest", [1e-16, 0.5, 1e6])
def test_infinite_and_negligible_imbalances_stay_in_view(largest):
    columns = {"term": ["a", "b"], "before": [np.inf, largest], "after": [1e-16, 0]}
    frame = pd.DataFrame({"weights": "Y0M1", **columns})
    ax = figures.plot_balance({"": frame}, TITLES, pyplot.subplots()[1]).axes[0]
    (infinite, finite), (left, right) = markers(ax)[0].get_xdata(), ax.get_xlim()
    assert left < 0 < finite == largest < infinite < right and right > 0.1
    assert ax.get_xticks()[-1] == infinite and ax.get_xticklabels()[-1].get_text() == "∞"


@pytest.mark.parametrize("repeats", [5, 40])
def test_forty_long_names_stay_legible(repeats):
    terms = [f"{'income_in_$ ' * repeats}[T.{j}]" for j in range(40)]
    frame = pd.DataFrame(itertools.product(MEANS, terms), columns=["weights", "term"])
    frames = {"": frame.assign(before=0.3, after=0.01)}
    figure = figures.plot_balance(frames, TITLES, None, max_terms=None)
    assert_on_the_page(figure)
    assert_rows_are_legible(figure.axes[0])
    assert len(set(rows(figure.axes[0]))) == 40
    assert min(ax.bbox.width for ax in figure.axes) > 1.5 * figure.dpi


def test_the_worst_terms_come_first_and_the_rest_are_counted():
    columns = {
        "weights": ["Y0M0"] * 4 + ["Y0M1"],
        "term": ["a", "C(g)[T.2]", "c", "d", "d"],
        "before": [0.1, 0.5, 0.3, 0.2, 0.2],
        "after": [1e-12, 1e-16, 0.04, 0.01, 0.07],
    }

    def drawn(**options):
        ax = pyplot.subplots()[1]
        figures.plot_balance({"": pd.DataFrame(columns)}, TITLES, ax, **options)
        return rows(ax), ax.get_legend().get_title().get_text().replace("\n", " ")

    assert drawn(labels={"g": "Grade"}) == (["d", "c", "Grade: 2", "a"], "")
    rest = "3 more terms not shown; largest TASMD after weighting: 0.04"
    assert drawn(max_terms=1) == (["d"], rest)
    assert drawn(max_terms=3)[1].startswith("1 more term not")
    for wrong in ({"max_terms": 0}, {"max_terms": "all"}, {"labels": ["a"]}):
        with pytest.raises(statsmed.OptionError, match=f"{next(iter(wrong))} must be"):
            drawn(**wrong)


@pytest.mark.parametrize(("count", "lines"), [(1, 1), (9, 3)])
def test_any_number_of_weight_vectors(count, lines):
    titles = {f"v{j}": f"{HOSTILE} {j}" for j in reversed(range(count))}
    frame = pd.DataFrame({"weights": list(titles), "term": "x", "before": 1.0})
    frame["after"] = np.arange(1, count + 1) / 100
    figure = figures.plot_balance({"": frame}, titles, None)
    assert_on_the_page(figure)
    assert [ax.get_title() for ax in figure.axes] == list(titles.values())
    assert [markers(ax)[1].get_xdata()[0] for ax in figure.axes] == list(frame["after"])
    assert sum(bool(rows(ax)) for ax in figure.axes) == lines
    (ax,) = figures.plot_balance({"": frame}, titles, pyplot.subplots()[1]).axes
    assert list(markers(ax)[1].get_xdata()) == [count / 100]


def test_many_weight_vectors_with_long_names():
    weights = {f"{HOSTILE * 3} {j}": np.array([0.2, 0.3, 0.5]) for j in range(12)}
    figure = figures.plot_weights(weights, None)
    assert_on_the_page(figure)
    assert_rows_are_legible(figure.axes[0])


def test_a_model_without_covariates_has_empty_first_steps():
    result = build(draw(), formula="y ~ 1").fit()
    assert rows(result.plot_balance().axes[0]) == ["m"]
    assert len(markers(result.plot_balance(pyplot.subplots()[1]).axes[0])) == 4


def test_weights_show_their_extremes_also_if_equal_or_negative():
    weights = {"equal": np.full(30, 1 / 30), "signed": np.array([-0.5, 0.25, 0.25, 1])}
    (ax,) = figures.plot_weights(weights, None).axes
    assert rows(ax) == ["equal\nESS 30 of 30", "signed\nESS 1 of 4"]
    assert set(markers(ax)[1].get_xdata()) == {-2, 1, 4}
    for bars, expected in zip(ax.patches, [[1], [0.5, 1, 0.5]], strict=True):
        heights = bars.get_data().baseline - bars.get_data().values
        np.testing.assert_allclose(heights[heights > 0] / heights.max(), expected)


def test_tuning_curves_get_their_own_axes(fitted):
    axes, frame = fitted["result"].plot_tuning().axes, fitted["result"].tuning
    assert sorted(ax.get_title()[:4] for ax in axes) == MEANS
    for ax in axes:
        (line,), own = ax.lines, frame[frame["weights"] == ax.get_title()[:4]]
        np.testing.assert_allclose(line.get_xydata(), own[["tolerance", "criterion"]])
        assert list(line.get_markevery()) == list(own["chosen"])


def test_tuning_on_one_axes_marks_each_choice(fitted):
    (ax,) = fitted["result"].plot_tuning(pyplot.subplots()[1]).axes
    tolerances = fitted["result"].diagnostics()["tolerance"]
    for line, label in zip(ax.lines, legend(ax), strict=True):
        ((x, y),) = line.get_xydata()[line.get_markevery()]
        assert x == tolerances[label[:4]] and y == np.nanmin(line.get_ydata())
    assert len({line.get_linestyle() for line in ax.lines}) == 4


@pytest.mark.parametrize("unit", [1e-12, 1, 1e15])
def test_contours_put_cf_d_across_and_cf_y_up(unit):
    grid = np.linspace(0, 0.5, 21)
    bounds = unit * (0.2 - grid[:, None] - 0 * grid)
    (ax,) = figures.plot_contours(grid, bounds, {"a": (0.1, 0.3), "b": (0.9, 0)}, "T", None).axes
    np.testing.assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1], 0.2)
    assert markers(ax)[0].get_xydata().tolist() == [[0.1, 0.3]] and ax.get_xlim() == (0, 0.5)
    assert legend(ax) == ["bound of zero", "a", "b (off the plot)"]
    assert len({text.get_text() for text in ax.texts}) > 3


def test_contours_of_a_confidence_limit_with_a_remark():
    grid, remark = np.linspace(0, 0.5, 21), f"{HOSTILE} is not significant to begin with. " * 3
    options = {"quantity": "confidence limit", "remark": remark}
    figure = figures.plot_contours(grid, 0.2 - np.outer(grid, grid), {}, "T", None, **options)
    (ax,) = figure.axes
    assert_on_the_page(figure)
    assert legend(ax) == ["confidence limit of zero"]
    assert ax.texts[-1].get_text().split() == remark.split()
    assert ax.texts[-1].get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0


def test_a_confounder_without_effect_has_no_contours(fitted):
    (ax,) = fitted["result"].sensitivity(0.03, 0.03, rho=0).plot_contours().axes
    assert not ax.collections and legend(ax) == ["assumed"]


def test_contours_mark_no_strengths_that_the_user_did_not_give(fitted):
    (ax,) = fitted["result"].sensitivity(benchmark="x2").plot_contours().axes
    assert legend(ax) == ["bound of zero", "as x2"]


def test_bad_axes(fitted):
    result, (figure, axes) = fitted["result"], pyplot.subplots(1, 3)
    for wrong in (figure, "ratio", axes, []):
        for plot in (result.plot_effects, result.plot_balance):
            with pytest.raises(statsmed.OptionError, match="ax must be one matplotlib Axes"):
                plot(wrong)
    with pytest.raises(statsmed.OptionError, match="different figures"):
        result.plot_balance([*axes, pyplot.subplots()[1]])


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib_the_error_names_the_extra(fitted, name, monkeypatch):
    for module in [module for module in sys.modules if module.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"statsmed\[plot\]") as caught:
        plotter(fitted, name)()
    assert isinstance(caught.value, statsmed.StatsmedError)
