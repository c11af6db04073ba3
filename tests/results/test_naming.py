"""The names that users give in effects= and labels=, in every table and figure."""

import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from samples import build, draw
from statsmodels.iolib.table import SimpleTable

import statsmed
from statsmed import OptionError, StatsmedWarning, table
from statsmed.report.figures.curves import plot_curves
from statsmed.report.labels import effect_label
from statsmed.report.names import chosen_effects

RNG = np.random.default_rng(1)
DATA = draw(900).assign(
    t=RNG.exponential(size=900), e=RNG.random(900) < 0.8, site=RNG.choice(["east", "west"], 900)
)
DATA = DATA.assign(dose=DATA.group.map({"a": 0.0, "b": 1.0, "c": 2.0}), income=DATA.x1)
ARMS = {"treatment": "group", "control": "a"}
FIT, THREE = build(DATA, formula="y ~ income").fit(), build(DATA, **ARMS).fit()
TIMED = build(DATA, formula="Surv(t, e) ~ x1", horizon=1, **ARMS).fit()
DISPLAYS = {
    "table": lambda **options: table(THREE, **options),
    "effects": THREE.plot_effects,
    "groups": THREE.model.fit_by("site").plot_effects,
    "comparison": THREE.model.compare("minimal").plot_effects,
    "bootstrap": THREE.bootstrap(100, rng=0).plot_effects,
    "diagram": lambda **options: THREE.plot_diagram(arm="c", **options),
    "balance": THREE.plot_balance,
    "contours": lambda **options: THREE.sensitivity().plot_contours("NIE1[T.c]", **options),
    "curve": lambda **options: TIMED.plot_curve([0.5, 1], **options),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words(shown):
    if isinstance(shown, statsmed.JournalTable):
        return shown.as_text()
    return " ".join(" ".join(text.get_text().split()) for text in shown.findobj(pyplot.Text))


def rows(made):
    return list(dict.fromkeys(made.summary_frame()["effect"]))


@pytest.mark.parametrize("display", DISPLAYS)
def test_an_arm_shows_under_its_label(display):
    text = words(DISPLAYS[display](labels={"c": "Coaching", "NIE1": "Indirect"}))
    assert "Coaching" in text
    assert not any(code in text for code in ("T.c", "Indirect: c", "group = c"))


def test_arms_that_are_floats_take_whole_numbers_as_keys():
    fit = build(DATA, treatment="dose", control=0).fit()
    text = table(fit, labels={"ATE": "Total", 0: "Placebo", 2: "High"}).as_text()
    assert "Total: High" in text and "against arm Placebo" in text and "NIE1[T.1" in text


def test_a_label_without_the_arm_serves_every_arm():
    assert effect_label("NIE1[m][T.b]", {"NIE1[m]": "By mood", "b": "Low"}) == "By mood: Low"
    made = table(THREE, effects="NIE1/ATE", labels={"NIE1/ATE": "Share", "b": "Low"})
    assert list(made.summary_frame()["label"]) == ["Share: Low", "Share: c"]
    assert "Mine:" in words(THREE.plot_diagram(arm="b", labels={"NIE1[T.b]": "Mine"}))


@pytest.mark.parametrize("display", DISPLAYS)
def test_every_display_warns_once_of_a_slip(display):
    with pytest.warns(StatsmedWarning, match="'NIEO'.*Did you mean 'NIE0'") as caught:
        DISPLAYS[display](labels={"NIEO": "Indirect"})
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("nie1", "NIE1"),
        ("NIEl", "NIE1"),
        ("NIE_1", "NIE1"),
        ("NED0", "NDE0"),
        ("NIE2", "NIE1"),
        ("AET", "ATE"),
        ("NDEO[T.b]", "NDE0[T.b]"),
        ("ATE[b]", "ATE[T.b]"),
        ("Income", "income"),
    ],
)
def test_kinds_of_slip(key, meant):
    with pytest.warns(StatsmedWarning) as caught:
        table([FIT, THREE], labels={key: "Text"})
    assert repr(meant) in str(caught[0].message)


