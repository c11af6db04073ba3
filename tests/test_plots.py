import io
import itertools
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from samples import EFFECTS, MEANS, build, draw

import statsmed
from statsmed.report import canvas, plots

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")

# Mathematics that matplotlib cannot parse, and a label that a legend would leave out
HOSTILE = r"_cost $\frac$ a_b"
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


def test_series_differ_without_colour(fitted):
    (ax,) = fitted["comparison"].plot_effects().axes
    assert legend(ax) == ["minimal (eif)", "logit (eif)", "regression"]
    assert len({line.get_marker() for line in markers(ax)}) == 3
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
    assert [name.endswith("†") for name in rows(figure.axes[0])] == [False] * 3 + [True] * 2
    assert "† checked, not balanced" in legend(figure)


@pytest.mark.parametrize("largest", [1e-16, 0.5, 1e6])
def test_infinite_and_negligible_imbalances_stay_in_view(largest):
    columns = {"term": ["a", "b"], "before": [np.inf, largest], "after": [1e-16, 0]}
    frame = pd.DataFrame({"weights": "Y0M1", **columns})
    ax = plots.plot_balance({"": frame}, pyplot.subplots()[1]).axes[0]
    (infinite, finite), (left, right) = markers(ax)[0].get_xdata(), ax.get_xlim()
    assert left < 0 < finite == largest < infinite < right and right > 0.1
    assert ax.get_xticks()[-1] == infinite and ax.get_xticklabels()[-1].get_text() == "∞"


@pytest.mark.parametrize("repeats", [5, 40])
def test_forty_long_names_stay_legible(repeats):
    terms = [f"{'income_in_$ ' * repeats}[T.{j}]" for j in range(40)]
    frame = pd.DataFrame(itertools.product(MEANS, terms), columns=["weights", "term"])
    figure = plots.plot_balance({"": frame.assign(before=0.3, after=0.01)}, None)
    assert_on_the_page(figure)
    labels = figure.axes[0].get_yticklabels()
    assert len(set(rows(figure.axes[0]))) == 40 and labels[0].get_fontsize() >= 8
    boxes = [label.get_window_extent() for label in labels]
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))
    assert min(ax.bbox.width for ax in figure.axes) > 1.5 * figure.dpi


def test_a_model_without_covariates_has_empty_first_steps():
    result = build(draw(), formula="y ~ 1").fit()
    assert rows(result.plot_balance().axes[0]) == ["m"]
    assert len(markers(result.plot_balance(pyplot.subplots()[1]).axes[0])) == 4


def test_weights_show_their_extremes_also_if_equal_or_negative():
    weights = {"equal": np.full(30, 1 / 30), "signed": np.array([-0.5, 0.25, 0.25, 1])}
    (ax,) = plots.plot_weights(weights, None).axes
    assert rows(ax) == ["equal\nESS 30 of 30", "signed\nESS 1 of 4"]
    assert set(markers(ax)[1].get_xdata()) == {-2, 1, 4}
    for bars, expected in zip(ax.patches, [[1], [0.5, 1, 0.5]], strict=True):
        heights = bars.get_data().baseline - bars.get_data().values
        np.testing.assert_allclose(heights[heights > 0] / heights.max(), expected)


def test_tuning_marks_the_choice(fitted):
    (ax,) = fitted["result"].plot_tuning().axes
    tolerances = fitted["result"].diagnostics()["tolerance"]
    for line, label in zip(ax.lines, legend(ax), strict=True):
        ((x, y),) = line.get_xydata()[line.get_markevery()]
        assert x == tolerances[label[:4]] and y == np.nanmin(line.get_ydata())
    assert len({line.get_linestyle() for line in ax.lines}) == 4


@pytest.mark.parametrize("unit", [1e-12, 1, 1e15])
def test_contours_put_cf_d_across_and_cf_y_up(unit):
    grid = np.linspace(0, 0.5, 21)
    bounds = unit * (0.2 - grid[:, None] - 0 * grid)
    (ax,) = plots.plot_contours(grid, bounds, {"a": (0.1, 0.3), "b": (0.9, 0)}, "T", None).axes
    np.testing.assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1], 0.2)
    assert markers(ax)[0].get_xydata().tolist() == [[0.1, 0.3]] and ax.get_xlim() == (0, 0.5)
    assert legend(ax) == ["bound of zero", "a", "b (off the plot)"]
    assert len({text.get_text() for text in ax.texts}) > 3


def test_a_confounder_without_effect_has_no_contours(fitted):
    (ax,) = fitted["result"].sensitivity(rho=0).plot_contours().axes
    assert not ax.collections and legend(ax) == ["assumed"]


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