def test_the_labels_of_a_whole_paper_raise_no_alarm():
    keys = "IIE1 IIE0[m] IIE NIE1[emo] NIE NDE CDE CDE[0] PE PIE ATT ATE[T.z] NIE1/ATE Y1M0 Y1"
    keys += " AGE age RATE date ETA NICE nine IL1 M Y N Estimate x9 income2 minimal"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        made = table(
            FIT, labels=dict.fromkeys(keys.split(), "Other") | {"ATE": "Total", "ate": "Fed"}
        )
    assert list(made.summary_frame()["label"]) == ["Total", "NDE0", "NDE1", "NIE0", "NIE1"]


def test_plain_names_choose_every_arm():
    made = table(THREE, effects=["NIE", "ATE[T.c]", "NIE/ATE"])
    assert rows(made) == ["NIE[T.b]", "NIE[T.c]", "ATE[T.c]", "NIE[T.b]/ATE", "NIE[T.c]/ATE"]
    assert rows(table([FIT, THREE], effects="ATE")) == ["ATE", "ATE[T.b]", "ATE[T.c]"]
    assert rows(table([FIT, THREE], effects=["ATE", "ATE[T.c]"])) == ["ATE", "ATE[T.c]"]
    direct = statsmed.JournalTable({"": THREE.summary_frame()}, effects="NDE0")
    assert rows(direct) == ["NDE0[T.b]", "NDE0[T.c]"]
    titles = [ax.get_title() for ax in TIMED.plot_curve([0.5, 1], effects="ATE").axes[1:]]
    assert titles == ["ATE[T.b]", "ATE[T.c]"]
    groups = THREE.model.fit_by("site")
    spelt_out = groups.test_equality(["NIE1[T.b]", "NIE1[T.c]"])
    assert groups.test_equality("NIE1").pvalue == spelt_out.pvalue
    with pytest.raises(OptionError, match="Did you mean 'ATE'"):
        table(THREE, effects="ate")


def test_a_bare_name_takes_levels_but_not_the_blocks_of_an_effect():
    assert chosen_effects("CDE", ["ATE", "CDE[0]", "CDE[1]"]) == ["CDE[0]", "CDE[1]"]
    assert chosen_effects("NIE1", ["NIE1[T.b]", "NIE1[m][T.b]"]) == ["NIE1[T.b]"]


@pytest.mark.parametrize("share", [None, False, True])
@pytest.mark.parametrize("effects", [["NIE1[T.b]", "ATE[T.b]"], ["ATE[T.b]", "NIE1[T.b]"]])
@pytest.mark.parametrize("known_from", [0, 0.5, 2])
def test_curve_panels_hold_all_that_is_drawn(effects, share, known_from):
    frame, limits = TIMED.curve([0.2, 0.4, 0.6, 0.8, 1]), ["band_lower", "band_upper"]
    frame.loc[frame["time"] < known_from, [*limits, "ci_lower", "ci_upper"]] = np.nan
    ax = None if share is None else pyplot.subplots(1, 3, sharey=share)[1]
    figure = plot_curves(frame, ["Y0M0"], {n: {"": n} for n in effects}, ("t", "y", "d"), "95%", ax)
    figure.canvas.draw()
    for panel, name in zip(figure.axes[1:], effects, strict=True):
        values = frame.loc[frame["effect"] == name, ["estimate", *limits]]
        low, high = panel.get_ylim()
        assert low <= np.nanmin(values) and np.nanmax(values) <= high
        assert panel.get_xlim()[0] <= 0.2


def test_a_summary_exports_as_markdown_and_takes_statsmodels_tables():
    summary = FIT.bootstrap(100, rng=0).summary(title="A *title*")
    summary.tables.append(SimpleTable([["<i>", 2]], ["one", "two"]))
    assert summary.as_markdown().startswith(
        "A \\*title\\*\n\n|  |  |\n| :-- | :-- |\n| Outcome: | y |"
    )
    assert "&lt;i&gt;" in summary.as_html()
